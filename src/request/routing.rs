//! Chooses among a model's upstreams and their credentials, for the first attempt and for those after a failure.

use super::destination::Destination;
use super::permit::{Denial, Need, Permit};
use super::placement::{Endpoint, Placement, keep_all};
use super::world::World;
use crate::base::code::Code;
use crate::base::race::race;
use crate::base::refusal::Refusal;
use crate::policy::model::fold;
use crate::policy::upstream::{ORIGIN, Target};
use crate::protocol::upstream::{Observation, Patience, is_out_of_service};
use std::cell::Cell;
use std::rc::Rc;

struct Candidate<'a> {
    destination: &'a Rc<Destination>,
    model: Option<&'a str>,
    /// The credentials that are not set, or have been tried.
    avoid: Vec<String>,
    is_tried: bool,
    /// The upstream itself has failed, whatever the credential.
    has_failed: bool,
}

pub struct Routing<'a, W> {
    world: &'a W,
    need: Need<'a>,
    /// In order of preference.
    candidates: Vec<Candidate<'a>>,
    attempts_left: usize,
}

impl<'a> Candidate<'a> {
    fn new(destination: &'a Rc<Destination>, model: Option<&'a str>) -> Self {
        let avoid = destination.key_holder().unset().map(Into::into).collect();
        Self { destination, model, avoid, is_tried: false, has_failed: false }
    }

    fn credentials_left(&self) -> usize {
        let all = if self.destination.url.is_some() { self.destination.key_holder().credentials.len() } else { 0 };
        all.saturating_sub(self.avoid.len())
    }

    fn placement<W: World>(&self, rank: usize, credential: String, permits: Vec<Permit<W>>) -> Placement<W> {
        let destination = self.destination.clone();
        let secret = destination.secret(&credential);
        let endpoint = Endpoint { destination, model: self.model.map(Into::into), credential, secret };
        Placement { endpoint, rank, permits, observed: Cell::default() }
    }
}

impl<'a, W: World> Routing<'a, W> {
    /// No `targets` means the origin.
    pub fn new(world: &'a W, targets: &'a [Target], need: Need<'a>, attempts: usize) -> Self {
        let named = targets.iter().map(|target| (target.upstream.as_str(), target.model.as_deref()));
        let named =
            named.chain(targets.is_empty().then_some((ORIGIN, None))).take(if need.sticky { 1 } else { usize::MAX });
        let candidates = named.filter_map(|(name, model)| Some(Candidate::new(world.destination(name)?, model)));
        Self { world, candidates: candidates.collect(), need, attempts_left: attempts }
    }

    /// For a request that can only go to an origin which uses none of what upstreams can do.
    pub fn plain(&self) -> Option<Placement<W>> {
        match self.candidates.as_slice() {
            [only] if only.destination.is_plain_origin() && only.credentials_left() > 0 => {
                Some(only.placement(0, String::new(), Vec::new()))
            }
            _ => None,
        }
    }

    /// Whether another attempt could follow the one that is about to be made.
    pub fn has_spare(&self) -> bool {
        let left: usize = self.candidates.iter().map(Candidate::credentials_left).sum();
        !self.need.sticky && left > 1 && self.attempts_left > 1
    }

    /// Notes that an attempt has failed, before its placement is settled.
    pub fn rule_out(&mut self, placement: &Placement<W>) {
        self.attempts_left = self.attempts_left.saturating_sub(1);
        if let Some(candidate) = self.candidates.get_mut(placement.rank) {
            candidate.avoid.push(placement.endpoint.credential.clone());
            candidate.is_tried = true;
            candidate.has_failed |= placement.observed.get() == Some(Observation::Failed);
        }
    }

    /// The ranks of those worth trying. An upstream that has failed comes after every other, and the last attempt is
    /// kept for an upstream that has had none.
    fn open(&self) -> Vec<usize> {
        let tier = |candidate: &Candidate| (candidate.has_failed, self.attempts_left == 1 && candidate.is_tried);
        let usable = || self.candidates.iter().enumerate().filter(|(_, candidate)| candidate.credentials_left() > 0);
        let best = usable().map(|(_, candidate)| tier(candidate)).min();
        usable().filter(|(_, candidate)| Some(tier(candidate)) == best).map(|(rank, _)| rank).collect()
    }

    /// The first upstream that has capacity now. If none has, `patience` is tried at the first that is healthy, and at
    /// the others for as long as they refuse at once. Of several refusals, one that calls for the fallback stands, and
    /// otherwise the one with the shortest wait.
    pub async fn place(&self, patience: Patience) -> Result<Placement<W>, Refusal> {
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
        let first = refusals.into_iter().min_by_key(|it| (!is_out_of_service(it), it.wait.is_none(), it.wait));
        Err(first.unwrap_or_else(|| Refusal::new(Code::NoCapacity, "Nothing is available to serve this request.")))
    }

    async fn enter(&self, rank: usize, patience: Patience) -> Result<Placement<W>, Denial> {
        let candidate = self.candidates.get(rank).ok_or(Denial::NoCapacity { is_healthy: false })?;
        let destination = candidate.destination;
        let own_name = candidate.model.map(fold);
        let need = Need { model: own_name.as_deref().unwrap_or(self.need.model), ..self.need };
        self.world.log().headed_for(&destination.upstream.name);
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
            let permit = race(Permit::acquire(self.world, gate, need, &avoid, patience), lost).await?;
            if holds_key {
                credential.clone_from(&permit.credential);
            }
            permits.push(permit);
        }
        Ok(candidate.placement(rank, credential, permits))
    }

    fn not_set_up(&self) -> Refusal {
        let lacking = self.candidates.iter().map(|Candidate { destination, .. }| {
            let secrets: Vec<&str> = destination.key_holder().unset().collect();
            let what = if destination.url.is_none() { "its url".into() } else { secrets.join(", ") };
            format!("{what} (upstream {})", destination.upstream.name)
        });
        self.world.log_error(&format!("not set: {}", lacking.collect::<Vec<_>>().join("; ")));
        Refusal::new(Code::OriginError, "The service behind this API is not set up.")
    }
}
