//! A watched account, as the simulation of whole requests calls it.

use super::watched::Watched;
use super::{TICK, *};
use crate::request::tests::cluster::Backend;
use std::cell::RefCell;
use std::rc::Rc;

pub struct Customer(Watched);

impl Customer {
    /// Its billing month turns while there is traffic.
    pub fn new(rng: &mut Rng, weight: u64, tally: &Tally) -> Rc<RefCell<Self>> {
        let latest = pick(rng, &[80, 400]);
        let mut customer = Self(Watched::new(rng.u64(1..=2), START + TICK.times(rng.u64(1..latest))));
        customer.0.rig.configure(json!({ "weight": weight }));
        let (kind, usd) = (pick(rng, &["grant", "purchase"]), pick(rng, &[0.001, 1.0, 1.0]));
        let fields = json!({ "id": "first", "kind": kind, "amount_usd": usd });
        customer.apply(&Command::Admin(Admin::Credit { fields }), START, tally).reply.into_data().unwrap();
        Rc::new(customer.into())
    }

    /// The admin's report, and all that has been charged.
    pub fn books_at(&mut self, now: Millis) -> (Json, i64) {
        (self.0.report_after(now - self.0.rig.now), self.0.judge.model.charged)
    }

    pub fn check_all_is_free(&mut self) {
        self.0.check_all_is_free();
    }
}

impl Backend<Command> for Customer {
    fn apply(&mut self, command: &Command, now: Millis, tally: &Tally) -> Answer {
        self.0.rig.now = now;
        let answer = self.0.rig.account.apply(command, now).unwrap();
        self.0.rig.commit();
        self.0.check(command, &answer, tally);
        answer
    }

    fn crash_during(&mut self, command: &Command, now: Millis, _: &Tally) {
        self.0.rig.account.apply(command, now).unwrap();
        self.0.restart();
    }

    fn take_woken(&mut self) -> Vec<LeaseId> {
        std::mem::take(&mut self.0.woken)
    }
}
