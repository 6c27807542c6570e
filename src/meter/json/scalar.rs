//! The tokenizer's readers of strings and numbers. Either may be cut off at any byte and go on later.

use crate::meter::bytes::{keep, split};

/// What is wrong at the place that the tokenizer has reached.
pub type SyntaxError = &'static str;

/// A longer number is valid, but has no value here.
const MAX_NUMBER_BYTES: usize = 128;

/// FNV-1a, to compare strings without keeping them. A collision can only refuse a request, never let one in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Digest(u64);

impl Default for Digest {
    fn default() -> Self {
        Self(0xCBF2_9CE4_8422_2325)
    }
}

impl Digest {
    pub fn add(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |sum, &byte| (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01B3));
    }
}

pub enum Piece<'i> {
    Nothing,
    Plain(&'i [u8]),
    /// See [`StringReader::escaped`].
    Escaped,
    End,
}

#[derive(Clone, Copy, Default)]
enum Escape {
    #[default]
    None,
    Begun,
    /// How many digits have been read, and their value.
    Hex(u8, u32),
}

#[derive(Default)]
pub struct StringReader {
    escape: Escape,
    high_surrogate: Option<u32>,
    /// How many bytes the current character still needs, and the range of the next one.
    owed: (u8, u8, u8),
    decoded: [u8; 8],
    decoded_length: usize,
}

impl StringReader {
    /// The text of the latest escape. Half a surrogate pair reads as U+FFFD.
    pub fn escaped(&self) -> &[u8] {
        split(&self.decoded, self.decoded_length).0
    }

    #[inline(always)]
    pub fn read<'i>(&mut self, input: &mut &'i [u8]) -> Result<Piece<'i>, SyntaxError> {
        let Some((&byte, rest)) = input.split_first() else { return Ok(Piece::Nothing) };
        if !matches!(self.escape, Escape::None) || self.high_surrogate.is_some() {
            return self.in_escape(byte, input);
        }
        let piece = match byte {
            b'"' if self.owed.0 == 0 => Piece::End,
            b'\\' if self.owed.0 == 0 => {
                self.escape = Escape::Begun;
                Piece::Nothing
            }
            0..0x20 => return Err("a string has an unescaped control character"),
            _ => {
                let text;
                (text, *input) = split(input, self.plain_length(input));
                return if text.is_empty() { Err("a string is not UTF-8") } else { Ok(Piece::Plain(text)) };
            }
        };
        *input = rest;
        Ok(piece)
    }

    /// How many bytes at the front are valid and stand for themselves.
    fn plain_length(&mut self, input: &[u8]) -> usize {
        let mut rest = input;
        let mut owed = self.owed;
        while let Some((&byte, after)) = rest.split_first() {
            owed = match (owed, byte) {
                ((count @ 1.., low, high), _) if (low..=high).contains(&byte) => (count - 1, 0x80, 0xBF),
                ((1.., ..), _) | (_, 0..0x20 | b'"' | b'\\' | 0x80..0xC2 | 0xF5..) => break,
                (_, 0x20..0x80) => {
                    rest = skip_plain_ascii(after);
                    continue;
                }
                (_, 0xC2..0xE0) => (1, 0x80, 0xBF),
                (_, 0xE0) => (2, 0xA0, 0xBF),
                (_, 0xED) => (2, 0x80, 0x9F),
                (_, 0xE1..0xF0) => (2, 0x80, 0xBF),
                (_, 0xF0) => (3, 0x90, 0xBF),
                (_, 0xF1..0xF4) => (3, 0x80, 0xBF),
                (_, 0xF4) => (3, 0x80, 0x8F),
            };
            rest = after;
        }
        self.owed = owed;
        input.len() - rest.len()
    }

    fn in_escape(&mut self, byte: u8, input: &mut &[u8]) -> Result<Piece<'static>, SyntaxError> {
        self.decoded_length = 0;
        self.escape = match (self.escape, byte) {
            (Escape::None, b'\\') => Escape::Begun,
            (Escape::None, _) => {
                self.end_surrogate();
                return Ok(Piece::Escaped);
            }
            (Escape::Begun, b'u') => Escape::Hex(0, 0),
            (Escape::Begun, _) => self.decode(u32::from(match byte {
                b'"' | b'\\' | b'/' => byte,
                b'b' => 0x08,
                b'f' => 0x0C,
                b'n' => b'\n',
                b'r' => b'\r',
                b't' => b'\t',
                _ => return Err("a string has an unknown escape"),
            })),
            (Escape::Hex(digits, value), _) => {
                let value = value << 4 | char::from(byte).to_digit(16).ok_or("\\u needs four hexadecimal digits")?;
                if digits < 3 { Escape::Hex(digits + 1, value) } else { self.decode(value) }
            }
        };
        *input = split(input, 1).1;
        Ok(if self.decoded_length == 0 { Piece::Nothing } else { Piece::Escaped })
    }

    fn decode(&mut self, unit: u32) -> Escape {
        if let (Some(high), 0xDC00..0xE000) = (self.high_surrogate, unit) {
            self.high_surrogate = None;
            self.push(0x1_0000 + ((high & 0x3FF) << 10 | unit & 0x3FF));
        } else {
            self.end_surrogate();
            if (0xD800..0xDC00).contains(&unit) { self.high_surrogate = Some(unit) } else { self.push(unit) }
        }
        Escape::None
    }

    fn end_surrogate(&mut self) {
        if let Some(alone) = self.high_surrogate.take() {
            self.push(alone);
        }
    }

    fn push(&mut self, code: u32) {
        let character = char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);
        if let Some(space) = self.decoded.get_mut(self.decoded_length..self.decoded_length + 4) {
            self.decoded_length += character.encode_utf8(space).len();
        }
    }
}

/// Skips ASCII other than controls, quotes and backslashes, eight bytes at a time. It may stop early.
#[inline(always)]
fn skip_plain_ascii(mut bytes: &[u8]) -> &[u8] {
    const ONES: u64 = u64::MAX / 0xFF;
    while let Some((word, rest)) = bytes.split_first_chunk() {
        let word = u64::from_le_bytes(*word);
        // A subtraction borrows, and so sets a byte's top bit, first at the byte that is sought.
        let equal = |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES);
        let stops = (word | word.wrapping_sub(ONES * 0x20) | equal(b'"') | equal(b'\\')) & (ONES * 0x80);
        if stops != 0 {
            return split(bytes, stops.trailing_zeros() as usize / 8).1;
        }
        bytes = rest;
    }
    bytes
}

/// A number as written. It is converted only on demand, since a list of embeddings has millions.
#[derive(Clone, Copy)]
pub struct Number<'a>(pub &'a [u8]);

impl Number<'_> {
    /// `None` if it is too large or too long to read.
    pub fn value(self) -> Option<f64> {
        let text = str::from_utf8(self.0).ok().filter(|text| text.len() <= MAX_NUMBER_BYTES)?;
        text.parse().ok().filter(|value: &f64| value.is_finite())
    }

    /// A whole number from zero up, however it is written. A huge one saturates.
    pub fn count(self) -> Option<u64> {
        self.value().filter(|value| *value >= 0.0 && value.trunc() == *value).map(|value| value as u64)
    }
}

/// The part of a number that was read last.
#[derive(Clone, Copy, Default)]
enum NumberPart {
    #[default]
    Minus,
    Zero,
    Integer,
    Point,
    Fraction,
    E,
    ExponentSign,
    Exponent,
}

impl NumberPart {
    #[inline(always)]
    fn then(self, byte: u8) -> Option<NumberPart> {
        Some(match (self, byte) {
            (NumberPart::Minus, b'0') => NumberPart::Zero,
            (NumberPart::Minus | NumberPart::Integer, b'0'..=b'9') => NumberPart::Integer,
            (NumberPart::Point | NumberPart::Fraction, b'0'..=b'9') => NumberPart::Fraction,
            (NumberPart::E | NumberPart::ExponentSign | NumberPart::Exponent, b'0'..=b'9') => NumberPart::Exponent,
            (NumberPart::Zero | NumberPart::Integer, b'.') => NumberPart::Point,
            (NumberPart::Zero | NumberPart::Integer | NumberPart::Fraction, b'e' | b'E') => NumberPart::E,
            (NumberPart::E, b'+' | b'-') => NumberPart::ExponentSign,
            _ => return None,
        })
    }
}

#[derive(Default)]
pub struct NumberReader {
    part: NumberPart,
    text: Vec<u8>,
}

impl NumberReader {
    pub fn begin(&mut self, first: u8) {
        self.part = NumberPart::Minus.then(first).unwrap_or(NumberPart::Minus);
        self.text.clear();
        self.text.push(first);
    }

    /// Whether the number has ended. The byte that ends it stays in `input`.
    pub fn read(&mut self, input: &mut &[u8]) -> Result<bool, SyntaxError> {
        let mut length = 0;
        while let Some(part) = input.get(length).and_then(|&byte| self.part.then(byte)) {
            self.part = part;
            length += 1;
        }
        if length == 0 && !self.is_whole() {
            return Err("expected a digit");
        }
        let digits;
        (digits, *input) = split(input, length);
        keep(&mut self.text, digits, MAX_NUMBER_BYTES + 1);
        Ok(!input.is_empty() && self.is_whole())
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.part, NumberPart::Zero | NumberPart::Integer | NumberPart::Fraction | NumberPart::Exponent)
    }

    pub fn number(&self) -> Number<'_> {
        Number(&self.text)
    }
}
