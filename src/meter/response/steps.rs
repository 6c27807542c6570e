//! Usage that a reply reports apart from its top-level counts: Anthropic's iterations, and OpenAI's image tools.

use super::reading::{UsagePart, Work};
use super::reported::Reported;
use super::usage_field::{Medium, Side, UsageField};
use crate::base::units::Tokens;
use crate::base::usage::{Quantities, Unit, Usage};
use crate::policy::price::NO_CATEGORY;

const MAX_STEPS: usize = 1024;

/// The one that is being read.
#[derive(Default)]
pub struct Step {
    /// `None` for a kind that weir does not know.
    pub work: Option<Work>,
    pub model: Option<String>,
    pub reported: Reported,
}

#[derive(Default)]
pub struct Steps {
    pub current: Option<Step>,
    /// One for each model that tried to answer, in order.
    attempts: Vec<UsagePart>,
    helpers: Vec<UsagePart>,
    tool: Option<UsagePart>,
    has_fallen_back: bool,
    /// Why each model but the last handed over.
    categories: Vec<String>,
}

impl Steps {
    /// Each list of iterations has all that came before.
    pub fn begin_iteration(&mut self, index: usize) {
        if index == 0 {
            self.attempts.clear();
            self.helpers.clear();
        }
        self.current = Some(Step::default());
    }

    pub fn read_iteration_type(&mut self, kind: &[u8]) {
        self.has_fallen_back |= kind == b"fallback_message";
        let Some(step) = &mut self.current else { return };
        step.work = match kind {
            b"message" | b"fallback_message" => Some(Work::Attempt),
            b"compaction" | b"advisor_message" => Some(Work::Helper),
            _ => None,
        };
    }

    pub fn end_iteration(&mut self) {
        let Some(part) = self.current.take().and_then(Step::into_part) else { return };
        let list = if part.work == Work::Attempt { &mut self.attempts } else { &mut self.helpers };
        let is_full = list.len() == MAX_STEPS;
        match list.last_mut() {
            // An attempt that runs server tools has several iterations.
            Some(last) if is_full || part.work == Work::Attempt && last.model == part.model => {
                last.quantities += part.quantities;
            }
            _ => list.push(part),
        }
    }

    pub fn begin_tool(&mut self, work: Work) {
        self.current = Some(Step { work: Some(work), ..Step::default() });
    }

    pub fn end_tool(&mut self) {
        let part = self.current.take().and_then(Step::into_part);
        self.tool = part.filter(|part| part.quantities != Quantities::default()).or(self.tool.take());
    }

    pub fn begin_handover(&mut self) {
        self.categories.extend((self.categories.len() < MAX_STEPS).then(|| NO_CATEGORY.into()));
    }

    pub fn read_category(&mut self, category: String) {
        if let Some(last) = self.categories.last_mut() {
            *last = category;
        }
    }

    /// The attempt that gave the answer, after a fallback. Without one, the top-level counts have every attempt.
    pub fn last_attempt(&self) -> Option<&UsagePart> {
        self.attempts.last().filter(|_| self.has_fallen_back)
    }

    pub fn extras(&self) -> Vec<UsagePart> {
        let declined = self.attempts.split_last().filter(|_| self.has_fallen_back).map_or(&[][..], |(_, rest)| rest);
        let with_category = |(index, attempt): (usize, &UsagePart)| UsagePart {
            refusal: self.categories.get(index).filter(|_| attempt.quantities.usage().output.is_zero()).cloned(),
            ..attempt.clone()
        };
        declined.iter().enumerate().map(with_category).chain(self.helpers.iter().chain(&self.tool).cloned()).collect()
    }
}

impl Step {
    fn into_part(self) -> Option<UsagePart> {
        let Step { work, model, reported } = self;
        let (input, output) = reported.totals(Tokens::ZERO);
        let totals = Usage { input: input.unwrap_or_default(), output: output.unwrap_or_default(), ..Usage::default() };
        let mut quantities = reported.divide(totals);
        // What an image tool puts out is an image, unless it says how much of it is.
        if work? == Work::ImageTool && reported.get(UsageField::Media(Side::Output, Medium::Image)).is_none() {
            quantities.reclassify(Unit::Output, Unit::ImageOutput, totals.output.0);
        }
        Some(UsagePart { work: work?, model, quantities, refusal: None })
    }
}
