//! Random traffic through each machine, with kills, storage faults, and alarms that ring early, late and twice.

use super::actor::Actor;
use super::*;
use crate::account::Account;
use crate::directory::Directory;
use crate::protocol::machine::Machine;
use crate::tests::{Tally, for_seeds, pick, setting};
use crate::upstream::Upstream;
use fastrand::Rng;

const STEPS_IN_A_LIFE: u64 = 250;

/// Makes a command from a new lease id and an earlier one.
type Traffic = fn(&mut Rng, LeaseId, LeaseId) -> Json;

/// `ended` judges the actor after traffic has stopped and all has had time to end.
fn simulate<M: Machine>(traffic: Traffic, expected: &str, ended: impl Fn(&Actor<M>)) {
    let tally = Tally::default();
    for_seeds(setting("WEIR_STEPS").unwrap_or(15_000) / STEPS_IN_A_LIFE, |rng| {
        let mut actor = Actor::<M>::new(rng.u64(..));
        actor.object.jitter.set(Millis(pick(rng, &[0, 0, 3, 2000])));
        let mut ids = vec![actor.new_id()];
        for _ in 0..STEPS_IN_A_LIFE {
            ids.push(actor.new_id());
            let recent = &ids[ids.len().saturating_sub(8)..];
            let (new, old) = (recent[recent.len() - 1], pick(rng, recent));
            let command = traffic(rng, new, old);
            disturb(&mut actor, rng, command, &tally);
            actor.judge_alarm();
        }
        drain(&mut actor, &tally);
        ended(&actor);
    });
    tally.assert_reached(&["kill, kill in a ring, call in a ring, ring", expected].concat(), 10);
}

fn disturb<M: Machine>(actor: &mut Actor<M>, rng: &mut Rng, command: Json, tally: &Tally) {
    let during = if actor.is_ringing() { " in a ring" } else { "" };
    match rng.u8(..100) {
        0..5 => {
            tally.count(&["kill", during].concat());
            actor.kill();
        }
        5..8 => actor.ring_again(),
        8..12 => actor.object.fault_rate.set(pick(rng, &[0.0, 0.0, 0.02, 0.3])),
        12..16 => actor.object.receiver.set((Millis(pick(rng, &[0, 1, 300, 10_000])), rng.u8(..3) == 0)),
        _ => {
            tally.count(&["call", during].concat());
            actor.send(command, rng.bool());
        }
    }
    // Often to the very moment of a ring, so that the next event falls within it.
    let to_ring = actor.object.next_ring.get().map(|ring| ring - actor.now()).filter(|span| *span <= Millis::HOUR);
    let span = Millis(pick(rng, &[0, 0, 0, 1, 4, 200, 3000, 40_000]));
    actor.pass(to_ring.filter(|_| rng.u8(..6) == 0).unwrap_or(span));
}

/// With no further call, everything ends: every alert arrives, every expiring record goes, and so does the alarm.
fn drain<M: Machine>(actor: &mut Actor<M>, tally: &Tally) {
    actor.object.fault_rate.set(0.0);
    actor.object.receiver.set((Millis(1), true));
    actor.pass(Millis::DAY.times(1000));
    let object = &actor.object;
    assert_eq!((actor.stored_work(), object.memory.next_expiry(), object.next_ring.get()), (None, None, None));
    assert_eq!((object.executor.task_count(), object.timer_count()), (0, 0));
    for (_, _, was_accepted) in object.attempts.take() {
        tally.count(if was_accepted { "alert accepted" } else { "alert refused" });
    }
    (0..actor.rings).for_each(|_| tally.count("ring"));
}

fn requests(rng: &mut Rng, new: LeaseId, old: LeaseId, is_guest: bool) -> Json {
    let mut request = admit(new, is_guest, json!({ "limits": ["brief"], "pool": rng.bool().then_some("image") }));
    match rng.u8(..10) {
        0..3 => {}
        3 => request["admit"]["idempotency"] = json!({ "key": format!("{}", rng.u8(..5)), "body": "" }),
        4 => {
            // An id that no later command names, since a session is not settled.
            request = admit(LeaseId::new(new.time(), rng.u128(..)), is_guest, json!({}));
            request["admit"]["session"] = json!({ "duration": 30_000, "direct": rng.bool() });
        }
        5 => return json!({ "wait": { "lease": old } }),
        6 | 7 => return settle(old, json!({ "held": [{}, rng.u64(1..60_000)] })),
        _ => return settle(old, json!({ "done": {} })),
    }
    request
}

#[test]
fn an_account_always_has_its_alarm() {
    let traffic: Traffic = |rng, new, old| match rng.u8(..40) {
        0..4 => configure(json!({ "plan": pick(rng, &["free", "plus"]) })),
        4 => configure(json!({ "plan": "plus", "plan_expires_at": (new.time() + seconds(30)).timestamp() })),
        5 => json!({ "admin": "delete" }),
        _ => requests(rng, new, old, false),
    };
    simulate::<Account>(traffic, ", alert accepted, alert refused", |actor| {
        assert_eq!(actor.object.memory.count("session/"), 0);
    });
}

#[test]
fn a_guest_always_leaves_nothing() {
    simulate::<Account>(
        |rng, new, old| requests(rng, new, old, true),
        "",
        |actor| {
            let memory = &actor.object.memory;
            assert_eq!((memory.count(""), memory.ring.borrow().len()), (0, 0), "{:?}", memory.records);
        },
    );
}

#[test]
fn an_upstream_always_has_its_alarm() {
    let traffic: Traffic = |rng, new, old| match rng.u8(..5) {
        0 | 1 => json!({ "acquire": {
            "upstream": "gpu", "lease": new, "edge": old, "account": "acme", "weight": 1, "model": "",
            "amounts": { "requests": 1 }, "patience": "queue",
        } }),
        2 => json!({ "poll": { "edge": old, "received": [] } }),
        _ => {
            let observed = pick(rng, &["worked", "credential_refused"]);
            json!({ "settle": { "lease": old, "outcome": { "done": {} }, "observed": observed } })
        }
    };
    simulate::<Upstream>(traffic, ", alert accepted, alert refused", |_| {});
}

#[test]
fn the_directory_always_has_its_alarm() {
    simulate::<Directory>(
        |_, new, _| json!({ "report": [{ "id": new, "seen": {} }] }),
        "",
        |actor| assert_eq!(actor.object.memory.count("overview1/report/"), 0),
    );
}
