//! Notices a stream that repeats one token. Ollama ends such a stream cleanly, with no finish, and a caller can ask
//! for one. It would be free if it counted as broken off.

/// Ollama stops after this many repeats.
const LIMIT: u32 = 30;
/// So much of a document's text is compared.
const BYTES_COMPARED: usize = 64;

#[derive(Default)]
pub struct Repetition {
    /// A hash of the current document's text, without its spaces, and how many bytes it was given.
    current: Option<(u64, usize)>,
    last: u64,
    run: u32,
}

impl Repetition {
    pub fn read(&mut self, text: &[u8]) {
        let (hash, length) = self.current.get_or_insert_default();
        let bytes = text.iter().take(BYTES_COMPARED.saturating_sub(*length)).filter(|byte| !byte.is_ascii_whitespace());
        *hash = bytes.fold(*hash, |hash, byte| hash.wrapping_mul(257).wrapping_add(u64::from(*byte)));
        *length = length.saturating_add(text.len());
    }

    /// The document is whole.
    pub fn commit(&mut self) {
        if let Some((hash, _)) = self.current.take() {
            self.run = if hash == self.last { self.run.saturating_add(1) } else { 1 };
            self.last = hash;
        }
    }

    pub fn is_at_limit(&self) -> bool {
        self.run >= LIMIT
    }
}
