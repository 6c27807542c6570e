//! An isolate, which keeps one poll at each upstream for all its waiters.

use super::job::RETRY;
use super::*;

#[derive(Clone, Default)]
struct Poll {
    received: Vec<LeaseId>,
    next: Millis,
    /// The actor has ended the poll that it was keeping back.
    is_woken: bool,
}

pub struct Edge {
    pub id: LeaseId,
    pub jobs: Vec<Job>,
    polls: Vec<Poll>,
}

impl Edge {
    pub fn new(id: LeaseId, upstreams: usize) -> Self {
        Self { id, jobs: Vec::new(), polls: vec![Poll::default(); upstreams] }
    }

    pub fn wake(&mut self, upstream: usize) {
        self.polls[upstream].is_woken = true;
    }

    pub fn act(&mut self, now: Millis, tally: &Tally) -> Vec<Message> {
        self.jobs.retain(|job| !job.is_over());
        let mut calls: Vec<Call> = self.jobs.iter_mut().flat_map(|job| job.calls(self.id, now, tally)).collect();
        for (upstream, poll) in self.polls.iter_mut().enumerate().filter(|(_, poll)| poll.is_woken || poll.next <= now)
        {
            if self.jobs.iter().any(|job| job.is_waiting() && job.upstream() == upstream) {
                let Poll { received, .. } = std::mem::replace(poll, Poll { next: now + RETRY, ..Poll::default() });
                calls.push(Call::Upstream(upstream, UpstreamCommand::Poll { edge: self.id, received }));
            }
        }
        calls.into_iter().map(|call| Message { edge: self.id, sent_at: now, call, answer: None }).collect()
    }

    pub fn hear(&mut self, message: &Message, now: Millis, tally: &Tally) {
        match (&message.call, &message.answer) {
            (Call::Account(_, order), Some(Answer::Account(reply))) => {
                self.jobs.iter_mut().for_each(|job| job.hear_account(order, reply, now))
            }
            (Call::Upstream(upstream, order), Some(Answer::Upstream(reply))) => {
                let poll = &mut self.polls[*upstream];
                match reply {
                    UpstreamReply::Waiting(span) => poll.next = message.sent_at + *span,
                    UpstreamReply::Grants(turns) => {
                        poll.received.extend(turns.iter().map(|(id, _)| *id));
                        poll.next = now;
                    }
                    _ => {}
                }
                if let UpstreamCommand::Settle { lease, .. } = order {
                    self.jobs.iter_mut().for_each(|job| job.hear_of_settle(*lease));
                }
                let jobs = self.jobs.iter_mut().filter(|job| job.upstream() == *upstream);
                jobs.for_each(|job| job.hear_upstream(order, reply, message.sent_at, now, tally))
            }
            _ => unreachable!(),
        }
    }
}
