//! What a reply has said about its own cost.

use crate::base::units::Millis;
use crate::base::usage::Quantities;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reading {
    /// The tokens and searches of the answer itself.
    pub answer: UsagePart,
    /// Work that is reported beside the answer's: compactions, and advice from other models.
    pub extras: Vec<UsagePart>,
    /// In lower case.
    pub tier: Option<String>,
    /// The images, videos or pages that it lists.
    pub items: Option<u64>,
    pub audio: Option<Millis>,
    /// Some of the tokens are weir's estimate.
    pub is_estimated: bool,
    /// The origin has counted the output, and will not count more.
    pub is_final: bool,
    /// It reports an error, and has no output.
    pub is_error: bool,
    /// It has fields that a mere error would not, so it may hold a result that weir cannot read.
    pub has_other_fields: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct UsagePart {
    /// As the reply names it.
    pub model: Option<String>,
    pub quantities: Quantities,
}
