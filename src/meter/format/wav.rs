//! Checks and sizes a WAV file in base64. Only what comes before the samples is decoded; the rest is counted.

use crate::meter::bytes::split;

const MAX_URL_PREFIX: usize = 256;
/// Writers that stream cannot know the length, and put 0 or a value near 2³¹ or 2³² in its place.
const UNSET_LENGTH: u64 = 0x7FFF_0000;
const NOT_BASE64: &str = "is not valid base64";

const PADDING: u8 = 64;
const BLANK: u8 = 65;
const INVALID: u8 = 66;

/// The value of each base64 digit, in the standard and the URL-safe alphabet.
#[expect(clippy::indexing_slicing, reason = "runs at compile time")]
static DIGITS: [u8; 256] = {
    let mut digits = [INVALID; 256];
    let mut byte = 0;
    while byte < 0x80 {
        digits[byte as usize] = match byte {
            b'A'..=b'Z' => byte - b'A',
            b'a'..=b'z' => byte - b'a' + 26,
            b'0'..=b'9' => byte - b'0' + 52,
            b'+' | b'-' => 62,
            b'/' | b'_' => 63,
            b'=' => PADDING,
            b' ' | b'\t' | b'\r' | b'\n' => BLANK,
            _ => INVALID,
        };
        byte += 1;
    }
    digits
};

fn digit(byte: u8) -> u8 {
    DIGITS.get(usize::from(byte)).copied().unwrap_or(INVALID)
}

/// The part of the file that is awaited.
#[derive(Clone, Copy, Default)]
enum FileSection {
    #[default]
    FileHeader,
    ChunkHeader,
    /// With the offset of the chunk after it.
    Format(u64),
    /// With the offset at which they should end.
    Samples(u64),
}

#[derive(Default)]
pub struct WavCheck {
    fault: Option<&'static str>,
    /// What has been read of a data URL, until its comma.
    url_prefix: Option<Vec<u8>>,
    is_past_prefix: bool,
    digits: u64,
    padding: u64,
    bits: u32,
    part: FileSection,
    part_start: u64,
    part_bytes: Vec<u8>,
    has_format: bool,
}

impl WavCheck {
    pub fn feed(&mut self, mut text: &[u8]) {
        while self.fault.is_none() {
            if matches!(self.part, FileSection::Samples(_)) && self.padding == 0 {
                let run = text.iter().position(|&byte| digit(byte) >= PADDING).unwrap_or(text.len());
                self.digits += run as u64;
                text = split(text, run).1;
            }
            let Some((&byte, rest)) = text.split_first() else { return };
            self.fault = self.read_character(byte).err();
            text = rest;
        }
    }

    /// The decoded size, or what is wrong with the audio.
    pub fn finish(&self) -> Result<u64, &'static str> {
        self.fault.map_or(Ok(()), Err)?;
        let missing = self.digits.wrapping_neg() % 4;
        if self.url_prefix.is_some() || missing == 3 || self.padding > missing {
            return Err(NOT_BASE64);
        }
        match self.part {
            FileSection::Samples(end) if end <= self.size() => Ok(self.size()),
            FileSection::Samples(_) => Err("is a truncated WAV file: it has fewer samples than its header says"),
            FileSection::FileHeader => Err("is too short to be a WAV file"),
            FileSection::ChunkHeader | FileSection::Format(_) => Err("is a WAV file without a data chunk"),
        }
    }

    fn size(&self) -> u64 {
        self.digits * 6 / 8
    }

    fn read_character(&mut self, byte: u8) -> Result<(), &'static str> {
        // No WAV file starts with a d in base64.
        if !self.is_past_prefix && byte.eq_ignore_ascii_case(&b'd') {
            self.url_prefix.get_or_insert_default();
        }
        if let Some(prefix) = &mut self.url_prefix {
            prefix.push(byte.to_ascii_lowercase());
            if prefix.starts_with(b"data:") && prefix.ends_with(b";base64,") {
                self.url_prefix = None;
                self.is_past_prefix = true;
            } else if byte == b',' || prefix.len() > MAX_URL_PREFIX {
                return Err("is neither a WAV file in base64 nor a base64 data URL");
            }
            return Ok(());
        }
        match digit(byte) {
            BLANK => {}
            PADDING => self.padding += 1,
            value @ ..PADDING if self.padding == 0 => {
                self.is_past_prefix = true;
                self.bits = self.bits << 6 | u32::from(value);
                self.digits += 1;
                if self.digits % 4 != 1 && self.size() > self.part_start {
                    return self.read_byte((self.bits >> (self.digits * 6 % 8)) as u8);
                }
            }
            _ => return Err(NOT_BASE64),
        }
        Ok(())
    }

    fn read_byte(&mut self, byte: u8) -> Result<(), &'static str> {
        self.part_bytes.push(byte);
        let here = self.size();
        (self.part, self.part_start) = match (self.part, self.part_bytes.as_slice()) {
            (FileSection::FileHeader, [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'A', b'V', b'E'])
            | (FileSection::FileHeader, [b'R', b'F', b'6', b'4', _, _, _, _, b'W', b'A', b'V', b'E']) => {
                (FileSection::ChunkHeader, here)
            }
            (FileSection::FileHeader, bytes) if bytes.len() == 12 => {
                return Err("is not a WAV file: it has no RIFF header");
            }
            (FileSection::ChunkHeader, &[a, b, c, d, e, f, g, h]) => {
                let length = u64::from(u32::from_le_bytes([e, f, g, h]));
                let next = here + length + length % 2;
                match &[a, b, c, d] {
                    b"fmt " if length >= 16 => (FileSection::Format(next), here),
                    b"data" if !self.has_format => return Err("is a WAV file without a format chunk"),
                    b"data" => {
                        (FileSection::Samples(if length < UNSET_LENGTH { here + length } else { here }), u64::MAX)
                    }
                    _ => (FileSection::ChunkHeader, next),
                }
            }
            (FileSection::Format(_), [_, _, 0, 0, ..] | [_, _, _, _, 0, 0, 0, 0]) => {
                return Err("is a WAV file with no channels or no sample rate");
            }
            (FileSection::Format(next), bytes) if bytes.len() == 8 => {
                self.has_format = true;
                (FileSection::ChunkHeader, next)
            }
            _ => return Ok(()),
        };
        self.part_bytes.clear();
        Ok(())
    }
}
