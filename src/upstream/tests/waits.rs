//! What a waiter keeps from those behind it, and how long one that is refused is told to wait.

use super::*;

const TWO: &str = "secrets = ['A', 'B']";

fn only(credential: &str, acquire: Acquire) -> Acquire {
    Acquire { avoid: vec![if credential == "A" { "B" } else { "A" }.into()], ..acquire }
}

#[test]
fn the_wait_for_a_slot_allows_a_turn_to_each_waiting_account_for_each_of_the_callers_own() {
    for (slots, running) in [("slots = 2", 4), ("slots = 2\nshared = true", 2)] {
        let mut rig = Rig::new(&format!("{TWO}\n{slots}\nqueue = 9\ntypical = '12s'"));
        (0..running).for_each(|_| _ = rig.start(from("x")));
        (0..7).for_each(|_| _ = rig.queue(Acquire { weight: 9, ..from("weighty") }));
        (0..2).for_each(|_| _ = rig.queue(from("light")));
        assert_eq!(rig.refusal(from("light")).wait, Some(seconds(12 * (2 * 2 + 1) / running)));
    }
}

#[test]
fn with_a_slot_free_the_wait_is_the_windows_or_else_a_second() {
    let mut rig = Rig::new("slots = 5\nqueue = 1\ntypical = '5m'\nlimits = { tps = 100 }");
    rig.run(sized("a", 60));
    rig.queue(sized("b", 90));
    assert_eq!([50, 1].map(|tokens| rig.refusal(sized("b", tokens)).wait), [10, 1].map(|wait| Some(seconds(wait))));
}

#[test]
fn a_waiter_keeps_others_only_from_the_credentials_that_it_could_use() {
    for limit in ["tps", "model_tps"] {
        let mut rig = Rig::new(&format!("{TWO}\nlimits = {{ {limit} = 100 }}"));
        rig.run(only("A", sized("filler", 50)));
        rig.queue(only("A", sized("large", 90)));
        assert_eq!(rig.run(sized("small", 50)), "B");
        rig.queue(only("A", sized("small", 1)));
        rig.queue(only("B", sized("other", 90)));
        assert!(matches!(rig.send(impatient(sized("third", 1))).1, UpstreamReply::NoCapacity { .. }), "{limit}");
    }
}

#[test]
fn room_that_idles_is_charged_only_while_another_account_waits() {
    for (behind, idled) in [("sly", 0.0), ("honest", 400.0)] {
        let mut rig = Rig::new("limits = { tps = 1000 }");
        rig.run(sized("filler", 200));
        let huge = rig.queue(sized("sly", 1000));
        rig.queue(sized(behind, 900));
        rig.pass(seconds(5));
        rig.settle(huge, UpstreamOutcome::Left);
        let (.., recent) = rig.upstream.queue.shares().find(|(name, ..)| *name == "sly").unwrap();
        assert!((recent - idled).abs() <= 1.0, "{recent} with {behind} behind");
    }
}

#[test]
fn whoever_was_behind_a_waiter_goes_the_moment_that_its_time_runs_out() {
    let mut rig = Rig::new("limits = { tps = 100 }\nmax_wait = '12s'");
    let running = rig.start(sized("filler", 50));
    let large = rig.queue(sized("large", 90));
    rig.pass(seconds(5));
    rig.settle(running, UpstreamOutcome::Done(used(100, 0)));
    let small = rig.queue(sized("small", 5));
    rig.pass(Millis(6999));
    assert_eq!(rig.upstream.take_woken(), []);
    rig.pass(Millis(1));
    assert_eq!(rig.upstream.queued(), 0);
    let turns: Vec<_> = rig.collect().into_iter().map(|(id, turn)| (id, turn.is_ok())).collect();
    assert_eq!(turns, [(large, false), (small, true)]);
}
