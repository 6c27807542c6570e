//! Passes the origin's reply to the client as it comes, and settles before it ends.

use super::forward::Answered;
use super::reply_body::{BUFFER, Broken, ReplyBody};
use crate::base::boxed::boxed;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::http::response::{Handled, Rejection, Response};
use crate::edge::world::Reservation;
use crate::host;
use crate::host::io::{ResponseStream, Tee};
use crate::meter::error_message;
use crate::request::life::End;
use crate::request::reservation::Cut;
use js_sys::Uint8Array;
use std::cell::Cell;
use wasm_bindgen::JsValue;

/// A client that reads nothing for this long may be why its origin breaks off.
const LONG_STALL: Millis = Millis::seconds(5);

/// The next bytes for the client, if there are any.
type Chunk = Result<Option<Uint8Array>, End>;

pub async fn relay(reservation: Reservation, reply: Answered) -> Handled {
    let request = reservation.world.clone();
    let Answered { head, headers, mut body } = reply;
    if head.status >= 400 && request.config.policy.responses.wrap_origin_errors {
        return Err(boxed(wrap_error(&reservation, body, head.status)).await);
    }
    // Most replies come whole with their headers, and need no stream.
    let first = if body.is_small() { Some(guarded(&reservation, read(&mut body)).await) } else { None };
    if let (Some(Ok(chunk)), false) = (&first, body.has_more()) {
        body.finish(&reservation, End::Whole).await;
        return Ok(Response::new(head.status, headers, chunk.as_ref().map_or(JsValue::NULL, Into::into)));
    }

    let stream = ResponseStream::new(&request.client, body.length(&head).map(|length| length as f64));
    let response = Response::new(head.status, headers, stream.readable());
    request.spawn(boxed(stream_out(reservation, body, stream, first)));
    Ok(response)
}

async fn read(body: &mut ReplyBody) -> Chunk {
    body.next().await.map_err(|Broken| End::UpstreamBroke)
}

async fn guarded<T>(reservation: &Reservation, work: impl Future<Output = Result<T, End>>) -> Result<T, End> {
    reservation.guard(work).await.map_err(End::Cut)?
}

/// How far the client has taken the reply.
#[derive(Clone, Copy, PartialEq)]
enum Delivery {
    NotBegun,
    Writing,
    Written,
}

async fn stream_out(reservation: Reservation, mut body: ReplyBody, stream: ResponseStream, first: Option<Chunk>) {
    let delivery = Cell::new(Delivery::NotBegun);
    let mut result = guarded(&reservation, pump(&reservation, &mut body, &stream, first, &delivery)).await;
    let has_stalled = matches!(result, Err(End::Cut(Cut::TimedOut))) && delivery.get() == Delivery::Writing;
    if has_stalled {
        // Or a client could leave the usage unread just by reading no further.
        reservation.departure.mark_left(host::now());
        stream.abort();
        result = boxed(guarded(&reservation, pump(&reservation, &mut body, &stream, None, &delivery))).await;
    }
    let has_left = reservation.departure.has_left();
    let note = match result {
        _ if has_stalled => Some("the client stopped reading"),
        _ if has_left => Some("the client hung up"),
        Ok(()) | Err(End::Whole) => None,
        Err(End::UpstreamBroke) => Some("the origin broke off"),
        Err(End::Cut(Cut::HungUp | Cut::TimedOut)) => Some("the origin fell silent"),
        Err(End::Cut(Cut::LeaseLost)) => Some("cut off, since the lease could not be renewed"),
    };
    note.into_iter().for_each(|note| reservation.world.log.note(note));
    body.has_begun = delivery.get() != Delivery::NotBegun;
    body.finish(&reservation, result.err().unwrap_or(End::Whole)).await;
    if result.is_ok() && !has_left { stream.close() } else { stream.abort() }
}

/// Reads on after the client has gone, for as long as that can still change the bill or serve a repeat.
async fn pump(
    reservation: &Reservation,
    body: &mut ReplyBody,
    stream: &ResponseStream,
    mut first: Option<Chunk>,
    delivery: &Cell<Delivery>,
) -> Result<(), End> {
    while first.is_some() || body.has_more() {
        let chunk = if let Some(chunk) = first.take() { chunk } else { read_on(reservation, body).await };
        let Ok(chunk) = chunk else {
            flush(reservation, stream, delivery).await;
            return chunk.map(drop);
        };
        reservation.progress();
        take_stock(reservation, body).await;
        let Some(chunk) = chunk.filter(|_| !reservation.departure.has_left()) else { continue };
        // Each wait costs a call into the WASM, so a write is waited for only if the one before is still under way.
        let is_backed_up = stream.write(&chunk);
        let is_first = delivery.replace(Delivery::Written) == Delivery::NotBegun;
        if is_backed_up || is_first {
            let began = host::now();
            flush(reservation, stream, delivery).await;
            body.was_held_up |= host::now() - began >= LONG_STALL;
        }
        if is_first
            && reservation.may_lag()
            && let Some(tee) = body.tee(stream)
        {
            return follow(reservation, body, &tee, delivery).await;
        }
    }
    flush(reservation, stream, delivery).await;
    Ok(())
}

/// Waits until the client has taken all that was written.
async fn flush(reservation: &Reservation, stream: &ResponseStream, delivery: &Cell<Delivery>) {
    let Some(writing) = stream.writing().filter(|_| !reservation.departure.has_left()) else { return };
    delivery.set(Delivery::Writing);
    if host::settled(writing).await.is_err() {
        reservation.departure.mark_left(host::now());
    }
    delivery.set(Delivery::Written);
    reservation.progress();
}

/// Meters the copy of a reply that the runtime is passing on.
async fn follow(
    reservation: &Reservation,
    body: &mut ReplyBody,
    tee: &Tee,
    delivery: &Cell<Delivery>,
) -> Result<(), End> {
    let mut held_since = None;
    while body.has_more() {
        _ = host::settled(tee.pause()).await;
        read_on(reservation, body).await?;
        if tee.is_held_up() {
            delivery.set(Delivery::Writing);
            let now = host::now();
            body.was_held_up |= now - *held_since.get_or_insert(now) >= LONG_STALL;
        } else {
            held_since = None;
            delivery.set(Delivery::Written);
            reservation.progress();
        }
        take_stock(reservation, body).await;
    }
    Ok(())
}

async fn read_on(reservation: &Reservation, body: &mut ReplyBody) -> Chunk {
    if reservation.departure.deadline().is_some_and(|deadline| deadline <= host::now()) {
        return Err(End::Cut(Cut::HungUp));
    }
    read(body).await
}

/// Notes what a hang-up would now wait for, and settles if the reply looks finished.
async fn take_stock(reservation: &Reservation, body: &mut ReplyBody) {
    reservation.departure.is_recorded.set(body.is_recorded());
    reservation.departure.awaited.set(body.awaited());
    if body.looks_finished() {
        body.finish(reservation, End::Whole).await;
    }
}

async fn wrap_error(reservation: &Reservation, mut body: ReplyBody, status: u16) -> Box<Rejection> {
    let mut text = Vec::new();
    let read_start = async {
        while body.has_more() && text.len() < BUFFER {
            let Ok(chunk) = body.next().await else { break };
            text.extend(chunk.iter().flat_map(Uint8Array::to_vec));
        }
    };
    _ = reservation.guard(read_start).await;
    body.finish(reservation, End::UpstreamBroke).await;
    let message = error_message(&text).unwrap_or_else(|| format!("The request was rejected with status {status}."));
    let mut rejection = Box::<Rejection>::from(Refusal::new(Code::OriginRejected, message));
    rejection.origin_status = Some(status);
    rejection
}
