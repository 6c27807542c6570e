//! What attempts have shown of one upstream and its credentials, and which credential a request should take.
//!
//! An upstream's actor keeps this for all isolates. Where there is no actor, each isolate keeps its own.

use crate::base::order;
use crate::base::units::Millis;
use crate::protocol::upstream::{Observation, Patience};
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::Hasher;

pub const LONGEST_PAUSE: Millis = Millis::MINUTE;
/// How long what is broken is passed over, before one request tries it.
pub const PASS_OVER: Millis = Millis::seconds(10);
/// The head start that others have on the next trial, once one account has spoilt two running.
const HEAD_START: Millis = Millis::seconds(5);
const FAILURES_RUNNING: u32 = 5;
/// Callers choose model names. Forgetting a mark costs only an attempt.
pub const MAX_MARKS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Trouble {
    Failing,
    Refused { credential: String },
    Paused { credential: String, model: String },
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Whom {
    Everyone,
    Account(String),
}

#[derive(Debug, Default)]
struct Mark {
    /// Times running that the trouble was met.
    strikes: u32,
    since: Millis,
    span: Millis,
    /// On a mark for everyone, the only account to have met it. The mark does not hold until a second has.
    sole_witness: Option<String>,
    /// The accounts that made the last two trials.
    triers: [Option<String>; 2],
}

#[derive(Debug, Default)]
pub struct Health {
    marks: BTreeMap<(Trouble, Whom), Mark>,
    latest_end: Millis,
}

/// A request, as far as it bears on the choice of a credential.
#[derive(Clone, Copy)]
pub struct Applicant<'a> {
    /// All the upstream's. None stands for one whose name is empty.
    pub credentials: &'a [String],
    pub account: &'a str,
    pub model: &'a str,
    /// It takes only its account's own credential: the first by affinity that is not to be avoided.
    pub sticky: bool,
    pub avoid: &'a [String],
    pub patience: Patience,
}

/// The credentials that a request may take now, in its account's order of affinity.
#[derive(Debug, Default)]
pub struct Candidates<'a> {
    pub usable: Vec<&'a str>,
    /// Those that it may take later, each with the end of its pause.
    pub paused: Vec<(&'a str, Millis)>,
    /// When the first of those left out comes back.
    pub changes_at: Option<Millis>,
}

impl<'a> Candidates<'a> {
    /// All of them, the usable ones first and with a time long past.
    pub fn with_pause_ends(&self) -> Vec<(&'a str, Millis)> {
        self.usable.iter().map(|name| (*name, Millis::ZERO)).chain(self.paused.iter().copied()).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unusable {
    /// Every credential that it could take is paused; the first, for this long.
    Paused(Millis),
    /// Every credential is to be avoided or, for [`Patience::Now`], passed over.
    Unhealthy,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Ok,
    Paused,
    Refused,
    Failing,
}

impl Trouble {
    fn refused(credential: &str) -> Self {
        Self::Refused { credential: credential.into() }
    }

    fn paused(credential: &str, model: &str) -> Self {
        Self::Paused { credential: credential.into(), model: model.into() }
    }
}

impl Mark {
    fn end(&self) -> Millis {
        self.since + self.span
    }

    fn holds(&self, trouble: &Trouble) -> bool {
        self.sole_witness.is_none() && (*trouble != Trouble::Failing || self.strikes >= FAILURES_RUNNING)
    }

    fn bars_until(&self, account: &str, now: Millis) -> Option<Millis> {
        let has_had_its_trials = self.triers.iter().all(|trier| trier.as_deref() == Some(account));
        let delay = if has_had_its_trials { HEAD_START } else { Millis::ZERO };
        self.is_running(now - delay).then(|| self.end() + delay)
    }

    /// A mark from the future was made by a clock that has since come back.
    fn is_running(&self, now: Millis) -> bool {
        now < self.end() && self.since <= now + LONGEST_PAUSE
    }

    fn strike(&mut self, span: Millis, now: Millis) {
        self.strikes = self.strikes.saturating_add(1);
        if !self.is_running(now) || now + span > self.end() {
            self.since = now;
            self.span = span;
        }
    }
}

impl Health {
    /// True if it may have let a credential back in before its time.
    pub fn observe(
        &mut self,
        credential: &str,
        account: &str,
        model: &str,
        observation: Observation,
        now: Millis,
    ) -> bool {
        let before = self.marks.len();
        match observation {
            Observation::Worked if self.marks.is_empty() => {}
            // A pause runs its course: this request may have been sent before it began.
            Observation::Worked => {
                for key in [Trouble::Failing, Trouble::refused(credential)].iter().flat_map(|it| keys(it, account)) {
                    self.marks.remove(&key);
                }
            }
            Observation::Failed => self.meet(Trouble::Failing, account, PASS_OVER, now),
            Observation::CredentialRefused => self.meet(Trouble::refused(credential), account, PASS_OVER, now),
            Observation::RateLimited(wait) => {
                self.meet(Trouble::paused(credential, model), account, wait.min(LONGEST_PAUSE), now)
            }
        }
        // Nothing is passed over unless there is another to use.
        self.marks.len() < before || observation == Observation::CredentialRefused
    }

    fn meet(&mut self, trouble: Trouble, account: &str, span: Millis, now: Millis) {
        self.make_room();
        self.latest_end = self.latest_end.max(now + span).min(now + LONGEST_PAUSE);
        let [everyone, own] = keys(&trouble, account);
        self.marks.entry(own).or_default().strike(span, now);

        let is_pause = matches!(trouble, Trouble::Paused { .. });
        let common = self.marks.entry(everyone).or_default();
        if common.strikes == 0 || is_pause && !common.is_running(now) {
            *common = Mark { sole_witness: Some(account.into()), ..Mark::default() };
        }
        match common.sole_witness.as_deref() {
            Some(witness) if witness != account => {
                // Only the shorter wait has been met by both.
                *common = Mark { strikes: common.strikes, span: span.min(common.span), since: now, ..Mark::default() };
                common.strike(common.span, now);
            }
            None if is_pause => common.strike(span.min(common.span), now),
            _ => common.strike(span, now),
        }
    }

    /// Drops the older half of the marks that callers can multiply.
    fn make_room(&mut self) {
        if self.marks.len() + 2 <= MAX_MARKS {
            return;
        }
        let mut marks: Vec<_> = std::mem::take(&mut self.marks).into_iter().collect();
        order::sort_by_key(&mut marks, |((trouble, whom), mark)| {
            let is_general = *whom == Whom::Everyone && !matches!(trouble, Trouble::Paused { .. });
            Reverse((is_general, *whom == Whom::Everyone && mark.holds(trouble), mark.end()))
        });
        self.marks.extend(marks.into_iter().take(MAX_MARKS / 2));
    }

    /// Until when `trouble` keeps this account away, if it does now.
    fn barred_until(&self, trouble: impl FnOnce() -> Trouble, account: &str, now: Millis) -> Option<Millis> {
        let trouble = (!self.marks.is_empty()).then(trouble)?;
        let marks = keys(&trouble, account).map(|key| self.marks.get(&key));
        let in_force = marks.into_iter().flatten().filter(|mark| mark.holds(&trouble));
        in_force.filter_map(|mark| mark.bars_until(account, now)).max()
    }

    pub fn candidates<'a>(&self, applicant: &Applicant<'a>, now: Millis) -> Candidates<'a> {
        let Applicant { account, model, patience, .. } = *applicant;
        if patience == Patience::Now && self.barred_until(|| Trouble::Failing, account, now).is_some() {
            return Candidates::default();
        }
        let ranked = by_affinity(applicant);
        let refused_until = |credential: &str| self.barred_until(|| Trouble::refused(credential), account, now);
        let has_another = patience == Patience::Now || ranked.iter().any(|name| refused_until(name).is_none());
        let mut found = Candidates::default();
        for credential in ranked {
            let passed_over = refused_until(credential).filter(|_| has_another);
            let paused = self.barred_until(|| Trouble::paused(credential, model), account, now);
            match (passed_over, paused) {
                (None, None) => found.usable.push(credential),
                (None, Some(end)) => found.paused.push((credential, end)),
                (Some(_), _) => {}
            }
            found.changes_at = found.changes_at.into_iter().chain(passed_over.or(paused)).min();
        }
        found
    }

    /// A request is about to use `credential`. If a trial is due, this is it, and the next is not due for a while.
    pub fn claim(&mut self, credential: &str, account: &str, now: Millis) {
        if self.marks.is_empty() {
            return;
        }
        for key in [Trouble::Failing, Trouble::refused(credential)].iter().flat_map(|it| keys(it, account)) {
            if let Some(mark) = self.marks.get_mut(&key).filter(|mark| mark.holds(&key.0) && !mark.is_running(now)) {
                mark.since = now;
                mark.triers = [(key.1 == Whom::Everyone).then(|| account.into()), mark.triers[0].take()];
                self.latest_end = self.latest_end.max(mark.end());
            }
        }
    }

    /// Chooses and claims a credential, for an upstream that always has room.
    pub fn pick<'a>(&mut self, applicant: &Applicant<'a>, now: Millis) -> Result<&'a str, Unusable> {
        let Candidates { usable, paused, .. } = self.candidates(applicant, now);
        let Some(credential) = usable.first() else {
            let first_end = paused.iter().map(|(_, end)| *end).min();
            return Err(first_end.map_or(Unusable::Unhealthy, |end| Unusable::Paused(end - now)));
        };
        self.claim(credential, applicant.account, now);
        Ok(credential)
    }

    /// What holds for all accounts, and for how much longer. What is broken stays so until a trial has worked.
    /// No caller can make the operator's own server refuse a credential, so there one account's word is enough.
    pub fn state(&self, credential: &str, is_third_party: bool, now: Millis) -> (State, Option<Millis>) {
        let is_believed = |trouble: &Trouble| !is_third_party && matches!(trouble, Trouble::Refused { .. });
        let common = self.marks.iter().filter(|((_, whom), _)| *whom == Whom::Everyone);
        let in_force = common.filter(|((trouble, _), mark)| mark.holds(trouble) || is_believed(trouble));
        let states = in_force.filter_map(|((trouble, _), mark)| {
            let (gravity, state) = match trouble {
                Trouble::Refused { credential: own } if own == credential => (3, State::Refused),
                Trouble::Failing => (2, State::Failing),
                Trouble::Paused { credential: own, .. } if own == credential && mark.is_running(now) => {
                    (1, State::Paused)
                }
                _ => return None,
            };
            Some(((gravity, mark.end() - now), state))
        });
        states.max_by_key(|(order, _)| *order).map_or((State::Ok, None), |((_, wait), state)| (state, Some(wait)))
    }

    /// No pause or passing over lasts beyond this.
    pub fn latest_end(&self) -> Millis {
        self.latest_end
    }

    #[cfg(test)]
    pub fn count(&self) -> usize {
        self.marks.len()
    }
}

fn keys(trouble: &Trouble, account: &str) -> [(Trouble, Whom); 2] {
    [(trouble.clone(), Whom::Everyone), (trouble.clone(), Whom::Account(account.into()))]
}

/// Rendezvous hashing: a new credential takes only the accounts for which it ranks first.
fn by_affinity<'a>(applicant: &Applicant<'a>) -> Vec<&'a str> {
    let unnamed = applicant.credentials.is_empty().then_some("");
    let mut ranked: Vec<&str> = applicant.credentials.iter().map(String::as_str).chain(unnamed).collect();
    ranked.retain(|name| !applicant.avoid.iter().any(|avoided| avoided == name));
    if ranked.len() > 1 {
        let mut scored: Vec<_> = ranked.iter().map(|name| (affinity(applicant.account, name), *name)).collect();
        order::sort_by(&mut scored, Ord::cmp);
        ranked = scored.into_iter().map(|(_, name)| name).collect();
    }
    ranked.truncate(if applicant.sticky { 1 } else { usize::MAX });
    ranked
}

/// What a provider has stored for an account opens only with its credential, so this must never change.
#[allow(deprecated, reason = "the only hasher in std whose algorithm is fixed")]
fn affinity(account: &str, credential: &str) -> u64 {
    let mut hasher = std::hash::SipHasher::new();
    hasher.write([account, "\n", credential].concat().as_bytes());
    hasher.finish()
}
