//! Tests of the readers, and what they share.

mod bills;
mod blame;
mod endings;
mod fields;
mod hidden_documents;
mod inflate;
mod multipart;
mod pricing;
mod replies;
mod requests;
mod tokenizer;

use super::bytes::split;
use super::*;
use crate::tests::{for_seeds, mutate};
use fastrand::Rng;

/// Pieces of random sizes, some of them empty.
fn cut<'a>(rng: &mut Rng, mut bytes: &'a [u8]) -> Vec<&'a [u8]> {
    let longest = [1, 3, 20, 500][rng.usize(..4)].max(bytes.len() / 5000);
    let mut pieces = Vec::new();
    while !bytes.is_empty() {
        let (piece, rest) = split(bytes, rng.usize(..=longest));
        pieces.push(piece);
        bytes = rest;
    }
    pieces
}

const PLAIN: Expect = Expect::JSON;
const BY_MODEL: Expect = Expect { needs_model: true, ..PLAIN };
const CHAT: Expect = Expect { api: Some(Api::Chat), ..BY_MODEL };

fn inspect_pieces(expect: Expect, pieces: &[&[u8]]) -> Result<Inspection, BodyFault> {
    let mut reader = BodyReader::new(expect);
    pieces.iter().try_for_each(|piece| reader.feed(piece))?;
    reader.finish()
}

/// Reads the body whole and in pieces, which must come to the same.
fn inspect_cut(rng: &mut Rng, expect: Expect, body: &[u8]) -> Result<Inspection, BodyFault> {
    let whole = inspect_pieces(expect, &[body]);
    assert_eq!(inspect_pieces(expect, &cut(rng, body)), whole, "{:.300}", String::from_utf8_lossy(body));
    whole
}

fn inspect(expect: Expect, body: impl AsRef<[u8]>) -> Result<Inspection, BodyFault> {
    inspect_cut(&mut Rng::with_seed(body.as_ref().len() as u64), expect, body.as_ref())
}

#[track_caller]
fn assert_refused(expect: Expect, body: impl AsRef<[u8]>, kind: FaultKind, param: Option<&str>) -> String {
    let shown = format!("{:.300}", String::from_utf8_lossy(body.as_ref()));
    let fault = inspect(expect, body).expect_err(&shown);
    assert_eq!((fault.kind, fault.param.as_deref()), (kind, param), "{shown}: {}", fault.message);
    fault.message
}

fn apply(body: &[u8], splices: &[Splice]) -> Vec<u8> {
    let (mut edited, mut copied) = (Vec::new(), 0);
    for Splice { range, with } in splices {
        edited.extend([&body[copied..range.start], with].concat());
        copied = range.end;
    }
    [&edited, &body[copied..]].concat()
}

fn edited(expect: Expect, body: &str, model: Option<&str>) -> String {
    String::from_utf8(apply(body.as_bytes(), &inspect(expect, body).unwrap().splices(model))).unwrap()
}
