//! What counts as service, and what a job is charged when it ends.

use super::*;
use crate::policy::limit::Count;
use crate::upstream::lease::ServiceCharge;
use crate::upstream::queue::share::{QueueClocks, Share};
use crate::upstream::service::{Measure, Service};

fn service(capacity: &str) -> Service {
    Service::new(&load(&policy_text(capacity)).upstream("gpu").unwrap().capacity, START)
}

fn after(span: Millis) -> QueueClocks {
    QueueClocks { now: START + span, contended: span }
}

#[test]
fn service_is_what_is_scarce() {
    for (capacity, measure, slot_rate, amount) in [
        ("limits = { rpm = 9 }", Measure::Requests, 0, 1),
        ("slots = 2\nlimits = { rpm = 9 }", Measure::SlotTime, 1, 0),
        ("slots = 2\nlimits = { otpm = 9 }", Measure::Tokens(Count::OutputTokens, seconds(60)), 0, 4),
        ("limits = { itpm = 9, otpm = 9 }", Measure::Tokens(Count::Tokens, seconds(60)), 0, 7),
        ("limits = { tpm = 9, tps = 9 }", Measure::Tokens(Count::Tokens, seconds(10)), 0, 7),
    ] {
        let service = service(capacity);
        assert!(service.measure == measure, "{capacity}");
        assert_eq!((service.slot_rate(), service.of(&used(3, 4))), (slot_rate, amount), "{capacity}");
    }
}

#[test]
fn a_job_in_a_slot_is_expected_to_be_as_long_as_those_that_were_sent() {
    let (mut service, charge) =
        (service("slots = 1"), ServiceCharge { started: Some(START), ..ServiceCharge::default() });
    let mut end = |amounts, span| {
        assert_eq!(service.at_end(&charge, &amounts, after(span)), 0);
        (service.expected(&used(0, 0)), service.grain().0)
    };
    assert_eq!(end(Amounts::default(), seconds(9)), (1000, 0));
    assert_eq!(end(used(0, 0), seconds(4)), (4000, 500));
    assert_eq!(end(used(0, 0), Millis::HOUR), (11_000, 1000));
}

#[test]
fn tokens_are_charged_as_used_and_those_kept_idle_for_the_time_that_others_waited() {
    let mut service = service("limits = { tps = 9999 }");
    let charge = ServiceCharge { expected: 500, reported: 20, contended: seconds(1), ..ServiceCharge::default() };
    assert_eq!([1, 4, 99].map(|end| service.at_end(&charge, &used(120, 0), after(seconds(end)))), [100, 220, 500]);
    assert_eq!(service.at_end(&ServiceCharge::default(), &used(0, 0), after(seconds(1))), 120);
    assert_eq!(service.at_end(&ServiceCharge::default(), &Amounts::default(), after(seconds(1))), 0);
}

#[test]
fn a_request_is_charged_once_and_only_if_it_was_sent() {
    let mut service = service("limits = { rpm = 9 }");
    let mut end = |reported, amounts| {
        service.at_end(&ServiceCharge { reported, ..ServiceCharge::default() }, &amounts, after(seconds(1)))
    };
    assert_eq!([end(0, used(0, 0)), end(1, used(0, 0)), end(0, Amounts::default())], [1, 0, 0]);
}

#[test]
fn a_job_is_timed_from_when_it_takes_its_slot() {
    let mut rig = Rig::new("slots = 1");
    let first = rig.start(from("a"));
    let second = rig.queue(from("b"));
    rig.pass(seconds(4));
    rig.ask(UpstreamCommand::Settle { lease: first, outcome: UpstreamOutcome::Done(used(0, 0)), observed: None });
    assert_eq!(rig.upstream.service.expected(&used(0, 0)), 4000);
    assert_eq!(rig.upstream.leases.get(second).unwrap().charge.contended, seconds(4));
}

#[test]
fn time_in_a_slot_is_counted_once_however_often_it_is_looked_at() {
    let served_after = |looks: &[u64]| {
        let mut share = Share { weight: 1, running: 2, ..Share::default() };
        looks.iter().for_each(|look| share.catch_up(after(seconds(*look)), 1));
        share.served
    };
    assert_eq!(served_after(&[1, 2, 5]), 5 * served_after(&[1]));
    assert!(served_after(&[1]) > 0);
}
