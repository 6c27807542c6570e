//! The account and its storage under lost, repeated, late and reordered commands, crashes, clock steps and deploys.

pub mod customer;
mod fallback;
mod idempotency;
mod included;
mod judge;
mod model;
pub mod rules;
mod watched;

use super::*;
use crate::tests::{Tally, setting};
use fastrand::Rng;
use model::Phase;
use std::collections::BTreeMap;
use watched::Watched;

/// Commands in one account's life.
const LIFE: u64 = 2000;
/// Wider than a cell of these windows, so that the model can be exact. `windows.rs` covers finer times.
const TICK: Millis = Millis(250);

struct World<'a> {
    rng: &'a mut Rng,
    account: Watched,
    /// Sent, and not yet arrived.
    network: Vec<Command>,
    requests: Vec<LeaseId>,
    sessions: Vec<LeaseId>,
    admits: BTreeMap<LeaseId, Admit>,
    newest_key: u64,
    largest_credit: i64,
    steps: u64,
    tally: &'a Tally,
}

impl World<'_> {
    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn some_pool(&mut self) -> Option<String> {
        pick(self.rng, &[None, None, Some("image"), Some("image"), Some("video")]).map(Into::into)
    }

    fn admit(&mut self) -> Command {
        self.account.rig.caller = key(self.newest_key.saturating_sub(self.rng.u64(..3)));
        let mut admit = if self.one_in(7) {
            self.account.rig.session_request()
        } else {
            // End users' limits on every request would leave little for the other limits to refuse.
            let applies = |rng: &mut Rng, limit: &rules::Limit| (rng.u8(..8) == 0) == (limit.by == "user");
            let output = self.rng.u64(..500);
            let demand = Demand {
                pool: self.some_pool(),
                input: Tokens(self.rng.u64(1..100)),
                output: Tokens(output),
                least_output: self.one_in(3).then(|| Tokens(self.rng.u64(..=output))),
                ..rules::demand(self.rng, applies)
            };
            Admit { idempotency: rules::idempotency(self.rng), ..self.account.rig.request(demand) }
        };
        // Each edge has a clock of its own.
        let skew = if self.one_in(40) { self.rng.u64(..80_000) } else { self.rng.u64(39_900..40_100) };
        admit.lease = LeaseId::new(self.account.rig.now + Millis(skew) - seconds(40), admit.lease.bits());
        if admit.session.is_some() { &mut self.sessions } else { &mut self.requests }.push(admit.lease);
        self.admits.insert(admit.lease, admit.clone());
        Command::Admit(admit.into())
    }

    /// Mostly one that is alive.
    fn some_lease(&mut self, is_session: bool) -> Option<LeaseId> {
        let alive = self.account.judge.model.holding().filter(|job| job.session.is_some() == is_session);
        let (alive, all): (Vec<_>, _) =
            (alive.map(|job| job.id).collect(), if is_session { &self.sessions } else { &self.requests });
        let ids = if self.rng.u8(..6) == 0 { &all[all.len().saturating_sub(60)..] } else { &alive };
        self.rng.choice(ids).copied()
    }

    fn about_request(&mut self) -> Option<Command> {
        let lease = self.some_lease(false)?;
        let cost = self.one_in(8).then(|| Micros(self.rng.i64(0..3000)));
        let bill = Bill { usage: usage(self.rng.u64(..120), self.rng.u64(..400)), cost };
        let is_queued = self.account.judge.model.job(lease).is_some_and(|job| job.phase == Phase::Queued);
        let outcome = match self.rng.u8(..if is_queued { 7 } else { 24 }) {
            0 => Outcome::Left,
            1..7 => return Some(Command::Wait { lease }),
            7..9 => {
                let dispatch = pick(self.rng, &[None, None, Some(Dispatch::Waiting), Some(Dispatch::Sent)]);
                return Some(Command::Renew { lease, dispatch });
            }
            9 => {
                let fields = json!({ "outcome": pick(self.rng, &["done", "failed"]) });
                return Some(Command::Admin(Admin::SettleJob { lease, fields }));
            }
            10..12 => Outcome::Failed(bill.usage),
            12..14 => Outcome::Held(bill, seconds(self.rng.u64(1..50))),
            14..20 => Outcome::Done(bill),
            _ => {
                let (pool, output) = (self.some_pool(), Tokens(self.rng.u64(..500)));
                let first = &self.admits[&lease].demand;
                let demand = if self.rng.u8(..4) == 0 { first.clone() } else { rules::fallback(first) };
                return Some(Command::Move {
                    lease,
                    demand: Demand { pool, output, ..demand },
                    is_unsent: self.rng.bool(),
                });
            }
        };
        let keep = rules::reply_to(self.rng, self.admits[&lease].idempotency.as_ref());
        Some(Command::Settle { lease, outcome, keep, slots: Vec::new() })
    }

    fn about_session(&mut self) -> Option<Command> {
        let lease = self.some_lease(true)?;
        let event = match self.rng.u8(..40) {
            0 => return Some(Command::Admin(Admin::Sessions(SessionCall::End(lease)))),
            1 => return Some(Command::settle(lease, Outcome::Left)),
            2 => SocketEvent::Closed(Reason::ClientClosed),
            3..9 => SocketEvent::Connect { attempt: self.account.rig.new_id() },
            9..18 => SocketEvent::Opened,
            _ => SocketEvent::Watch { quiet_for: Millis(self.rng.u64(..10_000)), idle_for: None },
        };
        Some(Command::Socket { lease, event })
    }

    fn admin(&mut self) -> Admin {
        match self.rng.u8(..20) {
            0 if self.newest_key >= 2 => Admin::RevokeKey { id: key(self.newest_key - 2).id() },
            0..3 => {
                self.newest_key += u64::from(self.account.judge.model.keys.contains(&key(self.newest_key).id()));
                Admin::AddKey { hash: key(self.newest_key), hint: String::new(), fields: json!({}) }
            }
            3..9 => Admin::Configure { changes: json!({ "suspended": self.one_in(10) }) },
            _ => rules::credit(self.rng, self.largest_credit),
        }
    }

    fn next_arrival(&mut self) -> Command {
        loop {
            let sent = match self.rng.u8(..100) {
                0..30 => Some(self.admit()),
                30..68 => self.about_request(),
                68..80 => self.about_session(),
                80..88 => Some(Command::Admin(self.admin())),
                _ if self.network.is_empty() => None,
                _ => return self.network.swap_remove(self.rng.usize(..self.network.len())),
            };
            match (sent, self.rng.u8(..20)) {
                (None, _) | (_, 0) => {}
                (Some(late), 1) => self.network.push(late),
                (Some(repeated), 2..4) => {
                    self.network.push(repeated.clone());
                    return repeated;
                }
                (Some(command), _) => return command,
            }
        }
    }

    fn move_clock(&mut self) {
        match self.rng.u16(..300) {
            0 => self.account.rig.now += TICK.times(self.rng.u64(..600)),
            1..4 => self.account.rig.now -= TICK.times(self.rng.u64(..20)),
            _ => self.account.rig.now += TICK.times(self.rng.u64(..5)),
        }
    }

    /// One group commit. If a crash comes first, no answer leaves, and the model never hears of the commands.
    fn batch(&mut self) {
        let is_doomed = self.one_in(60);
        for _ in 0..pick(self.rng, &[1, 1, 1, 2, 6]) {
            let command = self.next_arrival();
            let answer = self.account.rig.apply(&command);
            self.steps += 1;
            if is_doomed {
                self.network.push(command);
                continue;
            }
            self.account.check(&command, &answer, self.tally);
            self.tally.count("commands");
        }
        if !is_doomed {
            self.account.rig.commit();
            self.account.rig.store.sweep(self.account.rig.now.min(self.account.rig.account.now()) - seconds(60));
        }
        if self.one_in(300) {
            self.account.deploy(self.rng.u64(1..=2));
        } else if is_doomed || self.one_in(60) {
            self.account.restart();
        }
    }
}

#[test]
fn the_account_agrees_with_a_naive_model_under_faults() {
    let tally = Tally::default();
    for_seeds(setting("WEIR_STEPS").unwrap_or(100_000).div_ceil(LIFE), |rng| {
        let latest = pick(rng, &[80, 80, 1600]);
        let account = Watched::new(1, START + TICK.times(rng.u64(1..latest)));
        let largest_credit = pick(rng, &[3000, 12_000]);
        let (network, requests, sessions, admits) = Default::default();
        let mut world = World {
            rng,
            account,
            network,
            requests,
            sessions,
            admits,
            newest_key: 0,
            largest_credit,
            steps: 0,
            tally: &tally,
        };
        while world.steps < LIFE {
            world.move_clock();
            world.batch();
        }
        world.account.check_all_is_free();
    });
    let expected = "admitted, queued, stale, rolling, fixed, bucket, tokens, flow, budget, per_user, monthly, creates, \
        insufficient_balance, request_too_large, not_in_plan, queue_full, queue_timeout, concurrent_limit_exceeded, \
        too_many_sessions, invalid_api_key, account_suspended, MaxDuration, IdleTimeout, HeartbeatTimeout, TokenExpired, \
        KeyRevoked, replayed, in_progress, conflict, not_replayable, fallbacks, fallbacks refused, \
        charges to included credit, charges to an earlier month, months whose credit lapsed, \
        waiters that lost their pool, leases that lapsed unsent, lowered caps";
    tally.assert_reached(expected, 1);
}
