//! Once only, nothing leaks, and what is stored.

use super::*;

#[test]
fn a_repeated_command_changes_nothing() {
    let mut rig = Rig::new("slots = 1\nlimits = { tpm = 100 }");
    let [first, second] = [rig.new_id(), rig.new_id()].map(|lease| Acquire { lease, ..sized("a", 30) });
    for _ in 0..2 {
        assert!(matches!(rig.ask(UpstreamCommand::Acquire(first.clone().into())), UpstreamReply::Granted(_)));
        assert!(matches!(rig.ask(UpstreamCommand::Acquire(second.clone().into())), UpstreamReply::Queued));
        rig.restart();
    }
    assert_eq!((rig.load(), rig.used("tpm")), ((1, 1), json!(30)));
    rig.settle(second.lease, UpstreamOutcome::Left);
    rig.settle(first.lease, UpstreamOutcome::Done(used(5, 5)));
    rig.settle(first.lease, UpstreamOutcome::Done(used(50, 5)));
    rig.restart();
    assert!(matches!(rig.ask(UpstreamCommand::Acquire(first.into())), UpstreamReply::Stale(_)));
    assert_eq!((rig.load(), rig.used("tpm")), ((0, 0), json!(10)));
}

#[test]
fn a_settle_that_overtakes_its_acquire_stops_it() {
    let mut rig = Rig::new("slots = 1");
    let lease = rig.new_id();
    rig.settle(lease, UpstreamOutcome::Left);
    assert!(matches!(
        rig.ask(UpstreamCommand::Acquire(Acquire { lease, ..from("a") }.into())),
        UpstreamReply::Stale(_)
    ));
}

#[test]
fn a_lapsed_lease_frees_its_slot_and_its_late_settle_still_counts() {
    let mut rig = Rig::new("slots = 1\nmax_wait = \"1m\"\nlimits = { spend = 10 }");
    let costing = |micros| Amounts { money: Micros(micros), ..used(0, 0) };
    let lease = rig.start(Acquire { amounts: costing(1_000_000), ..from("a") });
    let waiter = rig.queue(from("b"));
    rig.pass(Millis(29_999));
    assert_eq!(rig.granted(), []);
    rig.pass(Millis(1));
    assert_eq!((rig.granted(), rig.used("spend")), (vec![waiter], json!(1)));
    assert!(matches!(rig.ask(UpstreamCommand::Renew { lease }), UpstreamReply::Gone));
    rig.restart();
    rig.settle(lease, UpstreamOutcome::Done(costing(3_000_000)));
    assert_eq!((rig.load(), rig.used("spend")), ((1, 0), json!(3)));
}

#[test]
fn a_held_job_keeps_its_slot_until_it_is_done_or_its_time_is_up() {
    let mut rig = Rig::new("slots = 2\nlimits = { tpm = 100 }");
    let jobs = [rig.start(sized("a", 40)), rig.start(sized("a", 40))];
    jobs.iter().for_each(|job| rig.settle(*job, UpstreamOutcome::Held(used(10, 0), seconds(300))));
    assert_eq!(rig.used("tpm"), 20);
    rig.restart();
    rig.pass(seconds(299));
    rig.settle(jobs[0], UpstreamOutcome::Held(used(10, 0), seconds(300)));
    assert_eq!(rig.load(), (2, 0));
    rig.finish(jobs[1]);
    assert_eq!(rig.load(), (1, 0));
    rig.pass(seconds(1));
    assert_eq!((rig.load(), rig.upstream.leases.count()), ((0, 0), 0));
}

#[test]
fn whoever_ends_a_held_job_need_not_know_what_it_used() {
    let mut rig = Rig::new("slots = 1\nlimits = { rpm = 9, tpm = 100 }");
    let job = rig.start(sized("a", 40));
    rig.settle(job, UpstreamOutcome::Held(used(10, 0), seconds(300)));
    rig.settle(job, UpstreamOutcome::Done(Amounts::default()));
    assert_eq!((rig.load(), rig.used("rpm"), rig.used("tpm")), ((0, 0), json!(1), json!(10)));
}

#[test]
fn a_session_counts_as_it_goes_and_is_refused_once_a_limit_is_spent() {
    let mut rig = Rig::new("limits = { rpm = 1, tpm = 100 }");
    let lease = rig.start(from("a"));
    for total in [40, 70, 70, 40] {
        assert!(matches!(rig.ask(UpstreamCommand::Use { lease, total: used(total, 0) }), UpstreamReply::Done));
    }
    assert_eq!(rig.used("tpm"), 70);
    rig.pass(seconds(10));
    let reply = rig.ask(UpstreamCommand::Use { lease, total: used(110, 0) });
    assert!(matches!(reply, UpstreamReply::Refused(refusal) if refusal.wait == Some(seconds(50))));
    rig.pass(seconds(20));
    assert_eq!((rig.load(), rig.used("tpm")), ((0, 0), json!(110)), "what it reported stays when it lapses");
}

#[test]
fn a_busy_upstream_shares_its_rows() {
    let mut rig = Rig::new("slots = 100\nlimits = { tpm = 100_000_000, rpm = 100_000 }");
    let (mut running, requests) = (Vec::new(), 8000);
    for _ in 0..requests / 8 {
        for lease in std::mem::take(&mut running) {
            rig.apply(&UpstreamCommand::Settle {
                lease,
                outcome: UpstreamOutcome::Done(used(5, 5)),
                observed: Some(Observation::Worked),
            });
        }
        for number in 0..8 {
            running.push(rig.new_id());
            rig.apply(&UpstreamCommand::Acquire(
                Acquire { lease: running[number], ..sized(&number.to_string(), 99) }.into(),
            ));
        }
        assert!(rig.upstream.is_busy());
        rig.commit();
        rig.pass(Millis(5));
    }
    assert!(rig.store.rows_written.get() < requests / 6, "{}", rig.store.rows_written.get());
}

#[test]
fn a_repeated_acquire_is_given_the_same_credential() {
    let mut rig = Rig::new("slots = 1\nsecrets = [\"A\", \"B\"]");
    let (lease, credential) = rig.grant(from("a"));
    let repeat = rig.ask(UpstreamCommand::Acquire(Acquire { lease, ..from("a") }.into()));
    assert!(matches!(repeat, UpstreamReply::Granted(grant) if grant.credential == credential));
}
