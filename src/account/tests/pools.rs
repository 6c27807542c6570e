//! Waits for slots, waking, and fallbacks. The simulation covers order and counts.

use super::*;
use crate::protocol::wire::Message;

const POLICY: &str = "version = 1
billing.signup_grant = 1
limits.rpm = { count = 'requests', per = '1m' }
limits.by_model = { count = 'tokens', per = '1m', by = 'model' }
limits.budget = { count = 'usd', per = '1m' }
pools = { image.typical = '20s', spare.typical = '5s', video = {} }
routes.all.match = 'POST /*'
[plans.free]
min_deposit = 0
limits = { rpm = 100, by_model = 100, budget = 0.9 }
pools = { image = { slots = 2, queue = 3 }, spare.slots = 1, video.slots = 0 }
[plans.pro]
min_deposit = 5
pools = { image.slots = 4, spare.slots = 1, video.slots = 1 }";

fn job(pool: &str) -> Demand {
    Demand { pool: Some(pool.into()), model: pool.into(), ..under(&["rpm", "by_model", "budget"]) }
}

fn costing(pool: &str, tokens: u64, cents: i64) -> Demand {
    Demand {
        input: Tokens(tokens),
        price: Price { request: Some(Micros(cents * 10_000)), ..Price::default() },
        ..job(pool)
    }
}

#[test]
fn a_wait_follows_the_ages_of_running_jobs_and_the_length_of_the_queue() {
    for (depth, wait) in [(0, 8), (1, 13), (2, 28), (3, 33)] {
        let mut rig = Rig::new(POLICY);
        rig.configure(json!({ "pools": { "image": { "queue": depth } } }));
        for gap in [5, 7] {
            rig.admit(job("image")).unwrap();
            rig.pass(seconds(gap));
        }
        (0..depth).for_each(|_| _ = rig.admit(job("image")).unwrap());
        assert_eq!(rig.admit(job("image")).unwrap_err().wait, Some(seconds(wait)), "a queue of {depth}");
    }
}

#[test]
fn an_overdue_job_is_not_taken_to_end_at_once() {
    let mut rig = Rig::new(POLICY);
    rig.configure(json!({ "pools": { "image": { "slots": 1, "queue": 0 } } }));
    rig.admit(job("image")).unwrap();
    rig.pass(seconds(25));
    let refusal = rig.admit(job("image")).unwrap_err();
    assert_eq!((refusal.wait, &*refusal.message), (Some(seconds(2)), "Your only image slot is busy."));
}

#[test]
fn a_release_wakes_the_first_waiter_and_a_raised_plan_the_rest() {
    let mut rig = Rig::new(POLICY);
    let leases: Vec<_> = (0..5).map(|_| rig.admit(job("image")).unwrap()).collect();
    rig.restart();
    rig.settle(leases[1], done(0, 0));
    assert_eq!(rig.account.take_woken(), [leases[2]]);
    rig.credit("paid", "purchase", 5.0);
    assert_eq!(rig.account.take_woken(), leases[3..]);
    rig.credit("back", "refund", 5.0);
    assert_eq!(rig.report("/usage/pools/image"), json!({ "slots": 2, "active": 4, "queue": 3, "queued": 0 }));
}

#[test]
fn an_admins_change_wakes_waiters_to_be_judged_again() {
    let mut rig = Rig::new(POLICY);
    let lease = (0..3).map(|_| rig.admit(job("image")).unwrap()).last().unwrap();
    assert_eq!(Command::Wait { lease }.waits_on(), Some(lease));
    rig.configure(json!({ "suspended": true }));
    assert_eq!(rig.account.take_woken(), [lease]);
    assert_eq!(refusal(rig.ask(Command::Wait { lease })).code, Code::AccountSuspended);
    assert_eq!(data(rig.admin(Admin::Refusals))["data"][0]["model"], "image");
}

#[test]
fn a_blocked_pool_names_the_deposit_that_unlocks_it() {
    let message = "Your plan (free) does not include video. Deposits of $5.00 in all reach pro, which does.";
    assert_eq!(Rig::new(POLICY).admit(job("video")).unwrap_err().message, message);
}

#[test]
fn a_fallback_moves_the_slot_the_tokens_and_the_hold_and_counts_one_request() {
    let mut rig = Rig::new(POLICY);
    let lease = rig.admit(costing("image", 60, 50)).unwrap();
    for _ in 0..2 {
        assert!(matches!(
            rig.ask(Command::Move { lease, demand: costing("spare", 70, 80), is_unsent: false }),
            Reply::Done
        ));
    }
    let report = rig.report("");
    let (pools, limits) = (&report["usage"]["pools"], &report["usage"]["limits"]);
    assert_eq!([&pools["image"]["active"], &pools["spare"]["active"], &limits["rpm"]["used"]], [0, 1, 1]);
    assert_eq!([&report["held"], &limits["budget"]["used"]], [0.8, 0.8]);
    assert_eq!(
        limits["by_model"]["models"],
        json!({ "spare": { "limit": 100, "used": 70, "remaining": 30, "reset": 60 } })
    );
    rig.settle(lease, done(70, 0));
    assert_eq!((rig.report("/balance"), rig.usage_rows()[0]["model"].clone()), (json!(0.2), json!("spare")));
    assert!(matches!(rig.ask(Command::Move { lease, demand: job("image"), is_unsent: false }), Reply::Gone));
}

#[test]
fn a_fallback_that_cannot_start_at_once_changes_nothing() {
    let mut rig = Rig::new(POLICY);
    let lease = rig.admit(costing("image", 60, 10)).unwrap();
    rig.admit(costing("spare", 50, 10)).unwrap();
    let before = rig.report("");
    let in_place = |tokens, cents| Demand { pool: Some("image".into()), ..costing("spare", tokens, cents) };
    for (demand, code) in [
        (job("spare"), Code::ConcurrentLimitExceeded),
        (job("video"), Code::NotInPlan),
        (in_place(51, 10), Code::RateLimitExceeded),
        (in_place(101, 10), Code::RequestTooLarge),
        (in_place(1, 81), Code::RateLimitExceeded),
        (Demand { limits: Vec::new(), ..in_place(1, 91) }, Code::InsufficientBalance),
    ] {
        assert_eq!(refusal(rig.ask(Command::Move { lease, demand, is_unsent: false })).code, code);
        assert_eq!(rig.report(""), before);
    }
    assert!(matches!(rig.ask(Command::Move { lease, demand: in_place(50, 80), is_unsent: false }), Reply::Done));
}
