//! Realtime sessions. Each is a lease with clocks, and a record that stays readable for a day after it ends.

use crate::account::admission::bounds::Keeping;
use crate::account::records::clocks::Clocks;
use crate::account::records::lease::Lease;
use crate::account::state::{Account, Step};
use crate::base::code::Code;
use crate::base::cursor::read_cursor;
use crate::base::id::LeaseId;
use crate::base::json::JsonText;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::base::usage::Usage;
use crate::lease::lifetime::{LEASE_LIFETIME, NEVER, RENEWAL_INTERVAL};
use crate::policy::plan::effective::EffectivePlan;
use crate::protocol::command::{Admit, Dispatch, SessionCall, SocketEvent};
use crate::protocol::session::{Reason, Session, SessionAsk, no_session};
use crate::protocol::verdict::{Grant, Kept, Reply};
use crate::storage::records::{END, PAGE_BYTES, Page};
use crate::storage::store::Stored;
use serde_json::json;

const PREFIX: &str = "session/";
const PAGE: usize = 100;
/// A session that nobody connects to must not keep a guest's storage for ever.
const GUEST_TOKEN_TTL: Millis = Millis::HOUR;

impl Account {
    pub(in crate::account) fn check_session_count(&self, effective: &EffectivePlan, key: &str) -> Result<(), Refusal> {
        let per_key = effective.policy.sessions.as_ref().and_then(|sessions| sessions.per_key);
        for (most, key, name) in [(effective.sessions(), None, "account"), (per_key, Some(key), "key")] {
            if let Some(most) = most.filter(|most| self.leases.session_count(key) >= *most) {
                let message =
                    format!("This {name} has all the sessions that it may have at once ({most}). End one first.");
                return Err(Refusal::new(Code::TooManySessions, message).limit(&format!("sessions_per_{name}")));
            }
        }
        Ok(())
    }

    pub(in crate::account) fn open_session(
        &mut self,
        admit: &Admit,
        ask: &SessionAsk,
        lease: &mut Lease,
    ) -> Stored<Box<Session>> {
        let id = admit.lease;
        let now = self.now();
        let rules = self.policy.sessions.as_ref();
        let longest_ttl = self.is_guest().then_some(GUEST_TOKEN_TTL);
        let ttl = rules.and_then(|rules| rules.token_ttl).into_iter().chain(longest_ttl).min();
        let token_expires = ttl.filter(|_| !ask.direct).map(|ttl| now + ttl);
        let session = Box::new(Session {
            id,
            key: lease.key.clone(),
            model: admit.demand.model.clone(),
            user: admit.demand.user.clone(),
            ask: ask.clone(),
            heartbeat_interval: rules.and_then(|rules| rules.heartbeat_interval),
            created_at: now,
            token_expires,
            connected_at: None,
            end: None,
            charged_for: Millis::ZERO,
            cost: Micros::ZERO,
            used: None,
            is_shadowed: lease.shadow,
            is_unbilled: lease.unbilled,
            is_brief: false,
            claim: lease.claim.clone(),
        });
        let SessionAsk { duration, idle_timeout, direct, .. } = *ask;
        let size = ask.metadata.as_str().len();
        let attempt = direct.then_some(id);
        let metadata_bytes = size as u32;
        lease.session = Some(Box::new(Clocks { attempt, duration, idle_timeout, metadata_bytes, ..Clocks::default() }));
        if !direct {
            lease.expires = token_expires.unwrap_or(NEVER);
        }
        if let Some(request) = &lease.idempotency {
            let kept = self.may_keep(Keeping::Replies, size)?.then(|| Kept::Session(session.clone()));
            self.start_window(id, request, kept)?;
        }
        self.save_session(&session);
        Ok(session)
    }

    pub(in crate::account) fn stored_session(&self, id: LeaseId) -> Stored<Option<Box<Session>>> {
        self.records.get(&[PREFIX, &id.descending()].concat())
    }

    pub(in crate::account) fn save_session(&mut self, session: &Session) {
        let kept_for = if session.is_brief { Millis::MINUTE } else { Millis::DAY };
        let expires = session.end.map(|(at, _)| at + kept_for);
        self.records.put([PREFIX, &session.id.descending()].concat(), session, expires);
    }

    fn clocks(&self, id: LeaseId) -> Option<Clocks> {
        self.leases.get(id)?.session.as_deref().cloned()
    }

    fn set_clocks(&mut self, id: LeaseId, clocks: Clocks) {
        self.leases.update(id, |lease| lease.session = Some(Box::new(clocks)));
    }

    pub(in crate::account) fn socket_event(&mut self, id: LeaseId, event: &SocketEvent) -> Step {
        let now = self.now();
        if self.leases.get(id).map(|lease| lease.key.clone()).map(|key| self.is_usable(&key)).transpose()?
            == Some(false)
        {
            self.end_session(id, Reason::KeyRevoked, now)?;
        }
        let Some(mut clocks) = self.clocks(id) else {
            if let SocketEvent::Used(total) = *event {
                return self.charge_session_tokens(id, total);
            }
            let end = self.stored_session(id)?.and_then(|session| session.end);
            return Ok(Reply::Ended(end.map_or(Reason::Deleted, |(_, reason)| reason)));
        };
        match *event {
            SocketEvent::Connect { attempt } if clocks.attempt.is_some_and(|first| first != attempt) => {
                Err(Refusal::new(Code::InvalidApiKey, "This session token has been used.").into())
            }
            SocketEvent::Connect { attempt } => {
                self.set_clocks(id, Clocks { attempt: Some(attempt), ..clocks });
                self.renew(id);
                let policy = self.policy.clone();
                let settings = self.settings_under(self.leases.get(id).and_then(|lease| lease.claim.as_deref()))?;
                let effective = self.effective_plan(&policy, &settings)?;
                let plan = Some(effective.plan.id.clone());
                let weight = Some(effective.weight());
                Ok(Reply::Admitted(Grant { session: self.stored_session(id)?, plan, weight, ..Grant::default() }))
            }
            SocketEvent::Opened if clocks.connected_at.is_some() => Ok(Reply::Done),
            SocketEvent::Opened => {
                self.set_clocks(id, Clocks { connected_at: Some(now), last_frame: now, ..clocks });
                if let Some(session) = self.stored_session(id)? {
                    self.save_session(&Session { connected_at: Some(now), ..*session });
                }
                Ok(self.note_dispatch(id, Some(Dispatch::Sent)))
            }
            SocketEvent::Watch { quiet_for, idle_for } => {
                clocks.last_activity = clocks.last_activity.max(idle_for.map(|span| now - span));
                clocks.last_frame = clocks.last_frame.max(now - quiet_for);
                Ok(self.watch(id, clocks)?)
            }
            SocketEvent::Used(total) => self.charge_session_tokens(id, total),
            SocketEvent::Closed(reason) => {
                self.end_session(id, reason, now).map(|()| Reply::Ended(reason)).map_err(Into::into)
            }
        }
    }

    /// Frames do not pass through the actor, so silence is judged only on a fresh report from the edge.
    fn watch(&mut self, id: LeaseId, clocks: Clocks) -> Stored<Reply> {
        let now = self.now();
        let rules = self.policy.sessions.as_ref();
        let deadline = clocks.next_deadline(rules.and_then(|rules| rules.heartbeat_timeout));
        if let Some((at, reason)) = deadline.filter(|(at, _)| *at <= now) {
            let charged_to = match reason {
                Reason::MaxDuration => at,
                // A client can ask for a longer silence than the policy's, and could listen through it for nothing.
                Reason::IdleTimeout => {
                    clocks.last_sign_of_life().max(at - rules.and_then(|rules| rules.idle_timeout).unwrap_or_default())
                }
                _ => clocks.last_sign_of_life(),
            };
            self.end_session(id, reason, charged_to)?;
            return Ok(Reply::Ended(reason));
        }
        self.set_clocks(id, clocks);
        self.renew(id);
        Ok(Reply::Waiting(deadline.map_or(RENEWAL_INTERVAL, |(at, _)| RENEWAL_INTERVAL.min(at - now))))
    }

    /// Token callers may share an account without trusting each other, so each knows only of its own sessions.
    pub(in crate::account) fn session_call(&mut self, call: &SessionCall, token_caller: Option<&str>) -> Step {
        let now = self.now();
        if let (SessionCall::Read(id) | SessionCall::End(id) | SessionCall::Heartbeat(id), Some(own)) =
            (call, token_caller)
        {
            self.stored_session(*id)?.filter(|session| session.key == own).ok_or_else(no_session)?;
        }
        let id = match *call {
            SessionCall::List { only_live, ref cursor } => {
                return self.list_sessions(only_live, &read_cursor(cursor)?, token_caller);
            }
            SessionCall::Read(id) => id,
            SessionCall::End(id) => self.end_session(id, Reason::Deleted, now).map(|()| id)?,
            SessionCall::Heartbeat(id) => {
                if self.clocks(id).is_none() && self.stored_session(id)?.is_some() {
                    return Err(Refusal::new(Code::Conflict, "This session has ended. Read it for the reason.").into());
                }
                if let Some(clocks) = self.clocks(id).filter(|clocks| clocks.connected_at.is_some()) {
                    self.set_clocks(id, Clocks { last_heartbeat: now, ..clocks });
                }
                id
            }
        };
        Ok(Reply::data(self.stored_session(id)?.ok_or_else(no_session)?.json()))
    }

    /// Newest first.
    fn list_sessions(&self, only_live: bool, from: &str, token_caller: Option<&str>) -> Step {
        let mut page =
            if only_live { self.live_sessions(from)? } else { self.records.page(PREFIX, from..END, PAGE)? };
        page.items.retain(|(_, session)| token_caller.is_none_or(|own| session.key == own));
        Ok(Reply::data(page.list(|_, session| session.json())))
    }

    fn live_sessions(&self, from: &str) -> Stored<Page<Box<Session>>> {
        let mut ids = self.leases.sessions().rev().skip_while(|id| id.descending().as_str() < from);
        let mut items = Vec::new();
        let mut bytes = 0;
        while items.len() < PAGE && bytes < PAGE_BYTES {
            let Some(id) = ids.next() else { break };
            let Some(session) = self.stored_session(id)? else { continue };
            bytes += session.ask.metadata.as_str().len();
            items.push((String::new(), session));
        }
        Ok(Page { items, next: ids.next().map(LeaseId::descending) })
    }

    /// Ends the sessions of one key, or all of them.
    pub(in crate::account) fn end_sessions(&mut self, key: Option<&str>, reason: Reason) -> Stored<()> {
        let owned = |id: &LeaseId| key.is_none_or(|key| self.leases.get(*id).is_some_and(|lease| lease.key == key));
        let ids: Vec<LeaseId> = self.leases.sessions().filter(owned).collect();
        ids.into_iter().try_for_each(|id| self.end_session(id, reason, self.now()))
    }

    pub(in crate::account) fn end_session(&mut self, id: LeaseId, reason: Reason, charged_to: Millis) -> Stored<()> {
        match self.clocks(id).and_then(|_| self.leases.take(id)) {
            Some(lease) => self.close_session(id, lease, (self.now(), reason), charged_to),
            None => Ok(()),
        }
    }

    /// Its token was never used, or its edge has died: then it is charged up to the last renewal.
    pub(in crate::account) fn expire_session(&mut self, id: LeaseId, lease: Lease) -> Stored<()> {
        let reason = match lease.session.as_deref() {
            Some(Clocks { connected_at: Some(_), .. }) => Reason::HeartbeatTimeout,
            Some(Clocks { attempt: Some(_), .. }) => Reason::NoCapacity,
            _ => Reason::TokenExpired,
        };
        let at = lease.expires;
        self.close_session(id, lease, (at, reason), at - LEASE_LIFETIME)
    }

    /// The edge gave up on the create, or an upstream turned the session away. It counts for nothing, and its client
    /// may ask again. Only one that the client has learnt of stays readable.
    pub(in crate::account) fn abandon_session(&mut self, id: LeaseId, lease: Lease) -> Stored<()> {
        let has_used_token = lease.session.as_ref().is_some_and(|clocks| clocks.attempt.is_some_and(|it| it != id));
        if has_used_token {
            self.record_end(id, (self.now(), Reason::NoCapacity), Millis::ZERO, Micros::ZERO)?;
        } else {
            self.records.delete([PREFIX, &id.descending()].concat());
        }
        self.forget_answer(id, &lease)?;
        self.release(lease)
    }

    fn close_session(
        &mut self,
        id: LeaseId,
        mut lease: Lease,
        end: (Millis, Reason),
        charged_to: Millis,
    ) -> Stored<()> {
        let Clocks { connected_at, duration, .. } = lease.session.as_deref().cloned().unwrap_or_default();
        let charged_for = connected_at.map_or(Millis::ZERO, |start| charged_to - start).min(duration.unwrap_or(NEVER));
        let cost = lease.price.of_duration(charged_for).min(lease.hold);
        self.charge(&mut lease, Usage::default(), cost, end.0)?;
        self.record_end(id, end, charged_for, cost)
    }

    fn record_end(&mut self, id: LeaseId, end: (Millis, Reason), charged_for: Millis, cost: Micros) -> Stored<()> {
        if let Some(mut session) = self.stored_session(id)? {
            let is_brief = !self.may_keep(Keeping::Sessions, session.ask.metadata.as_str().len())?;
            if is_brief {
                session.ask.metadata = JsonText::of(&json!({}));
            }
            self.save_session(&Session { end: Some(end), charged_for, cost, is_brief, ..*session });
        }
        self.woken.push(id);
        Ok(())
    }
}
