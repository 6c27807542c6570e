//! Runs futures on a virtual clock, in an order that depends on nothing else.

use crate::base::units::Millis;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

pub type TaskId = u64;
type Task = (Pin<Box<dyn Future<Output = ()>>>, Waker);
type ReadyQueue = Arc<Mutex<VecDeque<TaskId>>>;

#[derive(Clone, Default)]
pub struct Executor(Rc<Shared>);

#[derive(Default)]
struct Shared {
    now: Cell<Millis>,
    last_id: Cell<u64>,
    /// A task is out of the map while it runs.
    tasks: RefCell<BTreeMap<TaskId, Task>>,
    ready: ReadyQueue,
    /// Timers that end at the same time do so in the order in which they were set.
    timers: RefCell<BTreeMap<(Millis, u64), Waker>>,
}

struct TaskWaker(TaskId, ReadyQueue);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        _ = self.1.lock().map(|mut ready| ready.push_back(self.0));
    }
}

impl Executor {
    pub fn now(&self) -> Millis {
        self.0.now.get()
    }

    fn next_id(&self) -> u64 {
        self.0.last_id.update(|id| id + 1);
        self.0.last_id.get()
    }

    /// The task first runs within [`Self::run_until`].
    pub fn spawn(&self, work: impl Future<Output = ()> + 'static) -> TaskId {
        let id = self.next_id();
        let waker = Waker::from(Arc::new(TaskWaker(id, self.0.ready.clone())));
        waker.wake_by_ref();
        self.0.tasks.borrow_mut().insert(id, (Box::pin(work), waker));
        id
    }

    /// Drops a task, unless it is the one that is running.
    pub fn cancel(&self, id: TaskId) {
        let task = self.0.tasks.borrow_mut().remove(&id);
        drop(task);
    }

    /// The tasks that have not ended.
    pub fn task_count(&self) -> usize {
        self.0.tasks.borrow().len()
    }

    /// Even a sleep of no length lets every ready task run first.
    pub fn sleep(&self, span: Millis) -> Sleep {
        Sleep { shared: self.0.clone(), timer: (self.now() + span, self.next_id()), is_set: false }
    }

    /// Does all that falls due up to `end`, and at `end` itself, and leaves the clock there.
    pub fn run_until(&self, end: Millis) {
        while self.step(end) {}
        self.0.now.update(|now| now.max(end));
    }

    /// Runs the ready tasks, then rings the next timer. False if none is due by `end`.
    pub fn step(&self, end: Millis) -> bool {
        while let Some(id) = self.0.ready.lock().ok().and_then(|mut ready| ready.pop_front()) {
            let Some((mut task, waker)) = self.0.tasks.borrow_mut().remove(&id) else { continue };
            if task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
                self.0.tasks.borrow_mut().insert(id, (task, waker));
            }
        }
        let mut timers = self.0.timers.borrow_mut();
        let Some(timer) = timers.first_entry().filter(|timer| timer.key().0 <= end) else { return false };
        self.0.now.update(|now| now.max(timer.key().0));
        timer.remove().wake();
        true
    }
}

pub struct Sleep {
    shared: Rc<Shared>,
    timer: (Millis, u64),
    is_set: bool,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        let was_set = std::mem::replace(&mut self.is_set, true);
        let mut timers = self.shared.timers.borrow_mut();
        if was_set && !timers.contains_key(&self.timer) {
            return Poll::Ready(());
        }
        timers.insert(self.timer, context.waker().clone());
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.shared.timers.borrow_mut().remove(&self.timer);
    }
}
