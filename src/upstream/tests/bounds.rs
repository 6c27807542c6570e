//! Whatever a caller can make an upstream hold has a bound.

use super::*;
use crate::upstream::lease::MAX_REMEMBERED;
use crate::upstream::model_names::MAX_NEW_MODELS;
use crate::upstream::queue::fair::{IDLE_LIFETIME, MAX_IDLE, MAX_PLACES};

#[test]
fn an_account_opens_counters_for_only_so_many_models() {
    let mut rig = Rig::new("limits = { model_rps = 9 }\n[models.named]");
    rig.run(of_model("in-use", from("other")));
    (0..MAX_NEW_MODELS).for_each(|number| _ = rig.run(of_model(&number.to_string(), from("sly"))));
    assert_eq!(rig.refusal(of_model("one-more", from("sly"))).wait, Some(seconds(10)));
    ["named", "in-use", "0"].iter().for_each(|model| _ = rig.run(of_model(model, from("sly"))));
    rig.run(of_model("one-more", from("other")));
    rig.pass(seconds(10));
    rig.run(of_model("another", from("sly")));
}

#[test]
fn an_account_waits_for_only_so_many_models() {
    let mut rig = Rig::new("slots = 1\nlimits = { model_rps = 9 }");
    rig.start(from("a"));
    (0..MAX_PLACES).for_each(|number| _ = rig.queue(of_model(&number.to_string(), from("sly"))));
    assert_eq!(rig.refusal(of_model("one-more", from("sly"))).code, Code::UpstreamBusy);
    rig.queue(of_model("0", from("sly")));
}

#[test]
fn idle_accounts_are_forgotten() {
    let mut rig = Rig::new("slots = 1");
    (0..MAX_IDLE + 50).for_each(|number| _ = rig.run(from(&number.to_string())));
    rig.load();
    assert_eq!(rig.upstream.queue.shares().count(), MAX_IDLE);
    rig.pass(IDLE_LIFETIME);
    assert_eq!((rig.load(), rig.upstream.queue.shares().count()), ((0, 0), 0));
}

#[test]
fn what_nobody_collects_or_settles_is_bounded_and_goes() {
    let many = MAX_REMEMBERED + 50;
    let mut rig = Rig::new(&format!("slots = {many}\nqueue = {many}\nmax_wait = \"1s\""));
    (0..2 * many).for_each(|_| _ = rig.send(from("a")));
    rig.pass(seconds(1));
    assert_eq!(rig.upstream.leases.index().refused.len(), MAX_REMEMBERED);
    rig.pass(seconds(30));
    assert_eq!((rig.load(), rig.upstream.leases.count()), ((0, 0), MAX_REMEMBERED));
    rig.pass(Millis::HOUR);
    assert_eq!((rig.load(), rig.upstream.leases.count()), ((0, 0), 0));
}

#[test]
fn a_silent_edge_is_forgotten_when_its_last_waiter_is_offered_a_slot() {
    let mut rig = Rig::new("slots = 1\nmax_wait = \"10s\"");
    let first = rig.start(from("a"));
    (0..2).for_each(|_| _ = rig.queue(from("a")));
    rig.finish(first);
    rig.pass(seconds(5));
    let second = rig.start(from("a"));
    rig.queue(from("a"));
    rig.pass(seconds(6));
    assert!(rig.upstream.pollers.is_silent(edge(0)));
    rig.finish(second);
    assert!(rig.upstream.pollers.next_expiry().is_none());
}
