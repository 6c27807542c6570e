//! What is written, how much, and what survives.

use super::*;
use crate::account::Account;
use crate::protocol::wire;
use crate::storage::store::Record;

const POLICY: &str = "version = 1
billing.signup_grant = 1
limits.rpm = { count = 'requests', per = '1m' }
limits.by_model = { count = 'requests', per = '1h', by = 'model' }
limits.by_user = { count = 'requests', per = '1h', by = 'user' }
routes.all.match = 'POST /*'
plans.free = { min_deposit = 0, limits = { rpm = 1e6, by_model = 1e6 } }";

#[test]
fn a_request_alone_writes_two_rows_and_a_batch_shares_one() {
    let mut rig = Rig::new(POLICY);
    let before = rig.store.rows_written.get();
    for _ in 0..1000 {
        rig.run(under(&["rpm", "by_model"])).unwrap();
        rig.pass(Millis(70));
    }
    let alone = rig.store.rows_written.get() - before;
    assert!((2000..2100).contains(&alone), "{alone} rows");
    assert!(!rig.account.is_busy() && rig.account.alarm().is_none());
    for _ in 0..20 {
        let admit = rig.request(under(&["rpm"]));
        rig.apply(&Command::Admit(admit.into()));
    }
    rig.commit();
    assert_eq!((rig.store.rows_written.get() - before - alone, rig.account.is_busy()), (1, true));
}

#[test]
fn waking_costs_no_checkpoint() {
    let mut rig = Rig::new(POLICY);
    (0..70).for_each(|_| rig.run(under(&["rpm"])).unwrap());
    rig.restart();
    let before = rig.store.rows_written.get();
    rig.run(under(&["rpm"])).unwrap();
    assert_eq!(rig.store.rows_written.get() - before, 2);
}

#[test]
fn a_journal_entry_does_not_grow_with_the_window_or_the_history() {
    let mut rig = Rig::new(POLICY);
    for step in 0..5000 {
        rig.run(Demand { model: (step % 50).to_string(), ..under(&["rpm", "by_model"]) }).unwrap();
        rig.pass(Millis(100));
    }
    assert!(rig.store.ring.borrow().values().all(|(_, entry)| entry.len() < 1000));
}

#[test]
fn a_warm_account_looks_nothing_up_and_a_read_leaves_nothing_to_store() {
    let mut rig = Rig::new(POLICY);
    rig.run(under(&["rpm"])).unwrap();
    let before = rig.store.lookups.get();
    (0..130).for_each(|_| rig.run(under(&["rpm"])).unwrap());
    assert_eq!(rig.store.lookups.get(), before);
    rig.apply(&Command::Limits { caller: key(0).into(), user: String::new() });
    assert!(!rig.account.has_changes());
}

#[test]
fn counts_survive_being_dropped_from_the_cache_and_expire_from_storage() {
    let mut rig = Rig::new(POLICY);
    rig.configure(json!({ "limits": { "by_user": 1 } }));
    let run = |rig: &mut Rig, user: u32| rig.run(Demand { user: user.to_string(), ..under(&["by_user"]) }).is_ok();
    assert!((0..5000).all(|user| run(&mut rig, user)));
    assert!(!(0..5000).any(|user| run(&mut rig, user)));
    rig.pass(Millis::HOUR);
    assert_eq!(rig.store.count("counter/"), 0);
}

#[test]
fn more_leases_than_a_page_come_back_after_a_restart() {
    let mut rig = Rig::new(POLICY);
    let price = Price { request: Some(Micros(1)), ..Price::default() };
    let leases: Vec<_> = (0..1300).map(|_| rig.admit(Demand { price, ..Demand::default() }).unwrap()).collect();
    rig.restart();
    assert_eq!(rig.report("/held"), 0.0013);
    leases.into_iter().for_each(|lease| rig.settle(lease, Outcome::Left));
    (0..130).for_each(|_| rig.run(Demand::default()).unwrap());
    assert!(rig.store.count("lease/") <= 1);
}

#[test]
fn deleting_keeps_only_the_ids_of_credits() {
    let mut rig = Rig::new(POLICY);
    rig.credit("paid", "purchase", 5.0);
    let lease = rig.admit(under(&["rpm"])).unwrap();
    (0..130).for_each(|_| rig.run(under(&["rpm"])).unwrap());
    rig.apply(&Command::Admin(Admin::Delete));
    assert_eq!(refusal(rig.apply(&Command::Admin(Admin::Read)).reply).code, Code::NotFound);
    let report = rig.configure(json!({}));
    assert_eq!((&report["balance"], &report["keys"]), (&json!(0), &json!([])));
    rig.restart();
    assert_eq!(data(rig.credit("paid", "purchase", 5.0))["applied"], false);
    assert!(matches!(rig.ask(Command::Renew { lease, dispatch: None }), Reply::Gone));
    assert_eq!((rig.admit(under(&["rpm"])).unwrap_err().code, rig.usage_rows()), (Code::InvalidApiKey, json!([])));
}

#[test]
fn unreadable_storage_is_a_fault_not_an_empty_account() {
    let rig = Rig::new(POLICY);
    rig.store.records.borrow_mut().insert("settings".into(), Record { value: "{".into(), expires: None });
    assert!(Account::open(rig.policy, rig.store).is_err_and(|fault| fault.0.starts_with("settings cannot be read")));
}

#[test]
fn a_command_may_have_unknown_fields_but_not_a_later_version() {
    let decode = |version| {
        let line =
            json!({ "version": version, "more": 1, "command": { "renew": { "lease": "0".repeat(32), "more": 1 } } });
        wire::decode::<Command>(&line.to_string()).is_some()
    };
    assert_eq!([decode(1), decode(2)], [true, false]);
    assert!(["+".to_string() + &"0".repeat(31), "0".repeat(31)].iter().all(|id| LeaseId::parse(id).is_none()));
}

#[test]
fn a_settle_that_overtakes_its_admit_stops_it() {
    let mut rig = Rig::new(POLICY);
    let admit = rig.request(under(&["rpm"]));
    rig.settle(admit.lease, Outcome::Left);
    for gap in [29, 1, 3600] {
        rig.pass(seconds(gap));
        assert!(matches!(rig.ask(Command::Admit(admit.clone().into())), Reply::Stale(time) if time == rig.now));
    }
}
