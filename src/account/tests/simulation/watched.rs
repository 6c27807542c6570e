//! A real account, held against the model after every command.

use super::judge::Judge;
use super::model::Phase;
use super::rules;
use crate::account::tests::*;
use crate::protocol::verdict::Grant;
use crate::tests::Tally;

pub struct Watched {
    pub rig: Rig,
    pub judge: Judge,
    /// By the latest command.
    pub woken: Vec<LeaseId>,
}

impl Watched {
    /// Its billing month turns at `anchor`.
    pub fn new(scale: u64, anchor: Millis) -> Self {
        let mut rig = Rig::new(&rules::policy(scale));
        rig.configure(json!({ "billing_anchor": anchor.timestamp() }));
        Self { rig, judge: Judge::new(scale, anchor), woken: Vec::new() }
    }

    /// For the command that the account has just applied.
    pub fn check(&mut self, command: &Command, answer: &Answer, tally: &Tally) {
        let now = self.rig.account.now();
        assert!(now >= self.rig.now);
        self.judge.step(command, answer, now, now - self.rig.now);
        self.judge.compare(&self.rig.account);
        self.woken = self.rig.account.take_woken();
        let model = &self.judge.model;
        for job in model.jobs.iter().filter(|job| job.phase == Phase::Queued) {
            if model.plan().slots(job.pool.as_ref().unwrap()).count == 0 {
                assert!(self.woken.contains(&job.id), "a waiter that has lost its pool is not told");
                tally.count("waiters that lost their pool");
            }
        }
        self.judge.model.events.drain(..).for_each(|event| tally.count(event));
        if let (Command::Admit(admit), Reply::Admitted(Grant { output: Some(output), .. })) = (command, &answer.reply)
            && *output < admit.demand.output
        {
            tally.count("lowered caps");
        }
        match &answer.reply {
            Reply::Admitted(grant) => tally.count(if grant.queued { "queued" } else { "admitted" }),
            Reply::Refused(refusal) if refusal.code == Code::RateLimitExceeded => {
                tally.count(refusal.limit.as_ref().unwrap())
            }
            Reply::Refused(refusal) => tally.count(refusal.code.name()),
            Reply::Ended(reason) => tally.count(&format!("{reason:?}")),
            Reply::Replay(_) => tally.count("replayed"),
            Reply::Stale(_) => tally.count("stale"),
            _ => {}
        }
    }

    pub fn restart(&mut self) {
        self.rig.restart();
        self.judge.restarted();
        self.judge.compare(&self.rig.account);
    }

    pub fn deploy(&mut self, scale: u64) {
        self.judge.model.scale = scale;
        self.rig.policy = load(&rules::policy(scale));
        self.restart();
    }

    /// The admin's report, after `span` with no command.
    pub fn report_after(&mut self, span: Millis) -> Json {
        self.rig.now += span;
        let report = data(self.rig.admin(Admin::Read));
        self.judge.model.advance(self.rig.account.now());
        self.restart();
        report
    }

    pub fn check_all_is_free(&mut self) {
        for _ in 0..2 {
            self.report_after(Millis::HOUR.times(2));
        }
        let (report, rows) = (self.report_after(Millis::ZERO), self.rig.usage_rows());
        assert_eq!((self.rig.account.leases.count(), &report["held"]), (0, &json!(0)));
        let values = |part: &str| report["usage"][part].as_object().unwrap().values();
        assert!(values("limits").all(|limit| limit["used"] == 0), "{report}");
        assert!(values("pools").all(|pool| pool["active"] == 0 && pool["queued"] == 0), "{report}");
        assert_eq!(report["usage"]["sessions"]["active"], 0);
        let sum = |column| rows.as_array().unwrap().iter().map(|row| row[column].as_f64().unwrap()).sum::<f64>();
        let model = &self.judge.model;
        assert_eq!(((sum("cost_usd") * 1e6).round() as i64, sum("requests") as u64), (model.charged, model.booked));
        // One more month turns, in silence.
        self.report_after(Millis::DAY.times(31));
    }
}
