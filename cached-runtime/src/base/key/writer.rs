use std::fmt;

use percent_encoding::percent_encode;
use serde::Serialize;

use super::buffer::Buffer;
use super::name::Name;
use super::token::{NEGATIVE, STRING, UNSIGNED};
use super::{Key, text, witness_of};

/// Builds a key from arguments.
pub struct KeyWriter {
    pub(super) binary: Buffer,
    /// How much longer than the binary form the text can be.
    growth: usize,
    pub(super) witness: u64,
    failed: bool,
}

impl KeyWriter {
    /// Starts an argument list.
    #[inline(always)]
    pub fn open() -> Self {
        Self {
            binary: Buffer::new(),
            growth: 0,
            witness: Key::NO_WITNESS,
            failed: false,
        }
    }

    /// Adds an argument.
    #[inline(always)]
    pub fn add<T: Serialize + ?Sized>(&mut self, argument: &T) {
        self.separate();
        self.failed |= argument.serialize(&mut *self).is_err();
    }

    /// Adds only the digest of an argument.
    pub fn add_secret<T: Serialize + ?Sized>(&mut self, argument: &T) {
        let mut secret = Self::open();
        self.failed |= argument.serialize(&mut secret).is_err();
        self.separate();
        self.put(b"#");
        self.put(text::digest(text::Text(&secret.binary)).as_flattened());
        self.add_witness_of(&secret);
    }

    /// Adds a hash of what the serialised form may have left out.
    #[inline(always)]
    pub fn add_witness(&mut self, hash: u64) {
        let witness = match self.witness {
            Key::NO_WITNESS => hash,
            earlier => witness_of(&(earlier, hash)),
        };
        self.witness = witness.max(Key::NO_WITNESS + 1);
    }

    /// Adds what was written apart.
    pub(super) fn append(&mut self, part: &Self) {
        self.put(&part.binary);
        self.growth += part.growth;
        self.add_witness_of(part);
    }

    fn add_witness_of(&mut self, part: &Self) {
        if part.witness != Key::NO_WITNESS {
            self.add_witness(part.witness);
        }
    }

    /// Ends the list.
    #[inline(always)]
    pub fn close(&mut self) -> Key {
        if self.failed {
            return Key::UNKNOWN;
        }
        if self.binary.len() + self.growth > text::LONGEST_INSIDE && text::is_too_long(&self.binary)
        {
            self.binary = text::shortened(&self.binary);
        }
        Key {
            name: Name::take_from(&mut self.binary),
            witness: self.witness,
        }
    }

    /// Every argument writes something, so an empty key has had none.
    #[inline(always)]
    fn separate(&mut self) {
        if !self.binary.is_empty() {
            self.put(b",");
        }
    }

    #[inline(always)]
    pub(super) fn put(&mut self, bytes: &[u8]) {
        self.binary.put(bytes);
    }

    pub(super) fn put_text(&mut self, text: impl fmt::Display) {
        // The writer never fails, and neither do the numbers and escapes that are shown to it.
        let _ = fmt::Write::write_fmt(self, format_args!("{text}"));
    }

    #[inline(always)]
    pub(super) fn put_integer(&mut self, negative: bool, magnitude: u64) {
        let marker = if negative { NEGATIVE } else { UNSIGNED };
        self.binary.put_number(marker, magnitude);
        self.growth += "-18446744073709551615".len() - 9;
    }

    #[inline(always)]
    pub(super) fn put_string(&mut self, string: &[u8]) {
        match u8::try_from(string.len()) {
            Ok(length) => {
                self.put(&[STRING, length]);
                self.put(string);
                self.growth += 2 * text::most_escaped(string);
            }
            Err(_) => self.put_long_string(string),
        }
    }

    #[cold]
    fn put_long_string(&mut self, string: &[u8]) {
        self.put_text(text::Quoted(string));
    }

    /// Writes `.name`. The dot keeps a field or a variant apart from numbers, `None` and `true`.
    #[inline]
    pub(super) fn put_name(&mut self, name: &str) {
        self.put(b".");
        match name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_') {
            true => self.put(name.as_bytes()),
            false => self.put_text(percent_encode(name.as_bytes(), text::IN_WORD)),
        }
    }
}

impl fmt::Write for KeyWriter {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.put(text.as_bytes());
        Ok(())
    }
}
