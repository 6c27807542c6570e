//! For any order of Stripe's events, exports, deletes and imports, the books end as if there had been no restore.

use super::super::stripe::{APRIL, event, subscription};
use super::deployment::Deployment;
use super::*;
use crate::sim::executor::Executor;
use crate::stripe::receipt::Receipt;
use crate::stripe::webhook;
use crate::tests::{Tally, setting};
use fastrand::Rng;
use std::cell::RefCell;
use std::rc::Rc;

const CUSTOMERS: [&str; 2] = ["ann", "bob"];
/// It pays, is deleted before any export, and is made anew after the import.
const FORMER: &str = "former";
/// Events are first sent within this time, which the restores fill.
const HORIZON: u64 = 20_000;
/// About as many calls as one seed makes.
const STEPS: u64 = 400;

/// The purchase comes first.
fn payment_events(rng: &mut Rng, account: &str, id: &str) -> Vec<Json> {
    let cents = 100 * rng.u64(4..50);
    let session = json!({
        "mode": "payment", "payment_intent": id, "client_reference_id": account,
        "currency": "usd", "amount_subtotal": cents, "amount_total": cents,
    });
    let refund = |refunded| json!({ "payment_intent": id, "amount_captured": cents, "amount_refunded": refunded });
    let failure = json!({ "id": "re", "payment_intent": id, "amount": 100, "created": APRIL.0 / 1000 + 1 });
    let dispute = json!({ "id": "dp", "payment_intent": id, "amount": 150 });
    let mut later = vec![
        event("charge.refunded", APRIL + seconds(1), refund(100)),
        event("charge.refunded", APRIL + seconds(2), refund(300)),
        event("refund.failed", APRIL + seconds(3), failure),
        event("charge.dispute.funds_withdrawn", APRIL, dispute.clone()),
        event("charge.dispute.funds_reinstated", APRIL, dispute),
    ];
    later.retain(|_| rng.bool());
    [vec![event("checkout.session.completed", APRIL, session)], later].concat()
}

/// All on its first day, since a change later in the month is worth more or less by which events the account has seen.
fn subscription_events(rng: &mut Rng, account: &str, status: &str) -> Vec<Json> {
    let is_linked = rng.bool();
    let shown = |status, price| {
        let mut object = subscription(account, status, price, APRIL);
        object["metadata"] = if is_linked { json!({}) } else { json!({ "weir_account": account }) };
        object["latest_invoice"] = json!("in_1");
        object
    };
    let invoice = |start: &str, end: &str| {
        let line = json!({ "period": { "start": time(start).0 / 1000, "end": time(end).0 / 1000 } });
        event("invoice.paid", APRIL, json!({ "subscription": account, "lines": { "data": [line] } }))
    };
    let mut events = vec![
        event("customer.subscription.updated", APRIL + seconds(1), shown(status, "pro")),
        event("customer.subscription.updated", APRIL + seconds(2), shown(pick(rng, &[status, "past_due"]), "plus")),
        event("customer.subscription.updated", APRIL + seconds(3), shown(status, pick(rng, &["plus", "pro"]))),
        invoice("2030-04-01", "2030-05-01"),
        invoice("2030-05-01", "2030-06-01"),
    ];
    events.retain(|event| rng.bool() && (status == "active" || event["data"]["object"]["status"] == status));
    events.push(event("customer.subscription.created", APRIL, shown(status, "plus")));
    let session = json!({ "subscription": account, "client_reference_id": account });
    events.extend(is_linked.then(|| event("checkout.session.completed", APRIL, session)));
    events.extend((rng.u8(..3) == 0).then(|| event("customer.subscription.deleted", APRIL, shown("canceled", "plus"))));
    events
}

/// Stripe, and the deployment that its endpoint leads to.
struct World {
    clock: Executor,
    rng: RefCell<Rng>,
    live: RefCell<Rc<Deployment>>,
    /// Each event that got a 200, with the time.
    accepted: RefCell<Vec<(Millis, Json)>>,
    tally: Rc<Tally>,
}

impl World {
    fn live(&self) -> Rc<Deployment> {
        self.live.borrow().clone()
    }

    fn draw(&self, below: u64) -> u64 {
        self.rng.borrow_mut().u64(..below)
    }

    async fn pause(&self, longest: u64) {
        self.clock.sleep(Millis(self.draw(longest))).await;
    }

    /// Until it gets a 200.
    async fn deliver(&self, event: &Json) {
        loop {
            let deployment = self.live();
            match webhook::receive(&*deployment, &deployment.policy, event).await {
                // An operator who moves weir has let the old deployment finish.
                Ok(_) if !Rc::ptr_eq(&deployment, &self.live()) => {}
                Ok(receipt) => {
                    if let Receipt::Kept(reason) | Receipt::Unused(reason) = receipt {
                        self.tally.count(&format!("{reason:?}"));
                    }
                    return self.accepted.borrow_mut().push((self.clock.now(), event.clone()));
                }
                Err(refusal) => self.tally.count(refusal.code.name()),
            }
            self.pause(3000).await;
        }
    }

    fn send(self: &Rc<Self>, event: Json) {
        let world = self.clone();
        self.clock.spawn(async move {
            world.pause(HORIZON).await;
            world.deliver(&event).await;
        });
    }

    async fn open_accounts(&self, former_purchase: &Json) {
        let deployment = self.live();
        for id in CUSTOMERS {
            deployment.create(id).await;
            deployment.with_account(id, |rig| {
                rig.credit("gift", "grant", 3.0);
                rig.run(job(1.0)).unwrap();
            });
        }
        deployment.create(FORMER).await;
        self.deliver(former_purchase).await;
        deployment.delete(FORMER).await;
    }

    /// Once or twice, in place or at a new deployment, the second time perhaps from the first export.
    async fn restore(self: &Rc<Self>, is_late: bool) {
        let mut latest = None;
        for round in 0..=self.draw(2) {
            self.pause(HORIZON / 4).await;
            let (began, export) = match latest.take().filter(|_| self.draw(2) == 0) {
                Some(earlier) => earlier,
                None => (self.clock.now(), self.live().export().await),
            };
            self.pause(HORIZON / 4).await;
            if is_late && round == 0 {
                self.clock.sleep(days(35)).await;
            }
            if self.draw(2) == 0 {
                self.tally.count("moved");
                self.live.replace(Deployment::new(&self.clock, self.rng.borrow_mut().fork()).into());
                // The operator sends again what only the old deployment has had.
                let accepted = self.accepted.borrow().clone();
                accepted.into_iter().filter(|(at, _)| *at >= began).for_each(|(_, event)| self.send(event));
            }
            let deployment = self.live();
            for id in CUSTOMERS {
                deployment.delete(id).await;
                if self.draw(4) == 0 {
                    self.tally.count("made by a login meanwhile");
                    deployment.create(id).await;
                    self.pause(HORIZON / 4).await;
                    deployment.delete(id).await;
                }
            }
            self.pause(HORIZON / 4).await;
            deployment.import_directory(&export).await;
            if self.draw(3) == 0 {
                self.tally.count("broken off");
                deployment.import_accounts(&export, self.draw(6) as usize).await;
                deployment.import_directory(&export).await;
            }
            deployment.import_accounts(&export, usize::MAX).await;
            if self.draw(2) == 0 {
                deployment.create(FORMER).await;
            }
            deployment.replay().await;
            deployment.create(FORMER).await;
            latest = Some((began, export));
        }
    }
}

/// Each account's plan and money, in the month after the events if `is_late`.
fn outcome(rng: &mut Rng, events: &[Json], is_late: bool, tally: Option<&Rc<Tally>>) -> Vec<Json> {
    let clock = Executor::default();
    clock.run_until(APRIL + seconds(10));
    let world = Rc::new(World {
        clock: clock.clone(),
        rng: rng.fork().into(),
        live: Rc::new(Deployment::new(&clock, rng.fork())).into(),
        accepted: RefCell::default(),
        tally: tally.cloned().unwrap_or_default(),
    });
    let (operator, events, is_restored) = (world.clone(), events.to_vec(), tally.is_some());
    clock.spawn(async move {
        operator.open_accounts(&events[0]).await;
        if !is_restored {
            operator.live().create(FORMER).await;
            for event in &events[1..] {
                operator.deliver(event).await;
            }
            return;
        }
        // Stripe gives up on an event after three days, so in a long gap the former account's purchase comes only once.
        let repeats = events.iter().skip(is_late.into()).filter(|_| operator.draw(4) == 0);
        events[1..].iter().chain(repeats).for_each(|event| operator.send(event.clone()));
        operator.restore(is_late).await;
    });
    clock.run_until(APRIL + days(if is_late { 36 } else { 0 }) + Millis::HOUR);
    assert_eq!(clock.task_count(), 0, "an event was never accepted");
    let books = |rig: &mut Rig| {
        json!([rig.balance(), rig.report("/lifetime_purchased"), rig.report("/plan"), rig.report("/included")])
    };
    CUSTOMERS.iter().chain([&FORMER]).map(|id| world.live().with_account(id, books)).collect()
}

#[test]
fn the_books_end_as_if_there_had_been_no_restore() {
    let tally = Rc::new(Tally::default());
    for_seeds(setting("WEIR_STEPS").unwrap_or(100_000).div_ceil(STEPS), |rng| {
        let is_late = rng.u8(..4) == 0;
        let mut events = payment_events(rng, FORMER, "pi_former");
        for account in CUSTOMERS {
            (0..rng.u8(1..4)).for_each(|n| events.extend(payment_events(rng, account, &format!("pi_{account}{n}"))));
            let status = if is_late { "active" } else { pick(rng, &["active", "active", "trialing"]) };
            events.extend(subscription_events(rng, account, status));
        }
        let undisturbed = outcome(rng, &events, is_late, None);
        assert_eq!(outcome(rng, &events, is_late, Some(&tally)), undisturbed);
    });
    let kinds = "moved, broken off, made by a login meanwhile, not_found, NoSuchAccount, NoPurchaseYet, DeletedAccount";
    tally.assert_reached(kinds, 20);
}
