//! What a request may cost, worked out before it is admitted.

use super::naming::{RequestParts, look_up, unknown_model};
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::{Millis, Tokens};
use crate::base::usage::{Quantities, Unit};
use crate::meter::api::{Api, Operation, is_rerank};
use crate::meter::request::inspection::{Inspection, ModelRole};
use crate::policy::Policy;
use crate::policy::model::Choice;
use crate::policy::price::Price;
use crate::policy::price::Rates;
use crate::policy::price::Tariff;
use crate::policy::route::{HangUp, StreamUsage};
use crate::protocol::command::Demand;

/// Taken for a recording that is not in the request, and whose length the reply does not give.
const UNSEEN_AUDIO: Millis = Millis::MINUTE;

/// A model that may do some of the work.
#[derive(Clone)]
pub(super) struct Candidate {
    pub name: String,
    pub tariff: Tariff,
    pub role: ModelRole,
}

/// The output cap that weir sets. Its numbers are for each choice.
#[derive(Clone, Copy)]
pub struct SetCap {
    pub sent: Tokens,
    pub is_lowered: bool,
    least: Tokens,
    choices: u64,
    is_default: bool,
}

#[derive(Clone)]
pub struct Quote {
    pub hang_up: HangUp,
    pub cap: Option<SetCap>,
    pub(super) api: Api,
    pub(super) meters_tokens: bool,
    pub(super) is_deferred: bool,
    /// It is an operation that weir knows, and its answer comes in its reply.
    pub(super) awaits_answer: bool,
    pub(super) has_unnamed_fallback: bool,
    /// What a reply that reports no searches is charged for.
    pub(super) least_searches: u64,
    pub(super) drops_usage_chunk: bool,
    pub(super) route_rates: Rates,
    pub(super) own: Candidate,
    pub(super) further: Vec<Candidate>,
    pub(super) tier: Option<String>,
    pub(super) input: Tokens,
    /// To reserve, for all the choices.
    pub(super) output: Tokens,
    pub(super) is_capped: bool,
    /// Tokens a second.
    pub(super) output_rate: u64,
    /// All but tokens, as the request has them.
    pub(super) asked: Quantities,
}

impl Quote {
    pub fn new(parts: &RequestParts, model: &Choice) -> Result<Self, Refusal> {
        let quote = Self::for_fallback(parts, model)?;
        check_served(parts, model)?;
        quote.check_text(parts)?;
        Ok(quote)
    }

    /// For a model that the policy has chosen, which the route need not list.
    pub fn for_fallback(parts: &RequestParts, model: &Choice) -> Result<Self, Refusal> {
        let RequestParts { policy, route, operation, body, .. } = *parts;
        let is_third_party = policy.may_reach_third_party(route, model.entry);
        let is_free = route.metered && operation == Operation::Counting;
        let tariff = if is_free { Tariff::default() } else { Policy::tariff(route, model) };
        let default_hang_up = if is_third_party { HangUp::Finish } else { HangUp::Stop };
        let mut quote = Self {
            hang_up: model.entry.and_then(|entry| entry.hang_up).or(route.hang_up).unwrap_or(default_hang_up),
            cap: None,
            api: operation.api(),
            meters_tokens: route.metered && operation.uses_tokens(),
            is_deferred: operation == Operation::Deferred,
            awaits_answer: matches!(operation, Operation::Metered(_)),
            has_unnamed_fallback: false,
            least_searches: u64::from(route.metered && operation.uses_tokens() && is_rerank(parts.path)),
            drops_usage_chunk: false,
            route_rates: route.rates,
            own: Candidate { name: model.name.clone(), tariff, role: ModelRole::Alternative },
            further: Vec::new(),
            tier: None,
            input: Tokens::ZERO,
            output: Tokens::ZERO,
            is_capped: true,
            output_rate: model.output_rate(),
            asked: Quantities::default(),
        };
        quote.asked.add(Unit::Request, 1);
        if let Some(body) = body {
            quote.read_body(parts, body)?;
            quote.set_cap(parts, model, body);
        }
        if is_third_party {
            quote.check_meterable(parts, model)?;
            quote.check_priced()?;
        }
        Ok(quote)
    }

    fn read_body(&mut self, parts: &RequestParts, body: &Inspection) -> Result<(), Refusal> {
        let RequestParts { policy, route, operation, .. } = *parts;
        self.asked.add(Unit::Characters, body.characters.unwrap_or(0));
        if operation != Operation::Housekeeping {
            self.asked.add(Unit::Item, body.choices);
            self.asked.add(Unit::Minute, if body.audio.is_zero() { UNSEEN_AUDIO.0 } else { body.audio.0 });
        }
        if !self.meters_tokens {
            return Ok(());
        }
        self.is_deferred |= body.is_background;
        self.awaits_answer &= !body.is_background;
        self.has_unnamed_fallback = body.has_unnamed_fallback;
        self.drops_usage_chunk = body.adds_usage_option() && route.stream_usage == StreamUsage::Hide;
        self.tier.clone_from(&body.tier);
        self.input = body.input;
        self.output = body.output_cap.unwrap_or(route.default_output).times(body.choices);
        self.is_capped = body.output_cap.is_some();
        self.asked.add(Unit::Search, body.searches.max(self.least_searches));
        for further in &body.further_models {
            let choice = look_up(policy, &further.name)?;
            if !policy.serves(route, &choice) {
                let list = if further.role == ModelRole::Alternative { "models" } else { "tools" };
                return Err(unknown_model(&choice).param(list));
            }
            self.further.push(Candidate {
                tariff: Policy::tariff(route, &choice),
                name: choice.name,
                role: further.role,
            });
        }
        Ok(())
    }

    fn set_cap(&mut self, parts: &RequestParts, model: &Choice, body: &Inspection) {
        let (Some(fit), Some(caps)) = (parts.route.fit, &body.caps) else { return };
        // Anthropic takes only a cap that is above the thinking budget.
        let least = fit.min_output.max(caps.thinking_budget + Tokens(1));
        let sent = body.output_cap.unwrap_or_else(|| model.default_output(fit));
        let (choices, is_default) = (body.choices, body.output_cap.is_none());
        self.cap = Some(SetCap { sent, is_lowered: false, least: least.min(sent), choices, is_default });
        (self.output, self.is_capped) = (sent.times(choices), true);
    }

    /// Keeps to the output that the account has reserved for all the choices. It cannot shrink again.
    pub fn keep_within(&mut self, reserved: Tokens) {
        let Some(cap) = &mut self.cap else { return };
        let each = Tokens(reserved.0.checked_div(cap.choices).unwrap_or(0).max(1));
        cap.is_lowered = each < cap.sent;
        cap.sent = cap.sent.min(each);
        cap.least = cap.sent;
        self.output = cap.sent.times(cap.choices);
    }

    /// A third party's bill for work that weir can neither count nor bound would be the operator's loss.
    fn check_meterable(&self, parts: &RequestParts, model: &Choice) -> Result<(), Refusal> {
        let rates = &self.own.tariff.rates;
        let has_token_prices = rates.is_per_token() || model.entry.is_none() && parts.policy.prices_tokens();
        if !self.meters_tokens || !has_token_prices || rates.is_per_call() {
            return Ok(());
        }
        let (message, param) = match parts.operation {
            Operation::Metered(_) if !self.is_deferred || self.is_capped => return Ok(()),
            Operation::Metered(_) => {
                ("A background request must set max_output_tokens here.", Some("max_output_tokens"))
            }
            _ => ("This operation does not report what it uses, so it is not offered here.", None),
        };
        Err(Refusal { param: param.map(String::from), ..Refusal::new(Code::NotMeterable, message) })
    }

    /// Nor can weir bound a bill at prices that the policy does not have.
    fn check_priced(&self) -> Result<(), Refusal> {
        let refuse = |message: String, param| Err(Refusal::new(Code::NotMeterable, message).param(param));
        if self.has_unnamed_fallback && self.own.tariff.rates.is_per_token() {
            return refuse(
                "`fallbacks` must list its models here, so that their prices are known.".into(),
                "fallbacks",
            );
        }
        let Some(tier) = &self.tier else { return Ok(()) };
        match self.in_role(ModelRole::Alternative).find(|model| model.tariff.lacks_tier(tier)) {
            Some(Candidate { name, .. }) => {
                refuse(format!("The service tier {tier:?} is not offered for the model \"{name}\"."), "service_tier")
            }
            None => Ok(()),
        }
    }

    /// Text that weir has not found would be spoken for nothing.
    fn check_text(&self, parts: &RequestParts) -> Result<(), Refusal> {
        let is_missing = parts.body.is_none_or(|body| body.characters.is_none());
        let is_priced = self.own.tariff.rates.has(Unit::Characters) && parts.operation.uses_tokens();
        match &parts.route.text_field {
            Some(field) if is_priced && is_missing => {
                Err(Refusal::new(Code::SchemaMismatch, format!("`{field}` is required, as text.")).param(field))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn candidates(&self) -> impl Iterator<Item = &Candidate> {
        std::iter::once(&self.own).chain(&self.further)
    }

    pub(super) fn in_role(&self, role: ModelRole) -> impl Iterator<Item = &Candidate> {
        self.candidates().filter(move |model| model.role == role)
    }

    /// The prices at which the account holds money: the dearest that the request could meet.
    pub fn ceiling(&self) -> Price {
        let ceiling = |model: &Candidate| model.tariff.ceiling(self.input, self.tier.as_deref(), &self.asked);
        self.further.iter().fold(ceiling(&self.own), |price, model| match (self.api, model.role) {
            // Anthropic may bill the model that declined as well as the one that answered.
            (Api::Messages, ModelRole::Alternative) => price.plus(ceiling(model)),
            _ => price.max(ceiling(model)),
        })
    }

    pub fn demand(&self, parts: &RequestParts, model: &Choice) -> Demand {
        Demand {
            limits: parts.route.limits.clone(),
            model: model.name.clone(),
            user: String::new(),
            pool: model.pool(parts.route),
            price: self.ceiling(),
            input: self.input,
            output: self.output,
            // Deferred work is charged its reservation, so that must not shrink.
            output_is_guess: self.cap.map_or(!self.is_capped && !self.is_deferred, |cap| cap.is_default),
            least_output: self.cap.map(|cap| cap.least.times(cap.choices)),
        }
    }
}

fn check_served(parts: &RequestParts, model: &Choice) -> Result<(), Refusal> {
    let RequestParts { policy, route, operation, body, .. } = *parts;
    // Such as a list of models, or a batch at a price of the route's own.
    let may_name_none = match operation {
        Operation::Counting | Operation::Housekeeping => body.is_none() || route.metered,
        Operation::Deferred | Operation::Unknown => {
            route.metered && route.models.is_empty() && route.rates.is_per_call()
        }
        Operation::Metered(_) => false,
    };
    let is_served = may_name_none && model.name.is_empty() || policy.serves(route, model);
    if is_served { Ok(()) } else { Err(unknown_model(model)) }
}
