//! What must hold for every request, judged from its trace alone.

use super::script::{Act, Event, Trace};
use super::*;
use crate::request::job::Retry;

/// How the request asked for its account's lease to end, each time that it did.
pub fn settles(trace: &Trace) -> Vec<Option<Outcome>> {
    trace.find(|event| match event {
        Event::Account(Command::Settle { outcome, .. }, None) => Some(Some(*outcome)),
        Event::Account(Command::Socket { event: SocketEvent::Closed(_), .. }, None) => Some(None),
        _ => None,
    })
}

pub fn upstream_settles(trace: &Trace) -> Vec<(LeaseId, UpstreamOutcome)> {
    trace.find(|event| match event {
        Event::Upstream(_, UpstreamCommand::Settle { lease, outcome, .. }, None) => Some((*lease, *outcome)),
        _ => None,
    })
}

fn was_admitted(trace: &Trace) -> bool {
    trace.time_of(|event| matches!(event, Event::Account(Command::Admit(_), Some(Reply::Admitted(_))))).is_some()
}

/// What its account must have charged, at the price of the model that it was last sent under.
pub fn owed(trace: &Trace) -> Micros {
    let arrived = trace.find(|event| match event {
        Event::Account(Command::Settle { outcome: Outcome::Done(bill), .. }, Some(_)) => Some(bill.usage),
        _ => None,
    });
    let (Some(usage), Some((_, model))) = (arrived.first(), trace.attempts().pop()) else { return Micros::ZERO };
    let script = &trace.script;
    let demands = [Some(&script.demand), script.fallback.as_ref().map(|(demand, _)| demand)];
    demands.into_iter().flatten().find(|demand| demand.model == model).unwrap().price.of_usage(*usage)
}

/// Whether it must count as a request, and whether it may. An account that hears no more assumes that it was sent.
pub fn counts(trace: &Trace) -> (bool, bool) {
    let was_sent = !trace.attempts().is_empty();
    let stages = trace.find(|event| match event {
        Event::Upstream(_, UpstreamCommand::Acquire(_), Some(UpstreamReply::Queued)) => Some(true),
        Event::Account(Command::Renew { dispatch: Some(Dispatch::Sent), .. }, None) => Some(false),
        _ => None,
    });
    let is_queued = |event: &Event| matches!(event, Event::Upstream(_, _, Some(UpstreamReply::Queued)));
    let last_sign = trace.events.borrow().iter().rev().find(|(_, it)| matches!(it, Event::Answered)).map(|it| it.0);
    let died_waiting = stages.last() == Some(&true) && last_sign > trace.time_of(is_queued);
    let is_unheard = trace.met_fault.get() || trace.result().is_none() && !died_waiting;
    // A session that its account ends while it starts is counted by that account.
    let is_ended = settles(trace) == [None];
    (was_sent, was_sent || was_admitted(trace) && (is_unheard || is_ended))
}

/// For a request that has ended, or whose edge has died. `leased` are the upstreams that have an actor.
pub fn check(trace: &Trace, leased: &[&str], tally: &Tally) {
    let context = || format!("{:#?}", trace.events.borrow());
    let attempts = trace.attempts();
    let has_ended = trace.result().is_some();
    let is_undisturbed = has_ended && !trace.met_fault.get();

    // Nothing is sent after the client has left.
    let events = trace.events.borrow().clone();
    let mut after_leaving = events.iter().skip_while(|(_, event)| !matches!(event, Event::Left));
    assert!(!after_leaving.any(|(_, event)| matches!(event, Event::Sent { .. })), "sent to nobody: {}", context());

    // It is sent again only after a fault, never twice with one credential, and only where it said that it might be.
    let sent = trace.find(|event| if let Event::Sent { retry, .. } = event { Some(*retry) } else { None });
    let own = trace.find(|event| match event {
        Event::Sent { upstream, credential, model, .. } if *model == trace.script.demand.model => {
            Some((upstream.clone(), credential.clone()))
        }
        _ => None,
    });
    assert!(own.len() <= 3 && sent.len() <= own.len() + 1, "too many attempts: {}", context());
    assert!((0..own.len()).all(|at| !own[..at].contains(&own[at])), "one credential twice: {}", context());
    for (retry, act) in sent.iter().zip(&trace.script.acts).take(sent.len().saturating_sub(1)) {
        assert!(*retry != Retry::Never && matches!(act, Act::Fails(_) | Act::NeverAnswers), "{}", context());
        tally.count("attempts after a fault");
    }

    // Each lease is settled once, or expires.
    let (own, theirs) = (settles(trace), upstream_settles(trace));
    assert!(own.len() <= 1, "settled twice: {}", context());
    assert!((0..theirs.len()).all(|at| theirs[..at].iter().all(|it| it.0 != theirs[at].0)), "{}", context());
    if is_undisturbed {
        assert_eq!(own.len(), usize::from(was_admitted(trace)), "{}", context());
        let granted = trace.find(|event| match event {
            Event::Upstream(_, UpstreamCommand::Acquire(it), Some(UpstreamReply::Granted(_))) => Some(it.lease),
            _ => None,
        });
        assert!(granted.iter().all(|id| theirs.iter().any(|it| it.0 == *id)), "a permit leaked: {}", context());
    }

    // Only what was sent is counted or charged.
    if let Some(Some(outcome)) = own.first() {
        assert_eq!(*outcome == Outcome::Left, attempts.is_empty(), "{}", context());
        let last_act = trace.script.acts.get(attempts.len().saturating_sub(1)).unwrap_or(&Act::Answers);
        let was_served = matches!(last_act, Act::Answers | Act::AnswersWith(..));
        assert!(!matches!(outcome, Outcome::Done(_)) || was_served || trace.has_left(), "{}", context());
        tally.count(match outcome {
            Outcome::Left => "requests that spent nothing",
            Outcome::Failed(_) => "free requests",
            _ if trace.has_left() => "charged hang-ups",
            _ => "charged requests",
        });
    }
    if has_ended {
        let counted = theirs.iter().filter(|(_, outcome)| *outcome != UpstreamOutcome::Left).count();
        assert_eq!(counted, attempts.iter().filter(|(at, _)| leased.contains(&at.as_str())).count(), "{}", context());
    }

    if is_undisturbed && !trace.has_left() && attempts.is_empty() {
        check_refusal(trace, leased, tally);
    }
    let out_of_service = trace.time_of(|event| matches!(event, Event::OutOfService));
    if let (Some(_), [_], Some(at), true) =
        (&trace.script.fallback, &trace.script.targets[..], out_of_service, is_undisturbed)
    {
        let asked_at = trace.time_of(|event| matches!(event, Event::AskedForFallback));
        assert!(trace.has_left() || asked_at.is_some_and(|asked| asked <= at), "no fallback at once: {}", context());
        tally.count("fallbacks from an upstream that is out of service");
    }
}

/// One that an upstream refuses at once has offered to queue at every other.
fn check_refusal(trace: &Trace, leased: &[&str], tally: &Tally) {
    let replies = trace.find(|event| match event {
        Event::Upstream(name, UpstreamCommand::Acquire(_), Some(reply)) => Some((name.clone(), reply.clone())),
        _ => None,
    });
    let targets = &trace.script.targets;
    let has_waited = replies.iter().any(|(_, reply)| matches!(reply, UpstreamReply::Queued));
    let is_by_upstream = matches!(trace.result(), Some(Err(refusal)) if refusal.code == Code::UpstreamBusy);
    if is_by_upstream && !has_waited && targets.len() > 1 && !trace.script.sticky {
        let has_refused =
            |name: &str| replies.iter().any(|it| it.0 == name && matches!(it.1, UpstreamReply::Refused(_)));
        let all_asked = targets.iter().filter(|name| leased.contains(name)).all(|name| has_refused(name));
        assert!(all_asked, "an upstream was not asked to queue it: {:#?}", trace.events.borrow());
        tally.count("refusals by a whole list");
    }
}
