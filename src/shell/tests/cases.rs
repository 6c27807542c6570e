//! Single cases: what the alarm costs, and the runtime's bounds.

use super::actor::Actor;
use super::*;
use crate::account::Account;
use crate::shell::residents::Residents;
use std::rc::Rc;

/// An account whose plan has just changed, so that it has one alert.
fn alerting() -> Actor<Account> {
    let mut actor = Actor::new(0);
    actor.ask(configure(json!({})));
    actor.ask(configure(json!({ "plan": "plus" })));
    actor
}

fn seconds_of_attempts(actor: &Actor<Account>) -> Vec<u64> {
    let attempts = actor.object.attempts.borrow();
    attempts.iter().map(|(_, at, _)| (*at - attempts[0].1).0 / 1000).collect()
}

#[test]
fn an_idle_account_repeats_its_alert_and_sets_one_alarm_for_each_attempt() {
    let mut actor = alerting();
    actor.pass(seconds(100));
    assert_eq!(seconds_of_attempts(&actor), [0, 5, 20, 65]);
    assert_eq!((actor.rings, actor.object.alarm_writes.get()), (4, 5));
}

#[test]
fn an_alarm_that_the_runtime_has_lost_is_set_again_by_a_command() {
    for is_restarted in [false, true] {
        let mut actor = alerting();
        actor.pass(seconds(1));
        actor.object.next_ring.set(None);
        actor.pass(seconds(if is_restarted { 5 } else { 20 }));
        if is_restarted {
            actor.kill();
        }
        actor.ask(json!({ "admin": "read" }));
        assert_eq!(seconds_of_attempts(&actor).len(), 2);
    }
}

#[test]
fn a_command_during_a_ring_does_not_depend_on_its_end() {
    let mut actor = Actor::<Account>::new(0);
    actor.object.receiver.set((seconds(10), true));
    actor.ask(configure(json!({})));
    actor.ask(configure(json!({ "plan": "plus" })));
    assert_eq!((actor.is_ringing(), actor.object.next_ring.get()), (true, None));
    actor.ask(configure(json!({ "plan": "free" })));
    assert_eq!(actor.object.next_ring.get(), Some(actor.now() + Millis(1)));
}

#[test]
fn requests_do_not_set_the_alarm_again_even_after_restarts() {
    let mut actor = Actor::<Account>::new(0);
    for count in 0..1000 {
        let lease = actor.new_id();
        assert!(actor.ask(admit(lease, false, json!({ "limits": ["brief"] }))).contains("admitted"));
        actor.ask(settle(lease, json!("left")));
        actor.pass(Millis(10));
        if count % 50 == 0 {
            actor.kill();
        }
    }
    assert!(actor.object.alarm_writes.get() <= 1, "{}", actor.object.alarm_writes.get());
}

#[test]
fn a_held_job_ends_while_a_receiver_keeps_the_alarm_ringing() {
    let mut actor = Actor::<Account>::new(0);
    actor.object.receiver.set((seconds(10), false));
    let lease = actor.new_id();
    actor.ask(admit(lease, false, json!({})));
    actor.ask(settle(lease, json!({ "held": [{}, 2000] })));
    actor.ask(configure(json!({ "plan": "plus" })));
    let rows = actor.object.memory.rows_written.get();
    actor.pass(seconds(3));
    assert!(actor.is_ringing());
    assert!(actor.object.memory.rows_written.get() > rows);
}

#[test]
fn twelve_thousand_long_polls_share_their_timers_and_end_on_time() {
    let mut actor = Actor::<Account>::new(0);
    let leases: Vec<_> = (0..12_001).map(|_| actor.new_id()).collect();
    for lease in &leases {
        actor.send(admit(*lease, false, json!({ "pool": "image" })), true);
    }
    actor.pass(Millis(10));
    let mut polls = Vec::new();
    for leases in leases[1..].chunks(6) {
        polls.extend(leases.iter().map(|lease| actor.send(json!({ "wait": { "lease": lease } }), false)));
        actor.pass(Millis(1));
    }
    let open = || polls.iter().filter(|poll| poll.borrow().is_none()).count();
    assert_eq!((open(), actor.object.timer_count()), (12_000, 200));
    actor.pass(Millis(7_990));
    assert_eq!(open(), 12_000);
    actor.pass(Millis(2_010));
    assert_eq!((open(), actor.object.timer_count()), (0, 0));
}

#[test]
fn a_poll_that_is_woken_leaves_no_timer_to_keep_the_actor_awake() {
    let mut actor = Actor::<Account>::new(0);
    let (running, waiting) = (actor.new_id(), actor.new_id());
    [running, waiting].into_iter().for_each(|lease| _ = actor.ask(admit(lease, false, json!({ "pool": "image" }))));
    let poll = actor.send(json!({ "wait": { "lease": waiting } }), false);
    actor.pass(seconds(1));
    assert_eq!(actor.object.timer_count(), 1);
    actor.ask(settle(running, json!({ "done": {} })));
    assert_eq!((poll.borrow().is_some(), actor.object.timer_count()), (true, 0));
}

#[test]
fn a_new_actor_unloads_those_that_have_been_idle_and_they_go_on_from_storage() {
    let (mut idle, mut residents) = (Actor::<Account>::new(0), Residents::default());
    idle.ask(configure(json!({ "plan": "plus" })));
    residents.add(Rc::downgrade(&idle.shell) as _, idle.now());
    // A machine that is in memory holds the policy.
    let loaded = Rc::strong_count(&idle.policy);
    for (span, holders) in [(19, loaded), (1, loaded - 1)] {
        idle.pass(seconds(span));
        residents.add(Rc::downgrade(&Actor::<Account>::new(1).shell) as _, idle.now());
        assert_eq!(Rc::strong_count(&idle.policy), holders);
    }
    assert!(idle.ask(json!({ "admin": "read" })).contains("plus"));
}
