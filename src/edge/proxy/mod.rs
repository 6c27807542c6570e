//! A request to one of the policy's routes. This reads, sends and relays it; `request::life` decides what becomes of it.

pub mod admit;
mod forward;
mod hard_retries;
pub mod idempotency;
pub mod inspect;
mod relay;
mod reply_body;

use super::auth;
use super::http::request::Request;
use super::http::response::{Handled, with_quota_status};
use super::upstream::call::Identity;
use super::world::Reservation;
use crate::base::boxed::boxed;
use crate::policy::route::Route;
use admit::Admission;
use forward::Forward;
use std::rc::Rc;

pub async fn serve(request: &Rc<Request>, route: &Route, path: &str) -> Handled {
    let mut caller = auth::identify_on(request, &route.name).await?;
    let mut parsed = inspect::inspect(request, &mut caller, route, path).await?;
    let application = parsed.application(request, &caller);
    let fingerprint = application.fingerprint.clone();
    let (admission, quota_status) = admit::admit(request, &caller, application).await?;
    let response = async {
        let (admitted, kind) = match admission {
            Admission::Granted(admitted, kind) => (Some(admitted), Some(kind)),
            Admission::Unmetered => (None, None),
            Admission::Replay(kept) => return Ok(idempotency::replay(&kept)?),
        };
        // Shadow mode changes no answer.
        if let Some(output) = admitted.as_ref().and_then(|it| it.grant.output).filter(|_| !request.config.policy.shadow)
        {
            parsed.priced.keep_within(output);
        }
        let lease = admitted.as_ref().map(|admitted| admitted.lease);
        let plan = quota_status.as_ref().map(|status| status.plan.as_str());
        let identity = Identity { account: &caller.account, key_id: &caller.principal.id(), plan, lease };
        let reservation = Reservation::new(request, &caller.account, admitted, parsed.terms(&parsed.priced));
        let forward = Forward { reservation: &reservation, parsed: &parsed, identity: &identity, fallback: None };
        let delivered = reservation.deliver(&forward).await;
        drop(forward);
        drop(parsed);
        kind.filter(|_| !reservation.was_sent()).iter().for_each(|kind| kind.turned_away(&caller.account));
        relay::relay(reservation, delivered?).await
    };
    let response: Handled = response.await;
    if let (Some(fingerprint), Err(rejection)) = (fingerprint, &response) {
        boxed(hard_retries::report(request, &caller.account, fingerprint, &rejection.refusal)).await;
    }
    with_quota_status(response, quota_status)
}
