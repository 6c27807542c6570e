//! Decompresses a body piece by piece, and stops as soon as the caller has had enough.

use super::split;
use crc::{CRC_32_ISO_HDLC, Crc, Digest};
use miniz_oxide::inflate::stream::{InflateState, inflate};
use miniz_oxide::{DataFormat, MZError, MZFlush, MZStatus, StreamResult};

const PIECE: usize = 32 * 1024;
const MAX_GZIP_HEADER: usize = 2048;
/// Starting a member costs far more than the twenty bytes that an empty one takes.
const MAX_GZIP_MEMBERS: usize = 4096;

/// With one table; the usual crate's sixteen would add 15 KB to the gzipped WASM.
static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> bool;

enum Stage {
    Header,
    Data(Box<InflateState>),
    GzipTrailer,
    Ended,
    Stopped,
}

pub struct Inflater {
    is_gzip: bool,
    stage: Stage,
    /// What has come of a header or trailer.
    frame: Vec<u8>,
    members: usize,
    /// Of the current member.
    checksum: Digest<'static, u32>,
    length: u32,
    piece: Vec<u8>,
}

impl Inflater {
    /// For `gzip`, `x-gzip` and `deflate`, the last with or without its zlib wrapper.
    pub fn for_encoding(content_encoding: &str) -> Option<Self> {
        let is_gzip = match content_encoding.trim_ascii().to_ascii_lowercase().as_str() {
            "gzip" | "x-gzip" => true,
            "deflate" => false,
            _ => return None,
        };
        let piece = vec![0; PIECE];
        Some(Self {
            is_gzip,
            stage: Stage::Header,
            frame: Vec::new(),
            members: 0,
            checksum: CRC.digest(),
            length: 0,
            piece,
        })
    }

    /// Gives `out` all that `chunk` decodes to. Once `out` returns false, decoding stops and all calls succeed.
    pub fn feed(&mut self, chunk: &[u8], out: &mut dyn FnMut(&[u8]) -> bool) -> Result<(), String> {
        self.read(chunk, out).map_err(|cause| self.describe(&["corrupt: ", cause].concat()))
    }

    /// Checks that the data was whole. An empty body is.
    pub fn finish(&mut self, out: &mut dyn FnMut(&[u8]) -> bool) -> Result<(), String> {
        self.inflate(&[], out).map_err(|_| self.describe("truncated"))?;
        match self.stage {
            Stage::Ended | Stage::Stopped => Ok(()),
            Stage::Header if self.frame.is_empty() => Ok(()),
            _ => Err(self.describe("truncated")),
        }
    }

    fn describe(&self, state: &str) -> String {
        format!("the {} data is {state}", if self.is_gzip { "gzip" } else { "deflate" })
    }

    fn read(&mut self, mut chunk: &[u8], out: Sink) -> Result<(), &'static str> {
        while let Some((&byte, rest)) = chunk.split_first() {
            chunk = match self.stage {
                Stage::Stopped => break,
                Stage::Data(_) => self.inflate(chunk, out)?,
                Stage::Ended => return Err("more follows its end"),
                Stage::Header | Stage::GzipTrailer => {
                    self.frame.push(byte);
                    if self.is_gzip { self.read_gzip_frame() } else { self.read_deflate_header(out) }?;
                    rest
                }
            };
        }
        Ok(())
    }

    fn read_deflate_header(&mut self, out: Sink) -> Result<(), &'static str> {
        let &[method, flags] = self.frame.as_slice() else { return Ok(()) };
        let is_zlib = method & 0x8F == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31);
        self.stage = Stage::Data(InflateState::new_boxed(if is_zlib { DataFormat::Zlib } else { DataFormat::Raw }));
        self.read(&[method, flags], out)
    }

    fn read_gzip_frame(&mut self) -> Result<(), &'static str> {
        if let Stage::GzipTrailer = self.stage {
            let expected = u64::from(self.length) << 32 | u64::from(self.checksum.clone().finalize());
            match self.frame.first_chunk() {
                None => return Ok(()),
                Some(trailer) if u64::from_le_bytes(*trailer) == expected => self.stage = Stage::Header,
                Some(_) => return Err("its checksum is wrong"),
            }
        } else if !self.frame.iter().zip([0x1F, 0x8B, 8]).all(|(byte, magic)| *byte == magic) {
            return Err("it has no gzip header");
        } else if self.frame.len() > MAX_GZIP_HEADER || self.members == MAX_GZIP_MEMBERS {
            return Err("its header is too long, or it has too many members");
        } else if after_gzip_header(&self.frame).is_some() {
            self.members += 1;
            (self.checksum, self.length) = (CRC.digest(), 0);
            self.stage = Stage::Data(InflateState::new_boxed(DataFormat::Raw));
        } else {
            return Ok(());
        }
        self.frame.clear();
        Ok(())
    }

    /// Returns what follows the compressed data.
    fn inflate<'c>(&mut self, mut chunk: &'c [u8], out: Sink) -> Result<&'c [u8], &'static str> {
        while let Stage::Data(decoder) = &mut self.stage {
            let StreamResult { bytes_consumed: read, bytes_written: written, status } =
                inflate(decoder, chunk, &mut self.piece, MZFlush::None);
            // That error only asks for more input.
            if status.is_err_and(|error| error != MZError::Buf) {
                return Err("it cannot be decoded");
            }
            chunk = split(chunk, read).1;
            let piece = split(&self.piece, written).0;
            self.checksum.update(piece);
            self.length = self.length.wrapping_add(written as u32);
            if written > 0 && !out(piece) {
                self.stage = Stage::Stopped;
            } else if status == Ok(MZStatus::StreamEnd) {
                self.stage = if self.is_gzip { Stage::GzipTrailer } else { Stage::Ended };
            } else if read == 0 && written == 0 {
                return if chunk.is_empty() { Ok(chunk) } else { Err("it cannot be decoded") };
            }
        }
        Ok(chunk)
    }
}

/// `None` until the header is whole (RFC 1952).
fn after_gzip_header(bytes: &[u8]) -> Option<&[u8]> {
    const CHECKSUM: u8 = 2;
    const EXTRA: u8 = 4;
    const NAME: u8 = 8;
    const COMMENT: u8 = 16;
    let (flags, mut rest) = (*bytes.get(3)?, bytes.get(10..)?);
    if flags & EXTRA != 0 {
        let (length, extra) = rest.split_first_chunk()?;
        rest = extra.get(usize::from(u16::from_le_bytes(*length))..)?;
    }
    for _ in 0..(flags & (NAME | COMMENT)).count_ones() {
        rest = rest.get(memchr::memchr(0, rest)? + 1..)?;
    }
    if flags & CHECKSUM != 0 { rest.get(2..) } else { Some(rest) }
}
