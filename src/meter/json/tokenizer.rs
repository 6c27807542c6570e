//! A strict JSON tokenizer (RFC 8259) that takes its input in pieces. Strings come out in pieces too, so it holds
//! nothing of a document but the start of one key or number.

use super::scalar::{Digest, Number, NumberReader, Piece, StringReader, SyntaxError};
use crate::meter::bytes::{keep, split};

pub const BOM: &[u8] = b"\xEF\xBB\xBF";
/// The most arrays and objects that may enclose a value.
pub const MAX_JSON_DEPTH: usize = 128;
const KEY_BYTES_KEPT: usize = 256;

#[derive(Clone, Copy)]
pub enum Token<'a> {
    /// A whole number, boolean or null, or the start of a string, array or object.
    Value(Value<'a>),
    Key(&'a Key),
    /// Part of a string, unescaped. It may end inside a character.
    Text(&'a [u8]),
    /// The end of a string, array or object.
    End,
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Object,
    Array,
    String,
    Number(Number<'a>),
    Bool(bool),
    Null,
}

impl Value<'_> {
    /// Whether a [`Token::End`] will follow.
    pub fn has_end(self) -> bool {
        matches!(self, Value::Object | Value::Array | Value::String)
    }
}

#[derive(Default)]
pub struct Key {
    /// Unescaped, and cut short if it is very long.
    pub name: Vec<u8>,
    /// The length and digest are of all of it.
    pub length: usize,
    pub digest: Digest,
}

/// A token and its place.
#[derive(Clone, Copy)]
pub struct Event<'a> {
    pub token: Token<'a>,
    /// How many arrays and objects enclose the value, or the value that the key names.
    pub depth: usize,
    /// The offset of the latest value's first byte.
    pub start: usize,
    /// The offset just past the token.
    pub end: usize,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Expected {
    #[default]
    Value,
    FirstItem,
    FirstKey,
    Key,
    Colon,
    AfterValue,
    InKey,
    InString,
    InNumber,
    /// The bytes still to come, and the boolean that they spell.
    InWord(&'static [u8], Option<bool>),
    InBom,
}

#[derive(Default)]
pub struct Tokenizer {
    state: Expected,
    depth: usize,
    /// A bit for each open container, innermost lowest, set for an object.
    objects: u128,
    offset: usize,
    start: usize,
    key: Key,
    string: StringReader,
    number: NumberReader,
}

const _: () = assert!(MAX_JSON_DEPTH <= u128::BITS as usize);

/// A token that borrows nothing yet.
enum Lexeme<'i> {
    Token(Token<'i>),
    Key,
    Escaped,
    Number,
}

impl Tokenizer {
    /// Starts another document, keeping the buffers.
    pub fn reset(&mut self) {
        self.state = Expected::Value;
        self.depth = 0;
        self.offset = 0;
        self.string = StringReader::default();
    }

    /// How many bytes have been accepted.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// Whether the input so far is a whole document.
    pub fn is_whole(&self) -> bool {
        self.depth == 0
            && (self.state == Expected::AfterValue || self.state == Expected::InNumber && self.number.is_whole())
    }

    /// Takes the next token off the front of `input`. `None` once `input` is used up.
    pub fn next<'t, 'i: 't>(&'t mut self, input: &mut &'i [u8]) -> Result<Option<Event<'t>>, SyntaxError> {
        while let Some(&byte) = input.first() {
            let length = input.len();
            let depth = self.depth;
            let found = self.step(byte, input)?;
            self.offset = self.offset.wrapping_add(length - input.len());
            let token = match found {
                None => continue,
                Some(Lexeme::Token(token)) => token,
                Some(Lexeme::Key) => Token::Key(&self.key),
                Some(Lexeme::Escaped) => Token::Text(self.string.escaped()),
                Some(Lexeme::Number) => Token::Value(Value::Number(self.number.number())),
            };
            return Ok(Some(Event { token, depth: depth.min(self.depth), start: self.start, end: self.offset }));
        }
        Ok(None)
    }

    #[inline(always)]
    fn step<'i>(&mut self, byte: u8, input: &mut &'i [u8]) -> Result<Option<Lexeme<'i>>, SyntaxError> {
        match self.state {
            Expected::InString | Expected::InKey => return self.in_string(input),
            Expected::InNumber => {
                let ended = self.number.read(input)?;
                return Ok(ended.then(|| self.after_value(Lexeme::Number)));
            }
            _ => *input = split(input, 1).1,
        }
        let in_object = self.objects & 1 == 1;
        self.state = match (self.state, byte) {
            (Expected::InWord([last], flag), _) if byte == *last => {
                return Ok(Some(self.after_value(Lexeme::Token(Token::Value(flag.map_or(Value::Null, Value::Bool))))));
            }
            (Expected::InWord([next, rest @ ..], flag), _) if byte == *next => Expected::InWord(rest, flag),
            (Expected::InWord(..), _) => return Err("expected true, false or null"),
            (Expected::InBom, 0xBB) if self.offset == 1 => Expected::InBom,
            (Expected::InBom, 0xBF) if self.offset == 2 => Expected::Value,
            (Expected::InBom, _) => return Err("expected a value"),
            (Expected::Value, 0xEF) if self.offset == 0 => Expected::InBom,
            (state, b' ' | b'\t' | b'\n' | b'\r') => state,
            (Expected::AfterValue, _) if self.depth == 0 => return Err("more follows the value"),
            (Expected::FirstItem, b']') | (Expected::FirstKey, b'}') => return Ok(Some(self.close())),
            (Expected::AfterValue, b']' | b'}') if in_object == (byte == b'}') => return Ok(Some(self.close())),
            (Expected::AfterValue, b',') if in_object => Expected::Key,
            (Expected::AfterValue, b',') | (Expected::Colon, b':') => Expected::Value,
            (Expected::AfterValue, _) => return Err(if in_object { "expected , or }" } else { "expected , or ]" }),
            (Expected::Colon, _) => return Err("expected :"),
            (Expected::FirstKey | Expected::Key, b'"') => {
                self.key.name.clear();
                self.key.length = 0;
                self.key.digest = Digest::default();
                Expected::InKey
            }
            (Expected::FirstKey | Expected::Key, _) => return Err("expected a key in double quotes"),
            _ => return Ok(self.begin_value(byte)?.map(|value| Lexeme::Token(Token::Value(value)))),
        };
        Ok(None)
    }

    fn begin_value(&mut self, byte: u8) -> Result<Option<Value<'static>>, SyntaxError> {
        self.start = self.offset;
        let (state, value) = match byte {
            b'"' => (Expected::InString, Some(Value::String)),
            b'{' | b'[' if self.depth == MAX_JSON_DEPTH => return Err("it is nested more than 128 levels deep"),
            b'{' | b'[' => {
                self.depth += 1;
                self.objects = self.objects << 1 | u128::from(byte == b'{');
                if byte == b'{' {
                    (Expected::FirstKey, Some(Value::Object))
                } else {
                    (Expected::FirstItem, Some(Value::Array))
                }
            }
            b't' => (Expected::InWord(b"rue", Some(true)), None),
            b'f' => (Expected::InWord(b"alse", Some(false)), None),
            b'n' => (Expected::InWord(b"ull", None), None),
            b'-' | b'0'..=b'9' => {
                self.number.begin(byte);
                (Expected::InNumber, None)
            }
            _ => return Err("expected a value"),
        };
        self.state = state;
        Ok(value)
    }

    #[inline(always)]
    fn in_string<'i>(&mut self, input: &mut &'i [u8]) -> Result<Option<Lexeme<'i>>, SyntaxError> {
        let text = match (self.string.read(input)?, self.state) {
            (Piece::Nothing, _) => return Ok(None),
            (Piece::Plain(text), Expected::InString) => return Ok(Some(Lexeme::Token(Token::Text(text)))),
            (Piece::Escaped, Expected::InString) => return Ok(Some(Lexeme::Escaped)),
            (Piece::End, Expected::InString) => return Ok(Some(self.after_value(Lexeme::Token(Token::End)))),
            (Piece::Plain(text), _) => text,
            (Piece::Escaped, _) => self.string.escaped(),
            (Piece::End, _) => {
                self.state = Expected::Colon;
                return Ok(Some(Lexeme::Key));
            }
        };
        keep(&mut self.key.name, text, KEY_BYTES_KEPT);
        self.key.length = self.key.length.saturating_add(text.len());
        self.key.digest.add(text);
        Ok(None)
    }

    fn close(&mut self) -> Lexeme<'static> {
        self.depth -= 1;
        self.objects >>= 1;
        self.after_value(Lexeme::Token(Token::End))
    }

    fn after_value<'i>(&mut self, found: Lexeme<'i>) -> Lexeme<'i> {
        self.state = Expected::AfterValue;
        found
    }
}
