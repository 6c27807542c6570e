//! Pauses, passing over and trials: first alone, as an isolate keeps them, then in the actor.

use super::*;
use crate::health::{Applicant, Health, MAX_MARKS, State, Unusable};
use Observation::{CredentialRefused, Failed, RateLimited, Worked};

fn pick(health: &mut Health, names: &[&str], account: &str, patience: Patience, at: u64) -> Result<String, Unusable> {
    let credentials: Vec<String> = names.iter().map(ToString::to_string).collect();
    let applicant = Applicant { credentials: &credentials, account, model: "m", sticky: false, avoid: &[], patience };
    health.pick(&applicant, START + Millis(at)).map(Into::into)
}

fn is_tried(health: &mut Health, account: &str, at: u64) -> bool {
    pick(health, &["A"], account, Patience::Now, at).is_ok()
}

#[test]
fn a_new_credential_takes_its_part_of_the_accounts_and_moves_no_others() {
    let own =
        |names: &[&str], account: usize| pick(&mut Health::default(), names, &account.to_string(), Patience::Now, 0);
    let after = |account| own(&["D", "C", "B", "A"], account);
    let moved: Vec<_> = (0..2000).filter(|account| own(&["A", "B", "C"], *account) != after(*account)).collect();
    assert!((440..560).contains(&moved.len()) && moved.into_iter().all(|account| after(account).unwrap() == "D"));
    let first: String = (0..16).map(|account| after(account).unwrap()).collect();
    assert_eq!(first, "DDBADBCADAACCDCC", "affinity is a released format");
}

#[test]
fn a_pause_is_for_one_model_and_one_account_until_a_second_has_met_it() {
    let mut health = Health::default();
    health.observe("A", "a", "other", RateLimited(seconds(5)), START);
    assert!(is_tried(&mut health, "a", 0));
    (0..3).for_each(|_| _ = health.observe("A", "a", "m", RateLimited(Millis::HOUR), START));
    assert_eq!(pick(&mut health, &["A"], "a", Patience::Queue, 0), Err(Unusable::Paused(Millis::MINUTE)));
    assert_eq!(pick(&mut health, &["A", "B"], "a", Patience::Queue, 0).unwrap(), "B");
    assert!(is_tried(&mut health, "b", 0) && health.state("A", true, START).0 == State::Ok);

    health.observe("A", "b", "m", RateLimited(seconds(2)), START);
    health.observe("A", "a", "m", RateLimited(Millis::HOUR), START);
    assert_eq!(health.state("A", true, START), (State::Paused, Some(seconds(2))));
    assert_eq!([1999, 2000].map(|at| is_tried(&mut health, "c", at)), [false, true]);
    assert_eq!([59_999, 60_000].map(|at| is_tried(&mut health, "a", at)), [false, true]);
}

#[test]
fn a_refused_credential_is_passed_over_only_while_there_is_another() {
    let mut health = Health::default();
    health.observe("A", "a", "m", CredentialRefused, START);
    assert!(!is_tried(&mut health, "a", 0) && is_tried(&mut health, "b", 0));
    health.observe("A", "b", "m", CredentialRefused, START);
    assert!((0..20).all(|n| pick(&mut health, &["A", "B"], &n.to_string(), Patience::Queue, 0).unwrap() == "B"));
    assert_eq!(pick(&mut health, &["A"], "c", Patience::Queue, 0).unwrap(), "A");
    assert_eq!([9999, 10_000, 10_001].map(|at| is_tried(&mut health, "c", at)), [false, true, false]);
    assert_eq!(health.state("A", true, START + seconds(99)).0, State::Refused);
    health.observe("A", "c", "m", Worked, START + seconds(11));
    assert!(is_tried(&mut health, "a", 11_000) && is_tried(&mut health, "d", 11_000));
}

#[test]
fn five_failures_running_switch_an_upstream_off_only_for_those_who_met_them() {
    let mut health = Health::default();
    [Failed, Failed, Failed, Failed, Worked, Failed]
        .into_iter()
        .for_each(|seen| _ = health.observe("A", "a", "m", seen, START));
    assert!(is_tried(&mut health, "a", 0));
    (0..50).for_each(|_| _ = health.observe("A", "a", "m", Failed, START));
    health.observe("A", "b", "m", Worked, START);
    health.observe("A", "b", "m", Failed, START);
    assert!(!is_tried(&mut health, "a", 0) && is_tried(&mut health, "b", 0));
    (0..4).for_each(|_| _ = health.observe("A", "a", "m", Failed, START));
    assert!(!is_tried(&mut health, "c", 0) && pick(&mut health, &["A"], "c", Patience::Queue, 0).is_ok());
    assert_eq!(health.state("A", true, START), (State::Failing, Some(seconds(10))));
}

#[test]
fn one_account_cannot_spoil_every_trial() {
    let mut health = Health::default();
    ["a", "b"].iter().for_each(|account| _ = health.observe("A", account, "m", CredentialRefused, START));
    for at in [10_000, 20_000] {
        assert!(is_tried(&mut health, "a", at));
        health.observe("A", "a", "m", CredentialRefused, START + Millis(at));
    }
    assert!(!is_tried(&mut health, "a", 30_000) && is_tried(&mut health, "b", 31_000));
}

#[test]
fn invented_models_neither_grow_health_nor_wipe_what_holds_for_all() {
    let mut health = Health::default();
    ["a", "b"].iter().for_each(|account| _ = health.observe("A", account, "m", RateLimited(seconds(5)), START));
    (0..20_000).for_each(|n| _ = health.observe("A", "sly", &n.to_string(), RateLimited(Millis::MINUTE), START));
    assert!(health.count() <= MAX_MARKS && !is_tried(&mut health, "c", 0));
}

#[test]
fn a_paused_waiter_holds_nobody_up_and_goes_when_the_pause_ends() {
    let mut rig = Rig::new("slots = 2");
    rig.attempt(from("a"), Some(RateLimited(seconds(4))));
    assert!(matches!(rig.send(impatient(from("a"))).1, UpstreamReply::NoCapacity { is_healthy: false }));
    let paused = rig.queue(from("a"));
    rig.attempt(from("b"), Some(RateLimited(seconds(3))));
    assert_eq!(rig.report("/credentials/0/state"), "paused");
    rig.pass(Millis(3999));
    assert_eq!(rig.granted(), []);
    rig.pass(Millis(1));
    assert_eq!(rig.granted(), [paused]);

    rig.attempt(from("b"), Some(RateLimited(seconds(45))));
    assert_eq!(rig.refusal(from("b")).wait, Some(seconds(45)));
}

#[test]
fn a_pause_that_begins_while_others_wait_sends_only_its_account_aside() {
    let mut rig = Rig::new("slots = 1");
    let lease = rig.start(from("x"));
    rig.queue(from("x"));
    let other = rig.queue(Acquire { weight: 1, ..from("b") });
    let after = rig.queue(from("b"));
    rig.ask(UpstreamCommand::Settle {
        lease,
        outcome: UpstreamOutcome::Left,
        observed: Some(RateLimited(seconds(20))),
    });
    assert_eq!(rig.granted(), [other]);
    rig.pass(seconds(2));
    rig.finish(other);
    assert_eq!(rig.granted(), [after]);
}

#[test]
fn a_repeated_settle_is_observed_once() {
    let mut rig = Rig::new("slots = 2");
    let lease = rig.start(from("a"));
    (0..5).for_each(|_| {
        _ = rig.ask(UpstreamCommand::Settle { lease, outcome: UpstreamOutcome::Left, observed: Some(Failed) })
    });
    (0..4).for_each(|_| _ = rig.attempt(impatient(from("a")), Some(Failed)));
    assert!(matches!(rig.send(impatient(from("a"))).1, UpstreamReply::NoCapacity { is_healthy: false }));
}
