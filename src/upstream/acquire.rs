//! A request's arrival: it starts, waits or is refused. A refusal spends nothing.

use super::dispatch::busy;
use super::lease::{Phase, Request, UpstreamLease};
use super::size::{shrink, too_large};
use super::state::Upstream;
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::health::Candidates;
use crate::lease::lifetime::LEASE_LIFETIME;
use crate::policy::limit::{Count, Scope};
use crate::policy::upstream::{Capacity, MAX_WEIGHT};
use crate::protocol::upstream::{Acquire, Patience, UpstreamGrant, UpstreamReply};
use crate::storage::store::Stored;
use crate::window::amounts::is_near_limit;
use std::rc::Rc;

impl Upstream {
    pub(super) fn acquire(&mut self, acquire: &Acquire) -> Stored<UpstreamReply> {
        if let Some(reply) = self.repeat_answer(acquire.lease) {
            return Ok(reply);
        }
        if let Err(time) = self.first_sight(acquire.lease) {
            return Ok(UpstreamReply::Stale(time));
        }
        let capacity = self.capacity.clone();
        let request = Rc::new(request(acquire, &capacity));
        let found = self.health.candidates(&request.applicant(&capacity.credentials, acquire.patience), self.now());
        let impossible = match too_large(&request.amounts, &capacity) {
            None => self.too_many_models(&request)?,
            refusal => refusal,
        };
        if impossible.is_none() {
            if let Some(credential) = self.first_with_capacity(&request, &found.usable)? {
                return self.start(acquire.lease, request.clone(), credential, None);
            }
            if acquire.patience != Patience::Queue {
                return Ok(UpstreamReply::NoCapacity { is_healthy: !found.usable.is_empty() });
            }
        }
        let refusal = match impossible {
            None => self.reason_not_to_wait(&request, &found)?,
            refusal => refusal,
        };
        match refusal {
            _ if self.policy.shadow => self.start_in_shadow(acquire.lease, &request, &found, refusal),
            Some(refusal) => Ok(UpstreamReply::Refused(refusal)),
            None => self.enqueue(acquire, request.clone()),
        }
    }

    fn repeat_answer(&self, id: LeaseId) -> Option<UpstreamReply> {
        let lease = self.leases.get(id)?;
        Some(match lease.state {
            Phase::Queued { .. } | Phase::Offered => UpstreamReply::Queued,
            Phase::Running | Phase::Held => UpstreamReply::Granted(UpstreamGrant {
                credential: lease.credential.clone(),
                ..UpstreamGrant::default()
            }),
            Phase::Refused(until) => UpstreamReply::Refused(busy(until - self.now())),
            Phase::Lapsed => UpstreamReply::Stale(self.now()),
        })
    }

    fn too_many_models(&mut self, request: &Request) -> Stored<Option<Refusal>> {
        let capacity = self.capacity.clone();
        let now = self.now();
        let is_named = || self.policy.model(&request.model).entry.is_some_and(|model| !model.name.ends_with('*'));
        if self.class_model(request).is_empty() || is_named() {
            return Ok(None);
        }
        let mut period = Millis::ZERO;
        for (limit, quota) in capacity.quotas().filter(|(limit, _)| limit.by == Scope::Model) {
            period = period.max(limit.window.length(now));
            for credential in &capacity.credentials {
                if self.counter(limit, quota, credential, &request.model)?.used() > 0 {
                    return Ok(None);
                }
            }
        }
        let refusal = |time: Millis| {
            Refusal::new(Code::UpstreamBusy, "You have asked for too many different models.").wait(time - now)
        };
        Ok(self.model_names.open(&request.account, &request.model, now + period).err().map(refusal))
    }

    fn reason_not_to_wait(&mut self, request: &Request, found: &Candidates) -> Stored<Option<Refusal>> {
        let options = found.with_pause_ends();
        if options.is_empty() {
            return Ok(Some(Refusal::new(Code::NoCapacity, "Nothing is available to serve this request.")));
        }
        let wait = self.window_wait(request, &options)?;
        if wait > self.capacity.max_wait || self.should_fall_back(request)? {
            return self.refusal(request, wait).map(Some);
        }
        let class = self.class(request, &found.usable);
        let has_place = class.is_none_or(|class| self.queue.has_place_for(&request.account, &class));
        // In shadow mode, those who would be waiting are running.
        let is_full = |(credential, _): &(&str, Millis)| {
            let places = self.capacity.slots.map(|slots| slots.saturating_add(self.capacity.queue));
            self.policy.shadow && places.is_some_and(|places| self.slots_taken(credential) >= places)
        };
        if has_place && self.capacity.queue > 0 && !options.iter().all(is_full) {
            return Ok(None);
        }
        Ok(Some(busy(self.wait_for(request)?)))
    }

    fn start(
        &mut self,
        id: LeaseId,
        request: Rc<Request>,
        credential: &str,
        shadowed: Option<Refusal>,
    ) -> Stored<UpstreamReply> {
        let mut lease = UpstreamLease {
            expires: self.now() + LEASE_LIFETIME,
            ..UpstreamLease::new(Phase::Running, request.clone(), None)
        };
        self.occupy(id, &mut lease, credential)?;
        self.leases.insert(id, lease);
        let has_headroom = self.has_headroom(&request, credential)?;
        Ok(UpstreamReply::Granted(UpstreamGrant { credential: credential.into(), has_headroom, shadowed }))
    }

    fn has_headroom(&mut self, request: &Request, credential: &str) -> Stored<bool> {
        let capacity = self.capacity.clone();
        for (limit, quota) in capacity.quotas().filter(|(limit, _)| limit.count != Count::Requests) {
            let left = quota.capacity.saturating_sub(self.counter(limit, quota, credential, &request.model)?.used());
            if is_near_limit(left, request.amounts.of(limit.count), quota.capacity) {
                return Ok(false);
            }
        }
        Ok(capacity.slots.is_none_or(|slots| self.slots_taken(credential) < slots))
    }

    fn start_in_shadow(
        &mut self,
        id: LeaseId,
        request: &Rc<Request>,
        found: &Candidates,
        shadowed: Option<Refusal>,
    ) -> Stored<UpstreamReply> {
        let capacity = self.capacity.clone();
        let options = found.with_pause_ends();
        let any = capacity.credentials.iter().min_by_key(|name| request.avoid.contains(name)).map(String::as_str);
        let credential = options.first().map(|(name, _)| *name).or(any).unwrap_or_default();
        // Names past the account's bound are counted together.
        let request = match self.too_many_models(request)? {
            Some(_) => Rc::new(Request { model: String::new(), ..Request::clone(request) }),
            None => request.clone(),
        };
        self.start(id, request, credential, shadowed)
    }

    fn enqueue(&mut self, acquire: &Acquire, request: Rc<Request>) -> Stored<UpstreamReply> {
        let id = acquire.lease;
        let woken = self.woken.len();
        self.last_ticket += 1;
        self.queue.join(id, self.last_ticket, &request.account, request.weight);
        let state = Phase::Queued {
            ticket: self.last_ticket,
            deadline: self.now() + self.capacity.max_wait,
            joined: Some(self.now()),
        };
        self.pollers.add(acquire.edge, self.now());
        self.leases.insert(id, UpstreamLease::new(state, request, Some(acquire.edge)));
        self.file(id);
        self.offer_free_capacity()?;
        self.shed()?;

        // Its turn may have come at once, and then needs no poll.
        if self.leases.get(id).is_some_and(|lease| lease.state == Phase::Offered) {
            self.renew(id);
        }
        let reply = self.repeat_answer(id).unwrap_or(UpstreamReply::Gone);
        if matches!(reply, UpstreamReply::Refused(_)) {
            self.leases.take(id);
        }
        if !matches!(reply, UpstreamReply::Queued) && self.woken.len() == woken + 1 {
            self.woken.pop();
        }
        Ok(reply)
    }
}

fn request(acquire: &Acquire, capacity: &Capacity) -> Request {
    Request {
        account: acquire.account.clone(),
        weight: acquire.weight.clamp(1, MAX_WEIGHT),
        model: acquire.model.clone(),
        amounts: if acquire.output_is_guess { shrink(acquire.amounts, capacity) } else { acquire.amounts },
        sticky: acquire.sticky,
        has_fallback: acquire.has_fallback,
        avoid: acquire.avoid.clone(),
    }
}
