//! What becomes of a request when an actor falls silent, under each of the policy's choices.

use super::rig::{PRICE, Rig, script};
use super::script::{Act, Event, Script};
use super::*;
use crate::request::life::End;
use crate::request::reservation::Cut;

const OPEN: &str = "on_failure = 'open'";
const SHADOW: &str = "mode = 'shadow'";

#[test]
fn a_silent_upstream_actor_turns_a_request_away_unless_the_policy_fails_open() {
    for (top, is_sent) in [("", false), (OPEN, true), (SHADOW, true)] {
        let mut rig = Rig::with(top);
        rig.silence("gpu");
        let trace = rig.run(script(&["gpu"]));
        assert_eq!((Rig::route(&trace).len(), rig.spent()), if is_sent { (1, (1, PRICE)) } else { (0, (0, 0)) });
    }
}

#[test]
fn the_next_upstream_of_a_list_takes_its_place() {
    let mut rig = Rig::new();
    rig.silence("gpu");
    assert_eq!(Rig::route(&rig.run(script(&["gpu", "spare"]))), ["spare best"]);
}

#[test]
fn a_waiter_whose_account_falls_silent_is_sent_only_if_the_policy_fails_open() {
    for (top, attempts) in [("", 0), (OPEN, 1)] {
        let mut rig = Rig::with(top);
        rig.start(script(&["gpu"]));
        let waiter = rig.start(script(&["gpu"]));
        rig.silence("acme");
        rig.pass(seconds(30));
        assert_eq!((waiter.result().is_some(), Rig::route(&waiter).len()), (true, attempts));
        assert_eq!(rig.upstream("gpu", "/active"), 0);
    }
}

#[test]
fn a_job_is_stopped_before_its_slot_is_given_away_and_is_free() {
    let long = |pool: Option<&str>, target| {
        let request = Script { length: seconds(40), ..script(&[target]) };
        Script { demand: Demand { pool: pool.map(Into::into), ..request.demand.clone() }, ..request }
    };
    let lost = End::Cut(Cut::LeaseLost);
    for (top, silent, request, end) in [
        ("", "gpu", long(None, "gpu"), lost),
        ("", "acme", long(Some("jobs"), "single"), lost),
        // With no slot, there is nothing to give away.
        ("", "acme", long(None, "single"), End::Whole),
        ("", "metered", long(None, "metered"), End::Whole),
        (SHADOW, "gpu", long(None, "gpu"), End::Whole),
        (SHADOW, "acme", long(Some("jobs"), "single"), End::Whole),
    ] {
        let mut rig = Rig::with(top);
        let trace = rig.start(request);
        rig.silence(silent);
        rig.pass(seconds(29));
        assert_eq!((trace.working.borrow().is_none(), rig.spent().1), (end == lost, 0), "{top} {silent}");
        rig.pass(seconds(30));
        assert_eq!(trace.result(), Some(Ok(end)), "{top} {silent}");
    }
}

#[test]
fn a_pause_at_an_upstream_with_no_actor_is_waited_out_only_if_it_is_short() {
    for (top, pause, wait) in [("", 3, Some(3)), ("", 600, None), (SHADOW, 600, Some(0))] {
        let mut rig = Rig::with(top);
        rig.run(Script { acts: vec![Act::Fails(Observation::RateLimited(seconds(pause)))], ..script(&["single"]) });
        let trace = rig.run(script(&["single"]));
        match wait {
            Some(wait) => assert_eq!(Rig::wait(&trace), seconds(wait)),
            None => assert_eq!((Rig::code(&trace), rig.spent().0), (Code::UpstreamBusy, 1)),
        }
        let credentials =
            trace.find(|it| if let Event::Sent { credential, .. } = it { Some(credential.clone()) } else { None });
        assert!(credentials.iter().all(|name| name == "A"), "{credentials:?}");
    }
}

#[test]
fn a_job_outlasts_a_silence_that_leaves_time_to_renew_its_slot() {
    for silent in ["gpu", "acme"] {
        let mut rig = Rig::new();
        let request = Script { length: seconds(40), ..script(&["gpu"]) };
        let trace =
            rig.start(Script { demand: Demand { pool: Some("jobs".into()), ..request.demand.clone() }, ..request });
        rig.silence(silent);
        rig.pass(seconds(18));
        rig.heal();
        rig.pass(seconds(30));
        assert_eq!((trace.result(), rig.spent()), (Some(Ok(End::Whole)), (1, PRICE)), "{silent}");
    }
}

#[test]
fn a_reply_waits_for_its_settle_only_if_the_next_request_could_be_refused_for_what_it_held() {
    let in_pool = Script { demand: Demand { pool: Some("jobs".into()), ..script(&[]).demand }, ..script(&[]) };
    let acting = |act| Script { acts: vec![act], ..script(&[]) };
    for (silent, request, waits) in [
        ("acme", script(&[]), false),
        ("acme", in_pool, true),
        ("acme", acting(Act::AnswersWith(Some(Micros(7)), None)), true),
        ("acme", acting(Act::AnswersWith(None, Some(seconds(9)))), true),
        ("metered", script(&["metered"]), false),
        ("gpu", script(&["gpu"]), true),
    ] {
        let mut rig = Rig::new();
        let trace = rig.start(request);
        rig.silence(silent);
        rig.pass(seconds(3));
        assert_eq!(trace.result().is_none(), waits, "{silent} {:?}", trace.script.acts);
    }
}

#[test]
fn shadow_mode_makes_no_request_wait_for_a_slot() {
    let mut rig = Rig::with(SHADOW);
    let job = Script { demand: Demand { pool: Some("jobs".into()), ..script(&[]).demand }, ..script(&[]) };
    assert_eq!([(); 2].map(|()| Rig::route(&rig.start(job.clone())).len()), [1, 1]);
}
