//! Adds up the tokens of a realtime session, from the frames in which the origin reports them.

use crate::base::units::Millis;
use crate::base::usage::{Quantities, Unit, Usage};
use crate::meter::response::documents::Documents;
use crate::meter::response::findings::{Stage, Turn};
use crate::policy::price::Cost;
use crate::policy::price::Tariff;
use crate::protocol::session::TokenBill;
use std::collections::VecDeque;

/// More responses at once than any origin allows.
const MAX_OPEN_RESPONSES: usize = 256;
const REMEMBERED_RESPONSES: usize = 32;

struct OpenResponse {
    /// Empty if the origin gave none.
    id: Vec<u8>,
    began: Millis,
    /// The kind of token that it puts out.
    output: Unit,
    has_output: bool,
    /// Of an error that no output has followed. It may have ended the response.
    failed_at: Option<Millis>,
}

pub struct SessionMeter {
    tariff: Tariff,
    /// Tokens a second.
    output_rate: u64,
    usage: Usage,
    cost: Cost,
    open_responses: Vec<OpenResponse>,
    /// The latest, since an origin may report one response's end in two events.
    charged_responses: VecDeque<Vec<u8>>,
    /// Each response reads the whole conversation, so the next has about as much input.
    last_input: Quantities,
}

impl SessionMeter {
    pub fn new(tariff: Tariff, output_rate: u64) -> Self {
        Self {
            tariff,
            output_rate,
            usage: Usage::default(),
            cost: Cost::default(),
            open_responses: Vec::new(),
            charged_responses: VecDeque::new(),
            last_input: Quantities::default(),
        }
    }

    pub fn read(&mut self, frame: &[u8], now: Millis) {
        let mut documents = Documents::for_events();
        documents.feed(frame);
        let turn = &documents.findings().turn;
        let reading = documents.findings().reading(Usage::default());
        let mut quantities = reading.answer.quantities;
        match turn.stage {
            Some(Stage::Begins) => return self.begin(turn, now),
            // A response's usage so far comes again at its end.
            Some(Stage::GoesOn) => return,
            Some(Stage::GivesOutput) => {
                self.text_responses().for_each(|open| (open.has_output, open.failed_at) = (true, None))
            }
            Some(Stage::HasError) => self.text_responses().for_each(|open| _ = open.failed_at.get_or_insert(now)),
            Some(Stage::Ends) if self.charged_responses.contains(&turn.id) => return,
            Some(Stage::Ends) => self.end(turn, quantities, now),
            // The same searches are listed at the end.
            None => quantities = quantities.only(Unit::is_token),
        }
        self.add(&quantities, reading.tier.as_deref());
        reading.extras.iter().for_each(|part| self.add(&part.quantities, reading.tier.as_deref()));
    }

    fn begin(&mut self, turn: &Turn, now: Millis) {
        self.charged_responses.retain(|id| *id != turn.id);
        if self.open_responses.len() < MAX_OPEN_RESPONSES {
            let output = if turn.is_text { Unit::Output } else { Unit::AudioOutput };
            self.open_responses.push(OpenResponse {
                id: turn.id.clone(),
                began: now,
                output,
                has_output: false,
                failed_at: None,
            });
        }
    }

    /// Those of the Responses API, whose frames do not say which response they are of.
    fn text_responses(&mut self) -> impl Iterator<Item = &mut OpenResponse> {
        self.open_responses.iter_mut().filter(|open| open.output == Unit::Output)
    }

    fn end(&mut self, turn: &Turn, used: Quantities, now: Millis) {
        // Where it is not known which one has ended, the older are kept.
        let ended = match self.open_responses.iter().rposition(|open| open.id == turn.id) {
            Some(index) => Some(self.open_responses.remove(index)),
            None if turn.id.is_empty() || self.open_responses.iter().all(|open| open.id.is_empty()) => {
                self.open_responses.pop()
            }
            None => None,
        };
        if used.usage().input.is_zero() {
            let is_unreported = |open: &OpenResponse| open.has_output && used.usage().output.is_zero();
            return ended.filter(is_unreported).into_iter().for_each(|open| self.estimate(open, now));
        }
        self.last_input = used.only(Unit::is_input);
        if !turn.id.is_empty() {
            self.charged_responses.truncate(REMEMBERED_RESPONSES - 1);
            self.charged_responses.push_front(turn.id.clone());
        }
    }

    pub fn is_responding(&self) -> bool {
        !self.open_responses.is_empty()
    }

    /// For the responses that the origin will now never report.
    pub fn estimate_unreported(&mut self, now: Millis) {
        while let Some(open) = self.open_responses.pop() {
            if open.has_output || open.failed_at.is_none() {
                self.estimate(open, now);
            }
        }
    }

    fn estimate(&mut self, open: OpenResponse, now: Millis) {
        let elapsed = open.failed_at.unwrap_or(now) - open.began;
        let mut quantities = self.last_input;
        quantities
            .add(open.output, elapsed.0.saturating_mul(self.output_rate).div_ceil(1000).max(open.has_output.into()));
        self.add(&quantities, None);
    }

    fn add(&mut self, quantities: &Quantities, tier: Option<&str>) {
        self.usage += quantities.usage();
        self.cost += self.tariff.cost(quantities, self.tariff.factor_charged(None, tier));
    }

    /// Since the session began, so that it is rounded once and is safe to send twice.
    pub fn total(&self) -> TokenBill {
        TokenBill { usage: self.usage, cost: self.cost.rounded_up() }
    }
}
