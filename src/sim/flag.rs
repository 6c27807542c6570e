//! Waking another task.

use super::executor::Executor;
use crate::base::id::LeaseId;
use crate::base::race::race;
use crate::base::units::Millis;
use crate::request::isolate::Signal;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::task::{Poll, Waker};

/// Once fired, it stays so. One task waits for it.
#[derive(Clone, Default)]
pub struct Flag(Rc<(Cell<bool>, Cell<Option<Waker>>)>);

impl Flag {
    pub fn has_fired(&self) -> bool {
        self.0.0.get()
    }
}

impl Signal for Flag {
    fn fire(&self) {
        self.0.0.set(true);
        self.0.1.take().into_iter().for_each(Waker::wake);
    }

    fn fired(&self) -> impl Future<Output = ()> {
        std::future::poll_fn(|context| {
            self.0.1.set(Some(context.waker().clone()));
            if self.has_fired() { Poll::Ready(()) } else { Poll::Pending }
        })
    }
}

/// The answers that an actor is keeping back.
#[derive(Default)]
pub struct LongPolls(RefCell<BTreeMap<LeaseId, Flag>>);

impl LongPolls {
    /// The result ends after `span`, or when `id` is woken or polls again.
    pub fn park(&self, executor: &Executor, id: LeaseId, span: Millis) -> impl Future<Output = ()> + use<> {
        let flag = Flag::default();
        self.0.borrow_mut().insert(id, flag.clone()).iter().for_each(Flag::fire);
        let timeout = executor.sleep(span);
        async move { race(flag.fired(), timeout).await }
    }

    pub fn wake(&self, ids: Vec<LeaseId>) {
        ids.iter().filter_map(|id| self.0.borrow_mut().remove(id)).for_each(|flag| flag.fire());
    }

    pub fn wake_all(&self) {
        self.0.take().values().for_each(Flag::fire);
    }
}
