//! Reads a JSON request once, and shows each token to everything that has a question about it.

use super::end_user::EndUser;
use super::expect::Expect;
use super::fault::{Checked, FaultKind};
use super::field_check::FieldChecks;
use super::inspection::{Form, Inspection};
use super::json_path::JsonPath;
use super::media::MediaSizes;
use super::output_cap::CapFinder;
use super::parameters::Parameters;
use super::tools::Tools;
use crate::meter::estimate::prompt::PromptEstimate;
use crate::meter::json::tokenizer::{BOM, Tokenizer};

pub struct JsonBody<'a> {
    tokenizer: Tokenizer,
    path: JsonPath,
    parameters: Parameters<'a>,
    user: EndUser,
    tools: Option<Tools>,
    caps: Option<CapFinder>,
    media: Option<MediaSizes<'a>>,
    prompt: Option<PromptEstimate>,
    fields: Option<FieldChecks<'a>>,
    has_bom: bool,
}

impl<'a> JsonBody<'a> {
    pub fn new(expect: &Expect<'a>) -> Self {
        Self {
            tokenizer: Tokenizer::default(),
            path: JsonPath::new(),
            parameters: Parameters::new(expect),
            user: EndUser::default(),
            tools: expect.api.map(|_| Tools::default()),
            caps: expect.cap_field.map(CapFinder::new),
            media: MediaSizes::new(expect),
            prompt: expect.api.map(|_| PromptEstimate::default()),
            fields: (!expect.fields.is_empty()).then(|| FieldChecks::new(expect.fields)),
            has_bom: false,
        }
    }

    pub fn feed(&mut self, mut chunk: &[u8]) -> Checked {
        self.has_bom |= self.tokenizer.offset() == 0 && chunk.first() == BOM.first();
        loop {
            let event = match self.tokenizer.next(&mut chunk) {
                Ok(Some(event)) => event,
                Ok(None) => return Ok(()),
                Err(cause) => return self.invalid(cause),
            };
            self.path.follow(&event)?;
            self.parameters.follow(&event, &self.path)?;
            self.user.follow(&event);
            if let Some(prompt) = &mut self.prompt {
                prompt.follow(&event);
            }
            if let Some(tools) = &mut self.tools {
                tools.follow(&event)?;
            }
            if let Some(caps) = &mut self.caps {
                caps.follow(&event, &self.path)?;
            }
            if let Some(media) = &mut self.media {
                media.follow(&event, &self.path)?;
            }
            if let Some(fields) = self.fields.as_mut().filter(|_| self.parameters.root_is_object()) {
                fields.follow(&event, &self.path)?;
            }
        }
    }

    pub fn finish(self) -> Checked<Inspection> {
        if !self.tokenizer.is_whole() {
            self.invalid("it ends too soon")?;
        }
        if !self.parameters.root_is_object() && (self.prompt.is_some() || self.fields.is_some()) {
            return Err(FaultKind::SchemaMismatch.of_body("must be a JSON object"));
        }
        let input = self.prompt.map(|prompt| prompt.tokens()).unwrap_or_default();
        let mut inspection =
            Inspection { input, user: self.user.finish(), has_bom: self.has_bom, ..Inspection::new(Form::Json) };
        self.parameters.finish(&mut inspection)?;
        self.tools.into_iter().for_each(|tools| tools.finish(&mut inspection));
        inspection.caps = self.caps.map(|caps| Box::new(caps.finish()));
        self.media.into_iter().for_each(|media| media.finish(&mut inspection));
        Ok(inspection)
    }

    fn invalid(&self, cause: &str) -> Checked {
        let offset = self.tokenizer.offset();
        Err(FaultKind::InvalidJson.of_body(&format!("is not valid JSON: {cause}, at byte {offset}")))
    }
}
