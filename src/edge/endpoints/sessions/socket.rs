//! Connects a session to the origin, and watches over it. Its frames stay in JavaScript, and never reach the actor.

use super::activity::IdleClock;
use super::dial::{Accepted, Dial, NotAccepted, offered};
use super::tokens::TokenWatch;
use crate::base::code::Code;
use crate::base::json::to_json;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::base::usage::Usage;
use crate::edge::auth::credentials::protocols;
use crate::edge::auth::guest::sharing_name;
use crate::edge::http::headers::Headers;
use crate::edge::http::log::Verdict;
use crate::edge::http::request::Request;
use crate::edge::http::response::Response;
use crate::edge::rpc::lease::{Lease, Lost};
use crate::edge::throttle::Admitted;
use crate::edge::upstream::call::Identity;
use crate::edge::upstream::permit::Need;
use crate::edge::upstream::placement::Placement;
use crate::host::{self, io::Relay, race};
use crate::meter::SessionMeter;
use crate::policy::price::Price;
use crate::policy::sessions::Sessions;
use crate::protocol::command::{Admin, Command, Outcome, SessionCall, SocketEvent};
use crate::protocol::session::{Reason, SessionAsk, TokenBill, public_id};
use crate::protocol::upstream;
use crate::protocol::verdict::Reply;
use crate::protocol::wire::Urgency;
use crate::window::amounts::Amounts;
use std::rc::Rc;

/// A session that may now be connected.
pub struct Socket {
    pub request: Rc<Request>,
    pub account: String,
    pub key_id: String,
    pub plan: Option<String>,
    pub weight: Option<u64>,
    pub model: String,
    pub ask: SessionAsk,
    /// For one that connects in the step that creates it.
    pub admitted: Option<Admitted>,
    /// `None` for one that goes unmetered.
    pub lease: Option<Lease<Command>>,
}

#[derive(serde::Deserialize)]
struct Cost {
    cost_usd: f64,
}

impl Socket {
    pub async fn open(self, rules: &Sessions) -> Result<Response, Refusal> {
        let request = self.request.clone();
        self.public_id().into_iter().for_each(|id| request.log.session(id));
        let dial = self.dial(rules);
        let connected = race(async { Ok(dial.connect().await) }, async { Err(self.watch(None).await) });
        let Accepted { placement, mut call, head } = match connected.await {
            Ok(Ok(accepted)) => accepted,
            Ok(Err(NotAccepted::TurnedAway(refusal))) => return Err(self.turn_away(refusal).await),
            Ok(Err(NotAccepted::Failed)) => return Err(self.fail(Reason::NoCapacity).await),
            Err(reason) => return Err(self.fail(reason).await),
        };
        // The clocks start before any frame can pass.
        let ended = self.report_opened().await;
        let meter = self.meter(rules).filter(|_| ended.is_none());
        let Ok(relay) = Relay::new(&call.exchange, sharing_name(&self.account), meter.is_some()) else {
            return Err(self.fail(Reason::NoCapacity).await);
        };
        call.is_open = false;
        if let Some(reason) = ended {
            relay.close(Some(&name_of(reason)));
            return Err(self.fail(reason).await);
        }

        // A client that offered subprotocols fails the connection unless one of them is named.
        let chosen = head.headers.get("sec-websocket-protocol").or(offered(&request).first().copied());
        let protocol = chosen.or_else(|| protocols(&request.headers).next());
        let mut headers: Headers = protocol.map(|name| ("sec-websocket-protocol", name)).into_iter().collect();
        self.public_id().iter().for_each(|id| headers.add("x-weir-session", id));
        let response = Response::upgrade(headers, relay.clone());
        let price = self.price(rules);
        request.spawn(self.run(relay, meter, placement, price));
        Ok(response)
    }

    fn dial<'a>(&'a self, rules: &'a Sessions) -> Dial<'a> {
        let Self { request, account, key_id, ask, .. } = self;
        let lease = self.lease.as_ref().map(|lease| lease.id);
        let money = self.price(rules).of_duration(ask.duration.unwrap_or_default());
        let need = Need {
            account: sharing_name(account).into(),
            weight: self.weight.unwrap_or(1),
            model: self.model.clone(),
            amounts: Amounts::of_request(&Usage::default(), money),
            output_is_guess: false,
            sticky: false,
        };
        Dial { request, rules, identity: Identity { account, key_id, plan: self.plan.as_deref(), lease }, ask, need }
    }

    fn price(&self, rules: &Sessions) -> Price {
        self.request.config.policy.model(&self.model).tariff(&rules.rates).by_the_minute()
    }

    /// It never reached an upstream, so its account has spent nothing.
    async fn turn_away(&self, refusal: Refusal) -> Refusal {
        self.request.log.verdict(Verdict::Refused);
        self.admitted.iter().for_each(|admitted| admitted.turned_away(&self.account));
        if let Some(lease) = &self.lease {
            lease.settle(&Command::settle(lease.id, Outcome::Left), Urgency::Awaited).await;
        }
        refusal
    }

    fn meter(&self, rules: &Sessions) -> Option<SessionMeter> {
        (rules.metered && self.lease.is_some()).then(|| {
            let model = self.request.config.policy.model(&self.model);
            SessionMeter::new(model.tariff(&rules.rates), model.output_rate())
        })
    }

    fn public_id(&self) -> Option<String> {
        self.lease.as_ref().map(|lease| public_id(lease.id))
    }

    /// Gives the reason, if the session cannot go on.
    async fn report_opened(&self) -> Option<Reason> {
        let lease = self.lease.as_ref()?;
        let answer = lease.actor.ask(&Command::Socket { lease: lease.id, event: SocketEvent::Opened }).await;
        answer.map_or(Some(Reason::NoCapacity), |answer| ending(answer.reply))
    }

    async fn report_end(&self, reason: Reason) {
        self.request.log.note(format!("the session ended: {}", name_of(reason)));
        if let Some(lease) = &self.lease {
            let closed = Command::Socket { lease: lease.id, event: SocketEvent::Closed(reason) };
            lease.settle(&closed, Urgency::Awaited).await;
        }
    }

    async fn fail(&self, reason: Reason) -> Refusal {
        self.report_end(reason).await;
        match reason {
            Reason::NoCapacity => {
                Refusal::new(Code::NoCapacity, "No capacity is free for a session. Nothing was charged.")
            }
            _ => Refusal::new(Code::Conflict, format!("The session ended while it was starting: {}.", name_of(reason))),
        }
    }

    /// Renews the lease until the account ends the session, or cannot be reached for too long.
    async fn watch(&self, relay: Option<&Relay>) -> Reason {
        let rules = self.request.config.policy.sessions.as_ref();
        let idle_clock = relay.zip(rules).and_then(|(relay, rules)| IdleClock::start(relay, rules));
        let Some(lease) = &self.lease else {
            // No account keeps an unmetered session's time, and it must not last for ever.
            let Some(duration) = self.ask.duration.filter(|_| relay.is_some()) else {
                return std::future::pending().await;
            };
            host::sleep(duration).await;
            return Reason::MaxDuration;
        };
        let report = || {
            let quiet_for = Millis(relay.map_or(0.0, Relay::quiet_for) as u64);
            let idle_for = idle_clock.as_ref().map(IdleClock::idle_for);
            Command::Socket { lease: lease.id, event: SocketEvent::Watch { quiet_for, idle_for } }
        };
        loop {
            match lease.poll(report).await.map(|answer| ending(answer.reply)) {
                Ok(Some(reason)) => return reason,
                Ok(None) => {}
                Err(Lost) if relay.is_some() => return Reason::HeartbeatTimeout,
                Err(Lost) => return Reason::NoCapacity,
            }
        }
    }

    /// The side that is still open learns of the end only after the place is free again.
    async fn run(self, relay: Relay, meter: Option<SessionMeter>, placement: Placement, price: Price) {
        let connected_at = host::now();
        let held = price.of_duration(self.ask.duration.unwrap_or_default());
        let watch = |(lease, meter)| TokenWatch::new(&relay, lease, (&placement, held), meter);
        let mut tokens = self.lease.as_ref().zip(meter).map(watch);
        let closed = async {
            let by_client = host::settled(relay.closed()).await.is_ok_and(|by_client| by_client.is_truthy());
            if by_client { Reason::ClientClosed } else { Reason::OriginClosed }
        };
        let upstream_lost = async {
            placement.keep().await;
            Reason::HeartbeatTimeout
        };
        let ended = race(race(closed, upstream_lost), self.watch(Some(&relay)));
        let reason = match &mut tokens {
            Some(tokens) => race(ended, tokens.follow()).await,
            None => ended.await,
        };
        let is_weirs_doing = !matches!(reason, Reason::ClientClosed | Reason::OriginClosed);
        if is_weirs_doing {
            relay.close(Some(&name_of(reason)));
        }
        self.report_end(reason).await;
        let used = if let Some(tokens) = tokens { tokens.finish(reason).await } else { TokenBill::default() };
        // The upstream's socket is closed before its slot is freed.
        relay.close_upstream();
        let money = price.of_duration(host::now() - connected_at).min(held) + used.cost;
        placement.settle(upstream::UpstreamOutcome::Done(Amounts::of_request(&used.usage, money))).await;
        relay.close(None);
        let cost = self.cost().await;
        self.request.log.charged(used.usage, cost.unwrap_or_default());
    }

    /// Only the account knows up to when a session was charged.
    async fn cost(&self) -> Option<Micros> {
        let lease = self.lease.as_ref()?;
        let read = Command::Admin(Admin::Sessions(SessionCall::Read(lease.id)));
        let session = lease.actor.ask(&read).await.ok()?.reply.into_data().ok()?;
        Micros::charge_from_usd(serde_json::from_str::<Cost>(session.as_str()).ok()?.cost_usd)
    }
}

fn ending(reply: Reply) -> Option<Reason> {
    if let Reply::Ended(reason) = reply { Some(reason) } else { None }
}

fn name_of(reason: Reason) -> String {
    to_json(&reason).replace('"', "")
}
