//! Passes the origin's reply to the client as it comes, meters it, and settles before it ends.

use super::headers::Headers;
use super::idempotency::Recording;
use super::job::{Cut, Job};
use super::origin::{Head, Origin};
use super::{Handled, rate_headers};
use crate::account::command::{Bill, Outcome};
use crate::account::verdict::Refusal;
use crate::host;
use crate::host::io::{self, Outlet};
use crate::meter::{Api, Inflater, ReplyMeter, error_message};
use crate::policy::errors::Code;
use crate::policy::units::{Micros, Millis, Usage};
use js_sys::Uint8Array;
use std::cell::Cell;
use wasm_bindgen::JsValue;

/// What is read at once may inflate a thousandfold.
const PACKED_BUFFER: usize = 2 << 10;
const EVENT_BUFFER: usize = 8 << 10;
const BUFFER: usize = 64 << 10;

pub struct Metering {
    pub api: Api,
    pub drop_usage_chunk: bool,
}

/// The reply's body on its way through.
struct Flow {
    origin: Origin,
    /// Bytes that the origin has promised and not yet sent.
    expected: Option<u64>,
    buffer: usize,
    /// The client may get more or fewer bytes than the origin sends.
    may_change: bool,
    inflater: Option<Inflater>,
    meter: Option<ReplyMeter>,
    recording: Option<Recording>,
    is_success: bool,
    cost: Option<Micros>,
    hold: Option<Millis>,
}

/// The origin broke off, or sent what cannot be decoded.
struct Broken;

pub async fn relay(job: Job, origin: Origin, head: Head, metering: Option<Metering>) -> Handled {
    let call = job.call.clone();
    let (mut flow, headers) = Flow::new(&job, origin, &head, metering);
    if head.status >= 400 && call.config.policy.responses.wrap_origin_errors {
        return Err(Box::pin(wrap_error(&job, flow, head.status)).await);
    }
    // Most replies come whole with their headers, and need no stream.
    let is_small = flow.expected.is_some_and(|length| length <= BUFFER as u64);
    let first = if is_small { Some(job.guard(flow.next()).await) } else { None };
    if let (Some(Ok(Ok(chunk))), false) = (&first, flow.origin.is_open) {
        flow.succeed(&job).await;
        return Ok(call.respond(head.status, headers, chunk.as_ref().map_or(&JsValue::NULL, AsRef::as_ref)));
    }

    let outlet = Outlet::new(&call.client, flow.length(&head).map(|length| length as f64));
    let response = call.respond(head.status, headers, &outlet.readable());
    call.spawn(Box::pin(stream(job, flow, outlet, first)));
    Ok(response)
}

type Read = Result<Option<Uint8Array>, Broken>;

async fn stream(job: Job, mut flow: Flow, outlet: Outlet, first: Option<Result<Read, Cut>>) {
    let is_writing = Cell::new(false);
    let ending = match first.transpose() {
        Ok(first) => job.guard(pump(&job, &mut flow, &outlet, first, &is_writing)).await.flatten(),
        Err(cut) => Err(cut),
    };
    let (note, is_clients_doing) = match ending {
        Ok(Ok(())) => {
            flow.succeed(&job).await;
            return outlet.close();
        }
        Ok(Err(Broken)) => ("the origin broke off", false),
        Err(Cut::HungUp) => ("the client hung up", true),
        Err(Cut::TimedOut) if is_writing.get() => ("the client stopped reading", true),
        Err(Cut::TimedOut) => ("the origin fell silent", false),
        Err(Cut::LeaseLost) => ("cut off, since the lease could not be renewed", false),
    };
    job.call.notes().log.note = Some(note.into());
    let outcome = if is_clients_doing { flow.outcome(&job) } else { Outcome::Failed(flow.usage(&job)) };
    // The origin is stopped before its slot is freed.
    drop(flow);
    job.settle(outcome, None).await;
    outlet.abort();
}

async fn pump(
    job: &Job,
    flow: &mut Flow,
    outlet: &Outlet,
    mut first: Option<Read>,
    is_writing: &Cell<bool>,
) -> Result<Result<(), Broken>, Cut> {
    let mut client_is_gone = false;
    while first.is_some() || flow.origin.is_open {
        let read = if let Some(read) = first.take() { read } else { flow.next().await };
        let Ok(chunk) = read else { return Ok(Err(Broken)) };
        job.progress();
        job.outlives_client.set(flow.recording.is_some());
        // A client may take this chunk for the end of the reply, and send its next request at once.
        let is_last = !flow.origin.is_open
            || flow.recording.is_none() && flow.meter.as_ref().is_some_and(ReplyMeter::is_complete);
        if is_last {
            flow.succeed(job).await;
        }
        if let Some(chunk) = chunk.filter(|_| !client_is_gone) {
            is_writing.set(true);
            client_is_gone = host::settled(outlet.write(&chunk)).await.is_err();
            is_writing.set(false);
            job.progress();
        }
        if client_is_gone && flow.recording.is_none() {
            return Err(Cut::HungUp);
        }
    }
    Ok(Ok(()))
}

async fn wrap_error(job: &Job, mut flow: Flow, status: u16) -> Refusal {
    let mut body = Vec::new();
    _ = job
        .guard(async {
            while flow.origin.is_open && body.len() < BUFFER {
                let Ok(chunk) = flow.next().await else { break };
                body.extend(chunk.iter().flat_map(Uint8Array::to_vec));
            }
        })
        .await;
    drop(flow);
    job.settle(Outcome::Failed(Usage::default()), None).await;
    job.call.notes().origin_status = Some(status);
    let message = error_message(&body).unwrap_or_else(|| format!("The request was rejected with status {status}."));
    Refusal::new(Code::OriginRejected, message)
}

impl Flow {
    /// With the headers for the client.
    fn new(job: &Job, origin: Origin, head: &Head, metering: Option<Metering>) -> (Self, Headers) {
        let call = &job.call;
        let (encoding, content_type) = (head.headers.get("content-encoding"), head.headers.get("content-type"));
        // The runtime decodes these two as they are read, in this spelling only.
        let is_decoded = matches!(encoding, Some("gzip" | "br"));
        let inflater = encoding.filter(|_| !is_decoded).and_then(Inflater::for_encoding);
        let passes = |name: &str| match name {
            "content-encoding" => !is_decoded && inflater.is_none(),
            _ => !name.starts_with("access-control-") && !rate_headers::replaces(&call.config.policy.responses, name),
        };
        let mut headers: Headers = head.headers.end_to_end().filter(|(name, _)| passes(name)).collect();
        if let Some(length) = head.headers.content_length().filter(|_| call.method == "HEAD" && encoding.is_none()) {
            headers.add_shown("content-length", length);
        }

        let is_success = head.status < 300;
        let kind = content_type.unwrap_or_default().to_ascii_lowercase();
        let is_stream = kind.contains("event-stream") || kind.contains("ndjson");
        let is_kept = job.idempotency_key.is_some() && is_success && !is_stream;
        job.outlives_client.set(is_kept);
        let has_body = call.method != "HEAD" && !matches!(head.status, 204 | 205 | 304);
        let (cost, hold) = head.instructions(call);
        let flow = Self {
            origin,
            expected: if has_body { head.headers.content_length().filter(|_| !is_decoded) } else { Some(0) },
            buffer: match inflater {
                Some(_) => PACKED_BUFFER,
                None if is_stream => EVENT_BUFFER,
                None => BUFFER,
            },
            may_change: inflater.is_some() || metering.as_ref().is_some_and(|how| how.drop_usage_chunk),
            inflater,
            meter: metering
                .filter(|_| is_success)
                .map(|how| ReplyMeter::new(how.api, content_type, how.drop_usage_chunk)),
            recording: is_kept.then(|| Recording::new(head.status, &headers)),
            is_success,
            cost,
            hold,
        };
        (flow, headers)
    }

    /// The length that the client will get, where that is known.
    fn length(&self, head: &Head) -> Option<u64> {
        self.expected.and(head.headers.content_length()).filter(|_| !self.may_change)
    }

    /// The next bytes for the client, if the origin's next chunk gives any. At the end, `origin.is_open` turns false.
    async fn next(&mut self) -> Read {
        let size = self.expected.map_or(self.buffer, |left| left.min(self.buffer as u64) as usize);
        let mut chunk = if size > 0 { io::chunk(self.origin.call.read(size)).await.map_err(|_| Broken)? } else { None };
        match (&chunk, &mut self.expected) {
            (Some(chunk), Some(left)) => *left = left.saturating_sub(chunk.length().into()),
            (None, Some(1..)) => return Err(Broken),
            _ => {}
        }
        let is_end = chunk.is_none() || self.expected == Some(0);
        if self.inflater.is_some() || self.meter.is_some() {
            let bytes = chunk.as_ref().map(Uint8Array::to_vec).unwrap_or_default();
            if let Some(changed) = self.examine(bytes, is_end)? {
                chunk = (!changed.is_empty()).then(|| changed[..].into());
            }
        }
        if let Some(chunk) = &chunk {
            self.recording = self.recording.take().and_then(|recording| recording.with(chunk));
        }
        self.origin.is_open = !is_end;
        Ok(chunk)
    }

    /// Decodes and meters a chunk. Gives the bytes to send in its place, if they differ.
    fn examine(&mut self, mut bytes: Vec<u8>, is_end: bool) -> Result<Option<Vec<u8>>, Broken> {
        let mut is_changed = self.inflater.is_some();
        if let Some(inflater) = &mut self.inflater {
            let packed = std::mem::take(&mut bytes);
            let mut keep = |plain: &[u8]| {
                bytes.extend_from_slice(plain);
                true
            };
            inflater.feed(&packed, &mut keep).map_err(|_| Broken)?;
            if is_end {
                inflater.finish(&mut keep).map_err(|_| Broken)?;
            }
        }
        if let Some(meter) = &mut self.meter {
            if let Some(filtered) = meter.feed(&bytes) {
                (bytes, is_changed) = (filtered, true);
            }
            let held_back = if is_end { meter.flush() } else { Vec::new() };
            is_changed |= !held_back.is_empty();
            bytes.extend(held_back);
        }
        Ok(is_changed.then_some(bytes))
    }

    fn usage(&self, job: &Job) -> Usage {
        self.meter.as_ref().map(|meter| meter.usage(job.input)).unwrap_or_default()
    }

    /// For a reply that the origin did not break off.
    fn outcome(&self, job: &Job) -> Outcome {
        let bill = Bill { usage: self.usage(job), cost: self.cost };
        match self.hold {
            _ if !self.is_success => Outcome::Failed(Usage::default()),
            Some(span) => Outcome::Held(bill, span),
            None => Outcome::Done(bill),
        }
    }

    async fn succeed(&mut self, job: &Job) {
        job.settle(self.outcome(job), self.recording.take().map(Recording::finish)).await;
    }
}
