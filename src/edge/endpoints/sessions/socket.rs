//! Connects a session to an upstream, and watches over it. Its frames stay in JavaScript, and never reach the actor.

use super::activity::IdleClock;
use super::dial::{Dial, offered};
use super::tokens::TokenWatch;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::edge::auth::credentials::protocols;
use crate::edge::http::headers::Headers;
use crate::edge::http::request::Request;
use crate::edge::http::response::Response;
use crate::edge::rpc::AccountStub;
use crate::edge::throttle::RequestKind;
use crate::edge::upstream::call::Identity;
use crate::edge::world::Reservation;
use crate::host::{self, io::Relay, race};
use crate::meter::SessionMeter;
use crate::policy::sessions::Sessions;
use crate::protocol::command::{Admin, Command, Demand, SessionCall, SocketEvent};
use crate::protocol::principal::sharing_name;
use crate::protocol::session::{Reason, SessionAsk, TokenBill, public_id};
use crate::request::Job;
use crate::request::reservation::Admitted;
use std::rc::Rc;

/// A session that may now be connected.
pub struct Socket<'a> {
    pub identity: Identity<'a>,
    pub model: String,
    pub ask: SessionAsk,
    /// `None` for one that goes unmetered.
    pub admitted: Option<Admitted>,
    /// For one that connects in the step that creates it.
    pub kind: Option<RequestKind>,
}

#[derive(serde::Deserialize)]
struct SessionCost {
    cost_usd: f64,
}

impl Socket<'_> {
    pub async fn open(self, request: &Rc<Request>, rules: &Sessions) -> Result<Response, Refusal> {
        let Self { identity, model: name, ask, admitted, kind } = self;
        let Identity { account, lease, .. } = identity;
        lease.into_iter().for_each(|id| request.log.session(public_id(id)));
        let model = request.config.policy.model(&name);
        let tariff = model.tariff(&rules.rates);
        let demand = Demand { model: name, price: tariff.by_the_minute(), ..Demand::default() };
        let dial = Dial { request, rules, identity, ask: &ask, demand };
        let session = Reservation::new(request, account, admitted, dial.terms());
        let connected = session.connect(&dial).await;
        kind.filter(|_| !session.was_sent()).iter().for_each(|kind| kind.turned_away(account));
        let (mut call, head) = connected?;

        // The clocks start before any frame can pass.
        let ended = session.report_opened().await;
        let is_metered = rules.metered && lease.is_some() && ended.is_none();
        let Ok(relay) = Relay::new(&call.exchange, sharing_name(account), is_metered) else {
            drop(call);
            return Err(session.fail_to_start(Reason::NoCapacity).await);
        };
        call.is_open = false;
        if let Some(reason) = ended {
            relay.close(Some(&reason.name()));
            return Err(session.fail_to_start(reason).await);
        }

        // A client that offered subprotocols fails the connection unless one of them is named.
        let chosen = head.headers.get("sec-websocket-protocol").or(offered(request).first().copied());
        let protocol = chosen.or_else(|| protocols(&request.headers).next());
        let mut headers: Headers = protocol.map(|name| ("sec-websocket-protocol", name)).into_iter().collect();
        lease.into_iter().for_each(|id| headers.add("x-weir-session", &public_id(id)));
        let response = Response::upgrade(headers, relay.clone());
        let meter = is_metered.then(|| SessionMeter::new(tariff, model.output_rate()));
        let idle_clock = IdleClock::start(&relay, rules);
        request.spawn(async move {
            let used = run(&session, &ask, &relay, meter, idle_clock).await;
            // Only the account knows up to when a session was charged.
            let read = async { cost_of(&session, SessionCall::Read(lease?)).await };
            session.world.log.charged(used.usage, read.await.unwrap_or_default());
        });
        Ok(response)
    }
}

/// Gives the session's tokens. The side that is still open learns of the end only after the place is free again.
async fn run(
    session: &Reservation,
    ask: &SessionAsk,
    relay: &Relay,
    meter: Option<SessionMeter>,
    idle_clock: Option<IdleClock>,
) -> TokenBill {
    let connected_at = host::now();
    let mut tokens = meter.map(|meter| TokenWatch::new(relay, session, ask, meter));
    let closed = async {
        let by_client = host::settled(relay.closed()).await.is_ok_and(|by_client| by_client.is_truthy());
        if by_client { Reason::ClientClosed } else { Reason::OriginClosed }
    };
    let report = || SocketEvent::Watch {
        quiet_for: Millis(relay.quiet_for() as u64),
        idle_for: idle_clock.as_ref().map(IdleClock::idle_for),
    };
    let ended = race(closed, session.keep_session(ask, report));
    let reason = match &mut tokens {
        Some(tokens) => race(ended, tokens.follow()).await,
        None => ended.await,
    };
    if !matches!(reason, Reason::ClientClosed | Reason::OriginClosed) {
        relay.close(Some(&reason.name()));
    }
    session.end_at_account(reason).await;
    let used = if let Some(tokens) = tokens { tokens.finish(reason).await } else { TokenBill::default() };
    // The upstream's socket is closed before its slot is freed.
    relay.close_upstream();
    session.end_at_upstream(ask, host::now() - connected_at, used).await;
    relay.close(None);
    used
}

async fn cost_of(session: &Reservation, read: SessionCall) -> Option<Micros> {
    let account = AccountStub::new(&session.world, &session.account);
    let json = account.ask(&Command::Admin(Admin::Sessions(read))).await.ok()?.reply.into_data().ok()?;
    Micros::charge_from_usd(serde_json::from_str::<SessionCost>(json.as_str()).ok()?.cost_usd)
}
