//! What a request has cost, from its quote and from what was seen of its reply.

use super::quote::{Candidate, Quote};
use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::{Quantities, Unit, Usage};
use crate::meter::api::Api;
use crate::meter::request::inspection::ModelRole;
use crate::meter::response::meter::ReplyMeter;
use crate::meter::response::reading::{Reading, UsagePart};
use crate::policy::Policy;
use crate::policy::model::Choice;
use crate::policy::price::Tariff;

/// A longer reply is more than an error.
const LONGEST_ERROR: u64 = 4096;

/// How far the reply was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Whole,
    /// The origin was stopped, or stopped by itself, midway.
    Cut,
    /// The origin had worked this long, and had not reported when weir gave up waiting.
    Outwaited(Millis),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Charge {
    pub usage: Usage,
    pub cost: Micros,
    /// It does not rest on the origin's own count.
    pub is_estimated: bool,
}

impl Quote {
    /// `None` where nothing in this reply could change the charge.
    pub fn meter(&self, content_type: Option<&str>, length: Option<u64>) -> Option<ReplyMeter> {
        let rates = &self.own.tariff.rates;
        let may_be_error = rates.is_set() && length.is_none_or(|length| length <= LONGEST_ERROR);
        let meter = || ReplyMeter::new(self.api, content_type, self.drops_usage_chunk);
        if self.meters_tokens || rates.has(Unit::Item) || rates.has(Unit::Minute) {
            return Some(meter());
        }
        may_be_error.then(|| meter().only_first(LONGEST_ERROR as usize))
    }

    pub fn drops_usage_chunk(&self) -> bool {
        self.drops_usage_chunk
    }

    /// What counts in limits for a reply that is not charged.
    pub fn tokens_seen(&self, meter: &ReplyMeter) -> Usage {
        if self.meters_tokens { meter.reading(self.input).answer.quantities.usage() } else { Usage::default() }
    }

    /// `meter` is `None` if no reply came, or none was needed. `None` for a reply that is only an error, which is free.
    pub fn charge(&self, policy: &Policy, meter: Option<&ReplyMeter>, ending: Ending) -> Option<Charge> {
        let unanswered = ReplyMeter::new(Api::Other, None, false);
        let meter = meter.unwrap_or(&unanswered);
        let mut reading = meter.reading(self.input);
        if reading.is_error && (self.meters_tokens || !reading.has_other_fields) {
            return None;
        }
        if !self.meters_tokens {
            reading.answer.quantities = Quantities::default();
            reading.extras.clear();
        } else if self.is_deferred && (reading.is_estimated || !reading.is_final) {
            if self.own.tariff.rates.is_per_token() || reading.items.is_none() {
                return Some(self.reservation());
            }
        } else if ending != Ending::Whole && !reading.is_final {
            let least = meter.text().max(self.unseen_output(ending));
            let quantities = &mut reading.answer.quantities;
            quantities.add(Unit::Output, (least - quantities.usage().output).0);
            reading.is_estimated = true;
        }
        Some(self.price(policy, reading, ending))
    }

    fn reservation(&self) -> Charge {
        let usage = Usage { input: self.input, output: self.output, ..Usage::default() };
        Charge { usage, cost: self.ceiling().of_usage(usage), is_estimated: true }
    }

    /// Reasoning is never streamed, so only the time tells how much of it there may have been.
    fn unseen_output(&self, ending: Ending) -> Tokens {
        let Ending::Outwaited(elapsed) = ending else { return Tokens::ZERO };
        let output = Tokens(elapsed.0.saturating_mul(self.output_rate).div_ceil(1000));
        if self.is_capped { output.min(self.output) } else { output }
    }

    fn price(&self, policy: &Policy, reading: Reading, ending: Ending) -> Charge {
        let Reading { mut answer, extras, tier, items, audio, is_estimated, .. } = reading;
        let items = items.filter(|_| ending == Ending::Whole);
        answer.quantities.add(Unit::Request, 1);
        answer.quantities.add(Unit::Characters, self.asked.get(Unit::Characters));
        // A read of what was paid for before may list its items again.
        for (unit, reported) in [(Unit::Item, items), (Unit::Minute, audio.map(|audio| audio.0))] {
            let asked = self.asked.get(unit);
            answer.quantities.add(unit, reported.filter(|_| asked > 0).unwrap_or(asked));
        }

        let cost_at = |tariff: &Tariff, part: &UsagePart| {
            tariff.cost(&part.quantities, tariff.factor_charged(self.tier.as_deref(), tier.as_deref()))
        };
        let dearest = |part: &UsagePart, role: ModelRole| {
            let candidates = self.candidates().filter(|model| role == ModelRole::Tool || model.role == role);
            candidates.map(|model| cost_at(&model.tariff, part)).max().unwrap_or_default()
        };
        let mut cost = match self.named(policy, &answer, ModelRole::Alternative) {
            Some(model) => cost_at(&model.tariff, &answer),
            None => dearest(&answer, ModelRole::Alternative),
        };
        let mut usage = answer.quantities.usage();
        for part in &extras {
            usage += part.quantities.usage();
            cost += match self.tariff_of_extra(policy, part, &answer) {
                Some(tariff) => cost_at(&tariff, part),
                None => dearest(part, if part.model.is_some() { ModelRole::Tool } else { ModelRole::Alternative }),
            };
        }

        let rates = &self.own.tariff.rates;
        let tokens_matter = self.meters_tokens && (rates.is_per_token() || !rates.is_per_call());
        let is_estimated = is_estimated && tokens_matter
            || rates.has(Unit::Minute) && audio.is_none() && self.asked.get(Unit::Minute) > 0
            || rates.has(Unit::Item) && ending != Ending::Whole;
        Charge { usage, cost: cost.rounded_up(), is_estimated }
    }

    /// The model in this role that a part names. The reply may add a date to the name that the request gave.
    fn named(&self, policy: &Policy, part: &UsagePart, role: ModelRole) -> Option<&Candidate> {
        if self.further.is_empty() {
            return (role == ModelRole::Alternative).then_some(&self.own);
        }
        let name = policy.model(part.model.as_deref()?).name;
        let is_named = |model: &&Candidate| {
            let rest = name.strip_prefix(&model.name).filter(|_| model.role == role);
            rest.is_some_and(|rest| rest.is_empty() || is_date(rest))
        };
        self.candidates().filter(is_named).max_by_key(|model| model.name.len())
    }

    fn tariff_of_extra(&self, policy: &Policy, part: &UsagePart, answer: &UsagePart) -> Option<Tariff> {
        let Some(name) = &part.model else {
            return self.named(policy, answer, ModelRole::Alternative).map(|model| model.tariff.clone());
        };
        let listed = self.named(policy, part, ModelRole::Tool).map(|model| model.tariff.clone());
        let choice = Some(policy.model(name)).filter(Choice::is_named);
        listed.or_else(|| Some(choice?.tariff(&self.route_rates)))
    }
}

fn is_date(suffix: &str) -> bool {
    suffix.len() > 4 && suffix.bytes().all(|byte| byte.is_ascii_digit() || matches!(byte, b'-' | b'@'))
}
