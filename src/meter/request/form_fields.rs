//! Gathers what the parts of a multipart request say about its price.

use super::end_user::EndUser;
use super::expect::Expect;
use super::fault::{Checked, FaultKind};
use super::inspection::{Inspection, MAX_MODEL_NAME, model_name};
use super::json_path::same_but_for_case;
use crate::base::units::Millis;
use crate::meter::bytes::{count_characters, keep};
use crate::meter::estimate::audio::Recording;
use crate::meter::estimate::prompt::MEDIA;
use crate::meter::estimate::text::TextEstimate;

const MAX_COUNT_DIGITS: usize = 20;

#[derive(Clone, Copy, PartialEq)]
pub enum FormField {
    Model,
    /// How many items are asked for.
    Count,
    /// Text whose characters have a price.
    Spoken,
    Text,
    File,
}

pub struct FormFields<'a> {
    pub expect: Expect<'a>,
    model: Vec<u8>,
    user: EndUser,
    digits: Vec<u8>,
    count: u64,
    characters: Option<u64>,
    recording: Recording,
    audio: Millis,
    estimate: TextEstimate,
}

impl<'a> FormFields<'a> {
    pub fn new(expect: &Expect<'a>) -> Self {
        Self {
            expect: *expect,
            model: Vec::new(),
            user: EndUser::default(),
            digits: Vec::new(),
            count: 1,
            characters: None,
            recording: Recording::default(),
            audio: Millis::ZERO,
            estimate: TextEstimate::default(),
        }
    }

    /// What a part holds, by its name and its file name.
    pub fn classify(&mut self, name: &str, filename: Option<&str>) -> Checked<FormField> {
        self.user.begin_part(name);
        let Expect { model_field, text_field, counts_items, measures_audio, .. } = self.expect;
        if name == model_field && filename.is_none() {
            return Ok(FormField::Model);
        }
        let read = [
            (self.expect.depends_on_model().then_some(model_field), FormField::Model),
            (counts_items.then_some("n"), FormField::Count),
            (text_field, FormField::Spoken),
        ];
        let resembles = |known: &&str| same_but_for_case(name.trim().as_bytes(), known);
        match read.into_iter().find_map(|(known, field)| Some((known.filter(resembles)?, field))) {
            Some((known, field)) if known == name && filename.is_none() => Ok(field),
            Some((known, _)) => {
                Err(FaultKind::InvalidMultipart
                    .of_field(name, &format!("is ambiguous: send a text field named `{known}`")))
            }
            None if filename.is_some() || measures_audio && matches!(name, "file" | "audio") => Ok(FormField::File),
            None => Ok(FormField::Text),
        }
    }

    pub fn begin(&mut self, field: FormField) {
        self.estimate.add_cost(if self.expect.api.is_some() && field == FormField::File { MEDIA } else { 0 });
    }

    pub fn add(&mut self, field: FormField, bytes: &[u8]) {
        match field {
            FormField::Model => keep(&mut self.model, bytes, MAX_MODEL_NAME + 1),
            FormField::Count => keep(&mut self.digits, bytes, MAX_COUNT_DIGITS + 1),
            FormField::Spoken => *self.characters.get_or_insert(0) += count_characters(bytes),
            FormField::File if self.expect.measures_audio => self.recording.add(bytes),
            FormField::Text => self.user.add(bytes),
            FormField::File => {}
        }
        if self.expect.api.is_some() && matches!(field, FormField::Text | FormField::Spoken) {
            self.estimate.add(bytes);
        }
    }

    pub fn end(&mut self, field: FormField) -> Checked {
        self.audio += std::mem::take(&mut self.recording).duration();
        if field == FormField::Count {
            let digits = std::mem::take(&mut self.digits);
            let text = str::from_utf8(&digits).ok().filter(|text| text.len() <= MAX_COUNT_DIGITS);
            let count: Option<u64> = text.and_then(|text| text.trim().parse().ok());
            let count = count.ok_or_else(|| FaultKind::SchemaMismatch.of_field("n", "must be a whole number"))?;
            self.count = self.count.max(count);
        }
        Ok(())
    }

    pub fn finish(self, inspection: &mut Inspection) -> Checked {
        inspection.model = match model_name(self.model) {
            Err(_) if !self.expect.depends_on_model() => None,
            name => name?,
        };
        inspection.user = self.user.finish();
        inspection.input = self.estimate.tokens();
        inspection.choices = self.count;
        inspection.characters = self.characters;
        inspection.audio = self.audio;
        Ok(())
    }
}
