//! An edit of a request's body, which leaves all its other bytes as they are.

use std::ops::Range;

/// Replaces a range of the original bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Splice {
    pub range: Range<usize>,
    pub with: Vec<u8>,
}

/// The place just inside an object's opening brace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ObjectStart {
    pub at: usize,
    pub has_members: bool,
}

impl ObjectStart {
    pub fn insert(self, member: &str) -> Splice {
        Splice::new(self.at..self.at, &[member, if self.has_members { "," } else { "" }])
    }
}

impl Splice {
    pub(super) fn new(range: Range<usize>, parts: &[&str]) -> Self {
        Self { range, with: parts.concat().into_bytes() }
    }
}
