//! One request's wait in an upstream's queue.

use super::isolate::{Duty, Signal, WaitResult};
use super::world::{Unreachable, World};
use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::lease::lifetime::RENEWAL_INTERVAL;
use crate::policy::upstream::Upstream;
use crate::protocol::upstream::{UpstreamCommand, UpstreamReply};

/// How often a sleeper looks whether the one who polls is still there.
const CHECK_INTERVAL: Millis = Millis::seconds(2);

/// Made before the lease is asked for, since its grant may overtake that answer.
pub struct Waiter<'a, W: World> {
    world: &'a W,
    upstream: &'a Upstream,
    id: LeaseId,
}

impl<'a, W: World> Waiter<'a, W> {
    pub fn new(world: &'a W, upstream: &'a Upstream, id: LeaseId) -> Self {
        let oldest = id.time() - upstream.capacity.max_wait - Millis::HOUR;
        world.isolate().waiters(&upstream.name, |waiters| waiters.join(id, oldest));
        Self { world, upstream, id }
    }

    /// The actor ends every wait by `max_wait`, so an error means that it cannot be reached.
    pub async fn wait(&self) -> Result<WaitResult, Unreachable> {
        let Self { world, upstream, id } = *self;
        let actor_timeout = world.policy().actor_timeout;
        let longest_poll = RENEWAL_INTERVAL + actor_timeout;
        let wait = async {
            loop {
                match world.isolate().waiters(&upstream.name, |all| all.duty_of(id, world.now(), longest_poll)) {
                    Duty::Go(result) => return result,
                    Duty::Poll(received) => self.poll(received).await,
                    Duty::Sleep(signal) => _ = world.within(CHECK_INTERVAL, signal.fired()).await,
                }
            }
        };
        world.within(upstream.capacity.max_wait + actor_timeout, wait).await.ok_or(Unreachable::Silent)
    }

    /// If it is dropped midway, the actor gives the same grants to the next poll.
    async fn poll(&self, received: Vec<LeaseId>) {
        let Self { world, upstream, .. } = *self;
        let asked_at = world.now();
        let poll = UpstreamCommand::Poll { edge: world.isolate().id, received: received.clone() };
        let grants = match world.ask(&upstream.name, &poll).await {
            Ok(UpstreamReply::Grants(grants)) => grants,
            Ok(_) => Vec::new(),
            Err(failure) => return world.sleep(failure.retry_pause()).await,
        };
        let results = grants.into_iter().map(|(id, grant)| (id, (grant, asked_at)));
        world.isolate().waiters(&upstream.name, |waiters| waiters.hand_over(&received, results));
    }
}

impl<W: World> Drop for Waiter<'_, W> {
    fn drop(&mut self) {
        self.world.isolate().waiters(&self.upstream.name, |waiters| waiters.leave(self.id));
    }
}
