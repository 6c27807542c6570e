//! Connects a session to the origin, and watches over it. Its frames stay in JavaScript, and never reach the actor.

use super::{admit, ask, expect_upgrade, parse_id};
use crate::account::command::{Admin, Command, SessionCall, SocketEvent};
use crate::account::id::LeaseId;
use crate::account::session::{Reason, Session, SessionAsk, public_id};
use crate::account::store::to_json;
use crate::account::verdict::{Grant, Refusal, Reply};
use crate::edge::Handled;
use crate::edge::admission::Admission;
use crate::edge::call::Call;
use crate::edge::headers::Headers;
use crate::edge::job::{CUT_OFF, RETRY_PAUSE};
use crate::edge::keys::{self, KEY_PROTOCOL, TOKEN_PREFIX};
use crate::edge::link::{self, Link};
use crate::edge::log::Verdict;
use crate::edge::origin::{self, Identity};
use crate::host::{self, io::Relay, race};
use crate::policy::errors::Code;
use crate::policy::sessions::Sessions;
use crate::policy::units::{Micros, Millis};
use serde_json::json;
use std::rc::Rc;

/// A session that may now be connected.
struct Socket {
    call: Rc<Call>,
    account: String,
    key_id: String,
    plan: Option<String>,
    model: String,
    ask: SessionAsk,
    /// `None` for one that goes unmetered.
    lease: Option<LeaseId>,
}

pub async fn connect_with_key(call: &Rc<Call>, rules: &Sessions) -> Handled {
    expect_upgrade(call)?;
    let caller = keys::identify(call).await?;
    let (demand, ask) = ask::read(call, rules, &json!({ "model": call.parameter("model") }))?;
    let (model, ask) = (demand.model.clone(), SessionAsk { direct: true, ..ask });
    let lease = match admit(call, &caller, demand, ask.clone(), None).await? {
        Admission::Granted(lease, ..) => Some(lease),
        _ => None,
    };
    let plan = call.notes().standing.as_ref().map(|standing| standing.plan.clone());
    Socket { call: call.clone(), key_id: caller.hash.id(), account: caller.account, plan, model, ask, lease }
        .open(rules)
        .await
}

pub async fn connect_with_token(call: &Rc<Call>, rules: &Sessions, id: &str) -> Handled {
    expect_upgrade(call)?;
    let refuse = |cause| Refusal::new(Code::InvalidApiKey, format!("This session token {cause}."));
    let (lease, in_query) = (parse_id(id)?, call.parameter("token"));
    let mut tokens = in_query.as_deref().into_iter().chain(keys::presented(&call.headers));
    let signed = tokens.find_map(|token| call.config.signer.verify(TOKEN_PREFIX, token));
    let (account, _) = signed.filter(|(_, bits)| *bits == lease.bits()).ok_or_else(|| refuse("is not valid"))?;
    call.notes().log.account = Some(account.clone());

    let event = SocketEvent::Connect { attempt: host::new_id(call.started) };
    match (Link { call, account: &account }).ask(&Command::Socket { lease, event }).await? {
        Reply::Admitted(Grant { session: Some(session), plan, .. }) => {
            let Session { key, model, ask, .. } = *session;
            {
                let log = &mut call.notes().log;
                (log.key_id, log.model, log.verdict) =
                    (Some(key.clone()), Some(model.clone()).filter(|name| !name.is_empty()), Verdict::Admitted);
                log.plan.clone_from(&plan);
            }
            Socket { call: call.clone(), account, key_id: key, plan, model, ask, lease: Some(lease) }.open(rules).await
        }
        Reply::Ended(Reason::TokenExpired) => Err(refuse("has expired")),
        Reply::Ended(_) => Err(refuse("is for a session that has ended")),
        other => Err(link::refusal_in(other)),
    }
}

impl Socket {
    async fn open(self, rules: &Sessions) -> Handled {
        let call = self.call.clone();
        call.notes().log.session = self.lease.map(public_id);
        let offered: Vec<&str> =
            keys::protocols(&call.headers).filter(|name| !name.starts_with(KEY_PROTOCOL)).collect();
        let mut origin = self.dial(rules, &offered);
        let timeout = rules.startup_timeout.unwrap_or(call.config.policy.origin.timeout);
        let answer =
            race(async { Ok(host::within(timeout, origin.head(&call)).await) }, async { Err(self.watch(None).await) });
        let head = match answer.await {
            Ok(Some(Ok(head))) if head.status == 101 => head,
            Ok(_) => return Err(self.fail(Reason::NoCapacity).await),
            Err(reason) => return Err(self.fail(reason).await),
        };
        // The clocks start before any frame can pass.
        let started = self.tell(SocketEvent::Opened).await;
        let Ok(relay) = Relay::new(&origin.call) else { return Err(self.fail(Reason::NoCapacity).await) };
        origin.is_open = false;
        if let Some(reason) = started.map_or(Some(Reason::NoCapacity), ending) {
            relay.close(Some(&name_of(reason)));
            return Err(self.fail(reason).await);
        }

        // A client that offered subprotocols fails the connection unless one of them is named.
        let chosen = head.headers.get("sec-websocket-protocol").or(offered.first().copied());
        let protocol = chosen.or_else(|| keys::protocols(&call.headers).next());
        let mut headers: Headers = protocol.map(|name| ("sec-websocket-protocol", name)).into_iter().collect();
        self.lease.iter().for_each(|lease| headers.add("x-weir-session", &public_id(*lease)));
        let response = relay.upgrade(call.complete(101, headers).lines());
        call.spawn(self.run(relay));
        Ok(response)
    }

    fn dial(&self, rules: &Sessions, protocols: &[&str]) -> origin::Origin {
        let Self { call, account, key_id, lease, .. } = self;
        let identity = Identity { account, key_id, plan: self.plan.as_deref(), lease: *lease };
        let mut headers = origin::request_headers(call, &identity).with("upgrade", "websocket");
        let own = [
            ("sec-websocket-protocol", Some(protocols.join(", ")).filter(|list| !list.is_empty())),
            ("x-weir-session", lease.map(public_id)),
            ("x-weir-session-flags", ask::flags_header(&rules.metadata, &self.ask.metadata)),
        ];
        own.iter().for_each(|(name, value)| value.iter().for_each(|value| headers.add(name, value)));
        // The model is the one that was priced, whatever else the query says.
        let mut query = form_urlencoded::Serializer::for_suffix(origin::query(call, &["model", "token"]), 0);
        query.extend_pairs(self.ask.origin_model.iter().map(|model| ("model", model)));
        let path = call.config.policy.model(&self.model).entry.and_then(|model| model.origin_path.as_ref());
        origin::send(call, path.unwrap_or(&rules.origin_path), &query.finish(), &headers, None)
    }

    fn link(&self) -> Link<'_> {
        Link { call: &self.call, account: &self.account }
    }

    async fn tell(&self, event: SocketEvent) -> Handled<Reply> {
        let Some(lease) = self.lease else { return Ok(Reply::Done) };
        self.link().ask(&Command::Socket { lease, event }).await
    }

    async fn report_end(&self, reason: Reason) {
        self.call.notes().log.note = Some(format!("the session ended: {}", name_of(reason)));
        if let Some(lease) = self.lease {
            self.link().deliver(Command::Socket { lease, event: SocketEvent::Closed(reason) }, true).await;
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
        if self.lease.is_none() {
            // No account keeps an unmetered session's time, and it must not last for ever.
            let Some(duration) = self.ask.duration.filter(|_| relay.is_some()) else {
                return std::future::pending().await;
            };
            host::sleep(duration).await;
            return Reason::MaxDuration;
        }
        let mut renewed_at = host::now();
        loop {
            let (asked_at, quiet_for) = (host::now(), Millis(relay.map_or(0.0, Relay::quiet_for) as u64));
            match host::within(renewed_at + CUT_OFF - asked_at, self.tell(SocketEvent::Watch { quiet_for })).await {
                Some(Ok(reply)) => match ending(reply) {
                    Some(reason) => return reason,
                    None => renewed_at = asked_at,
                },
                Some(Err(_)) if asked_at < renewed_at + CUT_OFF => host::sleep(RETRY_PAUSE).await,
                _ if relay.is_some() => return Reason::HeartbeatTimeout,
                _ => return Reason::NoCapacity,
            }
        }
    }

    /// The side that is still open learns of the end only after the place is free again.
    async fn run(self, relay: Relay) {
        let closed = async {
            let by_client = host::settled(relay.closed()).await.is_ok_and(|by_client| by_client.is_truthy());
            if by_client { Reason::ClientClosed } else { Reason::OriginClosed }
        };
        let reason = race(closed, self.watch(Some(&relay))).await;
        let is_weirs_doing = !matches!(reason, Reason::ClientClosed | Reason::OriginClosed);
        if is_weirs_doing {
            relay.close(Some(&name_of(reason)));
        }
        self.report_end(reason).await;
        relay.close(None);
        let cost = self.cost().await;
        self.call.notes().log.cost = cost.unwrap_or_default();
    }

    /// Only the account knows up to when a session was charged.
    async fn cost(&self) -> Option<Micros> {
        let read = Command::Admin(Admin::Sessions(SessionCall::Read(self.lease?)));
        let session = self.link().data(&read).await.ok()?;
        Micros::charge_from_usd(session.get("cost_usd")?.as_f64()?)
    }
}

fn ending(reply: Reply) -> Option<Reason> {
    if let Reply::Ended(reason) = reply { Some(reason) } else { None }
}

fn name_of(reason: Reason) -> String {
    to_json(&reason).replace('"', "")
}
