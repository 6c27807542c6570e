//! One account's pages, on their way out and back.

use super::*;
use crate::protocol::payment::Payment;
use crate::protocol::subscription::Subscription;
use crate::stripe::subscription_event;

const WINDOWS: &str = "
version = 1
alerts = { url = 'https://example.com/alerts', thresholds = [0.5, 0.9] }
routes.job = { match = 'POST /job', limits = ['quota'] }
plans.free = { min_deposit = 0, limits = { quota = 10, daily = 10, hourly = 10, by_user = 10 } }
[limits]
quota = { count = 'requests', per = 'billing_month', window = 'fixed' }
daily = { count = 'requests', per = '1d', by = 'model' }
by_user = { count = 'requests', per = '1d', by = 'user', window = 'bucket' }
hourly = { count = 'requests', per = '1h' }
";

impl Rig {
    /// `between` runs after each page but the last.
    fn export_with(&mut self, mut between: impl FnMut(&mut Self)) -> Backup {
        let mut backup = Backup::default();
        let mut cursor = String::new();
        while let Some(next) = backup.add(&data(self.admin(Admin::Export { cursor }))) {
            cursor = next;
            between(self);
        }
        backup
    }

    fn export(&mut self) -> Backup {
        self.export_with(|_| {})
    }

    fn replace_with(&mut self, pages: Vec<Admin>) {
        self.admin(Admin::Delete);
        pages.into_iter().for_each(|page| _ = self.admin(page).into_data().unwrap());
    }

    fn grant_many(&mut self, prefix: &str, count: usize) {
        (0..count).for_each(|id| _ = self.credit(&format!("{prefix}{id:05}"), "grant", 1.0));
    }

    fn thresholds_told(&mut self) -> Vec<Json> {
        let (outbox, _) = self.account.outbox().unwrap();
        outbox.due(self.now).map(|alert| alert.data["threshold"].clone()).collect()
    }
}

#[test]
fn windows_of_a_day_or_more_are_restored_and_their_alerts_go_on() {
    let mut rig = Rig::new(WINDOWS);
    rig.configure(json!({ "billing_anchor": "2029-12-15T09:00:00Z" }));
    (0..7).for_each(|_| rig.run(under(&["quota", "hourly"])).unwrap());
    rig.run(Demand { model: "a/b".into(), user: "carol".into(), ..under(&["daily", "by_user"]) }).unwrap();
    assert_eq!(rig.thresholds_told(), [0.5]);
    let backup = rig.export();
    assert!(["models/", "counter//users/by_user"].iter().all(|key| backup.0.contains_key(*key)));

    rig.replace_with(backup.pages("first", 2));
    assert_eq!(["quota", "hourly"].map(|limit| rig.used(limit)), [7, 0]);
    assert_eq!(rig.report("/usage/limits/daily/models/a~1b/used"), 1);
    let carols = data(rig.ask(Command::Limits { caller: key(0).into(), user: "carol".into() }));
    assert_eq!(carols["usage"]["limits"]["by_user"]["used"], 1);
    assert_eq!((0..4).map(|_| rig.run(under(&["quota"])).is_ok()).collect::<Vec<_>>(), [true, true, true, false]);
    assert_eq!(rig.thresholds_told(), [0.9]);
}

#[test]
fn a_credit_from_after_the_export_is_applied_again_and_no_other() {
    for_seeds(50, |rng| {
        let mut rig = Rig::new(POLICY);
        let mut ids: Vec<String> = ["a", "a1", "b", "c", "é", "\u{ff21}", "😀", "z"].map(Into::into).into();
        rng.shuffle(&mut ids);
        let apply = |rig: &mut Rig, ids: &[String]| ids.iter().for_each(|id| _ = rig.credit(id, "purchase", 1.0));
        apply(&mut rig, &ids[..2]);
        rig.admin(Admin::Delete);
        rig.configure(json!({}));
        rig.add_key(0, json!({}));
        apply(&mut rig, &ids[2..5]);
        let mut pages = rig.export().pages("first", rng.usize(1..4));
        apply(&mut rig, &ids[5..]);

        // The command sorts keys as JavaScript does, which is not quite the store's order.
        let (one, other) = (rng.usize(..pages.len() - 1), rng.usize(..pages.len() - 1));
        if let Ok([Admin::Restore(one), Admin::Restore(other)]) = pages.get_disjoint_mut([one, other]) {
            std::mem::swap(&mut one.records, &mut other.records);
        }
        rig.replace_with(pages);
        assert_eq!(rig.balance(), 3.0);
        apply(&mut rig, &[ids.clone(), ids].concat());
        assert_eq!(rig.balance(), 6.0);
    });
}

#[test]
fn an_import_that_is_broken_off_forgets_no_credit() {
    let mut rig = Rig::new(POLICY);
    rig.credit("z", "purchase", 1.0);
    let mut pages = rig.export().pages("first", 1);
    rig.credit("a", "purchase", 1.0);
    pages.pop();
    rig.replace_with(pages);
    rig.configure(json!({}));
    assert_eq!(["a", "z"].map(|id| data(rig.credit(id, "purchase", 1.0))["applied"].clone()), [false, false]);
}

#[test]
fn a_payment_that_only_the_exported_directory_has_is_credited_though_its_event_came_between_two_pages() {
    let mut rig = Rig::new(POLICY);
    rig.credit("z", "grant", 1.0);
    let payment =
        Payment { purchase: Some(("acme".into(), Micros(5_000_000))), is_imported: true, ..Payment::default() };
    let sync = Admin::SyncPayment(payment.totals("pi").unwrap().1);
    let pages = rig.export().pages("first", 1);
    rig.admin(Admin::Delete);
    for page in pages {
        assert_eq!(refusal(rig.admin(sync.clone())).code, Code::NotFound);
        rig.admin(page);
    }
    rig.admin(sync);
    assert_eq!(rig.balance(), 6.0);
}

#[test]
fn a_plan_that_has_expired_since_the_export_takes_its_credit_with_it() {
    let mut rig = Rig::new(POLICY);
    rig.configure(json!({ "plan": "pro", "plan_expires_at": "2030-01-10" }));
    let backup = rig.export();
    rig.go_to("2030-01-20");
    rig.replace_with(backup.pages("first", 1));
    assert_eq!((rig.report("/plan"), rig.balance()), (json!("free"), 0.0));
}

#[test]
fn an_import_goes_on_after_a_restart_though_its_month_is_over() {
    let mut rig = Rig::new(POLICY);
    rig.configure(json!({ "plan": "plus" }));
    let backup = rig.export();
    rig.admin(Admin::Delete);
    rig.go_to("2030-03-20");
    for page in backup.pages("first", 1) {
        rig.restart();
        rig.admin(page);
    }
    assert_eq!((rig.balance(), rig.report("/included/resets_at")), (10.0, json!("2030-04-01T00:00:00Z")));
}

#[test]
fn a_busy_account_is_exported_as_it_is_at_the_last_page() {
    let mut rig = Rig::new(POLICY);
    rig.grant_many("first", 2500);
    let mut pages = 0;
    let backup = rig.export_with(|rig| {
        pages += 1;
        rig.grant_many(&format!("page{pages}-"), if pages <= 2 { 3000 } else { 5 });
        rig.run(Demand { model: format!("model{pages}"), ..job(0.5) }).unwrap();
    });
    assert!(pages > 4);
    let texts = |backup: Backup| backup.0.into_values().map(|entry| (entry.0, entry.1)).collect::<Vec<_>>();
    assert!(texts(backup) == texts(rig.export()));
}

#[test]
fn an_export_that_cannot_go_on_says_why() {
    let overflow = |rig: &mut Rig| rig.grant_many(&"c".repeat(250), 13_000);
    for (disturb, cause) in [(Rig::restart as fn(&mut Rig), "has restarted"), (overflow, "Too many")] {
        let mut rig = Rig::new(POLICY);
        rig.grant_many("first", 1500);
        let cursor = Backup::default().add(&data(rig.admin(Admin::Export { cursor: String::new() }))).unwrap();
        disturb(&mut rig);
        let refusal = refusal(rig.admin(Admin::Export { cursor }));
        assert!(refusal.code == Code::Conflict && refusal.message.contains(cause), "{}", refusal.message);
    }
}

#[test]
fn a_page_may_end_at_any_key() {
    let mut rig = Rig::new(POLICY);
    let mut pages = rig.export().pages("first", 9);
    let Admin::Restore(page) = &mut pages[0] else { panic!() };
    page.records.extend((0..2001).map(|id| Entry(format!("usage/\t{id:05}"), Some("{}".into()), None)));
    rig.replace_with(pages);
    assert_eq!(rig.export().0.keys().filter(|key| key.starts_with("usage/")).count(), 2001);
}

#[test]
fn a_trial_from_after_the_export_has_its_credit_again_and_no_other_trial_has() {
    for (restored, credit) in [("first", 10.0), ("second", 0.0)] {
        let mut rig = Rig::new(POLICY);
        let begin_trial = |rig: &mut Rig, id: &str| {
            let trial = stripe::subscription(id, "trialing", "plus", rig.now + days(7));
            let event = stripe::event("customer.subscription.created", rig.now, trial);
            let Some(Ok((_, news))) = subscription_event::read(&event, rig.policy.stripe) else { panic!("unread") };
            rig.admin(Admin::SyncSubscription(Subscription::default().merged(&news).states(id).remove(0).1));
            rig.balance()
        };
        let backup = rig.export();
        assert_eq!(begin_trial(&mut rig, "first"), 10.0);
        rig.replace_with(backup.pages("import", 9));
        assert_eq!(begin_trial(&mut rig, restored), credit);
    }
}
