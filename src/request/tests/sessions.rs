//! What a session is charged, and what it counts at its upstream.

use super::rig::{FAILS, Rig, script};
use super::script::{Act, Event, Script, Trace};
use super::*;
use crate::policy::price::Price;
use crate::protocol::session::{Reason, SessionAsk, TokenBill};

/// Of 10 s at most, at a micro-dollar for each token and 100 for each second.
fn session(totals: &[u64]) -> Script {
    let request = script(&["metered"]);
    let price = Price { minute: Some(Micros(6000)), ..Price::default() };
    let total = |tokens: &u64| TokenBill {
        usage: Usage { output: Tokens(*tokens), ..Usage::NONE },
        cost: Micros::from_count(*tokens),
    };
    Script {
        demand: Demand { price, input: Tokens::ZERO, output: Tokens::ZERO, ..request.demand.clone() },
        session: Some(SessionAsk { direct: true, duration: Some(seconds(10)), ..SessionAsk::default() }),
        reports: totals.iter().map(total).collect(),
        length: seconds(4),
        ..request
    }
}

fn reasons(trace: &Trace) -> Vec<Reason> {
    trace.find(|event| match event {
        Event::Account(Command::Socket { event: SocketEvent::Closed(reason), .. }, None) => Some(*reason),
        _ => None,
    })
}

#[test]
fn its_time_and_its_tokens_are_charged_once_and_count_at_its_upstream() {
    let mut rig = Rig::new();
    let at_upstream =
        |rig: &Rig| ["tokens", "usd"].map(|limit| rig.upstream("metered", &format!("/limits/{limit}/used")));
    let trace = rig.start(session(&[10, 30, 70]));
    rig.pass(seconds(2));
    assert_eq!((rig.spent(), at_upstream(&rig)), ((1, 30), [json!(30), json!(0.00103)]));
    rig.pass(seconds(5));
    assert_eq!((rig.spent(), at_upstream(&rig)), ((1, 470), [json!(70), json!(0.00047)]));
    assert_eq!(reasons(&trace), [Reason::ClientClosed]);
}

#[test]
fn it_ends_once_a_limit_of_its_upstream_is_spent() {
    let mut rig = Rig::new();
    let trace = rig.run(session(&[1500, 1500]));
    assert_eq!((reasons(&trace), rig.spent()), (vec![Reason::RateLimitExceeded], (1, 1500)));
}

#[test]
fn it_fails_over_as_a_request_does_and_is_free_if_it_never_opens() {
    let mut rig = Rig::new();
    let trace = rig.run(Script { targets: vec!["gpu", "metered"], acts: vec![FAILS], ..session(&[]) });
    assert_eq!((Rig::route(&trace), rig.spent().1), (vec!["gpu best".into(), "metered best".into()], 400));
    let trace = rig.run(Script { targets: vec!["spare"], acts: vec![Act::Rejects], ..session(&[]) });
    assert_eq!((Rig::code(&trace), rig.spent().1, rig.upstream("spare", "/active")), (Code::NoCapacity, 400, json!(0)));
}
