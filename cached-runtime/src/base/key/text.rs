//! The text form of keys and names. Redis stores it, so it never changes.

use std::fmt::{self, Write};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use sha2::{Digest, Sha256};

use super::buffer::{Buffer, INLINE};
use super::token::{NEGATIVE, STRING, Token, UNSIGNED, tokens};

/// A text form longer than this is shortened.
const LONGEST: usize = 200;
/// The same without the outer parentheses.
pub(super) const LONGEST_INSIDE: usize = LONGEST - 2;
/// How much of a shortened text stays readable.
const KEPT: usize = 48;

/// Escaped in the name of a field or a variant.
pub(super) const IN_WORD: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');

/// Escaped in a prefix, a function's name or a tag. Braces would pick a Cluster slot, `*?[\` would
/// change a SCAN, and `(@#` separate the parts of a key.
const IN_NAME: &AsciiSet = &IN_WORD
    .remove(b':')
    .remove(b'.')
    .remove(b'/')
    .remove(b',')
    .remove(b'<')
    .remove(b'>')
    .remove(b' ');

/// Escaped in a string: also whatever a shell expands between double quotes.
const IN_STRING: &AsciiSet = &IN_NAME
    .remove(b'@')
    .remove(b'+')
    .remove(b'=')
    .remove(b'&')
    .remove(b'?')
    .remove(b';');

/// A name as it appears in Redis.
pub(crate) fn name(name: &str) -> String {
    percent_encode(name.as_bytes(), IN_NAME).to_string()
}

/// Shows a string as it appears in a key.
pub(super) struct Quoted<'a>(pub(super) &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{}'", percent_encode(self.0, IN_STRING))
    }
}

/// Shows a binary form as text.
pub(super) struct Text<'a>(pub(super) &'a [u8]);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        tokens(self.0).try_for_each(|token| match token {
            Token::Integer {
                negative,
                magnitude,
            } => write!(f, "{}{magnitude}", if negative { "-" } else { "" }),
            Token::String(string) => Quoted(string).fmt(f),
            Token::Text(text) => f.write_str(str::from_utf8(text).map_err(|_| fmt::Error)?),
        })
    }
}

/// Appends the text form of a whole key.
pub(super) fn write_list(binary: &[u8], out: &mut impl Write) {
    write!(out, "({})", Text(binary)).expect("the binary form is well formed");
}

/// Feeds `text` to `sink` piece by piece, without allocating.
fn stream(text: impl fmt::Display, sink: impl FnMut(&[u8])) {
    struct Sink<F>(F);
    impl<F: FnMut(&[u8])> Write for Sink<F> {
        fn write_str(&mut self, piece: &str) -> fmt::Result {
            (self.0)(piece.as_bytes());
            Ok(())
        }
    }
    write!(Sink(sink), "{text}").expect("the binary form is well formed");
}

/// The SHA-256 of some text, in hexadecimal.
pub(super) fn digest(text: impl fmt::Display) -> [[u8; 2]; 32] {
    let hex = |byte: u8| [byte >> 4, byte & 15].map(|d| b"0123456789abcdef"[usize::from(d)]);
    let mut hasher = Sha256::new();
    stream(text, |piece| hasher.update(piece));
    <[u8; 32]>::from(hasher.finalize()).map(hex)
}

/// Whether a key must be shortened. A hit asks this, so it formats the key only if that may be so.
pub(super) fn is_too_long(binary: &[u8]) -> bool {
    let at_most = tokens(binary).map(|token| match token {
        Token::Integer { magnitude, .. } => 2 + (magnitude | 1).ilog10() as usize,
        Token::String(string) => 2 + 3 * string.len() - 2 * surely_unescaped(string),
        Token::Text(text) => text.len(),
    });
    at_most.sum::<usize>() > LONGEST_INSIDE && {
        let mut length = 0;
        stream(Text(binary), |piece| length += piece.len());
        length > LONGEST_INSIDE
    }
}

/// How many bytes of a string, at most, are escaped. A short one is not worth a look.
#[inline(always)]
pub(super) fn most_escaped(string: &[u8]) -> usize {
    match string.len() {
        length @ ..=INLINE => length,
        length => length - surely_unescaped(string),
    }
}

/// How many bytes of a string, at least, are not escaped. It takes whole blocks and only the two
/// largest ranges that [`IN_STRING`] leaves alone, so that it compiles to a few vector instructions.
fn surely_unescaped(string: &[u8]) -> usize {
    let is_plain = |byte: &u8| (byte.wrapping_sub(b'+') <= b'Z' - b'+') | byte.is_ascii_lowercase();
    let blocks = string.as_chunks::<16>().0.as_flattened();
    blocks
        .iter()
        .map(|byte| u8::from(is_plain(byte)))
        .sum::<u8>()
        .into()
}

/// For a key whose text is too long: `~`, its start, `~` and its digest.
pub(super) fn shortened(binary: &[u8]) -> Buffer {
    let mut short = Buffer::of(b"~");
    stream(Text(binary), |piece| {
        short.put(&piece[..piece.len().min(1 + KEPT - short.len())]);
    });
    short.put(b"~");
    short.put(digest(format_args!("({})", Text(binary))).as_flattened());
    short
}

/// The binary form of a text form. Text that no key has may give any result.
pub(super) fn parse(text: &str) -> Option<Buffer> {
    if !text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) || text.len() > LONGEST {
        return None;
    }
    let mut rest = text.strip_prefix('(')?.strip_suffix(')')?;
    if rest.starts_with('~') {
        return Some(Buffer::of(rest.as_bytes()));
    }
    let in_word = |c: char| c.is_ascii_alphanumeric() || "_-%.#".contains(c);
    let mut binary = Buffer::new();
    while !rest.is_empty() {
        if let Some(quoted) = rest.strip_prefix('\'') {
            let (string, tail) = quoted.split_once('\'')?;
            let string: Vec<u8> = percent_encoding::percent_decode_str(string).collect();
            binary.put(&[STRING, string.len().try_into().ok()?]);
            binary.put(&string);
            rest = tail;
            continue;
        }
        let length = rest.find(|c| !in_word(c)).unwrap_or(rest.len()).max(1);
        let (word, tail) = rest.split_at(length);
        let magnitude = word.strip_prefix('-');
        match magnitude.unwrap_or(word).parse::<u64>() {
            Ok(number) => binary.put_number(magnitude.map_or(UNSIGNED, |_| NEGATIVE), number),
            Err(_) => binary.put(word.as_bytes()),
        }
        rest = tail;
    }
    Some(binary)
}
