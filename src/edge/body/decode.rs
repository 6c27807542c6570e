//! Undoes a request's `Content-Encoding`, up to a limit.

use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::text::shorten;
use crate::host::{self, io};
use crate::meter::Inflater;
use js_sys::Uint8Array;

/// The runtime decodes brotli in one piece, outside the pools' count.
const MAX_BROTLI: usize = 8 << 20;

pub enum Decoder {
    Gradual(Gradual),
    Brotli { most: usize },
}

pub struct Gradual {
    inflater: Inflater,
    length: usize,
    most: usize,
}

impl Decoder {
    pub fn new(encoding: &str, most: usize) -> Result<Self, Refusal> {
        if encoding.trim().eq_ignore_ascii_case("br") {
            return Ok(Self::Brotli { most });
        }
        let message = || {
            format!(
                "The Content-Encoding \"{}\" is not supported. Use gzip, deflate, br, zstd or none.",
                shorten(encoding)
            )
        };
        let inflater = Inflater::for_whole_body(encoding).ok_or_else(|| Refusal::new(Code::InvalidBody, message()))?;
        Ok(Self::Gradual(Gradual { inflater, length: 0, most }))
    }

    pub fn measure(self, chunks: &[Uint8Array]) -> Result<usize, Refusal> {
        match self {
            Self::Gradual(decoder) => decoder.measure(chunks),
            Self::Brotli { most } => decode_brotli(chunks, most).map(|plain| plain.length() as usize),
        }
    }

    pub fn decode(self, chunks: Vec<Uint8Array>) -> Result<Vec<Uint8Array>, Refusal> {
        match self {
            Self::Gradual(decoder) => decoder.decode(chunks),
            Self::Brotli { most } => decode_brotli(&chunks, most).map(|plain| vec![plain]),
        }
    }
}

fn decode_brotli(chunks: &[Uint8Array], most: usize) -> Result<Uint8Array, Refusal> {
    let beyond_brotli = || {
        let message =
            format!("A body in brotli may be {MAX_BROTLI} bytes, before and after decoding. Use gzip or zstd.");
        Refusal::new(Code::BodyTooLarge, message)
    };
    if chunks.iter().map(|chunk| chunk.length() as usize).sum::<usize>() > MAX_BROTLI {
        return Err(beyond_brotli());
    }
    let plain = io::decode_brotli(chunks.iter().collect(), most.min(MAX_BROTLI))
        .map_err(|error| undecodable(&format!("the brotli data is corrupt: {}", host::describe(&error))))?;
    plain.ok_or_else(|| if most > MAX_BROTLI { beyond_brotli() } else { too_large(most) })
}

fn undecodable(cause: &str) -> Refusal {
    Refusal::new(Code::InvalidBody, format!("The body cannot be decompressed: {cause}."))
}

impl Gradual {
    /// `None` is the end of the body.
    fn add(&mut self, chunk: Option<&Uint8Array>, mut keep: impl FnMut(&[u8])) -> Result<(), Refusal> {
        let Self { inflater, length, most } = self;
        let mut count = |bytes: &[u8]| {
            *length = length.saturating_add(bytes.len());
            keep(bytes);
            *length <= *most
        };
        let decoded = match chunk {
            Some(chunk) => io::scan(chunk, |bytes| inflater.feed(bytes, &mut count)),
            None => inflater.finish(&mut count),
        };
        if self.length > self.most {
            return Err(too_large(self.most));
        }
        decoded.map_err(|cause| undecodable(&cause))
    }

    fn measure(mut self, chunks: &[Uint8Array]) -> Result<usize, Refusal> {
        chunks.iter().map(Some).chain([None]).try_for_each(|chunk| self.add(chunk, |_| ()))?;
        Ok(self.length)
    }

    /// Lets go of each chunk once it is decoded.
    fn decode(mut self, chunks: Vec<Uint8Array>) -> Result<Vec<Uint8Array>, Refusal> {
        let mut decoded = Vec::new();
        for chunk in chunks.into_iter().map(Some).chain([None]) {
            self.add(chunk.as_ref(), |bytes| decoded.push(bytes.into()))?;
        }
        Ok(decoded)
    }
}

pub fn too_large(most: usize) -> Refusal {
    Refusal::new(Code::BodyTooLarge, format!("The body is larger than the {most} bytes that this path takes."))
}
