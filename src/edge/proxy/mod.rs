//! A request to one of the policy's routes, as a line of phases. Each takes the last one's result.

pub mod admit;
mod attempt;
mod deliver;
mod hang_up;
mod hard_retries;
pub mod idempotency;
pub mod inspect;
mod relay;
mod reply_body;
mod ticket;

use super::auth;
use super::http::request::Request;
use super::http::response::{Handled, with_quota_status};
use crate::policy::route::Route;
use admit::Admission;
use std::rc::Rc;

pub async fn serve(request: &Rc<Request>, route: &Route, path: &str) -> Handled {
    let mut caller = auth::identify_on(request, &route.name).await?;
    let order = inspect::inspect(request, &mut caller, route, path).await?;
    let application = order.application(request, &caller);
    let watched = application.fingerprint.clone().map(|fingerprint| (caller.account.clone(), fingerprint));
    let (admission, quota_status) = admit::admit(request, &caller, application).await?;
    let response = async {
        let lease = match admission {
            Admission::Granted(lease, grant, admitted) => Some((lease, grant, admitted)),
            Admission::Unmetered => None,
            Admission::Replay(kept) => return Ok(idempotency::replay(&kept)?),
        };
        let mut ticket = ticket::Ticket::new(request, caller, lease, quota_status.as_deref(), &order);
        ticket.wait_for_slot(&order).await?;
        let reply = deliver::deliver(&mut ticket, order).await?;
        relay::relay(ticket, reply).await
    };
    let response: Handled = response.await;
    if let (Some((account, fingerprint)), Err(rejection)) = (watched, &response) {
        Box::pin(hard_retries::report(request, &account, fingerprint, &rejection.refusal)).await;
    }
    with_quota_status(response, quota_status)
}
