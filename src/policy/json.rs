//! Making JSON objects.

use serde_json::{Map, Value as Json};

/// In place of `collect`, which would compile a sort for each caller.
pub fn object(fields: impl IntoIterator<Item = (String, Json)>) -> Json {
    let mut map = Map::new();
    map.extend(fields);
    Json::Object(map)
}

/// The fields of both objects; those of `more` win.
pub fn with(mut object: Json, more: Json) -> Json {
    if let (Some(fields), Json::Object(more)) = (object.as_object_mut(), more) {
        fields.extend(more);
    }
    object
}

pub fn without_nulls(mut object: Json) -> Json {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    object
}
