//! A lease at an account or an upstream, as its request holds it: it renews it, waits on it, and settles it once.

use super::world::{Rpc, Unreachable, World};
use crate::base::id::LeaseId;
use crate::base::race::race;
use crate::base::units::Millis;
use crate::lease::lifetime::{CUT_OFF, RENEWAL_INTERVAL};
use crate::protocol::wire::{Renewable, Urgency};
use std::cell::Cell;
use std::marker::PhantomData;

/// A poll renews when it is sent, which is known only when it is answered: two intervals after the one before.
const POLL_OVERDUE: Millis = Millis(2 * RENEWAL_INTERVAL.0 + 1000);

/// `M` is the kind of command that its actor takes.
pub struct Lease<W, M> {
    pub id: LeaseId,
    world: W,
    actor: String,
    renewed_at: Cell<Millis>,
    next_renewal: Cell<Millis>,
    is_settled: Cell<bool>,
    takes: PhantomData<M>,
}

/// What happens to work whose lease cannot be renewed.
#[derive(Clone, Copy, PartialEq)]
pub enum OnLoss {
    /// It has a slot or a place, which is about to be given away.
    Stop,
    /// It goes on, and is charged late.
    Continue,
}

/// The lease has ended, or could not be renewed in time.
pub struct Lost;

impl<W: World + Rpc<M>, M: Renewable> Lease<W, M> {
    /// `since` is no later than the lease's start.
    pub fn new(world: &W, actor: &str, id: LeaseId, since: Millis) -> Self {
        Self {
            id,
            world: world.clone(),
            actor: actor.into(),
            renewed_at: Cell::new(since),
            next_renewal: Cell::new(since + RENEWAL_INTERVAL),
            is_settled: Cell::new(false),
            takes: PhantomData,
        }
    }

    pub async fn ask(&self, command: &M) -> Result<M::Answer, Unreachable> {
        self.world.ask(&self.actor, command).await
    }

    /// For a command that must arrive. An urgent one gives the answer to its first try, if that has one.
    pub async fn deliver(&self, command: &M, urgency: Urgency) -> Option<M::Answer> {
        let first_try = self.world.post(&self.actor, command, urgency);
        if urgency == Urgency::Awaited { first_try.await } else { None }
    }

    /// The same, without waiting.
    pub fn post(&self, command: &M, urgency: Urgency) {
        drop(self.world.post(&self.actor, command, urgency));
    }

    /// When to call [`Self::renew`]; `None` once it is settled.
    pub fn next_renewal(&self) -> Option<Millis> {
        (!self.is_settled.get()).then(|| self.next_renewal.get())
    }

    /// One try. A failure that leaves time for another is no loss.
    pub async fn renew(&self, on_loss: OnLoss) -> Result<(), Lost> {
        let asked_at = self.world.now();
        let time_left = match on_loss {
            OnLoss::Stop => self.time_left(),
            OnLoss::Continue => RENEWAL_INTERVAL,
        };
        let answer = self.world.within(time_left, self.ask(&M::renew(self.id))).await;
        if matches!(&answer, Some(Ok(answer)) if M::is_renewed(answer)) {
            self.mark_renewed(asked_at);
            return Ok(());
        }
        let due = match (&answer, on_loss) {
            (Some(Err(failure)), OnLoss::Stop) => (self.world.now() + failure.retry_pause()).min(asked_at + time_left),
            _ => self.world.now() + RENEWAL_INTERVAL,
        };
        self.next_renewal.set(due);
        let may_try_again = matches!(answer, Some(Err(_))) && !time_left.is_zero();
        if on_loss == OnLoss::Continue || self.is_settled.get() || may_try_again { Ok(()) } else { Err(Lost) }
    }

    /// Until work that holds a slot must stop, unless the lease is renewed.
    pub fn time_left(&self) -> Millis {
        self.renewed_at.get() + CUT_OFF - self.world.now()
    }

    /// Sends a command that also renews the lease, again and again until it is answered.
    pub async fn insist(&self, command: impl Fn() -> M) -> M::Answer {
        loop {
            let asked_at = self.world.now();
            match self.ask(&command()).await {
                Ok(answer) => {
                    self.mark_renewed(asked_at);
                    return answer;
                }
                Err(failure) => self.world.sleep(failure.retry_pause()).await,
            }
        }
    }

    /// The same for a long poll, for as long as the lease can be kept alive.
    pub async fn poll(&self, command: impl Fn() -> M) -> Result<M::Answer, Lost> {
        // A poll that a restart has cut off starts its wait again, and could be answered after the cut-off.
        let kept_alive = async {
            loop {
                let due = (self.renewed_at.get() + POLL_OVERDUE).max(self.next_renewal.get());
                self.world.sleep(due - self.world.now()).await;
                self.renew(OnLoss::Stop).await?;
            }
        };
        race(async { Ok(self.insist(command).await) }, kept_alive).await
    }

    /// Renews it for as long as this is awaited. It ends only if the lease is lost.
    pub async fn keep(&self, on_loss: OnLoss) -> Lost {
        while let Some(due) = self.next_renewal() {
            self.world.sleep(due - self.world.now()).await;
            if !self.is_settled.get() && self.renew(on_loss).await.is_err() {
                return Lost;
            }
        }
        std::future::pending().await
    }

    /// The actor has renewed it in answer to another call, which was sent at `asked_at`.
    pub fn mark_renewed(&self, asked_at: Millis) {
        self.renewed_at.set(self.renewed_at.get().max(asked_at));
        self.next_renewal.set(self.renewed_at.get() + RENEWAL_INTERVAL);
    }

    /// Only the first call counts.
    pub async fn settle(&self, command: &M, urgency: Urgency) -> Option<M::Answer> {
        if self.is_settled.replace(true) { None } else { self.deliver(command, urgency).await }
    }

    /// The same, without waiting.
    pub fn abandon(&self, command: &M) {
        if !self.is_settled.replace(true) {
            self.post(command, Urgency::Awaited);
        }
    }

    /// For a lease that the actor has not granted, so that there is nothing to settle.
    pub fn void(&self) {
        self.is_settled.set(true);
    }
}
