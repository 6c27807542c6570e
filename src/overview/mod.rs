//! What this isolate has seen, on its way to the overview. Counting touches only memory; one request or actor at a
//! time then carries the report, in the background, at most once in ten seconds.

pub mod requests;

use crate::base::units::Millis;
use crate::host::{self, io};
use crate::policy::Policy;
use crate::policy::upstream::ORIGIN;
use crate::protocol::directory::{OVERVIEW, Query};
use crate::protocol::principal::sharing_name;
use crate::protocol::tally::{Booking, Breakdown, REPORT_LIFETIME, Report, Tally, period_key};
use crate::protocol::wire::{self, Urgency};
use js_sys::Promise;
use std::cell::RefCell;
use wasm_bindgen::JsValue;

const INTERVAL: Millis = Millis::seconds(10);
/// After a quiet time, so that a burst still makes one report.
const SOONEST: Millis = Millis::seconds(1);
/// For the call. A carrier that is later than this has been cancelled, and another takes over.
const TIMEOUT: Millis = Millis::seconds(4);
/// What is left of a request's 30 s in the background allows no more.
const ATTEMPTS: usize = 2;
const MAX_UNSENT: usize = 8;

/// What a tally is counted under. Empty is nothing.
#[derive(Default)]
pub struct Names<'a> {
    pub account: &'a str,
    pub model: &'a str,
    pub code: &'a str,
    pub upstream: &'a str,
}

#[derive(Default)]
struct Outbox {
    /// Still growing.
    open: Option<Report>,
    /// These may have arrived, so they no longer change.
    sealed: Vec<Report>,
    /// The minute of the latest count, and its key.
    minute: (u64, String),
    sent_at: Millis,
    /// When the carrier will send, if there is one.
    due: Option<Millis>,
}

thread_local! {
    static OUTBOX: RefCell<Outbox> = RefCell::default();
}

impl Outbox {
    fn count(&mut self, names: &Names, tally: Tally, now: Millis) {
        if self.minute.0 != now.0 / Millis::MINUTE.0 {
            self.minute = (now.0 / Millis::MINUTE.0, period_key(now, Millis::MINUTE));
            let hour = |time: Millis| time.0 / Millis::HOUR.0;
            self.sealed.extend(self.open.take_if(|report| hour(report.id.time()) != hour(now)));
        }
        let seen =
            &mut self.open.get_or_insert_with(|| Report { id: host::new_id(now), seen: Breakdown::default() }).seen;
        let sums = [
            (&mut seen.time, self.minute.1.as_str()),
            (&mut seen.account, sharing_name(names.account)),
            (&mut seen.model, names.model),
            (&mut seen.code, names.code),
            (&mut seen.upstream, names.upstream),
        ];
        sums.into_iter().filter(|(_, name)| !name.is_empty()).for_each(|(sums, name)| sums.add(name, tally));
        seen.trim();
    }

    /// When to send, if there is something to send and nobody to carry it.
    fn claim(&mut self, now: Millis) -> Option<Millis> {
        let is_carried = self.due.is_some_and(|due| now < due + TIMEOUT && due <= now + INTERVAL);
        if is_carried || self.open.is_none() && self.sealed.is_empty() {
            return None;
        }
        self.due = Some((self.sent_at.min(now) + INTERVAL).max(now + SOONEST));
        self.due
    }

    fn seal(&mut self, now: Millis) -> Vec<Report> {
        // One that has never been sent cannot be counted twice, however old it is.
        if now - self.sent_at > REPORT_LIFETIME {
            self.sealed.retain(|report| report.id.time() > self.sent_at);
        }
        if self.sealed.len() < MAX_UNSENT {
            self.sealed.extend(self.open.take());
        }
        self.sent_at = now;
        self.sealed.clone()
    }
}

pub fn count(names: &Names, tally: Tally, now: Millis) {
    OUTBOX.with_borrow_mut(|outbox| outbox.count(names, tally, now));
}

/// For what an account has booked with no edge present. A session counts at the first upstream that the policy names.
pub fn count_bookings(policy: &Policy, account: &str, bookings: &[Booking]) {
    let of_sessions = policy.sessions.as_ref().map(|sessions| &sessions.upstreams[..]).unwrap_or_default();
    for Booking { model, upstream, tally } in bookings {
        let first = policy.model(model).upstreams(of_sessions).first().map(|target| &target.upstream);
        let upstream = upstream.as_ref().or(first).map_or(ORIGIN, String::as_str);
        count(&Names { account, model, code: "", upstream }, *tally, host::now());
    }
}

/// Starts a report, unless one is under way or there is nothing to say. Whoever calls this keeps the work alive.
pub fn report(directory: &JsValue, now: Millis) -> Option<Promise> {
    let mut due = OUTBOX.with_borrow_mut(|outbox| outbox.claim(now))?;
    let directory = directory.clone();
    Some(host::spawn(async move {
        for attempt in 1..=ATTEMPTS {
            host::sleep(due - host::now()).await;
            send(&directory).await;
            // What was counted during the call has no other carrier.
            let next = OUTBOX.with_borrow_mut(|outbox| {
                outbox.due.take_if(|own| *own == due)?;
                (attempt < ATTEMPTS).then(|| outbox.claim(host::now())).flatten()
            });
            let Some(next) = next else { break };
            due = next;
        }
        Ok(JsValue::UNDEFINED)
    }))
}

async fn send(directory: &JsValue) {
    let now = host::now();
    let reports = OUTBOX.with_borrow_mut(|outbox| outbox.seal(now));
    let ids: Vec<_> = reports.iter().map(|report| report.id).collect();
    let command = wire::encode(&Query::Report(reports), Urgency::Awaited, now);
    match host::settled(io::call_actor(directory, OVERVIEW, &command, TIMEOUT.0 as f64, 0, None)).await {
        Ok(_) => OUTBOX.with_borrow_mut(|outbox| outbox.sealed.retain(|report| !ids.contains(&report.id))),
        Err(error) => host::log_error(&format!("the overview cannot be reached: {}", host::describe(&error)), None),
    }
}
