//! A state machine in a shell that never restarts, and loses no call.

use crate::base::units::Millis;
use crate::policy::Policy;
use crate::protocol::machine::{AnswerOf, Machine};
use crate::protocol::wire::Message;
use crate::request::world::Unreachable;
use crate::sim::executor::{Executor, TaskId};
use crate::sim::flag::LongPolls;
use crate::storage::memory::Memory;
use crate::storage::store::{Commit, Fault, Stored};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// Nothing is read back after a crash, so commits serve only to let the machine forget what has ended.
const STEPS_IN_A_COMMIT: u32 = 128;

/// What all the actors of one replay share.
pub struct Stage {
    pub executor: Executor,
    pub policy: Rc<Policy>,
    /// The first that any of them has met. It ends the replay.
    pub fault: Cell<Option<Fault>>,
}

pub struct Actor<M> {
    stage: Rc<Stage>,
    machine: RefCell<M>,
    store: Rc<Memory>,
    steps: Cell<u32>,
    polls: LongPolls,
    timer: Cell<Option<(Millis, TaskId)>>,
}

impl<M: Machine> Actor<M> {
    pub fn open(stage: &Rc<Stage>) -> Stored<Rc<Self>> {
        let store = Rc::new(Memory::default());
        let machine = RefCell::new(M::open(stage.policy.clone(), store.clone())?);
        let (steps, polls, timer) = Default::default();
        Ok(Rc::new(Self { stage: stage.clone(), machine, store, steps, polls, timer }))
    }

    pub fn apply(self: &Rc<Self>, command: &M::Command) -> Result<AnswerOf<M>, Unreachable> {
        self.step(|machine, now| machine.apply(command, now))
    }

    pub async fn ask(self: &Rc<Self>, command: &M::Command) -> Result<AnswerOf<M>, Unreachable> {
        let answer = self.apply(command)?;
        if let Some((id, span)) = command.waits_on().zip(M::poll_time(&answer)) {
            self.polls.park(&self.stage.executor, id, span).await;
        }
        Ok(answer)
    }

    fn step<T>(self: &Rc<Self>, work: impl FnOnce(&mut M, Millis) -> Stored<T>) -> Result<T, Unreachable> {
        let mut machine = self.machine.borrow_mut();
        let result = work(&mut machine, self.stage.executor.now());
        self.steps.update(|steps| (steps + 1) % STEPS_IN_A_COMMIT);
        if self.steps.get() == 0 {
            self.store.write(Commit { entry: None, ..machine.commit() });
        }
        self.polls.wake(machine.take_woken());
        machine.timer().into_iter().for_each(|due| self.advance_at(due));
        result.map_err(|fault| {
            self.stage.fault.set(self.stage.fault.take().or(Some(fault)));
            Unreachable::Failed
        })
    }

    /// The timer is only ever brought forward. One that ends too soon does no harm, and sets the next.
    fn advance_at(self: &Rc<Self>, due: Millis) {
        let executor = &self.stage.executor;
        match self.timer.get() {
            Some((set, _)) if set <= due => return,
            Some((_, task)) => executor.cancel(task),
            None => {}
        }
        let actor = self.clone();
        let sleep = executor.sleep((due - executor.now()).max(Millis(1)));
        let task = executor.spawn(async move {
            sleep.await;
            actor.timer.take();
            _ = actor.step(M::advance);
        });
        self.timer.set(Some((due, task)));
    }
}
