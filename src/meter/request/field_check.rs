//! Holds a JSON request to its route's field rules as it is read.

use super::fault::{Checked, FaultKind};
use super::json_path::{JsonPath, same_but_for_case};
use crate::meter::bytes::{count_characters, keep};
use crate::meter::format::wav::WavCheck;
use crate::meter::json::scalar::Digest;
use crate::meter::json::tokenizer::{Event, Token, Value};
use crate::policy::route::field_rule::{FieldKind, FieldRule, Step};

pub struct FieldChecks<'a>(Vec<Check<'a>>);

impl<'a> FieldChecks<'a> {
    pub fn new(rules: &'a [FieldRule]) -> Self {
        Self(rules.iter().map(Check::new).collect())
    }

    pub fn follow(&mut self, event: &Event, path: &JsonPath) -> Checked {
        for check in &mut self.0 {
            check.follow(event, path)?;
        }
        let Token::Key(key) = event.token else { return Ok(()) };
        if self.0.iter().any(|check| check.matched == event.depth) {
            return Ok(());
        }
        let mut expected = self.0.iter().filter(|check| check.matched + 1 == event.depth).filter_map(Check::next_key);
        match expected.find(|name| same_but_for_case(&key.name, name)) {
            Some(name) => Err(path.miscased(event.depth, name)),
            None => Ok(()),
        }
    }
}

/// What has been read of the value that a rule is about.
#[derive(Default)]
struct CheckedValue {
    /// Characters, items or keys.
    size: u64,
    /// Enough of a string to compare it with `one_of`.
    head: Vec<u8>,
    digest: Digest,
    wav: WavCheck,
}

struct Check<'a> {
    rule: &'a FieldRule,
    /// How many steps of the rule's path lead to where the reader stands.
    matched: usize,
    /// Whether the enclosing object has had the field.
    is_present: bool,
    reading: CheckedValue,
    /// The field in the previous and the current item of the nearest array.
    neighbours: (Option<Digest>, Option<Digest>),
}

impl<'a> Check<'a> {
    fn new(rule: &'a FieldRule) -> Self {
        Self { rule, matched: 0, is_present: false, reading: CheckedValue::default(), neighbours: (None, None) }
    }

    fn next_key(&self) -> Option<&'a str> {
        match self.rule.path.get(self.matched)? {
            Step::Key(name) => Some(name),
            Step::Each => None,
        }
    }

    fn follow(&mut self, event: &Event, path: &JsonPath) -> Checked {
        let depth = event.depth;
        let length = self.rule.path.len();
        if self.matched + 1 < depth {
            return Ok(());
        }
        match event.token {
            Token::Key(key) if depth <= length => {
                self.matched = depth - 1;
                self.matched += usize::from(self.next_key().is_some_and(|name| name.as_bytes() == key.name));
            }
            Token::Value(_) if depth > length => self.reading.size += 1,
            Token::Value(value) => {
                let is_item = depth.checked_sub(1).and_then(|step| self.rule.path.get(step)) == Some(&Step::Each);
                if is_item {
                    self.matched = depth;
                    if self.is_nearest_array(depth - 1) {
                        self.neighbours = (self.neighbours.1, None);
                    }
                }
                // A null field is absent, but a null item is still an item.
                if self.matched == depth && (is_item || !matches!(value, Value::Null)) {
                    return if depth == length { self.begin(value, path) } else { self.pass_through(value, path) };
                }
            }
            _ if self.matched < depth => {}
            Token::Text(text) if depth == length => self.add_text(text),
            Token::End if depth == length => return self.end(path),
            Token::End if depth + 1 == length && self.rule.required && !self.is_present => {
                if let Some(Step::Key(name)) = self.rule.path.last() {
                    let param = [path.param(depth).as_str(), if depth == 0 { "" } else { "." }, name].concat();
                    return Err(FaultKind::SchemaMismatch.of_field(&param, "is required"));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn is_nearest_array(&self, step: usize) -> bool {
        self.rule.path.iter().rposition(|step| *step == Step::Each) == Some(step)
    }

    /// A value on the way to the field must be what the path says, or the rule would silently not apply.
    fn pass_through(&mut self, value: Value, path: &JsonPath) -> Checked {
        self.is_present = false;
        if self.is_nearest_array(self.matched) {
            self.neighbours = (None, None);
        }
        let complaint = match (self.next_key(), value) {
            (Some(_), Value::Object) | (None, Value::Array) => return Ok(()),
            (Some(_), _) => "must be an object",
            (None, _) => "must be an array",
        };
        Err(path.fault(FaultKind::SchemaMismatch, self.matched, complaint))
    }

    fn begin(&mut self, value: Value, path: &JsonPath) -> Checked {
        self.is_present = true;
        self.reading = CheckedValue::default();
        let number = if let Value::Number(number) = value { number.value() } else { None };
        let expected = match (self.rule.kind, value, number) {
            (FieldKind::String | FieldKind::Wav, Value::String, _)
            | (FieldKind::Array, Value::Array, _)
            | (FieldKind::Object, Value::Object, _) => return Ok(()),
            (FieldKind::Boolean, Value::Bool(flag), _) => {
                self.reading.digest.add(&[flag.into()]);
                return self.check_choice(&|allowed| allowed.as_bool() == Some(flag), path);
            }
            (FieldKind::Number, _, Some(number)) => return self.check_number(number, path),
            (FieldKind::Integer, _, Some(number)) if number.trunc() == number => {
                return self.check_number(number, path);
            }
            (FieldKind::String, ..) => "must be a string",
            (FieldKind::Wav, ..) => "must be a string of base64",
            (FieldKind::Number, ..) => "must be a number",
            (FieldKind::Integer, ..) => "must be an integer",
            (FieldKind::Boolean, ..) => "must be true or false",
            (FieldKind::Array, ..) => "must be an array",
            (FieldKind::Object, ..) => "must be an object",
        };
        self.refuse(FaultKind::SchemaMismatch, expected, path)
    }

    fn add_text(&mut self, text: &[u8]) {
        let CheckedValue { size, head, digest, wav } = &mut self.reading;
        if self.rule.kind == FieldKind::Wav {
            return wav.feed(text);
        }
        *size += count_characters(text);
        if let Some(longest) = self.rule.one_of.iter().filter_map(|allowed| allowed.as_str()).map(str::len).max() {
            keep(head, text, longest + 1);
        }
        if self.rule.alternate {
            digest.add(text);
        }
    }

    fn end(&mut self, path: &JsonPath) -> Checked {
        let (size, unit) = match self.rule.kind {
            FieldKind::Wav => match self.reading.wav.finish() {
                Ok(size) => (size, " bytes of audio"),
                Err(complaint) => return self.refuse(FaultKind::InvalidAudio, complaint, path),
            },
            FieldKind::Array => (self.reading.size, " items"),
            FieldKind::Object => (self.reading.size, " keys"),
            _ => (self.reading.size, " characters"),
        };
        self.check_size(size as f64, unit, path)?;
        let head = std::mem::take(&mut self.reading.head);
        self.check_choice(&|allowed| allowed.as_str().is_some_and(|text| text.as_bytes() == head), path)
    }

    fn check_number(&mut self, number: f64, path: &JsonPath) -> Checked {
        self.check_size(number, "", path)?;
        // Adding zero makes -0 and 0 the same.
        self.reading.digest.add(&(number + 0.0).to_le_bytes());
        self.check_choice(&|allowed| allowed.as_f64() == Some(number), path)
    }

    fn check_size(&self, size: f64, unit: &str, path: &JsonPath) -> Checked {
        let FieldRule { cap, min, max, .. } = self.rule;
        let (kind, bound) = match (cap, min, max) {
            (Some(cap), ..) if size > cap.max as f64 => {
                (FaultKind::CapExceeded, format!("{} is {}", cap.name, cap.max))
            }
            (_, Some(min), _) if size < *min => (FaultKind::SchemaMismatch, format!("the minimum is {min}")),
            (.., Some(max)) if size > *max => (FaultKind::SchemaMismatch, format!("the maximum is {max}")),
            _ => return Ok(()),
        };
        let verb = if unit.is_empty() { "is" } else { "has" };
        self.refuse(kind, &format!("{verb} {size}{unit}, but {bound}"), path)
    }

    fn check_choice(&mut self, is_value: &dyn Fn(&serde_json::Value) -> bool, path: &JsonPath) -> Checked {
        let FieldRule { one_of, alternate, .. } = self.rule;
        if !one_of.is_empty() && !one_of.iter().any(is_value) {
            let allowed: Vec<String> = one_of.iter().map(ToString::to_string).collect();
            return self.refuse(FaultKind::SchemaMismatch, &format!("must be one of {}", allowed.join(", ")), path);
        }
        self.neighbours.1 = Some(self.reading.digest);
        if *alternate && self.neighbours.0 == self.neighbours.1 {
            return self.refuse(FaultKind::InvalidTurns, "must alternate, but is the same as the one before", path);
        }
        Ok(())
    }

    fn refuse(&self, kind: FaultKind, complaint: &str, path: &JsonPath) -> Checked {
        Err(path.fault(kind, self.rule.path.len(), complaint))
    }
}
