//! The one rule for which model a request names, and the edits by which the origin is told the same.

use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::meter::api::{Operation, deployment_in_path, model_in_path};
use crate::meter::request::inspection::{Form, Inspection, MAX_MODEL_NAME, ModelRole};
use crate::policy::Policy;
use crate::policy::model::Choice;
use crate::policy::path::SLASH;
use crate::policy::route::Route;
use std::borrow::Cow;
use std::ops::Range;

/// All that is known of a request before it is admitted.
#[derive(Clone, Copy)]
pub struct RequestParts<'a> {
    pub policy: &'a Policy,
    pub route: &'a Route,
    pub operation: Operation,
    /// Canonical.
    pub path: &'a str,
    pub query: &'a str,
    /// `None` for GET and HEAD.
    pub body: Option<&'a Inspection>,
}

/// What the origin is sent, so that it runs the model that is charged.
pub struct Rewrite<'a> {
    pub path: Cow<'a, str>,
    pub query: Cow<'a, str>,
    /// For [`Inspection::splices`].
    pub model_in_body: Option<String>,
}

/// Looks up a name that a client has sent.
pub fn look_up<'a>(policy: &'a Policy, name: &str) -> Result<Choice<'a>, Refusal> {
    if name.len() > MAX_MODEL_NAME || name.trim().contains(char::is_control) {
        let message = format!("A model's name is at most {MAX_MODEL_NAME} bytes of printable text.");
        return Err(Refusal::new(Code::UnknownModel, message).param("model"));
    }
    Ok(policy.model(name))
}

pub fn unknown_model(choice: &Choice) -> Refusal {
    let message = match choice.name.as_str() {
        "" => "This request must name a model.".into(),
        name => format!("The model \"{name}\" is not served here."),
    };
    Refusal::new(Code::UnknownModel, message).param("model")
}

impl<'a> RequestParts<'a> {
    /// The path wins, since the origin goes by it whatever the body says. Whether the route serves the model is for
    /// the quote to say.
    pub fn model<'p>(&self, policy: &'p Policy) -> Result<Choice<'p>, Refusal> {
        if let Some(name) = self.place_in_path().and_then(|range| self.path.get(range)) {
            return look_up(policy, &name.replace(SLASH, "/"));
        }
        let choice = look_up(policy, &self.written().unwrap_or_default())?;
        for name in self.in_query().filter(|_| self.route.needs_model) {
            if look_up(policy, &name)?.name != choice.name {
                let message = "The request names two different models in its query and its body. Name one.";
                return Err(Refusal::new(Code::InvalidBody, message).param(&self.route.model_field));
            }
        }
        Ok(choice)
    }

    fn place_in_path(&self) -> Option<Range<usize>> {
        let is_named = |range: &Range<usize>| {
            self.path.get(range.clone()).is_some_and(|name| self.policy.names_model(self.route, name))
        };
        match (self.route.model_in(self.path), model_in_path(self.path)) {
            // A `{model}` at the end of a pattern takes Gemini's method too.
            (Some(whole), Some(name)) if whole.start == name.start && self.operation.uses_tokens() => {
                Some(if whole.end == self.path.len() && self.operation != Operation::Unknown { name } else { whole })
            }
            (matched, gemini) => matched.or(gemini).or_else(|| deployment_in_path(self.path).filter(is_named)),
        }
    }

    fn in_body(&self) -> Option<&'a str> {
        self.body?.model.as_deref()
    }

    fn is_model_parameter(&self, name: &str) -> bool {
        name.eq_ignore_ascii_case("model") || name.eq_ignore_ascii_case(&self.route.model_field)
    }

    fn in_query(&self) -> impl Iterator<Item = Cow<'a, str>> {
        let pairs = form_urlencoded::parse(self.query.as_bytes());
        pairs.filter(|(name, value)| self.is_model_parameter(name) && !value.trim().is_empty()).map(|(_, value)| value)
    }

    fn first_alternative(&self) -> Option<&'a str> {
        let mut further = self.body?.further_models.iter();
        further.find(|model| model.role == ModelRole::Alternative).map(|model| model.name.as_str())
    }

    /// The name outside the path, as it was written.
    fn written(&self) -> Option<Cow<'a, str>> {
        let implied = || self.first_alternative().or(self.route.default_model.as_deref());
        self.in_body().map(Cow::from).or_else(|| self.in_query().next()).or_else(|| implied().map(Cow::from))
    }

    /// Whether the request has a place for another model's name.
    pub fn can_rename(&self) -> bool {
        let is_read = self.body.is_some_and(|body| body.form != Form::Opaque);
        is_read || self.place_in_path().is_some() || self.in_query().next().is_some()
    }

    /// `model` is what [`Self::model`] gave. `substitute` is a name to send in its place, such as a fallback's.
    pub fn rewrite(&self, model: &Choice, substitute: Option<&str>) -> Rewrite<'a> {
        let mut rewrite = Rewrite { path: self.path.into(), query: self.query.into(), model_in_body: None };
        if let Some(range) = self.place_in_path() {
            // A deployment has its own name at the origin, for which the alias stands.
            let alias_of = model.forward_as.filter(|_| deployment_in_path(self.path).as_ref() != Some(&range));
            if let Some(name) = substitute.or(alias_of) {
                // Bedrock takes a name as one segment. Workers AI and Hugging Face take its slashes as they are.
                let is_one_segment = name.starts_with("arn:")
                    || self.path.contains(SLASH)
                    || self.path.get(..range.start).is_some_and(|before| before.ends_with("/model/"));
                rewrite
                    .path
                    .to_mut()
                    .replace_range(range, &name.replace('/', if is_one_segment { SLASH } else { "/" }));
            }
            return rewrite;
        }
        let written = self.written();
        let Some(name) = substitute.or(model.forward_as).or(written.as_deref()) else { return rewrite };
        // Left to itself, the origin would choose a model that nobody has priced.
        let must_be_told = self.route.needs_model
            && self.operation != Operation::Housekeeping
            && self.first_alternative().is_none()
            && !name.ends_with('*');
        let is_in_query = self.in_query().next().is_some();
        let reads_body = !is_in_query || matches!(self.operation, Operation::Metered(_));
        if self.in_body().is_some() || reads_body && (must_be_told || substitute.is_some()) {
            rewrite.model_in_body = Some(name.into());
        }
        let is_opaque = self.body.is_some_and(|body| body.form == Form::Opaque);
        if self.route.needs_model && self.in_query().any(|sent| sent != name)
            || is_opaque && must_be_told && !is_in_query
        {
            rewrite.query = self.query_naming(name).into();
        }
        rewrite
    }

    fn query_naming(&self, model: &str) -> String {
        let key_of = |pair: &'a str| form_urlencoded::parse(pair.as_bytes()).next().map(|(name, _)| name);
        let names_model = |pair: &&'a str| key_of(pair).is_none_or(|name| self.is_model_parameter(&name));
        let (naming, others): (Vec<&str>, Vec<&str>) = self.query.split('&').partition(names_model);
        let key = naming.into_iter().find_map(key_of).unwrap_or_else(|| self.route.model_field.as_str().into());
        form_urlencoded::Serializer::for_suffix(others.join("&"), 0).append_pair(&key, model).finish()
    }
}
