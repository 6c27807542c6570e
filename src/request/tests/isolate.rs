//! What the requests of one isolate share.

use super::*;
use crate::request::isolate::{Duty, Isolate, Waiters};
use crate::sim::flag::Flag;

const LONGEST_POLL: Millis = Millis::seconds(15);

fn id(number: u64) -> LeaseId {
    LeaseId::new(START + Millis(number), 0)
}

fn joined(count: u64) -> Waiters<Flag> {
    let mut waiters = Waiters::default();
    (0..count).for_each(|number| waiters.join(id(number), START));
    waiters
}

fn polls(waiters: &mut Waiters<Flag>, number: u64, after: Millis) -> bool {
    matches!(waiters.duty_of(id(number), START + after, LONGEST_POLL), Duty::Poll(_))
}

#[track_caller]
fn asleep(waiters: &mut Waiters<Flag>, number: u64) -> Flag {
    let Duty::Sleep(signal) = waiters.duty_of(id(number), START, LONGEST_POLL) else { panic!("{number} is awake") };
    signal
}

#[test]
fn a_refused_credential_is_reported_once_a_minute() {
    let isolate = Isolate::<Flag>::new(id(0));
    let asked = [("A", 0), ("A", 59), ("B", 59), ("A", 60)];
    assert_eq!(asked.map(|(name, at)| isolate.may_report("gpu", name, START + seconds(at))), [true, false, true, true]);
}

#[test]
fn one_waiter_polls_for_all_and_another_takes_over_when_it_leaves_or_falls_silent() {
    let mut waiters = joined(4);
    assert!(polls(&mut waiters, 0, Millis::ZERO));
    let signals = [1, 2, 3].map(|number| asleep(&mut waiters, number));
    waiters.leave(id(1));
    assert!(!signals.iter().any(Flag::has_fired));
    waiters.leave(id(0));
    assert_eq!(signals.map(|signal| signal.has_fired()), [false, false, true]);
    assert!(polls(&mut waiters, 3, Millis::ZERO));
    assert_eq!([LONGEST_POLL, LONGEST_POLL + Millis(1)].map(|after| polls(&mut waiters, 2, after)), [false, true]);
}

#[test]
fn after_100_polls_a_waiter_is_relieved_if_another_sleeps() {
    let mut waiters = joined(2);
    assert!((0..199).all(|_| polls(&mut waiters, 0, Millis::ZERO)));
    let relief = asleep(&mut waiters, 1);
    asleep(&mut waiters, 0);
    assert!(relief.has_fired());
}

#[test]
fn a_waiter_that_was_cancelled_without_leaving_is_forgotten_in_time() {
    let mut waiters = joined(3);
    assert!(polls(&mut waiters, 0, Millis::ZERO));
    let signals = [1, 2].map(|number| asleep(&mut waiters, number));
    waiters.join(id(3), id(2).time());
    waiters.hand_over(&[], [1, 2].map(|number| (id(number), (Err(Refusal::unavailable()), START))).into_iter());
    assert_eq!(signals.map(|signal| signal.has_fired()), [false, true]);
    // The actor is told once that these have arrived.
    let told = |waiters: &mut Waiters<Flag>| match waiters.duty_of(id(0), START, LONGEST_POLL) {
        Duty::Poll(received) => received,
        _ => panic!("it does not poll"),
    };
    assert_eq!(told(&mut waiters), [id(1), id(2)]);
    waiters.hand_over(&[id(1)], std::iter::empty());
    assert_eq!(told(&mut waiters), [id(2)]);
}
