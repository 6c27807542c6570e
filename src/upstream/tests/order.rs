//! The fair queue by itself, against a model that has no indexes and lifts every place one by one.

use super::*;
use crate::tests::{for_seeds, pick};
use crate::upstream::queue::classes::{ClassId, Level, Rank};
use crate::upstream::queue::fair::{FairQueue, MAX_PLACES};
use crate::upstream::queue::share::QueueClocks;
use std::collections::BTreeMap;

/// The level of one unit of service.
const UNIT: Level = 1 << 20;
const WEIGHTS: [u64; 4] = [1, 1, 2, 4];
const LANES: usize = 3;

fn class(number: usize) -> ClassId {
    ClassId { model: number.to_string().into(), credentials: 1 }
}

fn weighed(account: usize, service: u64) -> Level {
    Level::from(service) * UNIT / Level::from(WEIGHTS[account])
}

#[derive(Clone, Copy)]
struct Waiter {
    account: usize,
    class: Option<usize>,
    idled: u64,
}

#[derive(Default)]
struct Model {
    served: [Level; 4],
    lift: [Level; 4],
    expected: [u64; 4],
    /// By ticket.
    waiters: BTreeMap<u64, Waiter>,
    /// By class and account: the lift, and whether it has been served there.
    places: BTreeMap<(usize, usize), (Level, bool)>,
    last_served: Option<usize>,
}

impl Model {
    fn level(&self, class: usize, account: usize) -> Level {
        self.served[account] + self.places[&(class, account)].0
    }

    fn waiting_in(&self, class: usize) -> impl Iterator<Item = (u64, usize)> {
        self.waiters.iter().filter(move |(_, it)| it.class == Some(class)).map(|(ticket, it)| (*ticket, it.account))
    }

    fn heads(&self) -> Vec<(Rank, usize)> {
        let rank = |class, (ticket, account): (u64, usize)| {
            let level = self.level(class, account) + weighed(account, self.expected[account]);
            (Rank { level, was_served: self.places[&(class, account)].1, ticket, lease: edge(ticket.into()) }, class)
        };
        let mut heads: Vec<_> =
            (0..LANES).filter_map(|class| self.waiting_in(class).map(|it| rank(class, it)).min()).collect();
        heads.sort();
        heads
    }

    fn floor(&self, own: Option<usize>) -> Level {
        let classes = self.heads().first().map(|(_, class)| *class).into_iter().chain(own);
        let levels =
            classes.flat_map(|class| self.waiting_in(class).map(move |(_, account)| self.level(class, account)));
        levels.min().or(self.last_served.map(|account| self.served[account] + self.lift[account])).unwrap_or(0)
    }

    fn file(&mut self, ticket: u64, class: Option<usize>) {
        let (Waiter { account, class: old, .. }, floor) = (self.waiters[&ticket], self.floor(class));
        if old == class {
            return;
        }
        if let Some(old) = old {
            self.lift[account] = self.lift[account].max(self.places[&(old, account)].0);
        }
        if let Some(class) = class {
            let is_there = self.waiting_in(class).any(|(_, other)| other == account);
            let place = self.places.entry((class, account)).or_insert((self.lift[account], false));
            if !is_there {
                *place = (place.0.max(floor - self.served[account]), false);
            }
            self.lift[account] = self.lift[account].max(place.0);
        }
        self.waiters.get_mut(&ticket).unwrap().class = class;
        self.places.retain(|(class, _), _| self.waiters.values().any(|waiter| waiter.class == Some(*class)));
    }

    fn leave(&mut self, ticket: u64) {
        self.file(ticket, None);
        let Waiter { account, idled, .. } = self.waiters.remove(&ticket).unwrap();
        self.served[account] += weighed(account, idled);
    }

    fn start(&mut self, ticket: u64, account: usize, expected: u64, passed: &[usize]) {
        let level = match self.waiters.get(&ticket).and_then(|waiter| waiter.class) {
            Some(class) => {
                self.places.get_mut(&(class, account)).unwrap().1 = true;
                self.level(class, account)
            }
            None => {
                self.lift[account] = self.lift[account].max(self.floor(None) - self.served[account]);
                self.served[account] + self.lift[account]
            }
        };
        self.expected[account] += expected;
        self.last_served = Some(account);
        if self.waiters.contains_key(&ticket) {
            self.leave(ticket);
        }
        for (head, class) in self.heads().into_iter().filter(|(_, class)| passed.contains(class)) {
            let places = self.places.iter_mut().filter(|((own, _), _)| *own == class);
            places.for_each(|(_, place)| place.0 += (level - head.level).max(0));
        }
    }
}

#[test]
fn the_order_of_turns_agrees_with_a_naive_model() {
    for_seeds(12, |rng| {
        let (mut queue, mut model, mut running) = (FairQueue::new(0, START), Model::default(), Vec::new());
        for next in 0..200 {
            let ticket = rng.choice(model.waiters.keys().copied().chain([next]).collect::<Vec<_>>()).unwrap();
            let (id, waiter) = (edge(ticket.into()), model.waiters.get(&ticket).copied());
            let account = waiter.map_or(rng.usize(..4), |waiter| waiter.account);
            let (name, own, amount) =
                (account.to_string(), pick(rng, &[None, Some(0), Some(0), Some(1), Some(2)]), rng.u64(..50));
            match rng.u8(..12) {
                0..4 if model.waiters.len() < 7 => {
                    let account = rng.usize(..4);
                    queue.join(edge(next.into()), next, &account.to_string(), WEIGHTS[account]);
                    queue.file(edge(next.into()), own.map(class), None);
                    model.waiters.insert(next, Waiter { account, class: None, idled: 0 });
                    model.file(next, own);
                }
                4 if waiter.is_some() => {
                    queue.file(id, own.map(class), None);
                    model.file(ticket, own);
                }
                5 if waiter.is_some() => {
                    queue.leave(id);
                    model.leave(ticket);
                }
                6 if waiter.is_some() => {
                    queue.note_idling(id, amount as f64);
                    model.waiters.get_mut(&ticket).unwrap().idled += amount;
                }
                7..10 if !running.is_empty() => {
                    let (account, expected): (usize, u64) = running.swap_remove(rng.usize(..running.len()));
                    queue.charge(&account.to_string(), amount / 2, expected / 2);
                    queue.finish(&account.to_string(), amount - amount / 2, expected - expected / 2);
                    model.served[account] += weighed(account, amount);
                    model.expected[account] -= expected;
                }
                _ => {
                    let passed: Vec<_> = (0..LANES).filter(|_| rng.bool()).collect();
                    queue.start(
                        id,
                        &name,
                        WEIGHTS[account],
                        amount / 4,
                        &Vec::from_iter(passed.iter().copied().map(class)),
                    );
                    model.start(ticket, account, amount / 4, &passed);
                    running.push((account, amount / 4));
                }
            }
            let heads = std::iter::successors(queue.head_after(None), |head| queue.head_after(Some(head)));
            let expected = model.heads().into_iter().map(|(rank, number)| (rank, class(number)));
            assert_eq!(heads.take(LANES + 1).collect::<Vec<_>>(), expected.collect::<Vec<_>>());
        }
    });
}

fn clocks(now: u64, contended: u64) -> QueueClocks {
    QueueClocks { now: START + Millis(now), contended: Millis(contended) }
}

#[test]
fn time_in_slots_is_counted_while_others_wait_and_at_most_once_in_a_grain() {
    for slot_rate in [0, 1] {
        let mut queue = FairQueue::new(slot_rate, START);
        (0..3).for_each(|number| queue.start(edge(number), "busy", 1, 0, &[]));
        queue.join(edge(3), 0, "waiting", 1);
        queue.set_clocks(clocks(900, 100));
        assert!(!queue.count_running_time("busy", Millis(100)) && !queue.count_running_time("waiting", Millis(1)));
        assert_eq!(queue.count_running_time("busy", Millis(99)), slot_rate == 1);
        assert!(!queue.count_running_time("busy", Millis::ZERO));
        let served = queue.shares().map(|(_, share, _)| share.served).sum::<Level>();
        assert_eq!(served, Level::from(slot_rate) * 300 * UNIT);
    }
}

#[test]
fn recent_service_halves_in_a_minute() {
    let recent = |queue: &FairQueue| queue.shares().map(|(.., recent)| recent).sum::<f64>().round();
    let mut queue = FairQueue::new(1, START);
    queue.charge("a", 1000, 0);
    queue.set_clocks(clocks(120_000, 0));
    assert_eq!(recent(&queue), 250.0);
    (0..2).for_each(|number| queue.start(edge(number), "a", 1, 0, &[]));
    queue.set_clocks(clocks(240_000, 0));
    // Two slots for two half-lives add 2 * 60,000 / ln 2 * 3/4.
    assert_eq!(recent(&queue), 129_905.0);
}

#[test]
fn an_account_is_remembered_in_only_so_many_classes_and_only_while_they_live() {
    let mut queue = FairQueue::new(0, START);
    let classes = 0..MAX_PLACES as u64 + 8;
    for number in classes.clone() {
        for (ticket, account) in [(number, "resident"), (number + 100, "token_caller")] {
            queue.join(edge(ticket.into()), ticket, account, 1);
            queue.file(edge(ticket.into()), Some(class(number as usize)), None);
        }
        queue.leave(edge(u128::from(number) + 100));
    }
    let places = |queue: &FairQueue| queue.shares().find(|(name, ..)| *name == "token_caller").unwrap().1.places.len();
    assert_eq!(places(&queue), MAX_PLACES);
    classes.for_each(|number| queue.leave(edge(number.into())));
    queue.charge("token_caller", 0, 0);
    assert_eq!(places(&queue), 0);
}
