//! What a request has cost, from its quote and from what was seen of its reply.

use super::quote::{Candidate, Quote};
use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::{Quantities, Unit, Usage};
use crate::meter::api::Api;
use crate::meter::request::inspection::ModelRole;
use crate::meter::response::meter::ReplyMeter;
use crate::meter::response::opening::Opening;
use crate::meter::response::reading::{Reading, ReplyEnd, UsagePart, Work};
use crate::policy::Policy;
use crate::policy::model::Choice;
use crate::policy::price::{Cost, Tariff};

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
    /// A reply that was broken off costs nothing, though its tokens count.
    pub end: ReplyEnd,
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

    pub fn opening(&self, content_type: Option<&str>) -> Opening {
        Opening::new(content_type, self.awaits_answer)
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
        reading.end = match reading.end {
            ReplyEnd::Failed if self.meters_tokens || !reading.has_other_fields => return None,
            // Only the origin can break a reply off. What the client has cut short is charged.
            end @ ReplyEnd::BrokenOff if ending == Ending::Whole && self.meters_tokens && self.awaits_answer => {
                return Some(Charge { usage: self.tokens_seen(meter), end, ..Charge::default() });
            }
            end @ ReplyEnd::Refused if self.meters_tokens => end,
            _ => ReplyEnd::Finished,
        };
        if reading.end == ReplyEnd::Refused {
            return Some(self.price(policy, reading, ending));
        }
        reading.answer.refusal = None;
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
        Charge { usage, cost: self.ceiling().of_usage(usage), is_estimated: true, end: ReplyEnd::Finished }
    }

    /// Reasoning is never streamed, so only the time tells how much of it there may have been.
    fn unseen_output(&self, ending: Ending) -> Tokens {
        let Ending::Outwaited(elapsed) = ending else { return Tokens::ZERO };
        let output = Tokens(elapsed.0.saturating_mul(self.output_rate).div_ceil(1000));
        if self.is_capped { output.min(self.output) } else { output }
    }

    fn price(&self, policy: &Policy, reading: Reading, ending: Ending) -> Charge {
        let Reading { mut answer, extras, tier, items, audio, is_estimated, end, .. } = reading;
        let items = items.filter(|_| ending == Ending::Whole);
        let searches = answer.quantities.get(Unit::Search);
        answer.quantities.add(Unit::Search, self.least_searches.saturating_sub(searches));
        answer.quantities.add(Unit::Request, 1);
        answer.quantities.add(Unit::Characters, self.asked.get(Unit::Characters));
        // A read of what was paid for before may list its items again.
        for (unit, reported) in [(Unit::Item, items), (Unit::Minute, audio.map(|audio| audio.0))] {
            let asked = self.asked.get(unit);
            answer.quantities.add(unit, reported.filter(|_| asked > 0).unwrap_or(asked));
        }

        let (mut usage, mut cost) = (Usage::default(), Cost::default());
        for part in std::iter::once(&answer).chain(&extras) {
            let cost_at = |tariff: &Tariff| match &part.refusal {
                Some(category) if tariff.waives_refusal(category) => Cost::default(),
                _ => tariff.cost(&part.quantities, tariff.factor_charged(self.tier.as_deref(), tier.as_deref())),
            };
            usage += part.quantities.usage();
            cost += self.tariffs_of(policy, part, &answer).iter().map(cost_at).max().unwrap_or_default();
        }

        let rates = &self.own.tariff.rates;
        let has_other_price = rates.is_per_call() || rates.has(Unit::Search) && searches > 0;
        let tokens_matter = self.meters_tokens && (rates.is_per_token() || !has_other_price);
        let is_estimated = is_estimated && tokens_matter
            || rates.has(Unit::Minute) && audio.is_none() && self.asked.get(Unit::Minute) > 0
            || rates.has(Unit::Item) && ending != Ending::Whole;
        Charge { usage, cost: cost.rounded_up(), is_estimated, end }
    }

    /// The tariff of the model that did a part of the work or, where that is not known, of each that could have.
    fn tariffs_of(&self, policy: &Policy, part: &UsagePart, answer: &UsagePart) -> Vec<Tariff> {
        let all = |models: &mut dyn Iterator<Item = &Candidate>| models.map(|model| model.tariff.clone()).collect();
        let choice = || Some(policy.model(part.model.as_deref()?));
        let listed = |role| self.named(&choice()?.name, role).map(|model| vec![model.tariff.clone()]);
        let in_policy = || Some(vec![choice().filter(Choice::is_named)?.tariff(&self.route_rates)]);
        match part.work {
            Work::Attempt if self.further.is_empty() && !self.has_unnamed_fallback => vec![self.own.tariff.clone()],
            Work::Attempt => listed(ModelRole::Alternative)
                .or_else(|| in_policy().filter(|_| self.has_unnamed_fallback))
                .unwrap_or_else(|| all(&mut self.in_role(ModelRole::Alternative))),
            Work::Helper if part.model.is_some() => {
                listed(ModelRole::Tool).or_else(in_policy).unwrap_or_else(|| all(&mut self.candidates()))
            }
            Work::ImageTool if self.in_role(ModelRole::ImageTool).next().is_some() => {
                all(&mut self.in_role(ModelRole::ImageTool))
            }
            Work::Helper | Work::ImageTool => self.tariffs_of(policy, answer, answer),
        }
    }

    /// The model in this role that has this name. A reply may add a date to the name that the request gave.
    fn named(&self, name: &str, role: ModelRole) -> Option<&Candidate> {
        let is_named =
            |model: &&Candidate| name.strip_prefix(&model.name).is_some_and(|rest| rest.is_empty() || is_date(rest));
        self.in_role(role).filter(is_named).max_by_key(|model| model.name.len())
    }
}

fn is_date(suffix: &str) -> bool {
    suffix.len() > 4 && suffix.bytes().all(|byte| byte.is_ascii_digit() || matches!(byte, b'-' | b'@'))
}
