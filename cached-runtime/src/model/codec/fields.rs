//! The fields that a value has and its encoding lacks.
//!
//! If a deploy adds a field that is left out of the encoding, an old entry decodes and encodes again
//! to the same bytes, though the field is invented. So a digest of the names of such fields is stored
//! beside the value. serde reports those under `skip_serializing_if`, except in a struct with
//! `flatten`. Only `Debug` shows the others, and those under `#[serde(skip)]`.

use std::fmt::{self, Write};
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// For the hash of each name, how much more often the value has it than the encoding does.
#[derive(Default)]
pub(super) struct Fields {
    surplus: foldhash::HashMap<u32, i64>,
    /// The hash of the field whose value is being encoded.
    pub(super) within: u32,
    /// The last piece of `Debug` output, if it can be a name.
    last_piece: Option<u32>,
}

/// FNV-1a, which is the same in every build. Case and separators do not count, so that a field under
/// `rename_all` is known for the same.
fn hash(name: &str) -> u32 {
    let letters = name.bytes().filter(|byte| !matches!(byte, b'_' | b'-'));
    letters.fold(0x811c_9dc5, |hash, letter| {
        (hash ^ u32::from(letter.to_ascii_lowercase())).wrapping_mul(0x0100_0193)
    })
}

impl Fields {
    fn add(&mut self, name: u32, amount: i64) {
        *self.surplus.entry(name).or_default() += amount;
    }

    pub(super) fn in_struct(&mut self, name: &str) {
        self.add(hash(name), 0);
    }

    /// Gives the [`Self::within`] to go back to after its value.
    pub(super) fn encoded(&mut self, name: &str) -> u32 {
        self.add(hash(name), -1);
        std::mem::replace(&mut self.within, hash(name))
    }

    /// It counts as missing however many other fields of that name are encoded, and once more for each
    /// field that it is missing within.
    pub(super) fn skipped(&mut self, name: &str) {
        for key in [hash(name), hash(name).rotate_left(16) ^ self.within] {
            self.surplus.insert(key, i64::MAX / 2);
        }
    }

    fn sum(&self, is_counted: fn(i64) -> bool) -> u32 {
        let names = self.surplus.iter().filter(|(_, count)| is_counted(**count));
        names.fold(0, |sum, (name, _)| sum.wrapping_add(*name))
    }

    fn missing(&self) -> u32 {
        self.sum(|surplus| surplus > 0)
    }
}

/// Takes a value's `Debug` output, in which each name is a piece of its own.
impl Write for Fields {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        match (self.last_piece, piece) {
            (Some(field), ": ") => self.add(field, 1),
            (Some(name), " { ") => self.add(name, 0),
            _ => {}
        }
        let is_name =
            piece.len() <= 128 && piece.starts_with(|c: char| c.is_alphabetic() || c == '_');
        self.last_piece = is_name.then(|| hash(piece));
        Ok(())
    }
}

/// What is stored beside a value. Its high half is the digest of the missing fields' names. Its low
/// half is the same for values that one process wrote and that have the same structs and fields.
pub(crate) type FieldsDigest = u64;

/// Makes and checks one function's digests. Formatting a value costs more than decoding it, so a
/// digest that has been found right is remembered.
pub(super) struct Digests {
    /// Random, so that another build's digest is never taken for one that was checked.
    writer: u32,
    checked: Box<[AtomicU64; 256]>,
}

impl Digests {
    pub(super) fn new() -> Self {
        Self {
            writer: RandomState::new().hash_one(()) as u32,
            checked: Box::new([const { AtomicU64::new(u64::MAX) }; 256]),
        }
    }

    pub(super) fn of(&self, fields: &Fields) -> FieldsDigest {
        u64::from(fields.missing()) << 32 | u64::from(self.writer ^ fields.sum(|_| true))
    }

    fn slot(&self, digest: FieldsDigest) -> &AtomicU64 {
        &self.checked[usize::from(digest as u8)]
    }

    pub(super) fn was_checked(&self, digest: FieldsDigest) -> bool {
        self.slot(digest).load(Relaxed) == digest
    }

    /// Whether the writer's value lacked the same fields in its encoding as the reader's does.
    pub(super) fn check(&self, digest: FieldsDigest, fields: &Fields) -> bool {
        let is_right = digest >> 32 == u64::from(fields.missing());
        if is_right {
            self.slot(digest).store(digest, Relaxed);
        }
        is_right
    }
}
