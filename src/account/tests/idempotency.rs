//! `Idempotency-Key`.

use super::*;

const POLICY: &str = "version = 1\nplans.free.min_deposit = 0\n[sessions]";

fn send(rig: &mut Rig, body: &str) -> (LeaseId, Reply) {
    let idempotency = Some(Idempotency { key: "key".into(), body: body.into() });
    let admit = Admit { idempotency, ..rig.request(Demand::default()) };
    rig.send(admit)
}

fn verdict(rig: &mut Rig, body: &str) -> String {
    match send(rig, body).1 {
        Reply::Admitted(grant) if grant.near_limit => "runs".into(),
        Reply::Replay(Kept::Reply(reply)) => reply.body,
        other => refusal(other).code.name().into(),
    }
}

fn keep(body: &str) -> Option<Keep> {
    Some(Keep { key: "key".into(), reply: KeptReply { status: 200, headers: Vec::new(), body: body.into() } })
}

#[test]
fn the_first_reply_is_given_again_for_a_day_and_then_deleted() {
    let mut rig = Rig::new(POLICY);
    let (lease, _) = send(&mut rig, "body");
    assert_eq!([verdict(&mut rig, "body"), verdict(&mut rig, "other")], ["in_progress", "conflict"]);
    for reply in ["first", "second"] {
        rig.ask(Command::Settle { lease, outcome: done(0, 0), keep: keep(reply), slots: Vec::new() });
    }
    rig.pass(Millis::DAY - Millis(1));
    rig.restart();
    assert_eq!([verdict(&mut rig, "body"), verdict(&mut rig, "other")], ["first", "conflict"]);
    rig.pass(Millis(1));
    assert_eq!((rig.store.count("reply/"), &*verdict(&mut rig, "other")), (0, "runs"));
}

#[test]
fn only_a_success_uses_up_its_key() {
    let held = Outcome::Held(Bill::default(), seconds(60));
    for (outcome, job_outcome, repeat) in [
        (Some(Outcome::Left), None, "runs"),
        (Some(Outcome::Failed(Usage::default())), None, "runs"),
        (None, None, "runs"),
        (Some(done(0, 0)), None, "not_replayable"),
        (Some(held), None, "not_replayable"),
        (Some(held), Some("done"), "not_replayable"),
        (Some(held), Some("failed"), "runs"),
        (None, Some("done"), "not_replayable"),
    ] {
        let mut rig = Rig::new(POLICY);
        let (lease, _) = send(&mut rig, "body");
        outcome.into_iter().for_each(|outcome| rig.settle(lease, outcome));
        job_outcome
            .iter()
            .for_each(|word| _ = rig.admin(Admin::SettleJob { lease, fields: json!({ "outcome": word }) }));
        rig.pass(seconds(30));
        assert_eq!(verdict(&mut rig, "body"), repeat, "{outcome:?}, {job_outcome:?}");
    }
}

#[test]
fn a_late_settle_does_not_replace_the_reply_of_the_request_that_took_its_key() {
    let mut rig = Rig::new(POLICY);
    let (lapsed, _) = send(&mut rig, "body");
    rig.pass(seconds(30));
    let (lease, _) = send(&mut rig, "body");
    rig.settle(lease, done(0, 0));
    rig.ask(Command::Settle { lease: lapsed, outcome: done(0, 0), keep: keep("late"), slots: Vec::new() });
    assert_eq!(verdict(&mut rig, "body"), "not_replayable");
}

#[test]
fn a_repeated_create_gets_the_same_session_unless_its_edge_gave_up() {
    let mut rig = Rig::new(POLICY);
    let create = |rig: &mut Rig| {
        let idempotency = Some(Idempotency { key: "key".into(), body: "body".into() });
        let admit = Admit { idempotency, ..rig.session_request() };
        rig.send(admit)
    };
    let (first, _) = create(&mut rig);
    assert!(matches!(create(&mut rig).1, Reply::Replay(Kept::Session(session)) if session.id == first));
    rig.settle(first, Outcome::Left);
    assert!(matches!(create(&mut rig).1, Reply::Admitted(_)));
    assert_eq!((rig.report("/usage/sessions/active"), rig.store.count("session/")), (json!(1), 1));
}
