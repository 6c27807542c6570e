//! A shell in its object. It takes calls, rings the alarm as workerd's scheduler does, and judges that alarm.

use super::object::Object;
use super::*;
use crate::policy::Policy;
use crate::protocol::machine::Machine;
use crate::shell::driver::Shell;
use crate::shell::runtime::Runtime;
use crate::storage::store::Stored;
use crate::tests::load;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// 2030-01-01, at midnight in UTC.
const START: Millis = Millis(1_893_456_000_000);
/// After which the scheduler repeats a ring that did not succeed.
const RETRY: Millis = Millis::seconds(2);

/// Empty until the call has ended.
pub type Call = Rc<RefCell<Option<Stored<String>>>>;

pub struct Actor<M: Machine> {
    pub object: Rc<Object>,
    pub shell: Rc<Shell<M, Rc<Object>>>,
    pub policy: Rc<Policy>,
    /// The time of the alarm that is ringing.
    ringing: Rc<Cell<Option<Millis>>>,
    last_rung: Millis,
    pub rings: usize,
    ids: u128,
}

impl<M: Machine> Actor<M> {
    pub fn new(seed: u64) -> Self {
        let (policy, object) = (load(POLICY), Rc::new(Object::default()));
        object.rng.borrow_mut().seed(seed);
        object.executor.run_until(START);
        let shell = Shell::new(policy.clone(), object.clone(), object.clone());
        Self { object, shell, policy, ringing: Rc::default(), last_rung: Millis::ZERO, rings: 0, ids: 0 }
    }

    pub fn now(&self) -> Millis {
        self.object.now()
    }

    pub fn new_id(&mut self) -> LeaseId {
        self.ids += 1;
        LeaseId::new(self.now(), self.ids)
    }

    pub fn is_ringing(&self) -> bool {
        self.ringing.get().is_some()
    }

    pub fn send(&self, command: Json, is_unhurried: bool) -> Call {
        let line = json!({ "version": 1, "command": command, "unhurried": is_unhurried }).to_string();
        let (shell, call) = (self.shell.clone(), Call::default());
        let result = call.clone();
        self.object.spawn(async move {
            let answer = shell.answer(&line).await;
            assert!(answer.as_ref().err().is_none_or(|fault| !fault.0.contains("cannot")), "{line}: {answer:?}");
            result.replace(Some(answer));
        });
        call
    }

    /// For a command that is answered at once.
    pub fn ask(&mut self, command: Json) -> String {
        let call = self.send(command, false);
        self.pass(Millis::ZERO);
        call.take().unwrap().unwrap()
    }

    /// Loses all that is in memory, in the middle of whatever it is doing.
    pub fn kill(&mut self) {
        self.object.tasks.take().into_iter().for_each(|task| self.object.executor.cancel(task));
        self.shell = Shell::new(self.policy.clone(), self.object.clone(), self.object.clone());
        if self.ringing.take().is_some() {
            repeat_ring(&self.object);
        }
    }

    /// Lets time go by, with the alarm ringing wherever the scheduler has it.
    pub fn pass(&mut self, span: Millis) {
        let (end, executor) = (self.now() + span, self.object.executor.clone());
        for _ in 0..1_000_000 {
            executor.run_until(self.now());
            let ring = self.object.next_ring.get().filter(|_| !self.is_ringing());
            if ring.is_some_and(|ring| ring <= self.now()) {
                self.judge_alarm();
                self.object.next_ring.set(None);
                self.ring(self.object.stored_alarm.get().unwrap());
            } else if self.now() == end {
                return;
            } else if !executor.step(ring.unwrap_or(end).min(end)) {
                executor.run_until(ring.unwrap_or(end).min(end));
            }
        }
        panic!("the alarm or a timer spins");
    }

    /// The last alarm rings once more, whatever is stored by now.
    pub fn ring_again(&mut self) {
        if !self.is_ringing() && !self.last_rung.is_zero() {
            self.ring(self.last_rung);
        }
    }

    fn ring(&mut self, scheduled: Millis) {
        self.rings += 1;
        self.last_rung = scheduled;
        self.ringing.set(Some(scheduled));
        let (object, shell, ringing) = (self.object.clone(), self.shell.clone(), self.ringing.clone());
        self.object.spawn(async move {
            let writes = object.alarm_writes.get();
            let result = shell.ring(scheduled).await;
            // Calls can come in before the runtime has dealt with the result.
            object.executor.sleep(Millis(u64::from(object.chance(0.5)))).await;
            ringing.set(None);
            if result.is_err() {
                repeat_ring(&object);
            } else if object.alarm_writes.get() == writes && object.stored_alarm.get() == Some(scheduled) {
                object.stored_alarm.set(None);
                object.next_ring.set(None);
            }
        });
    }

    /// What a machine that is opened from storage alone has to do next: its own work or an alert.
    pub fn stored_work(&self) -> Option<Millis> {
        let mut machine = M::open(self.policy.clone(), self.object.memory.clone()).unwrap();
        let alert = machine.outbox().and_then(|(outbox, _)| outbox.next_due());
        machine.alarm().into_iter().chain(alert).min()
    }

    /// Unless it is ringing, an actor with something due has an alarm that the scheduler will ring by then.
    pub fn judge_alarm(&self) {
        let now = self.now();
        let sweep = self.object.memory.next_expiry().map(|expiry| expiry.max(now) + seconds(1));
        let Some(due) = self.stored_work().into_iter().chain(sweep).min().filter(|_| !self.is_ringing()) else {
            return;
        };
        assert!(self.object.next_ring.get().is_some(), "something is due at {due:?}, and no alarm will ring");
        let alarm = self.object.stored_alarm.get().unwrap();
        // The pause after a ring that came early.
        let latest = due.max(now).max(self.last_rung + self.object.jitter.get().min(seconds(1)).max(Millis(1)));
        assert!(alarm <= latest, "something is due at {due:?}, and the alarm is at {alarm:?}");
    }
}

/// An alarm that was set during the ring takes the place of the repeat.
fn repeat_ring(object: &Object) {
    if object.next_ring.get().is_none() && object.stored_alarm.get().is_some() {
        object.next_ring.set(Some(object.executor.now() + RETRY));
    }
}
