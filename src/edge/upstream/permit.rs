//! Leave to use one of an upstream's credentials: a lease from its actor or, if it has none, this isolate's own choice.

use super::turns::{Waiter, edge_id};
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::edge::destination::Destination;
use crate::edge::http::request::Request;
use crate::edge::rpc::lease::{Lease, Lost, OnLoss};
use crate::edge::rpc::stub::{Unreachable, UpstreamStub};
use crate::edge::throttle;
use crate::health::{Applicant, Health, Unusable};
use crate::host;
use crate::protocol::upstream::{
    Acquire, Observation, Patience, UpstreamCommand, UpstreamGrant, UpstreamOutcome, UpstreamReply,
};
use crate::protocol::verdict::HeldSlot;
use crate::protocol::wire::Urgency;
use crate::window::amounts::Amounts;
use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

/// A lease id may be stale, and an actor may need to be told its capacity.
const MAX_TRIES: usize = 5;

thread_local! {
    static HEALTH: RefCell<HashMap<String, Health>> = RefCell::default();
}

/// What this isolate has seen of an upstream that has no actor.
pub fn local_health<T>(upstream: &str, work: impl FnOnce(&mut Health) -> T) -> T {
    HEALTH.with_borrow_mut(|all| work(all.entry(upstream.into()).or_default()))
}

/// What a request needs of an upstream.
#[derive(Clone)]
pub struct Need {
    pub account: String,
    pub weight: u64,
    pub model: String,
    pub amounts: Amounts,
    pub output_is_guess: bool,
    pub sticky: bool,
}

pub enum Denial {
    NoCapacity {
        is_healthy: bool,
    },
    /// At once, so that there is still time to queue elsewhere.
    Refused(Refusal),
    RefusedAfterWaiting(Refusal),
}

/// Dropped unsettled, it gives everything back.
pub struct Permit {
    destination: Rc<Destination>,
    account: String,
    model: String,
    pub credential: String,
    lease: Option<Lease<UpstreamCommand>>,
    pub has_headroom: bool,
    has_waited: bool,
}

impl Permit {
    pub async fn acquire(
        request: &Rc<Request>,
        destination: &Rc<Destination>,
        need: &Need,
        avoid: Vec<String>,
        patience: Patience,
    ) -> Result<Self, Denial> {
        let mut permit = Self {
            destination: destination.clone(),
            account: need.account.clone(),
            model: need.model.clone(),
            credential: String::new(),
            lease: None,
            has_headroom: true,
            has_waited: false,
        };
        if destination.upstream.has_actor() {
            match permit.ask_actor(request, need, &avoid, patience).await {
                Ok(UpstreamReply::Granted(grant)) => return Ok(permit.with(request, grant)),
                Ok(UpstreamReply::NoCapacity { is_healthy }) => return Err(Denial::NoCapacity { is_healthy }),
                Ok(UpstreamReply::Refused(refusal)) => return Err(permit.denial(refusal)),
                Ok(_) => permit.go_on_without_actor(request, Unreachable::Failed, patience)?,
                Err(failure) => permit.go_on_without_actor(request, failure, patience)?,
            }
        }
        permit.choose_locally(request, need, &avoid, patience).await.map(|()| permit)
    }

    async fn ask_actor(
        &mut self,
        request: &Rc<Request>,
        need: &Need,
        avoid: &[String],
        patience: Patience,
    ) -> Result<UpstreamReply, Unreachable> {
        let destination = self.destination.clone();
        let upstream = &destination.upstream;
        let mut id_time = host::now();
        let mut capacity = None;
        for _ in 0..MAX_TRIES {
            let lease = Lease::new(UpstreamStub::new(request, &upstream.name), host::new_id(id_time), host::now());
            let lease = &*self.lease.insert(lease);
            let acquire = Acquire {
                upstream: upstream.name.clone(),
                lease: lease.id,
                edge: edge_id(),
                account: need.account.clone(),
                weight: need.weight,
                model: need.model.clone(),
                amounts: need.amounts,
                output_is_guess: need.output_is_guess,
                sticky: need.sticky,
                avoid: avoid.into(),
                patience,
                capacity: capacity.clone(),
            };
            let waiter = Waiter::new(&lease.actor, lease.id, upstream.capacity.max_wait);
            let mut reply = lease
                .actor
                .ask_near(&UpstreamCommand::Acquire(acquire.into()), upstream.location_hint.as_deref())
                .await?;
            if let UpstreamReply::Queued = reply {
                self.has_waited = true;
                let _timing = request.log.time_upstream_queue();
                let (turn, renewed_at) = waiter.turn().await?;
                lease.mark_renewed(renewed_at);
                reply = turn.map_or_else(UpstreamReply::Refused, UpstreamReply::Granted);
            }
            drop(waiter);
            if !matches!(reply, UpstreamReply::Granted(_)) {
                lease.void();
            }
            match reply {
                UpstreamReply::Stale(time) => id_time = time,
                UpstreamReply::Undefined => capacity = Some(upstream.capacity.clone()),
                verdict => return Ok(verdict),
            }
        }
        Err(Unreachable::Failed)
    }

    fn denial(&self, refusal: Refusal) -> Denial {
        if self.has_waited { Denial::RefusedAfterWaiting(refusal) } else { Denial::Refused(refusal) }
    }

    fn with(mut self, request: &Request, grant: UpstreamGrant) -> Self {
        grant.shadowed.iter().for_each(|refusal| request.log.would_refuse(refusal));
        self.credential = grant.credential;
        self.has_headroom = grant.has_headroom;
        self
    }

    fn go_on_without_actor(
        &mut self,
        request: &Request,
        failure: Unreachable,
        patience: Patience,
    ) -> Result<(), Denial> {
        // An overloaded actor has turned the command away, and needs no more calls.
        self.lease.iter().filter(|_| failure == Unreachable::Overloaded).for_each(Lease::void);
        self.leave();
        let policy = &request.config.policy;
        let may_be_own_doing = failure == Unreachable::Overloaded
            || failure == Unreachable::Silent && throttle::has_flooded(&self.account, host::now());
        match patience {
            _ if policy.shadow || policy.fail_open && !may_be_own_doing => Ok(()),
            Patience::Now | Patience::LastResort => Err(Denial::NoCapacity { is_healthy: false }),
            Patience::Queue => Err(self.denial(failure.into())),
        }
    }

    async fn choose_locally(
        &mut self,
        request: &Request,
        need: &Need,
        avoid: &[String],
        patience: Patience,
    ) -> Result<(), Denial> {
        let upstream = &self.destination.upstream;
        let credentials = &upstream.capacity.credentials;
        let sticky = need.sticky;
        let applicant = Applicant { credentials, account: &need.account, model: &need.model, sticky, avoid, patience };
        let give_up_at = host::now() + upstream.capacity.max_wait;
        loop {
            let now = host::now();
            let wait = match (local_health(&upstream.name, |health| health.pick(&applicant, now)), patience) {
                (Ok(credential), _) => {
                    self.credential = credential.into();
                    return Ok(());
                }
                (Err(Unusable::Paused(wait)), Patience::Queue) => wait,
                (Err(_), _) => return Err(Denial::NoCapacity { is_healthy: false }),
            };
            if request.config.policy.shadow {
                self.credential = credentials.iter().find(|name| !avoid.contains(name)).cloned().unwrap_or_default();
                return Ok(());
            }
            if now + wait > give_up_at {
                let refusal = Refusal::new(Code::UpstreamBusy, "The service behind this API is busy.");
                return Err(self.denial(refusal.wait(wait)));
            }
            self.has_waited = true;
            let _timing = request.log.time_upstream_queue();
            host::sleep(wait).await;
        }
    }

    pub fn upstream(&self) -> &str {
        &self.destination.upstream.name
    }

    pub fn is_leased(&self) -> bool {
        self.lease.is_some()
    }

    /// Renews its lease for as long as this is awaited. It ends only if the work must stop.
    pub async fn keep(&self) -> Lost {
        let Some(lease) = &self.lease else { return std::future::pending().await };
        let must_hold = self.destination.upstream.capacity.slots.is_some() && !lease.actor.request.config.policy.shadow;
        lease.keep(if must_hold { OnLoss::Stop } else { OnLoss::Continue }).await
    }

    /// Counts a session's running total. False once a limit of the upstream's is spent.
    pub async fn count(&self, total: Amounts) -> bool {
        let Some(lease) = &self.lease else { return true };
        !matches!(
            lease.actor.ask(&UpstreamCommand::Use { lease: lease.id, total }).await,
            Ok(UpstreamReply::Refused(_))
        )
    }

    pub fn held_slot(&self, amounts: Amounts) -> Option<HeldSlot> {
        Some(HeldSlot { upstream: self.upstream().into(), lease: self.lease.as_ref()?.id, amounts })
    }

    /// Where the caller's next request could be turned away for what this one holds, it waits for the actor.
    pub async fn settle(&self, outcome: UpstreamOutcome, observed: Option<Observation>) {
        let Some(lease) = &self.lease else {
            if let Some(observed) = observed {
                let observe = |health: &mut Health| {
                    health.observe(&self.credential, &self.account, &self.model, observed, host::now())
                };
                local_health(self.upstream(), observe);
            }
            return;
        };
        let is_routine = self.has_headroom && matches!(observed, None | Some(Observation::Worked));
        let urgency = if is_routine { Urgency::Unhurried } else { Urgency::Awaited };
        lease.settle(&UpstreamCommand::Settle { lease: lease.id, outcome, observed }, urgency).await;
    }

    fn leave(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.abandon(
                &UpstreamCommand::Settle { lease: lease.id, outcome: UpstreamOutcome::Left, observed: None },
                Urgency::Awaited,
            );
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.leave();
    }
}

/// Frees the slots of held jobs that have ended.
pub async fn release(request: &Rc<Request>, slots: Vec<HeldSlot>) {
    let end = async |HeldSlot { upstream, lease, amounts }| {
        let settle = UpstreamCommand::Settle { lease, outcome: UpstreamOutcome::Done(amounts), observed: None };
        UpstreamStub::new(request, &upstream).deliver(&settle, Urgency::Awaited).await
    };
    futures_util::future::join_all(slots.into_iter().map(end)).await;
}
