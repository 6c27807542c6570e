//! What one call to a model used.

use super::units::Tokens;
use serde::{Deserialize, Serialize};
use std::ops::AddAssign;

/// The tokens of one call. `cached` is the part of `input` that was read from the provider's cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub input: Tokens,
    #[serde(skip_serializing_if = "Tokens::is_zero")]
    pub cached: Tokens,
    pub output: Tokens,
}

impl Usage {
    pub const NONE: Self = Self { input: Tokens::ZERO, cached: Tokens::ZERO, output: Tokens::ZERO };

    pub fn total(&self) -> Tokens {
        self.input + self.output
    }

    /// The input that was not read from a cache.
    pub fn uncached_input(&self) -> Tokens {
        self.input - self.cached
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.input += other.input;
        self.cached += other.cached;
        self.output += other.output;
    }
}

macro_rules! units {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// What can have a price. Each token is of one kind only.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Unit {
            $($(#[$doc])* $variant,)*
        }

        impl Unit {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// Its key in a `price` table.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

// The kinds of input come first, then those of output.
units! {
    CachedInput = "cached_input",
    CachedAudioInput = "cached_audio_input",
    CachedImageInput = "cached_image_input",
    Input = "input",
    CacheWrite = "cache_write",
    CacheWrite1h = "cache_write_1h",
    AudioInput = "audio_input",
    ImageInput = "image_input",
    VideoInput = "video_input",
    Output = "output",
    AudioOutput = "audio_output",
    ImageOutput = "image_output",
    VideoOutput = "video_output",
    Request = "request",
    Search = "search",
    FileSearch = "file_search",
    Item = "item",
    Characters = "characters",
    /// Counted in milliseconds.
    Minute = "minute",
}

impl Unit {
    pub fn is_token(self) -> bool {
        self < Unit::Request
    }

    pub fn is_input(self) -> bool {
        self < Unit::Output
    }

    pub fn is_output(self) -> bool {
        self.is_token() && !self.is_input()
    }

    fn is_cached(self) -> bool {
        self < Unit::Input
    }
}

/// How much of each unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quantities([u64; Unit::ALL.len()]);

impl AddAssign for Quantities {
    fn add_assign(&mut self, other: Self) {
        Unit::ALL.iter().for_each(|unit| self.add(*unit, other.get(*unit)));
    }
}

impl Quantities {
    pub fn get(&self, unit: Unit) -> u64 {
        self.0.get(unit as usize).copied().unwrap_or(0)
    }

    fn set(&mut self, unit: Unit, amount: u64) {
        self.0.get_mut(unit as usize).into_iter().for_each(|slot| *slot = amount);
    }

    pub fn add(&mut self, unit: Unit, amount: u64) {
        self.set(unit, self.get(unit).saturating_add(amount));
    }

    /// Moves `amount` to a narrower kind, or as much of it as there is.
    pub fn reclassify(&mut self, from: Unit, to: Unit, amount: u64) {
        let moved = amount.min(self.get(from));
        self.set(from, self.get(from) - moved);
        self.add(to, moved);
    }

    pub fn only(mut self, is_kept: fn(Unit) -> bool) -> Self {
        Unit::ALL.iter().filter(|unit| !is_kept(**unit)).for_each(|unit| self.set(*unit, 0));
        self
    }

    /// The tokens, as limits and the books count them.
    pub fn usage(&self) -> Usage {
        let sum = |is_kind: fn(Unit) -> bool| {
            let kinds = Unit::ALL.iter().filter(|unit| is_kind(**unit));
            kinds.fold(Tokens::ZERO, |sum, unit| sum + Tokens(self.get(*unit)))
        };
        Usage { input: sum(Unit::is_input), cached: sum(Unit::is_cached), output: sum(Unit::is_output) }
    }
}
