//! When is a request sent again, and what is it charged? An example of each rule in `life.rs`.

use super::judge::{self, settles, upstream_settles};
use super::rig::{FAILS, PRICE, Rig, script};
use super::script::{Act, Event, Script};
use super::*;
use crate::meter::Blame;
use crate::policy::route::HangUp;
use crate::protocol::verdict::KeptReply;
use crate::request::job::Fault;
use crate::request::life::End;

const BEST: &str = "best";
const CHEAP: &str = "cheap";
const PAUSES: Act = Act::Fails(Observation::RateLimited(Millis::MINUTE));

fn doing(acts: &[Act], script: Script) -> Script {
    Script { acts: acts.into(), ..script }
}

/// At a tenth of the price.
fn with_fallback(upstream: &'static str, script: Script) -> Script {
    let price = crate::policy::price::Price { request: Some(Micros(PRICE / 10)), ..Default::default() };
    Script {
        fallback: Some((Demand { model: CHEAP.into(), price, ..script.demand.clone() }, vec![upstream])),
        ..script
    }
}

#[test]
fn an_answer_is_charged_and_an_upstreams_fault_is_free() {
    let cases = [
        (Act::Answers, PRICE),
        (Act::AnswersWith(Some(Micros(7)), None), 7),
        (Act::AnswersAt(Micros(9)), 9),
        (Act::Rejects, 0),
        (Act::BreaksOff, 0),
        (Act::EndsUnfinished(None), 0),
        (Act::EndsUnfinished(Some(Micros(7))), 7),
        (Act::Stalls, 0),
        (Act::NeverAnswers, 0),
        (FAILS, 0),
    ];
    for (act, cost) in cases {
        let mut rig = Rig::new();
        rig.run(doing(&[act], script(&["gpu"])));
        assert_eq!(rig.spent(), (1, cost), "{act:?}");
        assert_eq!(rig.upstream("gpu", "/active"), 0);
    }
}

#[test]
fn a_held_job_keeps_its_slot_and_is_charged_when_its_hold_ends() {
    let mut rig = Rig::new();
    rig.run(doing(&[Act::AnswersWith(None, Some(seconds(90)))], script(&["gpu"])));
    assert_eq!((rig.spent(), rig.upstream("gpu", "/active")), ((1, 0), json!(1)));
    rig.pass(seconds(90));
    assert_eq!((rig.spent(), rig.upstream("gpu", "/active")), ((1, PRICE), json!(0)));
}

#[test]
fn a_held_job_that_its_origin_settles_frees_its_slot_at_once() {
    let mut rig = Rig::new();
    let job = rig.run(doing(&[Act::AnswersWith(None, Some(seconds(90)))], script(&["gpu"])));
    rig.settle_job(&job);
    assert_eq!((rig.spent(), rig.upstream("gpu", "/active")), ((1, PRICE), json!(0)));
}

#[test]
fn a_client_that_reads_slowly_pays_for_a_reply_that_breaks_off_but_not_for_one_that_times_out() {
    for (act, cost) in [(Act::BreaksOff, PRICE), (Act::EndsUnfinished(None), PRICE), (Act::Stalls, 0)] {
        let mut rig = Rig::new();
        rig.run(Script { reads_slowly: true, ..doing(&[act], script(&["gpu"])) });
        assert_eq!(rig.spent(), (1, cost), "{act:?}");
    }
}

#[test]
fn whose_fault_an_error_is_decides_what_the_upstream_and_the_client_are_told() {
    let of = |blame, status, wait| {
        Fault::of(blame, status, wait).map(|it| (it.observed.unwrap(), it.refusal.code, it.refusal.wait))
    };
    let (header, in_body) = (Some(seconds(7)), Some(seconds(9)));
    assert_eq!(of(Blame::Caller, 400, None), None);
    assert_eq!(of(Blame::Billing, 402, header), Some((Observation::CredentialRefused, Code::OriginError, None)));
    assert_eq!(of(Blame::Access, 403, None), Some((Observation::Failed, Code::OriginError, None)));
    assert_eq!(of(Blame::Unavailable, 503, header), Some((Observation::Failed, Code::OriginError, header)));
    for (header, in_body, wait) in [(header, in_body, 7), (None, in_body, 9), (None, None, 1)] {
        let expected = (Observation::RateLimited(seconds(wait)), Code::UpstreamRateLimited, Some(seconds(wait)));
        assert_eq!(of(Blame::RateLimited(in_body), 429, header), Some(expected));
    }
}

#[test]
fn a_fault_before_the_reply_fails_over_and_the_request_is_charged_once() {
    for fault in [FAILS, PAUSES, Act::Fails(Observation::CredentialRefused), Act::NeverAnswers] {
        let mut rig = Rig::new();
        let trace = rig.run(doing(&[fault], script(&["gpu", "spare"])));
        assert_eq!(Rig::route(&trace), ["gpu best", "spare best"], "{fault:?}");
        assert_eq!(rig.spent(), (1, PRICE));
        let counted: Vec<_> = upstream_settles(&trace).into_iter().map(|(_, outcome)| outcome).collect();
        assert!(matches!(counted[..], [UpstreamOutcome::Done(failed), UpstreamOutcome::Done(served)]
            if failed.requests == 1 && failed.tokens.is_zero() && served.tokens == Tokens(15)));
    }
}

#[test]
fn nothing_is_sent_again_once_a_reply_has_begun_or_on_a_sticky_route() {
    for act in [Act::Rejects, Act::BreaksOff, Act::Stalls] {
        let trace = Rig::new().run(with_fallback("spare", doing(&[act], script(&["gpu", "spare"]))));
        assert_eq!(Rig::route(&trace), ["gpu best"], "{act:?}");
    }
    let trace = Rig::new().run(Script { sticky: true, ..doing(&[FAILS], script(&["keys", "spare"])) });
    assert_eq!(Rig::route(&trace), ["keys best"]);
}

#[test]
fn there_are_three_attempts_and_the_last_is_kept_for_an_upstream_that_has_had_none() {
    let refused = Act::Fails(Observation::CredentialRefused);
    let mut rig = Rig::new();
    let trace = rig.run(doing(&[refused, refused, PAUSES], script(&["keys", "spare"])));
    assert_eq!(Rig::route(&trace), ["keys best", "keys best", "spare best"]);
    assert_eq!((Rig::code(&trace), rig.spent()), (Code::UpstreamRateLimited, (1, 0)));
}

#[test]
fn the_fallback_comes_after_every_failover_once_and_at_its_own_price() {
    let mut rig = Rig::new();
    let trace = rig.run(with_fallback("keys", doing(&[FAILS, FAILS], script(&["gpu", "spare"]))));
    assert_eq!(Rig::route(&trace), ["gpu best", "spare best", "keys cheap"]);
    assert_eq!(rig.spent(), (1, PRICE / 10));

    let trace = rig.run(with_fallback("keys", doing(&[FAILS, FAILS], script(&["gpu"]))));
    assert_eq!(Rig::route(&trace), ["gpu best", "keys cheap"]);
    assert_eq!((Rig::code(&trace), rig.spent()), (Code::OriginError, (2, PRICE / 10)));
}

#[test]
fn a_model_that_was_tried_keeps_its_count_and_its_fallback_is_charged_as_metered() {
    for fault in [FAILS, PAUSES] {
        let mut rig = Rig::new();
        rig.run(with_fallback("spare", doing(&[fault, Act::AnswersAt(Micros(PRICE))], script(&["gpu"]))));
        let counted = [BEST, CHEAP].map(|model| rig.account(&format!("/usage/limits/per_model/models/{model}/used")));
        assert_eq!((rig.spent(), counted), ((1, PRICE), [json!(1), json!(1)]), "{fault:?}");
    }
}

#[test]
fn an_upstream_that_has_failed_comes_after_the_others_whatever_credentials_it_has_left() {
    let route = |targets| Rig::route(&Rig::new().run(doing(&[FAILS, FAILS], script(targets))));
    assert_eq!(route(&["keys", "spare"]), ["keys best", "spare best", "keys best"]);
    assert_eq!(route(&["keys"]), ["keys best"; 3]);
}

#[test]
fn the_first_upstream_with_capacity_is_taken_and_reserves_the_whole_demand() {
    let mut rig = Rig::new();
    rig.start(script(&["gpu"]));
    let trace = rig.start(script(&["gpu", "metered"]));
    assert_eq!(
        (Rig::route(&trace), rig.upstream("metered", "/limits/tokens/used")),
        (vec!["metered best".into()], json!(60))
    );
}

#[test]
fn a_reply_is_kept_for_repeats_only_if_it_is_charged() {
    let idempotency = Some(Idempotency { key: "key".into(), body: "body".into() });
    let keep =
        Some(Keep { key: "key".into(), reply: KeptReply { status: 200, headers: Vec::new(), body: String::new() } });
    for (act, is_kept) in [(Act::Answers, true), (Act::Rejects, false)] {
        let request =
            Script { idempotency: idempotency.clone(), keep: keep.clone(), ..doing(&[act], script(&["gpu"])) };
        let kept = Rig::new().run(request).find(|event| match event {
            Event::Account(Command::Settle { keep, .. }, None) => Some(keep.is_some()),
            _ => None,
        });
        assert_eq!(kept, [is_kept]);
    }
}

#[test]
fn a_plain_origins_429_starts_no_fallback_and_its_5xx_does() {
    for (act, route) in [(PAUSES, &["origin best"][..]), (FAILS, &["origin best", "origin cheap"])] {
        assert_eq!(Rig::route(&Rig::new().run(with_fallback("origin", doing(&[act], script(&[]))))), route);
    }
}

#[test]
fn a_paused_upstream_sends_a_request_to_its_fallback_at_once() {
    // With an actor and without, and for a pause that is worth waiting out as for one that is not.
    for (upstream, pause) in [("gpu", 60), ("gpu", 3), ("single", 60), ("single", 3)] {
        let mut rig = Rig::new();
        let pauses = Act::Fails(Observation::RateLimited(seconds(pause)));
        rig.run(doing(&[pauses], script(&[upstream])));
        let trace = rig.run(with_fallback("spare", script(&[upstream])));
        assert_eq!((Rig::route(&trace), Rig::wait(&trace)), (vec!["spare cheap".into()], Millis::ZERO));
        assert_eq!(rig.spent(), (2, PRICE / 10));
        assert_eq!(rig.account(&format!("/usage/limits/per_model/models/{BEST}/used")), 1);
    }
}

#[test]
fn so_does_a_spent_daily_cap_and_a_pause_that_begins_while_it_queues() {
    let mut rig = Rig::new();
    rig.run(script(&["capped"]));
    assert_eq!(Rig::route(&rig.run(with_fallback("spare", script(&["capped"])))), ["spare cheap"]);
    assert_eq!(Rig::code(&rig.run(script(&["capped"]))), Code::UpstreamBusy);

    rig.start(Script { delay: seconds(2), ..doing(&[PAUSES], script(&["gpu"])) });
    let trace = rig.run(with_fallback("spare", script(&["gpu"])));
    assert_eq!((Rig::route(&trace), Rig::wait(&trace)), (vec!["spare cheap".into()], seconds(2)));
}

#[test]
fn an_upstream_that_is_only_full_is_queued_for() {
    let mut rig = Rig::new();
    rig.start(Script { length: seconds(20), ..script(&["gpu"]) });
    let trace = rig.run(with_fallback("spare", script(&["gpu"])));
    assert_eq!((Rig::route(&trace), Rig::wait(&trace)), (vec!["gpu best".into()], seconds(21)));
}

#[test]
fn where_the_fallback_cannot_start_a_short_pause_is_waited_out() {
    let pauses = Act::Fails(Observation::RateLimited(seconds(3)));
    for (upstream_is_full, pool) in [(true, None), (false, Some("closed".to_string()))] {
        let mut rig = Rig::new();
        upstream_is_full.then(|| rig.start(Script { length: seconds(20), ..script(&["spare"]) }));
        rig.run(doing(&[pauses], script(&["gpu"])));
        let mut request = with_fallback("spare", script(&["gpu"]));
        request.fallback.iter_mut().for_each(|(demand, _)| demand.pool.clone_from(&pool));
        let trace = rig.run(request);
        assert_eq!((Rig::route(&trace), Rig::wait(&trace)), (vec!["gpu best".into()], seconds(3)));
        assert_eq!(rig.spent().1, PRICE);
    }
}

#[test]
fn a_list_whose_first_upstream_refuses_at_once_queues_at_the_next() {
    let mut rig = Rig::new();
    rig.run(script(&["capped"]));
    rig.start(Script { length: seconds(5), ..script(&["gpu"]) });
    assert_eq!(Rig::route(&rig.run(script(&["capped", "gpu"]))), ["gpu best"]);
}

#[test]
fn a_request_that_was_never_sent_spends_nothing() {
    let mut rig = Rig::new();
    rig.start(Script { length: seconds(40), ..script(&["spare"]) });
    let leaver = rig.start(script(&["spare"]));
    let timed_out = rig.start(script(&["spare"]));
    rig.pass(seconds(1));
    leaver.leave();
    rig.pass(seconds(45));
    assert_eq!((Rig::code(&leaver), Rig::code(&timed_out)), (Code::LimiterUnavailable, Code::UpstreamBusy));
    assert_eq!(rig.spent(), (1, PRICE));
}

#[test]
fn a_client_that_leaves_pays_for_what_was_done_unless_its_retry_will() {
    let idempotency = Some(Idempotency { key: "key".into(), body: "body".into() });
    let cases = [
        (Act::Answers, None, PRICE),
        (Act::NeverAnswers, None, PRICE),
        (Act::Stalls, None, PRICE),
        (Act::BreaksOff, None, PRICE),
        (Act::EndsUnfinished(None), None, PRICE),
        (Act::Rejects, None, 0),
        (Act::Answers, idempotency.clone(), PRICE),
        (Act::NeverAnswers, idempotency.clone(), 0),
        (Act::Stalls, idempotency, 0),
    ];
    for (act, idempotency, cost) in cases {
        let mut rig = Rig::new();
        let trace = rig.start(Script { idempotency, hang_up: HangUp::Finish, ..doing(&[act], script(&["gpu"])) });
        trace.leave();
        rig.pass(seconds(30));
        assert_eq!(rig.spent(), (1, cost), "{act:?}");
    }
}

#[test]
fn the_upstream_works_on_after_a_hang_up_only_for_as_long_as_that_can_serve_the_bill_or_a_repeat() {
    let idempotency = Some(Idempotency { key: "key".into(), body: "body".into() });
    for (hang_up, idempotency, grace) in
        [(HangUp::Stop, None, 0), (HangUp::Finish, None, 20), (HangUp::Stop, idempotency, 25)]
    {
        let mut rig = Rig::new();
        let trace = rig.start(Script { hang_up, idempotency, ..doing(&[Act::NeverAnswers], script(&["gpu"])) });
        trace.leave();
        rig.pass(seconds(30));
        let time_of = |is_it: fn(&Event) -> bool| trace.time_of(is_it).unwrap();
        let waited = time_of(|it| matches!(it, Event::Ended(_))) - time_of(|it| matches!(it, Event::Left));
        assert_eq!(waited, seconds(grace), "{hang_up:?}");
    }
}

#[test]
fn a_fault_after_the_client_has_left_is_free_and_nothing_more_is_sent() {
    for targets in [&["gpu"][..], &["gpu", "keys"]] {
        let mut rig = Rig::new();
        let request = Script { hang_up: HangUp::Finish, ..doing(&[FAILS], script(targets)) };
        let trace = rig.start(with_fallback("spare", request));
        trace.leave();
        rig.pass(seconds(30));
        assert_eq!((Rig::route(&trace), rig.spent()), (vec!["gpu best".into()], (1, 0)));
    }
}

#[test]
fn the_waiters_of_a_dead_edge_leave_the_queue_and_get_their_counts_back() {
    let mut rig = Rig::new();
    (0..11).for_each(|_| _ = rig.start(Script { length: seconds(40), ..script(&["gpu"]) }));
    rig.pass(seconds(25));
    assert_eq!((rig.upstream("gpu", "/queued"), rig.spent()), (json!(10), (11, 0)));
    rig.kill_everything();
    rig.pass(seconds(30));
    assert_eq!((rig.upstream("gpu", "/queued"), rig.spent()), (json!(0), (1, 0)));
}

#[test]
fn a_living_edges_waiters_outlast_a_restart_of_their_upstream() {
    let mut rig = Rig::new();
    (0..8).for_each(|_| _ = rig.start(Script { length: seconds(29), ..script(&["gpu"]) }));
    let last = rig.start(script(&["gpu"]));
    for _ in 0..35 {
        rig.pass(seconds(7));
        rig.restart_upstreams();
    }
    assert_eq!(last.result(), Some(Ok(End::Whole)));
}

#[test]
fn a_hang_up_or_a_death_at_any_step_leaves_nothing_behind() {
    let request = Script { hang_up: HangUp::Finish, ..doing(&[FAILS, FAILS], script(&["gpu", "spare"])) };
    let request = Script { demand: Demand { pool: Some("jobs".into()), ..request.demand.clone() }, ..request };
    let run = |leaves_at, dies_at| {
        let mut rig = Rig::new();
        let in_pool = Demand { pool: Some("jobs".into()), ..script(&[]).demand };
        rig.start_elsewhere(Script { demand: in_pool, ..script(&[]) });
        ["gpu", "spare"]
            .into_iter()
            .for_each(|full| _ = rig.start_elsewhere(Script { length: seconds(4), ..script(&[full]) }));
        let trace = rig.start(Script { leaves_at, dies_at, ..with_fallback("keys", request.clone()) });
        rig.pass(seconds(80));
        judge::check(&trace, &["gpu", "spare"], &Tally::default());
        let (requests, cost) = rig.spent();
        let (must, may) = judge::counts(&trace);
        assert!((3 + u64::from(must)..=3 + u64::from(may)).contains(&requests), "{:#?}", trace.events);
        assert_eq!((cost, rig.account("/held")), (3 * PRICE + judge::owed(&trace).0, json!(0)));
        for upstream in ["gpu", "spare"] {
            assert_eq!((rig.upstream(upstream, "/active"), rig.upstream(upstream, "/queued")), (json!(0), json!(0)));
        }
        trace
    };
    let whole = run(None, None);
    assert_eq!(Rig::route(&whole), ["gpu best", "spare best", "keys cheap"]);
    assert!(whole.time_of(|it| matches!(it, Event::Upstream(_, _, Some(UpstreamReply::Queued)))).is_some());
    assert!(matches!(settles(&whole)[..], [Some(Outcome::Done(_))]));
    for step in 0..whole.step_count() {
        run(Some(step), None);
        run(None, Some(step));
    }
}
