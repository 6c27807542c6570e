//! A TOML or JSON value that knows where it came from, with typed readers whose errors name the place and the cause.
//! The policy and the JSON bodies of weir's own endpoints share it, so a limit has the same forms in both.

use super::hint::hint;
use super::source::paste_hint;
use crate::base::code::Code;
use crate::base::order;
use crate::base::refusal::Refusal;
use crate::base::text::shorten;
use crate::base::units::{Micros, Millis};
use crate::policy::path;
use toml::de::{DeTable, DeValue};

/// Counts stay exact in a JSON number.
pub const MAX_COUNT: u64 = 1_000_000_000_000_000;
pub const MAX_NAME: usize = 64;
const MAX_DURATION: Millis = Millis::seconds(53 * 7 * 86_400);
/// No reader looks deeper than this.
const MAX_DEPTH: usize = 8;

#[derive(Debug)]
pub struct Node {
    /// Such as `plans.free.limits.rpm`.
    pub path: String,
    /// The key that this value has in its table.
    pub key: String,
    offset: usize,
    pub value: Value,
}

#[derive(Debug)]
pub enum Value {
    Null,
    Bool(bool),
    Number(f64),
    Text(String),
    List(Vec<Node>),
    Table(Vec<Node>),
    Unsupported,
}

#[derive(Debug)]
pub struct Mistake {
    pub offset: usize,
    pub path: String,
    pub cause: String,
    /// For a name that is unknown, those that are valid in its place.
    pub known: Vec<String>,
}

impl std::fmt::Display for Mistake {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        if self.path.is_empty() { f.write_str(&self.cause) } else { write!(f, "{}: {}", self.path, self.cause) }
    }
}

pub type Read<T> = Result<T, Mistake>;

/// A table that was left out reads as an empty one.
static EMPTY: Node = Node { path: String::new(), key: String::new(), offset: 0, value: Value::Table(Vec::new()) };

impl Node {
    pub fn from_toml(text: &str) -> Read<Self> {
        let table = DeTable::parse(text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let cause = format!("not valid TOML: {}{}", error.message(), paste_hint(text, offset));
            Mistake { offset, path: String::new(), cause, known: Vec::new() }
        })?;
        Ok(Self::root().with_toml(&DeValue::Table(table.into_inner()), 0))
    }

    pub fn from_json(json: &serde_json::Value) -> Self {
        Self::root().with_json(json, 0)
    }

    fn root() -> Self {
        Self { path: String::new(), key: String::new(), offset: 0, value: Value::Null }
    }

    fn child(&self, key: &str, offset: usize) -> Self {
        let dot = if self.path.is_empty() { "" } else { "." };
        Self { path: format!("{}{dot}{}", self.path, shorten(key)), key: key.into(), offset, value: Value::Null }
    }

    fn item(&self, index: usize, offset: usize) -> Self {
        Self { path: format!("{}[{index}]", self.path), key: String::new(), offset, value: Value::Null }
    }

    fn with_toml(self, toml: &DeValue, depth: usize) -> Self {
        let value = match toml {
            _ if depth > MAX_DEPTH => Value::Unsupported,
            DeValue::String(text) => Value::Text(text.to_string()),
            DeValue::Boolean(flag) => Value::Bool(*flag),
            DeValue::Integer(n) => {
                Value::Number(i64::from_str_radix(n.as_str(), n.radix()).map_or(f64::MAX, |n| n as f64))
            }
            DeValue::Float(n) => Value::Number(n.as_str().parse().unwrap_or(f64::NAN)),
            DeValue::Datetime(_) => Value::Unsupported,
            DeValue::Array(items) => Value::List(
                (items.iter().enumerate())
                    .map(|(index, item)| self.item(index, item.span().start).with_toml(item.get_ref(), depth + 1))
                    .collect(),
            ),
            DeValue::Table(table) => {
                let mut entries: Vec<Self> = Vec::new();
                for (key, value) in table {
                    entries.push(self.child(key.get_ref(), key.span().start).with_toml(value.get_ref(), depth + 1));
                }
                order::sort_by_key(&mut entries, |entry| entry.offset);
                Value::Table(entries)
            }
        };
        Self { value, ..self }
    }

    fn with_json(self, json: &serde_json::Value, depth: usize) -> Self {
        use serde_json::Value as Json;
        let value = match json {
            _ if depth > MAX_DEPTH => Value::Unsupported,
            Json::Null => Value::Null,
            Json::Bool(flag) => Value::Bool(*flag),
            Json::Number(number) => Value::Number(number.as_f64().unwrap_or(f64::NAN)),
            Json::String(text) => Value::Text(text.clone()),
            // No JSON body of weir's own takes a list.
            Json::Array(_) => Value::Unsupported,
            Json::Object(map) => {
                Value::Table(map.iter().map(|(k, v)| self.child(k, 0).with_json(v, depth + 1)).collect())
            }
        };
        Self { value, ..self }
    }

    pub fn mistake(&self, cause: impl Into<String>) -> Mistake {
        Mistake { offset: self.offset, path: self.path.clone(), cause: cause.into(), known: Vec::new() }
    }

    pub fn expected(&self, what: &str) -> Mistake {
        self.mistake(format!("must be {what}"))
    }

    /// `name` is not among `known`: says which of them it resembles, or else lists them.
    pub fn unknown(&self, kind: &str, name: &str, known: &[&str]) -> Mistake {
        let name = shorten(name);
        let hint = hint(&name, known);
        let known = known.iter().map(ToString::to_string).collect();
        Mistake { known, ..self.mistake(format!("unknown {kind} \"{name}\"; {hint}")) }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    /// A table's entries in the order written.
    pub fn entries(&self) -> Read<&[Self]> {
        if let Value::Table(entries) = &self.value {
            Ok(entries)
        } else {
            Err(self.expected("a table of names and values"))
        }
    }

    /// This value as a table that has no key outside `known`.
    pub fn table(&self, known: &[&str]) -> Read<&Self> {
        match self.entries()?.iter().find(|entry| !known.contains(&entry.key.as_str())) {
            Some(entry) => Err(entry.unknown("key", &entry.key, known)),
            None => Ok(self),
        }
    }

    /// An entry, even one that is null.
    pub fn given(&self, key: &str) -> Option<&Self> {
        self.entries().ok()?.iter().find(|entry| entry.key == key)
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        self.given(key).filter(|entry| !entry.is_null())
    }

    pub fn section(&self, key: &str) -> &Self {
        self.get(key).unwrap_or(&EMPTY)
    }

    pub fn require(&self, key: &str) -> Read<&Self> {
        self.get(key).ok_or_else(|| self.child(key, self.offset).mistake("is required"))
    }

    pub fn optional<'a, T>(&'a self, key: &str, read: impl FnOnce(&'a Self) -> Read<T>) -> Read<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Reads each entry of the table `key`.
    pub fn each<T>(&self, key: &str, read: impl FnMut(&Self) -> Read<T>) -> Read<Vec<T>> {
        self.section(key).entries()?.iter().map(read).collect()
    }

    /// Reads each item of the list `key`. One value stands for a list of one.
    pub fn list<T>(&self, key: &str, read: impl FnMut(&Self) -> Read<T>) -> Read<Vec<T>> {
        match self.get(key) {
            Some(Self { value: Value::List(items), .. }) => items.iter().map(read).collect(),
            single => single.into_iter().map(read).collect(),
        }
    }

    pub fn flag(&self, key: &str) -> Read<bool> {
        Ok(self.optional(key, Self::boolean)?.unwrap_or(false))
    }

    pub fn boolean(&self) -> Read<bool> {
        if let Value::Bool(flag) = self.value { Ok(flag) } else { Err(self.expected("true or false")) }
    }

    pub fn text(&self) -> Read<&str> {
        if let Value::Text(text) = &self.value { Ok(text) } else { Err(self.expected("a string")) }
    }

    /// Text for people to read.
    pub fn label(&self) -> Read<String> {
        let text = self.text()?;
        if text.chars().count() <= 256 { Ok(text.into()) } else { Err(self.expected("at most 256 characters")) }
    }

    /// The entry's own key, as a name that is safe in headers and storage keys.
    pub fn own_name(&self) -> Read<String> {
        self.as_name(&self.key)
    }

    pub fn name(&self) -> Read<String> {
        self.as_name(self.text()?)
    }

    fn as_name(&self, name: &str) -> Read<String> {
        let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
        if plain && (1..=MAX_NAME).contains(&name.len()) {
            return Ok(name.into());
        }
        Err(self.mistake(format!("a name is 1 to {MAX_NAME} letters, digits, \"_\", \"-\" and \".\"")))
    }

    /// A canonical path with no `*`.
    pub fn plain_path(&self) -> Read<String> {
        let path = path::canonical(self.text()?).filter(|path| !path.contains('*'));
        path.ok_or_else(|| self.expected("a plain path, such as \"/v1/name\""))
    }

    /// A string that names one of `known`.
    pub fn reference(&self, kind: &str, known: &[&str]) -> Read<String> {
        let name = self.text()?;
        if known.contains(&name) { Ok(name.into()) } else { Err(self.unknown(kind, name, known)) }
    }

    pub fn choice<T: Copy>(&self, options: &[(&str, T)]) -> Read<T> {
        let text = self.text()?;
        let found = options.iter().find(|(name, _)| *name == text).map(|(_, value)| *value);
        found.ok_or_else(|| self.unknown("value", text, &options.iter().map(|(name, _)| *name).collect::<Vec<_>>()))
    }

    pub fn number(&self) -> Read<f64> {
        match self.value {
            Value::Number(number) if number.is_finite() => Ok(number),
            _ => Err(self.expected("a finite number")),
        }
    }

    pub fn count(&self) -> Read<u64> {
        self.count_in(0, MAX_COUNT)
    }

    pub fn count_in(&self, least: u64, most: u64) -> Read<u64> {
        match self.value {
            Value::Number(n) if n.fract() == 0.0 && (least as f64..=most as f64).contains(&n) => Ok(n as u64),
            _ => Err(self.expected(&format!("a whole number from {least} to {most}"))),
        }
    }

    pub fn is_unlimited(&self) -> bool {
        matches!(&self.value, Value::Text(text) if text == "unlimited")
    }

    pub fn usd(&self) -> Read<Micros> {
        let usd = self.number().ok();
        // An amount that would round to nothing must not become free.
        let micros = usd.and_then(Micros::from_usd).filter(|micros| !micros.is_zero() || usd == Some(0.0));
        micros.ok_or_else(|| self.expected("a number of US dollars: 0, or from 0.000001 to 10000000"))
    }

    pub fn duration(&self) -> Read<Millis> {
        let parsed = self.text().ok().and_then(|text| humantime::parse_duration(text.trim()).ok().zip(Some(text)));
        // Months and years have no one length, and "1M" is a likely slip for a minute.
        let vague =
            |text: &str| text.contains('M') || text.contains("month") || text.contains(['y']) && !text.contains("day");
        let millis = parsed.filter(|(_, text)| !vague(text)).and_then(|(span, _)| u64::try_from(span.as_millis()).ok());
        let duration = millis.map(Millis).filter(|span| (Millis(1)..=MAX_DURATION).contains(span));
        duration.ok_or_else(|| {
            self.expected("a duration from \"1ms\" to \"53w\", such as \"30s\", \"5m\", \"1h\" or \"1d\"")
        })
    }

    /// A number of bytes, or a string such as `"32MiB"`.
    pub fn bytes(&self) -> Read<u64> {
        const UNITS: [(&str, f64); 6] =
            [("", 1.0), ("b", 1.0), ("kb", 1e3), ("mb", 1e6), ("kib", 1024.0), ("mib", 1_048_576.0)];
        let Value::Text(text) = &self.value else { return self.count() };
        let digits = text.trim_end_matches(char::is_alphabetic);
        let unit =
            UNITS.iter().find(|(unit, _)| text.get(digits.len()..).is_some_and(|u| u.eq_ignore_ascii_case(unit)));
        let size = digits.trim().parse::<f64>().ok().zip(unit).map(|(count, (_, size))| count * size);
        let size = size.filter(|size| (0.0..=MAX_COUNT as f64).contains(size));
        size.map(|size| size as u64).ok_or_else(|| self.expected("a size in B, KB, MB, KiB or MiB, such as \"32MiB\""))
    }
}

impl From<Mistake> for Refusal {
    fn from(mistake: Mistake) -> Self {
        let refusal = Self::new(Code::SchemaMismatch, format!("{mistake}."));
        if mistake.path.is_empty() { refusal } else { refusal.param(&mistake.path) }
    }
}
