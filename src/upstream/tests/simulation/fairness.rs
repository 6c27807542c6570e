//! The fairness bound: while two accounts both wait, their service for their weights never drifts far apart.

use super::model::{Job, Model, Waiter};
use super::provider::Measure;
use super::*;

/// Service is counted in this many parts, which every weight divides, so that no sum is rounded.
const PARTS: f64 = 6.0;

#[derive(Default)]
pub struct Fairness {
    /// For each two accounts that are waiting, the least and the most that one has been ahead since both began to.
    leads: BTreeMap<(usize, usize), (f64, f64)>,
    /// How many past jobs have been summed, each account's service from them, and the largest.
    past: (usize, [f64; WEIGHTS.len()], f64),
    last_look: Option<(Millis, usize, Vec<bool>)>,
}

fn service(measure: Measure, job: &Job, now: Millis) -> f64 {
    let amounts = job.settled.map_or(job.request.amounts, |(_, amounts)| amounts);
    let whole = match measure {
        Measure::Time => (job.ends.min(now) - job.started).0 as f64,
        Measure::Tokens => amounts.tokens.0 as f64,
        Measure::Requests => job.request.amounts.requests as f64,
    };
    whole * PARTS
}

impl Fairness {
    pub fn check(&mut self, measure: Measure, model: &Model, waiters: &[Waiter], now: Millis, tally: &Tally) {
        let account_of = |name: &str| name.parse::<usize>().unwrap();
        let is_waiting = |account| waiters.iter().any(|waiter| account_of(&waiter.request.account) == account);
        let waiting: Vec<bool> = (0..WEIGHTS.len()).map(is_waiting).collect();
        let look = Some((now, model.jobs.len() + model.past.len(), waiting.clone()));
        if std::mem::replace(&mut self.last_look, look) == self.last_look {
            return;
        }
        let add = |(count, mut served, largest): (usize, [f64; WEIGHTS.len()], f64), job: &Job| {
            served[account_of(&job.request.account)] += service(measure, job, now) / job.request.weight as f64;
            (count + 1, served, largest.max(service(measure, job, now)).max(PARTS))
        };
        self.past = model.past[self.past.0..].iter().fold(self.past, add);
        let (_, served, largest) = model.jobs.values().fold(self.past, add);
        // A request's count is not corrected, so there it is as if one ran at a time.
        let at_once = model.capacity.slots.unwrap_or(1) as f64;
        for pair @ (one, other) in (0..WEIGHTS.len()).flat_map(|one| (0..one).map(move |other| (one, other))) {
            if !(waiting[one] && waiting[other]) {
                self.leads.remove(&pair);
                continue;
            }
            let lead = served[one] - served[other];
            let (least, most) = self.leads.entry(pair).or_insert((lead, lead));
            (*least, *most) = (least.min(lead), most.max(lead));
            let bound = (at_once + 2.0) * (largest / WEIGHTS[one] as f64 + largest / WEIGHTS[other] as f64);
            assert!(*most - *least <= bound, "accounts {pair:?} drifted by {}, past {bound}", *most - *least);
            tally.count("fairness checks");
        }
    }
}
