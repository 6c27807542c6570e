//! A policy file's bytes as text, however an editor saved them.

#[derive(Debug, Default)]
pub struct PolicyError {
    pub line: usize,
    pub message: String,
    /// For a name that is unknown, those that are valid in its place.
    pub known: Vec<String>,
}

pub const MAX_POLICY_BYTES: usize = 1 << 20;

pub fn decode(bytes: &[u8]) -> Result<String, PolicyError> {
    if bytes.len() > MAX_POLICY_BYTES {
        let message = format!("the policy is {} bytes, and the limit is {MAX_POLICY_BYTES}", bytes.len());
        return Err(PolicyError { line: 1, message, ..PolicyError::default() });
    }
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = bytes.get(..error.utf8_error().valid_up_to()).unwrap_or_default();
            String::from_utf8_lossy(valid).into_owned()
        }),
    };
    match text {
        Ok(text) => Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")),
        Err(before) => Err(PolicyError {
            line: line_at(&before, before.len()),
            message: "this line is neither UTF-8 nor UTF-16; save the file as UTF-8".into(),
            ..PolicyError::default()
        }),
    }
}

/// The error holds the text before the first bad character.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let Ok(character) = character else { return Err(text) };
        text.push(character);
    }
    if odd.is_empty() { Ok(text) } else { Err(text) }
}

/// Names what pasting from a web page may have left in the line with a syntax error, since it is hard to see.
pub fn paste_hint(text: &str, offset: usize) -> String {
    let line = text.lines().nth(line_at(text, offset) - 1).unwrap_or_default();
    let stray = |character: char| match character {
        '`' if line.trim_start().starts_with("```") => Some("a Markdown fence".into()),
        '“' | '”' | '‘' | '’' => Some(format!("the curly quote {character}")),
        _ if character == '\u{200b}' || character.is_whitespace() && !character.is_ascii() => {
            Some(format!("an unusual space (U+{:04X})", u32::from(character)))
        }
        _ => None,
    };
    line.chars().find_map(stray).map(|found: String| format!("; this line has {found}")).unwrap_or_default()
}

pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}
