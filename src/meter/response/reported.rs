//! How each provider's counts add up to quantities that have a price.

use super::usage_field::{Medium, Side, UsageField};
use crate::base::units::Tokens;
use crate::base::usage::{Quantities, Unit, Usage};

/// No real call comes near it.
const MAX_REPORTED: u64 = 100_000_000;

/// The kinds of input that add up to the whole, in the APIs that count them side by side.
const INPUT_KINDS: [UsageField; 3] = [UsageField::Input, UsageField::CacheRead, UsageField::CacheWrite];

/// The latest sound value of each count. All providers send running totals.
#[derive(Default)]
pub struct Reported {
    counts: Vec<(UsageField, Tokens)>,
    /// The kinds of input that the current report has given as zero, though they had a count.
    zeroed: Vec<UsageField>,
    /// The sum of those kinds after the report before it.
    earlier_input: Tokens,
}

impl Reported {
    pub fn is_sound(value: u64) -> bool {
        value <= MAX_REPORTED
    }

    /// Whether the value was believed. A zero alone never erases an earlier count.
    pub fn set(&mut self, count: UsageField, value: u64) -> bool {
        match self.counts.iter_mut().find(|(known, _)| *known == count) {
            _ if !Self::is_sound(value) => return false,
            Some((_, Tokens(1..))) if value == 0 && INPUT_KINDS.contains(&count) && !self.zeroed.contains(&count) => {
                self.zeroed.push(count);
                return false;
            }
            Some((_, earlier)) if value == 0 => return earlier.is_zero(),
            Some((_, earlier)) => *earlier = Tokens(value),
            None => self.counts.push((count, Tokens(value))),
        }
        true
    }

    /// A kind of input that was given as zero gives up as much as the other kinds have gained: that input has moved.
    pub fn end_report(&mut self) {
        while let Some(kind) = self.zeroed.pop() {
            let gained = self.input_side_by_side() - self.earlier_input;
            self.lower(kind, self.or_zero(kind) - gained);
            if kind == UsageField::CacheWrite {
                let left = self.or_zero(kind);
                self.lower(UsageField::WrittenForAnHour, left);
                self.lower(UsageField::WrittenForMinutes, left - self.or_zero(UsageField::WrittenForAnHour));
            }
        }
        self.earlier_input = self.input_side_by_side();
    }

    fn input_side_by_side(&self) -> Tokens {
        INPUT_KINDS.iter().fold(Tokens::ZERO, |sum, kind| sum + self.or_zero(*kind))
    }

    fn lower(&mut self, count: UsageField, most: Tokens) {
        let known = self.counts.iter_mut().filter(|(known, _)| *known == count);
        known.for_each(|(_, value)| *value = most.min(*value));
    }

    pub fn get(&self, count: UsageField) -> Option<Tokens> {
        self.counts.iter().find(|(known, _)| *known == count).map(|(_, value)| *value)
    }

    fn or_zero(&self, count: UsageField) -> Tokens {
        self.get(count).unwrap_or_default()
    }

    /// Some servers that do not count send zeros.
    pub fn is_blank(&self) -> bool {
        self.counts.iter().all(|(_, value)| value.is_zero())
    }

    /// The input and the output, where they are known. `text` is the estimate of the output.
    pub fn totals(&self, text: Tokens) -> (Option<Tokens>, Option<Tokens>) {
        // Cohere bills a rerank by the search alone.
        if let Some(billed) =
            self.get(UsageField::BilledInput).or(self.get(UsageField::BilledSearches).and(Some(Tokens::ZERO)))
        {
            return (Some(billed), self.get(UsageField::BilledOutput));
        }
        let cache = self.or_zero(UsageField::CacheRead) + self.written_beside_input();
        let prompt = self.get(UsageField::Prompt).map(|prompt| prompt + self.or_zero(UsageField::GeminiToolPrompt));
        let mut input = prompt.or(self.get(UsageField::Input).map(|input| input + cache));
        let mut output = self.get(UsageField::Output);
        if self.get(UsageField::GeminiCandidates).or(self.get(UsageField::GeminiThoughts)).is_some() {
            let generated = self.or_zero(UsageField::GeminiCandidates) + self.or_zero(UsageField::GeminiThoughts);
            input = input.max(self.get(UsageField::GeminiTotal).map(|total| total - generated));
            output = Some(generated);
        } else if let Some(total) = self.get(UsageField::Total).filter(|total| Some(*total) > output) {
            let input = *input.get_or_insert(total - output.unwrap_or(text));
            output = output.max(Some(total - input).filter(|rest| !rest.is_zero()));
        } else if text.is_zero() {
            input = input.max(self.get(UsageField::GeminiTotal));
        }
        if let Some(citations) = self.get(UsageField::Citations) {
            output =
                output.max(Some(self.or_zero(UsageField::Output) + self.or_zero(UsageField::Reasoning) + citations));
        }
        (input, output)
    }

    fn written_beside_input(&self) -> Tokens {
        let by_lifetime = self.or_zero(UsageField::WrittenForMinutes) + self.or_zero(UsageField::WrittenForAnHour);
        self.or_zero(UsageField::CacheWrite).max(by_lifetime)
    }

    fn media(&self, side: Side, medium: Medium) -> Tokens {
        let documents = if medium == Medium::Image { self.media(side, Medium::Document) } else { Tokens::ZERO };
        self.or_zero(UsageField::Media(side, medium)) + documents
    }

    /// Divides the totals among the kinds of token. No kind takes more than is left, whatever was reported.
    pub fn divide(&self, totals: Usage) -> Quantities {
        let mut quantities = Quantities::default();
        quantities.add(Unit::Input, totals.input.0);
        quantities.add(Unit::Output, totals.output.0);
        let written_long = self.or_zero(UsageField::WrittenForAnHour).max(self.or_zero(UsageField::WrittenForHours));
        let written = self.or_zero(UsageField::Written).max(self.written_beside_input()).max(written_long);
        let cached = |medium| self.media(Side::Cached, medium);
        let fresh = |medium| self.media(Side::Input, medium) + self.media(Side::Tool, medium) - cached(medium);
        for (whole, part, tokens) in [
            (Unit::Input, Unit::CachedInput, self.or_zero(UsageField::Cached).max(self.or_zero(UsageField::CacheRead))),
            (Unit::CachedInput, Unit::CachedAudioInput, cached(Medium::Audio)),
            (Unit::CachedInput, Unit::CachedImageInput, cached(Medium::Image)),
            (Unit::Input, Unit::CacheWrite, written),
            (Unit::CacheWrite, Unit::CacheWrite1h, written_long),
            (Unit::Input, Unit::AudioInput, fresh(Medium::Audio)),
            (Unit::Input, Unit::ImageInput, fresh(Medium::Image)),
            (Unit::Input, Unit::VideoInput, fresh(Medium::Video)),
            (Unit::Output, Unit::AudioOutput, self.media(Side::Output, Medium::Audio)),
            (Unit::Output, Unit::ImageOutput, self.media(Side::Output, Medium::Image)),
            (Unit::Output, Unit::VideoOutput, self.media(Side::Output, Medium::Video)),
        ] {
            quantities.reclassify(whole, part, tokens.0);
        }
        quantities
    }
}
