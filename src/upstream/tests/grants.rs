//! Waiting: the poll, offers, deadlines and shedding.

use super::*;

#[test]
fn a_turn_wakes_its_edge_and_is_given_until_it_is_received() {
    let mut rig = Rig::new("slots = 1");
    let running = rig.start(from("a"));
    let waiter = rig.queue(Acquire { edge: edge(7), ..from("b") });
    assert_eq!(rig.upstream.take_woken(), []);
    rig.finish(running);
    assert_eq!(rig.upstream.take_woken(), [edge(7)]);
    assert!(rig.poll(edge(0), vec![]).is_empty());
    for _ in 0..3 {
        assert!(matches!(rig.poll(edge(7), vec![])[..], [(id, Ok(_))] if id == waiter));
        rig.restart();
        rig.pass(seconds(29));
    }
    assert!(rig.poll(edge(7), vec![waiter]).is_empty());
    assert_eq!(rig.load(), (1, 0));
    rig.pass(seconds(1));
    assert_eq!(rig.load(), (0, 0));
}

#[test]
fn renewing_shows_that_a_turn_was_received() {
    let mut rig = Rig::new("slots = 1");
    let (running, lease) = (rig.start(from("a")), rig.queue(from("b")));
    rig.finish(running);
    assert_eq!(rig.poll(edge(0), vec![]).len(), 1);
    assert!(matches!(rig.ask(UpstreamCommand::Renew { lease }), UpstreamReply::Done));
    assert!(rig.poll(edge(0), vec![]).is_empty());
}

#[test]
fn a_window_lets_a_waiter_in_at_the_right_millisecond_with_no_write_before() {
    for restarts in [false, true] {
        let mut rig = Rig::new("limits = { tps = 100 }\nmax_wait = \"7s\"");
        rig.run(sized("a", 100));
        rig.pass(seconds(3));
        let (first, second) = (rig.queue(sized("b", 60)), rig.queue(sized("c", 40)));
        let rows = rig.store.rows_written.get();
        if restarts {
            rig.restart();
            assert_eq!(rig.granted(), []);
        }
        rig.pass(Millis(6999));
        assert_eq!((rig.upstream.take_woken(), rig.store.rows_written.get()), (vec![], rows));
        rig.pass(Millis(1));
        assert!(rig.upstream.take_woken().contains(&edge(0)));
        assert_eq!(rig.granted(), [first, second]);
        assert_eq!((rig.upstream.timer(), rig.upstream.alarm()), (None, None));
    }
}

#[test]
fn another_model_goes_as_soon_as_the_head_lacks_only_its_own_limit() {
    let mut rig = Rig::new("limits = { flow = 100, model_rps = 1 }");
    rig.run(of_model("m", sized("a", 100)));
    rig.queue(of_model("m", sized("a", 20)));
    let other = rig.queue(of_model("other", sized("a", 1)));
    rig.pass(Millis(1999));
    assert_eq!(rig.upstream.take_woken(), []);
    rig.pass(Millis(1));
    assert_eq!((rig.upstream.take_woken(), rig.granted()), (vec![edge(0)], vec![other]));
}

#[test]
fn a_waiter_is_refused_when_its_time_runs_out_and_has_spent_nothing() {
    let mut rig = Rig::new("slots = 1\nmax_wait = \"4s\"\ntypical = \"8s\"\nlimits = { rpm = 9 }");
    rig.start(from("a"));
    let waiter = rig.queue(from("b"));
    rig.pass(Millis(3999));
    assert_eq!(rig.upstream.take_woken(), []);
    rig.pass(Millis(1));
    assert_eq!(rig.upstream.take_woken(), [edge(0)]);
    rig.restart();
    let [(id, Err(refusal))] = &rig.collect()[..] else { panic!() };
    assert_eq!((*id, refusal.code, refusal.wait), (waiter, Code::UpstreamBusy, Some(seconds(8))));
    assert_eq!((rig.used("rpm"), rig.upstream.leases.count()), (json!(1), 1));
}

#[test]
fn an_edge_that_has_died_holds_the_queue_up_once() {
    let mut rig = Rig::new("slots = 1\nlimits = { rpm = 99 }");
    let running = rig.start(from("a"));
    let dead: Vec<_> = (0..4).map(|n| rig.queue(Acquire { edge: edge(9), ..from(&format!("dead-{n}")) })).collect();
    let alive = rig.queue(from("alive"));
    rig.finish(running);
    rig.pass(Millis(4999));
    assert_eq!(rig.granted(), []);
    rig.pass(Millis(1));
    assert_eq!((rig.granted(), rig.used("rpm")), (vec![alive], json!(2)));

    // It was only slow.
    rig.finish(alive);
    let turns: Vec<_> = rig.poll(edge(9), vec![]).into_iter().map(|(id, turn)| (id, turn.is_ok())).collect();
    assert_eq!(turns, [(dead[0], false), (dead[1], true)]);
}

#[test]
fn a_full_queue_sheds_the_newest_of_the_account_with_most_for_its_weight() {
    let mut rig = Rig::new("slots = 1\nqueue = 7");
    rig.start(from("x"));
    (0..4).for_each(|_| _ = rig.queue(Acquire { weight: 4, ..from("weighty") }));
    let light: Vec<_> = (0..3).map(|_| rig.queue(from("light"))).collect();
    let rows = rig.store.rows_written.get();
    assert!(rig.refusal(from("light")).wait > Some(Millis::ZERO));
    assert_eq!((rig.upstream.take_woken(), rig.store.rows_written.get()), (vec![], rows));
    rig.queue(from("newcomer"));
    assert!(matches!(&rig.collect()[..], [(id, Err(why))] if *id == light[2] && why.code == Code::UpstreamBusy));
    assert_eq!(rig.load(), (1, 7));
}

#[test]
fn with_no_queue_nobody_waits() {
    let mut rig = Rig::new("slots = 1\nqueue = 0");
    rig.start(from("a"));
    assert_eq!(rig.refusal(from("b")).code, Code::UpstreamBusy);
}

#[test]
fn a_wait_allows_for_a_clock_that_has_stepped_back() {
    let mut rig = Rig::new("limits = { rpm = 1 }");
    rig.run(from("a"));
    rig.now -= seconds(5);
    assert_eq!(rig.refusal(from("b")).wait, Some(seconds(65)));
}

#[test]
fn requests_that_are_still_running_give_a_newcomer_no_head_start() {
    for restarts in [false, true] {
        let mut rig = Rig::new("limits = { rpm = 20 }\nmax_wait = \"2m\"");
        for _ in 0..20 {
            let lease = rig.start(from("a"));
            rig.settle(lease, UpstreamOutcome::Held(used(0, 0), Millis::HOUR));
        }
        if restarts {
            rig.restart();
        }
        let earlier: Vec<_> = (0..20).map(|_| rig.queue(from("a"))).collect();
        (0..20).for_each(|_| _ = rig.queue(from("b")));
        for _ in 0..6 {
            assert!(rig.granted().is_empty());
            rig.pass(seconds(10));
        }
        assert_eq!(rig.granted().iter().filter(|lease| earlier.contains(lease)).count(), 10);
    }
}

#[test]
fn an_accounts_requests_keep_their_order_when_a_credential_is_paused() {
    let mut rig = Rig::new("slots = 1\nsecrets = [\"A\", \"B\"]\nshared = true");
    let running = rig.start(from("a"));
    let [limited, older] = [(); 2].map(|()| rig.queue(from("a")));
    rig.finish(running);
    assert_eq!(rig.granted(), [limited]);
    // These stand ahead of the older one, so that the pause does not move it at once.
    let others = [(); 2].map(|()| rig.queue(Acquire { weight: 1000, ..from("b") }));
    rig.pass(seconds(1));
    let observed = Some(Observation::RateLimited(seconds(60)));
    rig.ask(UpstreamCommand::Settle { lease: limited, outcome: UpstreamOutcome::Done(used(0, 0)), observed });
    let younger = rig.queue(from("a"));
    for next in others.into_iter().chain([older, younger]) {
        assert_eq!(rig.granted(), [next]);
        rig.finish(next);
    }
}

#[test]
fn a_younger_request_takes_a_credential_that_its_elder_cannot_use() {
    let mut rig = Rig::new("slots = 1\nsecrets = [\"A\", \"B\"]");
    let avoiding = |name: &str| Acquire { avoid: vec![name.into()], ..from("a") };
    let [_, on_b] = ["B", "A"].map(|name| rig.start(avoiding(name)));
    let [_, younger] = ["B", "A"].map(|name| rig.queue(avoiding(name)));
    rig.finish(on_b);
    assert_eq!(rig.granted(), [younger]);
}
