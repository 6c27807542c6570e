//! What a route expects of a request body.

use crate::meter::api::{Api, CapField, Operation};
use crate::policy::route::field_rule::FieldRule;
use crate::policy::route::{Route, StreamUsage};

/// What is known before the body.
#[derive(Clone, Copy)]
pub struct Expect<'a> {
    pub content_type: Option<&'a str>,
    /// `Some` where tokens are metered.
    pub api: Option<Api>,
    pub fields: &'a [FieldRule],
    pub needs_model: bool,
    pub model_field: &'a str,
    /// `Some` where characters may have a price.
    pub text_field: Option<&'a str>,
    pub counts_items: bool,
    pub measures_audio: bool,
    pub asks_for_usage: bool,
    /// `Some` where weir sets the output cap.
    pub cap_field: Option<&'static CapField>,
}

impl<'a> Expect<'a> {
    /// Valid JSON, and no more.
    pub const JSON: Self = Self {
        content_type: Some("application/json"),
        api: None,
        fields: &[],
        needs_model: false,
        model_field: "model",
        text_field: None,
        counts_items: false,
        measures_audio: false,
        asks_for_usage: true,
        cap_field: None,
    };

    pub fn of_route(route: &'a Route, operation: Operation, content_type: Option<&'a str>) -> Self {
        Self {
            content_type,
            api: (route.metered && operation.uses_tokens()).then(|| operation.api()),
            fields: &route.fields,
            needs_model: route.needs_model,
            model_field: &route.model_field,
            text_field: route.text_field.as_deref(),
            counts_items: route.counts_items,
            measures_audio: route.measures_audio(),
            asks_for_usage: route.stream_usage != StreamUsage::Off,
            cap_field: None,
        }
    }

    /// For a request that is to be forwarded.
    pub fn of_request(route: &'a Route, operation: Operation, path: &str, content_type: Option<&'a str>) -> Self {
        let cap_field = route.fit.and_then(|_| CapField::of(operation, path));
        Self { cap_field, ..Self::of_route(route, operation, content_type) }
    }

    pub(super) fn depends_on_model(&self) -> bool {
        self.needs_model || self.api.is_some()
    }
}
