//! Long polls: calls whose answer is kept back until their id is woken or their time is up.

use super::runtime::{Runtime, before};
use crate::base::id::LeaseId;
use crate::base::units::Millis;
use futures_channel::oneshot::{self, Receiver, Sender};
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, Shared, WeakShared};
use std::cell::RefCell;
use std::collections::BTreeMap;

/// Polls that end within this of each other share a timer. The runtime throws at an actor's 10,001st timer, and an
/// account may have 20,000 polls. None lasts over 10 s, so they need about 1,000 timers at most.
const GRAIN: Millis = Millis(10);

type Timer = LocalBoxFuture<'static, ()>;

#[derive(Default)]
pub struct Polls {
    /// Dropping a sender ends its poll.
    parked: RefCell<BTreeMap<LeaseId, Sender<()>>>,
    /// By their end, in grains. A timer is cancelled with the last poll that waits for it.
    timers: RefCell<BTreeMap<u64, WeakShared<Timer>>>,
}

pub struct Parked {
    id: LeaseId,
    span: Millis,
    woken: Receiver<()>,
}

impl Polls {
    /// An earlier poll for the same id ends.
    pub fn park(&self, id: LeaseId, span: Millis) -> Parked {
        let (wake, woken) = oneshot::channel();
        self.parked.borrow_mut().insert(id, wake);
        Parked { id, span, woken }
    }

    pub fn wake(&self, id: LeaseId) {
        self.parked.borrow_mut().remove(&id);
    }

    pub fn wake_all(&self) {
        self.parked.take();
    }

    pub async fn wait(&self, runtime: &impl Runtime, Parked { id, span, woken }: Parked) {
        let end = (runtime.now() + span).0 / GRAIN.0;
        let timer = self.timer(end).unwrap_or_else(|| runtime.sleep(span).boxed_local().shared());
        self.timers.borrow_mut().extend(timer.downgrade().map(|timer| (end, timer)));
        if before(timer, woken).await.is_none() {
            self.wake(id);
        }
        if self.timer(end).is_none() {
            self.timers.borrow_mut().remove(&end);
        }
    }

    fn timer(&self, end: u64) -> Option<Shared<Timer>> {
        self.timers.borrow().get(&end)?.upgrade()
    }
}
