use std::fmt;

use percent_encoding::percent_encode;
use serde::Serialize;

use super::{Buffer, INLINE, Key, NEGATIVE, STRING, UNSIGNED, text};

/// Builds a [`Key`] from arguments. For a few integers it compiles to a few register moves.
pub struct KeyWriter {
    inline: [u8; INLINE],
    /// Bytes written. Past `INLINE`, they are all in `heap`.
    len: usize,
    heap: Option<Buffer>,
    arguments: usize,
    failed: bool,
}

impl KeyWriter {
    /// Starts an argument list.
    #[inline(always)]
    pub fn open() -> Self {
        let mut writer = Self::empty();
        writer.put(b"(");
        writer
    }

    #[inline(always)]
    pub(super) fn empty() -> Self {
        Self {
            inline: [0; INLINE],
            len: 0,
            heap: None,
            arguments: 0,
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
        let mut secret = Self::empty();
        self.failed |= argument.serialize(&mut secret).is_err();
        self.separate();
        self.put(b"#");
        self.put(text::digest(secret.binary()).as_flattened());
    }

    /// Ends the list.
    #[inline(always)]
    pub fn close(mut self) -> Key {
        self.put(b")");
        match self.heap {
            _ if self.failed => Key::UNKNOWN,
            None => Key::inline(self.inline),
            Some(binary) => long_key(binary),
        }
    }

    #[inline(always)]
    fn separate(&mut self) {
        if self.arguments > 0 {
            self.put(b",");
        }
        self.arguments += 1;
    }

    pub(super) fn binary(&self) -> &[u8] {
        match &self.heap {
            Some(heap) => &heap.0,
            None => &self.inline[..self.len],
        }
    }

    #[inline(always)]
    pub(super) fn put(&mut self, bytes: &[u8]) {
        let end = self.len + bytes.len();
        match self.inline.get_mut(self.len..end) {
            Some(room) => room.copy_from_slice(bytes),
            // By value: a reference to `self` would force the whole writer into memory.
            None => self.heap = Some(spill(self.heap.take(), self.inline, self.len, bytes)),
        }
        self.len = end;
    }

    pub(super) fn put_text(&mut self, text: impl fmt::Display) {
        // The writer never fails, and neither do the numbers and escapes that are shown to it.
        let _ = fmt::Write::write_fmt(self, format_args!("{text}"));
    }

    #[inline(always)]
    pub(super) fn put_integer(&mut self, negative: bool, magnitude: u64) {
        self.put(&[if negative { NEGATIVE } else { UNSIGNED }]);
        self.put(&magnitude.to_le_bytes());
    }

    #[inline(always)]
    pub(super) fn put_string(&mut self, string: &[u8]) {
        if let Ok(length) = u8::try_from(string.len()) {
            self.put(&[STRING, length]);
            self.put(string);
        } else {
            self.put_text(format_args!(
                "'{}'",
                percent_encode(string, text::IN_STRING)
            ));
        }
    }

    /// Writes `.name`. The dot keeps a field or a variant apart from numbers, `None` and `true`.
    pub(super) fn put_name(&mut self, name: &str) {
        self.put(b".");
        for piece in percent_encode(name.as_bytes(), text::IN_WORD) {
            self.put(piece.as_bytes());
        }
    }
}

impl fmt::Write for KeyWriter {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.put(text.as_bytes());
        Ok(())
    }
}

#[inline(never)]
fn spill(heap: Option<Buffer>, inline: [u8; INLINE], len: usize, bytes: &[u8]) -> Buffer {
    let mut heap = heap.unwrap_or_else(|| {
        let mut heap = Buffer::new();
        heap.0.extend_from_slice(&inline[..len]);
        heap
    });
    heap.0.extend_from_slice(bytes);
    heap
}

#[inline(never)]
fn long_key(mut binary: Buffer) -> Key {
    text::shorten(&mut binary.0);
    Key::from_binary(binary)
}
