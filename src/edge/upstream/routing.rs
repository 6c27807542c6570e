//! Chooses among a request's upstreams and their credentials, for its first attempt and for those after a failure.

use super::permit::{Denial, Need, Permit};
use super::placement::{Placement, keep_all};
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::edge::destination::Destination;
use crate::edge::http::request::Request;
use crate::host::{self, race};
use crate::policy::model::fold;
use crate::policy::upstream::{ORIGIN, Target};
use crate::protocol::upstream::{Observation, Patience};
use std::cell::Cell;
use std::rc::Rc;

const MAX_ATTEMPTS: usize = 3;

struct Candidate {
    destination: Rc<Destination>,
    model: Option<String>,
    /// The credentials that are not set, or have been tried.
    avoid: Vec<String>,
    is_tried: bool,
    /// The upstream itself has failed, whatever the credential.
    has_failed: bool,
}

pub struct Routing {
    request: Rc<Request>,
    need: Need,
    /// In order of preference.
    candidates: Vec<Candidate>,
    attempts: usize,
    follows_failure: bool,
}

impl Candidate {
    fn new(destination: &Rc<Destination>, model: Option<String>) -> Self {
        let avoid = destination.key_holder().unset().map(Into::into).collect();
        Self { destination: destination.clone(), model, avoid, is_tried: false, has_failed: false }
    }

    fn credentials_left(&self) -> usize {
        let all = if self.destination.url.is_some() { self.destination.key_holder().credentials.len() } else { 0 };
        all.saturating_sub(self.avoid.len())
    }
}

impl Routing {
    /// No `targets` means the origin.
    pub fn new(request: &Rc<Request>, targets: &[Target], need: Need) -> Self {
        let named = targets.iter().map(|target| (target.upstream.as_str(), target.model.clone()));
        let named =
            named.chain(targets.is_empty().then_some((ORIGIN, None))).take(if need.sticky { 1 } else { usize::MAX });
        let candidates =
            named.filter_map(|(name, model)| Some(Candidate::new(request.config.destination(name)?, model)));
        Self { request: request.clone(), candidates: candidates.collect(), need, attempts: 0, follows_failure: false }
    }

    /// For a model's fallback.
    pub fn after_failure(self) -> Self {
        Self { follows_failure: true, ..self }
    }

    /// For a request that can only go to an origin which uses none of what upstreams can do.
    pub fn plain(&self) -> Option<Placement> {
        match self.candidates.as_slice() {
            [only] if only.destination.is_plain_origin() && only.credentials_left() > 0 => {
                Some(self.placement(0, only, String::new(), Vec::new()))
            }
            _ => None,
        }
    }

    /// Whether another attempt could follow the one that is about to be made.
    pub fn has_spare(&self) -> bool {
        let left: usize = self.candidates.iter().map(Candidate::credentials_left).sum();
        !self.need.sticky && left > 1 && self.attempts + 1 < MAX_ATTEMPTS
    }

    /// Notes that an attempt has failed, before the placement is settled.
    pub fn rule_out(&mut self, placement: &Placement) {
        self.attempts += 1;
        self.follows_failure = true;
        if let Some(candidate) = self.candidates.get_mut(placement.rank) {
            candidate.avoid.push(placement.credential.clone());
            candidate.is_tried = true;
            candidate.has_failed |= placement.observed.get() == Some(Observation::Failed);
        }
    }

    /// The ranks of those worth trying. An upstream that has failed comes after every other, and the last attempt is
    /// kept for an upstream that has had none.
    fn open(&self) -> Vec<usize> {
        let is_last = self.attempts + 1 == MAX_ATTEMPTS;
        let tier = |candidate: &Candidate| (candidate.has_failed, is_last && candidate.is_tried);
        let usable = || self.candidates.iter().enumerate().filter(|(_, candidate)| candidate.credentials_left() > 0);
        let best = usable().map(|(_, candidate)| tier(candidate)).min();
        usable().filter(|(_, candidate)| Some(tier(candidate)) == best).map(|(rank, _)| rank).collect()
    }

    /// The first upstream that has room now. If none has, `patience` is tried at the first that is healthy, and at the
    /// others for as long as they refuse at once. Of several refusals, the one with the shortest wait stands.
    pub async fn place(&self, patience: Patience) -> Result<Placement, Refusal> {
        if let Some(placement) = self.plain() {
            return Ok(placement);
        }
        let open = self.open();
        if open.is_empty() {
            return Err(self.not_set_up());
        }
        let mut full = Vec::new();
        let mut refusals = Vec::new();
        for &rank in &open {
            let entered = if open.len() > 1 {
                self.enter(rank, Patience::Now).await
            } else {
                Err(Denial::NoCapacity { is_healthy: true })
            };
            match entered {
                Ok(placement) => return Ok(placement),
                Err(Denial::NoCapacity { is_healthy }) => full.push((rank, is_healthy)),
                Err(Denial::Refused(refusal) | Denial::RefusedAfterWaiting(refusal)) => refusals.push(refusal),
            }
        }
        let with_health = |wanted| full.iter().filter(move |(_, is_healthy)| *is_healthy == wanted);
        for &(rank, _) in with_health(true).chain(with_health(false)) {
            match self.enter(rank, patience).await {
                Ok(placement) => return Ok(placement),
                Err(Denial::NoCapacity { .. }) => {}
                Err(Denial::Refused(refusal)) => refusals.push(refusal),
                Err(Denial::RefusedAfterWaiting(refusal)) => return Err(refusal),
            }
        }
        let soonest = refusals.into_iter().min_by_key(|refusal| (refusal.wait.is_none(), refusal.wait));
        Err(soonest.unwrap_or_else(|| Refusal::new(Code::NoCapacity, "Nothing is available to serve this request.")))
    }

    async fn enter(&self, rank: usize, patience: Patience) -> Result<Placement, Denial> {
        let candidate = self.candidates.get(rank).ok_or(Denial::NoCapacity { is_healthy: false })?;
        let destination = &candidate.destination;
        let need = Need {
            model: candidate.model.as_deref().map_or_else(|| self.need.model.clone(), fold),
            ..self.need.clone()
        };
        // Once there has been an attempt, the log names the upstream of the last.
        if !self.follows_failure {
            self.request.log.upstream(&destination.upstream.name);
        }
        let mut permits = Vec::new();
        let mut credential = String::new();
        for gate in std::iter::once(destination).chain(&destination.behind) {
            let holds_key = std::ptr::eq(&**gate, destination.key_holder());
            // A plain origin is paused by nothing, and neither is what lies behind it.
            if gate.is_plain_origin() && gate.upstream.name != destination.upstream.name {
                continue;
            }
            let avoid = if holds_key { candidate.avoid.clone() } else { gate.unset().map(Into::into).collect() };
            let lost = async {
                keep_all(&permits).await;
                Err(Denial::RefusedAfterWaiting(Refusal::unavailable()))
            };
            let permit = race(Permit::acquire(&self.request, gate, &need, avoid, patience), lost).await?;
            if holds_key {
                credential.clone_from(&permit.credential);
            }
            permits.push(permit);
        }
        Ok(self.placement(rank, candidate, credential, permits))
    }

    fn placement(&self, rank: usize, candidate: &Candidate, credential: String, permits: Vec<Permit>) -> Placement {
        let destination = candidate.destination.clone();
        let secret = destination.secret(&credential);
        Placement {
            destination,
            rank,
            model: candidate.model.clone(),
            credential,
            secret,
            permits,
            observed: Cell::default(),
        }
    }

    fn not_set_up(&self) -> Refusal {
        let lacking = self.candidates.iter().map(|Candidate { destination, .. }| {
            let secrets: Vec<&str> = destination.key_holder().unset().collect();
            let what = if destination.url.is_none() { "its url".into() } else { secrets.join(", ") };
            format!("{what} (upstream {})", destination.upstream.name)
        });
        host::log_error(&format!("not set: {}", lacking.collect::<Vec<_>>().join("; ")), Some(&self.request.id));
        Refusal::new(Code::OriginError, "The service behind this API is not set up.")
    }
}
