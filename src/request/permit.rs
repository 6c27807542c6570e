//! Leave to use one of an upstream's credentials: a lease from its actor or, if it has none, this isolate's own choice.

use super::destination::Destination;
use super::lease::{Lease, Lost, OnLoss};
use super::waiter::Waiter;
use super::world::{Unreachable, World};
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::health::{Applicant, Unusable};
use crate::protocol::upstream::{
    Acquire, Observation, Patience, UpstreamCommand, UpstreamGrant, UpstreamOutcome, UpstreamReply, out_of_service,
};
use crate::protocol::verdict::HeldSlot;
use crate::protocol::wire::Urgency;
use crate::window::amounts::Amounts;
use std::rc::Rc;

/// A lease id may be stale, and an actor may need to be told its capacity.
const MAX_TRIES: usize = 5;

/// What a request needs of an upstream.
#[derive(Clone, Copy)]
pub struct Need<'a> {
    pub account: &'a str,
    pub weight: u64,
    pub model: &'a str,
    pub amounts: Amounts,
    pub output_is_guess: bool,
    pub sticky: bool,
    pub has_fallback: bool,
    /// Called when it begins to wait.
    pub on_wait: &'a dyn Fn(),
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
pub struct Permit<W: World> {
    world: W,
    destination: Rc<Destination>,
    account: String,
    model: String,
    pub credential: String,
    lease: Option<Lease<W, UpstreamCommand>>,
    pub has_headroom: bool,
    has_waited: bool,
}

/// Adds the time until it is dropped to the log line.
struct QueueTimer<'a, W: World>(&'a W, Millis);

impl<W: World> Drop for QueueTimer<'_, W> {
    fn drop(&mut self) {
        self.0.log().queued_for_upstream(self.0.now() - self.1);
    }
}

impl<W: World> Permit<W> {
    pub async fn acquire(
        world: &W,
        destination: &Rc<Destination>,
        need: Need<'_>,
        avoid: &[String],
        patience: Patience,
    ) -> Result<Self, Denial> {
        let mut permit = Self {
            world: world.clone(),
            destination: destination.clone(),
            account: need.account.into(),
            model: need.model.into(),
            credential: String::new(),
            lease: None,
            has_headroom: true,
            has_waited: false,
        };
        if destination.upstream.has_actor() {
            match permit.ask_actor(need, avoid, patience).await {
                Ok(UpstreamReply::Granted(grant)) => return Ok(permit.with(grant)),
                Ok(UpstreamReply::NoCapacity { is_healthy }) => return Err(Denial::NoCapacity { is_healthy }),
                Ok(UpstreamReply::Refused(refusal)) => return Err(permit.denial(refusal)),
                Ok(_) => permit.go_on_without_actor(Unreachable::Failed, patience)?,
                Err(failure) => permit.go_on_without_actor(failure, patience)?,
            }
        }
        permit.choose_locally(need, avoid, patience).await.map(|()| permit)
    }

    async fn ask_actor(
        &mut self,
        need: Need<'_>,
        avoid: &[String],
        patience: Patience,
    ) -> Result<UpstreamReply, Unreachable> {
        let world = &self.world;
        let upstream = &self.destination.upstream;
        let mut id_time = world.now();
        let mut capacity = None;
        for _ in 0..MAX_TRIES {
            let lease = &*self.lease.insert(Lease::new(world, &upstream.name, world.new_id(id_time), world.now()));
            let acquire = Acquire {
                upstream: upstream.name.clone(),
                lease: lease.id,
                edge: world.isolate().id,
                account: need.account.into(),
                weight: need.weight,
                model: need.model.into(),
                amounts: need.amounts,
                output_is_guess: need.output_is_guess,
                sticky: need.sticky,
                has_fallback: need.has_fallback,
                avoid: avoid.into(),
                patience,
                capacity: capacity.clone(),
            };
            let waiter = Waiter::new(world, upstream, lease.id);
            let mut reply = lease.ask(&UpstreamCommand::Acquire(acquire.into())).await?;
            if let UpstreamReply::Queued = reply {
                self.has_waited = true;
                (need.on_wait)();
                let _timer = QueueTimer(world, world.now());
                let (grant, renewed_at) = waiter.wait().await?;
                lease.mark_renewed(renewed_at);
                reply = grant.map_or_else(UpstreamReply::Refused, UpstreamReply::Granted);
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

    fn with(mut self, grant: UpstreamGrant) -> Self {
        grant.shadowed.iter().for_each(|refusal| self.world.log().would_refuse(refusal));
        self.credential = grant.credential;
        self.has_headroom = grant.has_headroom;
        self
    }

    fn go_on_without_actor(&mut self, failure: Unreachable, patience: Patience) -> Result<(), Denial> {
        // An overloaded actor has turned the command away, and needs no more calls.
        self.lease.iter().filter(|_| failure == Unreachable::Overloaded).for_each(Lease::void);
        self.give_back();
        let policy = self.world.policy();
        let may_be_own_doing = failure == Unreachable::Overloaded
            || failure == Unreachable::Silent && self.world.has_flooded(&self.account);
        match patience {
            _ if policy.shadow || policy.fail_open && !may_be_own_doing => Ok(()),
            Patience::Now | Patience::LastResort => Err(Denial::NoCapacity { is_healthy: false }),
            Patience::Queue => Err(self.denial(failure.into())),
        }
    }

    async fn choose_locally(&mut self, need: Need<'_>, avoid: &[String], patience: Patience) -> Result<(), Denial> {
        let Need { account, model, sticky, .. } = need;
        let world = &self.world;
        let upstream = &self.destination.upstream;
        let credentials = &upstream.capacity.credentials;
        let applicant = Applicant { credentials, account, model, sticky, avoid, patience };
        let give_up_at = world.now() + upstream.capacity.max_wait;
        loop {
            let now = world.now();
            let pause = match (world.isolate().health(&upstream.name, |it| it.pick(&applicant, now)), patience) {
                (Ok(credential), _) => {
                    self.credential = credential.into();
                    return Ok(());
                }
                (Err(Unusable::Paused(pause)), Patience::Queue) => pause,
                (Err(_), _) => return Err(Denial::NoCapacity { is_healthy: false }),
            };
            if world.policy().shadow {
                self.credential = credentials.iter().find(|name| !avoid.contains(name)).cloned().unwrap_or_default();
                return Ok(());
            }
            if need.has_fallback {
                return Err(self.denial(out_of_service(pause)));
            }
            if now + pause > give_up_at {
                let refusal = Refusal::new(Code::UpstreamBusy, "The service behind this API is busy.");
                return Err(self.denial(refusal.wait(pause)));
            }
            self.has_waited = true;
            (need.on_wait)();
            let _timer = QueueTimer(world, now);
            world.sleep(pause).await;
        }
    }

    pub fn upstream(&self) -> &str {
        &self.destination.upstream.name
    }

    pub fn is_leased(&self) -> bool {
        self.lease.is_some()
    }

    /// The lease, if it has a slot that would be given away without it.
    fn slot(&self) -> Option<&Lease<W, UpstreamCommand>> {
        let has_slots = self.destination.upstream.capacity.slots.is_some() && !self.world.policy().shadow;
        self.lease.as_ref().filter(|_| has_slots)
    }

    /// Whether its slot may be another's by now.
    pub fn is_overdue(&self) -> bool {
        self.slot().is_some_and(|lease| lease.time_left().is_zero())
    }

    /// Renews its lease for as long as this is awaited. It ends only if the work must stop.
    pub async fn keep(&self) -> Lost {
        let Some(lease) = &self.lease else { return std::future::pending().await };
        lease.keep(if self.slot().is_some() { OnLoss::Stop } else { OnLoss::Continue }).await
    }

    /// Counts a session's running total. False once a limit of the upstream's is spent.
    pub async fn count(&self, total: Amounts) -> bool {
        let Some(lease) = &self.lease else { return true };
        !matches!(lease.ask(&UpstreamCommand::Use { lease: lease.id, total }).await, Ok(UpstreamReply::Refused(_)))
    }

    pub fn held_slot(&self, amounts: Amounts) -> Option<HeldSlot> {
        Some(HeldSlot { upstream: self.upstream().into(), lease: self.lease.as_ref()?.id, amounts })
    }

    /// Where the caller's next request could be turned away for what this one holds, it waits for the actor.
    pub async fn settle(&self, outcome: UpstreamOutcome, observed: Option<Observation>) {
        let Some(lease) = &self.lease else {
            let Self { world, credential, account, model, .. } = self;
            let upstream = self.upstream();
            return observed
                .into_iter()
                .for_each(|it| observe_locally(world, [upstream, credential, account, model], it));
        };
        let is_routine = self.has_headroom && matches!(observed, None | Some(Observation::Worked));
        let urgency = if is_routine { Urgency::Unhurried } else { Urgency::Awaited };
        lease.settle(&UpstreamCommand::Settle { lease: lease.id, outcome, observed }, urgency).await;
    }

    fn give_back(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.abandon(&UpstreamCommand::Settle { lease: lease.id, outcome: UpstreamOutcome::Left, observed: None });
        }
    }
}

impl<W: World> Drop for Permit<W> {
    fn drop(&mut self) {
        self.give_back();
    }
}

/// For an upstream that has no actor to keep its health. An alert needs one all the same, to be kept and sent.
pub fn observe_locally<W: World>(world: &W, [upstream, credential, account, model]: [&str; 4], observed: Observation) {
    let now = world.now();
    world.isolate().health(upstream, |health| health.observe(credential, account, model, observed, now));
    let needs_alert = observed == Observation::CredentialRefused && world.policy().alerts.is_some();
    if needs_alert && world.isolate().may_report(upstream, credential, now) {
        drop(world.post(
            upstream,
            &UpstreamCommand::CredentialRefused { credential: credential.into() },
            Urgency::Unhurried,
        ));
    }
}
