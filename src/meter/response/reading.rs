//! What a reply has said about its own cost.

use crate::base::units::Millis;
use crate::base::usage::Quantities;

/// How a reply ends, whatever its format. Both the charge and failover follow from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReplyEnd {
    /// Also a reply whose format weir does not know, and one that reports an error after some output.
    #[default]
    Finished,
    /// The model declined before any output.
    Refused,
    /// Its format marks the end of an answer, and that mark has not come.
    BrokenOff,
    /// It reports an error, and has no output.
    Failed,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reading {
    /// The tokens and searches of the answer itself.
    pub answer: UsagePart,
    /// Work that is reported beside the answer's.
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
    /// If nothing more of it comes.
    pub end: ReplyEnd,
    /// It has fields that a mere error would not, so it may hold a result that weir cannot read.
    pub has_other_fields: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct UsagePart {
    pub work: Work,
    /// As the reply names it.
    pub model: Option<String>,
    pub quantities: Quantities,
    /// The category, if the model declined before any output.
    pub refusal: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Work {
    /// The answer, or a try at it by a model that declined.
    #[default]
    Attempt,
    /// A compaction, or advice from another model.
    Helper,
    ImageTool,
}
