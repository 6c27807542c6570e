//! A real state machine with no model beside it.

use super::cluster::Backend;
use super::*;
use crate::policy::Policy;
use crate::protocol::machine::{AnswerOf, Machine};
use crate::storage::memory::Memory;

pub struct Plain<M> {
    pub machine: M,
    policy: Rc<Policy>,
    store: Rc<Memory>,
}

impl<M: Machine> Plain<M> {
    pub fn new(policy: &Rc<Policy>) -> Rc<RefCell<Self>> {
        let store = Rc::new(Memory::default());
        Rc::new(Self { machine: M::open(policy.clone(), store.clone()).unwrap(), policy: policy.clone(), store }.into())
    }

    pub fn restart(&mut self) {
        self.machine = M::open(self.policy.clone(), self.store.clone()).unwrap();
    }
}

impl<M: Machine> Backend<M::Command> for Plain<M> {
    fn apply(&mut self, command: &M::Command, now: Millis, _: &Tally) -> AnswerOf<M> {
        let answer = self.machine.apply(command, now).unwrap();
        self.store.write(self.machine.commit());
        answer
    }

    fn crash_during(&mut self, command: &M::Command, now: Millis, _: &Tally) {
        self.machine.apply(command, now).unwrap();
        self.restart();
    }

    fn pass_to(&mut self, now: Millis, _: &Tally) {
        if self.machine.timer().into_iter().chain(self.machine.alarm()).any(|due| due <= now) {
            self.machine.advance(now).unwrap();
            self.store.write(self.machine.commit());
        }
    }

    fn take_woken(&mut self) -> Vec<LeaseId> {
        self.machine.take_woken()
    }
}
