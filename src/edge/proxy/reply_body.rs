//! The body of the origin's reply on its way through: decoded, metered, and recorded for a repeat.

use super::idempotency::Recording;
use crate::base::units::Millis;
use crate::base::usage::Usage;
use crate::edge::http::headers::Headers;
use crate::edge::http::request::Request;
use crate::edge::upstream::call::UpstreamCall;
use crate::edge::upstream::head::{ERROR_WAIT, LONGEST_ERROR, ReplyHead, party};
use crate::edge::upstream::redact::Redactor;
use crate::edge::world::Reservation;
use crate::host;
use crate::host::io::{self, ResponseStream, Tee};
use crate::meter::{Blame, Charge, Ending, Evidence, Inflater, Opening, OpeningState, Party, Quote, ReplyMeter};
use crate::policy::Policy;
use crate::request::departure::Awaited;
use crate::request::job::{Metered, ReplyTerms};
use crate::request::life::End;
use crate::request::placement::Endpoint;
use js_sys::{Promise, Uint8Array};
use std::rc::Rc;

/// What is read at once may inflate a thousandfold.
const PACKED_BUFFER: usize = 2 << 10;
const EVENT_BUFFER: usize = 8 << 10;
/// Each read takes a new buffer, and most events are far smaller than this.
const SMALL_EVENT_BUFFER: usize = 1 << 10;
pub const BUFFER: usize = 64 << 10;

/// How long events that carry no output are held back, in case a failure follows them.
const PREAMBLE_WAIT: Millis = Millis::seconds(3);

/// The origin broke off, or sent what cannot be decoded.
pub struct Broken;

pub struct ReplyBody {
    origin: UpstreamCall,
    /// What was read to judge the reply, and has not been passed on.
    start: Option<Uint8Array>,
    /// A read that has begun, and whose bytes have not been taken.
    next_read: Option<Promise>,
    /// `None` for a plain origin, whose errors inside a success are its own word to the client.
    party: Option<Party>,
    is_text: bool,
    redactor: Option<Redactor>,
    has_quoted_credential: bool,
    /// Bytes that the origin has promised and not yet sent.
    expected: Option<u64>,
    buffer: usize,
    /// The client may get more or fewer bytes than the origin sends.
    may_change: bool,
    /// Its events come one by one, with no encoding and no declared length.
    is_bare_stream: bool,
    inflater: Option<Inflater>,
    meter: Option<ReplyMeter>,
    recording: Option<Recording>,
    terms: ReplyTerms,
    policy: Rc<Policy>,
    quote: Rc<Quote>,
    /// The client has been given some of it.
    pub has_begun: bool,
    pub was_held_up: bool,
}

impl ReplyBody {
    /// With the headers for the client.
    pub fn new(
        reservation: &Reservation,
        quote: &Rc<Quote>,
        endpoint: &Endpoint,
        origin: UpstreamCall,
        head: &ReplyHead,
    ) -> (Self, Headers) {
        let request: &Request = &reservation.world;
        let encoding = head.headers.get("content-encoding");
        let content_type = head.headers.get("content-type");
        // The runtime decodes these two as they are read, in this spelling only.
        let is_decoded = matches!(encoding, Some("gzip" | "br"));
        let inflater = encoding.filter(|_| !is_decoded).and_then(Inflater::for_encoding);
        let mut headers = head.passed_on(request, endpoint, is_decoded || inflater.is_some());
        if let Some(length) = head.headers.content_length().filter(|_| request.method == "HEAD" && encoding.is_none()) {
            headers.add_shown("content-length", length);
        }

        if let Some(cap) = quote.cap.filter(|cap| cap.is_lowered) {
            headers.add_shown("x-weir-output-cap", cap.sent.0);
        }

        let terms = head.terms(request, endpoint);
        let kind = content_type.unwrap_or_default().to_ascii_lowercase();
        let is_stream = kind.contains("event-stream") || kind.contains("ndjson");
        let is_kept = reservation.departure.is_recorded.get() && terms.is_success && !is_stream;
        reservation.departure.is_recorded.set(is_kept);
        let has_body = request.method != "HEAD" && !matches!(head.status, 204 | 205 | 304);
        let body = Self {
            origin,
            start: None,
            next_read: None,
            party: (!endpoint.is_plain()).then(|| party(endpoint)),
            is_text: is_stream || kind.contains("json"),
            redactor: endpoint.secret.as_deref().map(Redactor::new),
            has_quoted_credential: false,
            expected: if has_body { head.headers.content_length().filter(|_| !is_decoded) } else { Some(0) },
            buffer: match inflater {
                Some(_) => PACKED_BUFFER,
                None if is_stream => EVENT_BUFFER,
                None => BUFFER,
            },
            may_change: inflater.is_some() || quote.drops_usage_chunk(),
            is_bare_stream: is_stream && encoding.is_none() && head.headers.content_length().is_none(),
            inflater,
            meter: terms.is_success.then(|| quote.meter(content_type, head.headers.content_length())).flatten(),
            recording: is_kept.then(|| Recording::new(request, &reservation.account, head.status, &headers)).flatten(),
            terms,
            policy: request.config.policy.clone(),
            quote: quote.clone(),
            has_begun: false,
            was_held_up: false,
        };
        (body, headers)
    }

    pub fn has_more(&self) -> bool {
        self.origin.is_open || self.start.is_some()
    }

    pub fn is_text(&self) -> bool {
        self.is_text
    }

    pub fn has_quoted_credential(&self) -> bool {
        self.has_quoted_credential
    }

    /// Reads a success until it is known whether that fails before any output. What is read is passed on later.
    pub async fn read_opening(&mut self, opening: &mut Opening) -> Result<(), Broken> {
        let (mut start, mut deadline) = (Vec::new(), None);
        while self.origin.is_open && opening.is_open() {
            if opening.state() == OpeningState::Preamble
                && !self.is_readable_by(*deadline.get_or_insert_with(|| host::now() + PREAMBLE_WAIT)).await
            {
                break;
            }
            let bytes = self.read().await?.as_ref().map(Uint8Array::to_vec).unwrap_or_default();
            opening.feed(&bytes);
            start.extend(bytes);
        }
        if !self.origin.is_open {
            opening.finish();
        }
        self.start = (!start.is_empty()).then(|| start[..].into());
        Ok(())
    }

    /// The start of an error's body, also passed on later. A 5xx is not waited for long, since it fails over anyway.
    pub async fn read_error(&mut self, status: u16) -> Vec<u8> {
        let (mut start, deadline) = (Vec::new(), host::now() + ERROR_WAIT);
        while self.origin.is_open
            && start.len() < LONGEST_ERROR
            && (status < 500 || self.is_readable_by(deadline).await)
        {
            let Ok(chunk) = self.read().await else { break };
            start.extend(chunk.iter().flat_map(Uint8Array::to_vec));
        }
        self.start = (!start.is_empty()).then(|| start[..].into());
        start
    }

    /// Begins the next read, and waits for it. It is kept for [`Self::read`] either way, so that no bytes are lost.
    async fn is_readable_by(&mut self, deadline: Millis) -> bool {
        let wait = deadline - host::now();
        self.next_read = self.begin_read();
        match self.next_read.clone() {
            Some(read) => !wait.is_zero() && host::within(wait, host::settled(read)).await.is_some(),
            None => true,
        }
    }

    /// `None` once all the promised bytes have come.
    fn begin_read(&mut self) -> Option<Promise> {
        let size = self.expected.map_or(self.buffer, |left| left.min(self.buffer as u64) as usize);
        self.next_read.take().or_else(|| (size > 0).then(|| self.origin.exchange.read(size)))
    }

    /// One read is likely to bring all of it.
    pub fn is_small(&self) -> bool {
        self.expected.is_some_and(|length| length <= BUFFER as u64)
    }

    pub fn is_recorded(&self) -> bool {
        self.recording.is_some()
    }

    /// A client may take what has been read for the whole reply, and send its next request at once.
    pub fn looks_finished(&self) -> bool {
        !self.has_more() || !self.is_recorded() && self.meter.as_ref().is_some_and(ReplyMeter::is_complete)
    }

    /// The length that the client will get, where that is known.
    pub fn length(&self, head: &ReplyHead) -> Option<u64> {
        self.expected.and(head.headers.content_length()).filter(|_| !self.may_change)
    }

    /// Leaves the rest of a stream to the runtime, if none of it is to be changed and its bill holds no surprise.
    pub fn tee(&self, stream: &ResponseStream) -> Option<Tee> {
        let is_untouched =
            self.is_bare_stream && !self.may_change && self.redactor.is_none() && self.next_read.is_none();
        let is_routine = self.terms.is_success && self.terms.cost.is_none() && self.terms.hold.is_none();
        (is_untouched && is_routine && !self.looks_finished()).then(|| stream.tee(&self.origin.exchange))?
    }

    /// The next bytes for the client, if the origin's next chunk gives any.
    pub async fn next(&mut self) -> Result<Option<Uint8Array>, Broken> {
        match self.start.take() {
            Some(start) => Ok(Some(start)),
            None => self.read().await,
        }
    }

    async fn read(&mut self) -> Result<Option<Uint8Array>, Broken> {
        let mut chunk = match self.begin_read() {
            Some(read) => io::chunk(read).await.map_err(|_| Broken)?,
            None => None,
        };
        match (&chunk, &mut self.expected) {
            (Some(chunk), Some(left)) => *left = left.saturating_sub(chunk.length().into()),
            (None, Some(1..)) => return Err(Broken),
            _ => {}
        }
        if self.is_bare_stream {
            let is_small = chunk.as_ref().is_some_and(|chunk| (chunk.length() as usize) < SMALL_EVENT_BUFFER);
            self.buffer = if is_small { SMALL_EVENT_BUFFER } else { EVENT_BUFFER };
        }
        let is_end = chunk.is_none() || self.expected == Some(0);
        let may_quote_credential = self.redactor.is_some() && (!self.terms.is_success || self.is_text);
        if may_quote_credential || self.inflater.is_some() || self.meter.as_ref().is_some_and(|meter| !meter.is_idle())
        {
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
                bytes = filtered;
                is_changed = true;
            }
            let held_back = if is_end { meter.flush() } else { Vec::new() };
            is_changed |= !held_back.is_empty();
            bytes.extend(held_back);
        }
        if let Some(redactor) = &mut self.redactor
            && (!self.terms.is_success || redactor.has_met_error(&bytes))
        {
            self.has_quoted_credential |= redactor.filter(&mut bytes, is_end);
            is_changed = true;
        }
        Ok(is_changed.then_some(bytes))
    }

    pub fn awaited(&self) -> Awaited {
        match &self.meter {
            _ if !self.terms.is_success => Awaited::Nothing,
            Some(meter) if meter.awaits_only_usage() => Awaited::Usage,
            Some(meter) if !meter.awaits_usage() => Awaited::Nothing,
            _ => Awaited::Answer,
        }
    }

    /// Settles the request. A reply that is not whole is stopped before its slot is freed.
    pub async fn finish(&mut self, reservation: &Reservation, end: End) {
        let mut kept = None;
        if end == End::Whole {
            kept = self.recording.take().and_then(Recording::finish);
        } else {
            self.origin.hang_up();
        }
        reservation.finish(self, end, kept).await;
    }
}

impl Metered for ReplyBody {
    fn terms(&self) -> ReplyTerms {
        self.terms
    }

    fn charge(&self, ending: Ending) -> Option<Charge> {
        self.quote.charge(&self.policy, self.meter.as_ref(), ending)
    }

    fn tokens_seen(&self) -> Usage {
        self.meter.as_ref().map(|meter| self.quote.tokens_seen(meter)).unwrap_or_default()
    }

    fn will_run_again(&self) -> bool {
        self.is_recorded() && !self.has_begun
    }

    fn was_held_up(&self) -> bool {
        self.was_held_up
    }

    fn blame(&self) -> Blame {
        let Some((party, meter)) = self.party.zip(self.meter.as_ref()) else { return Blame::Caller };
        meter
            .error()
            .map_or(Blame::Caller, |report| Evidence { status: 200, party, report, quotes_credential: false }.blame())
    }
}
