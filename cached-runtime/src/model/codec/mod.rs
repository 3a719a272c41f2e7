//! A value's way through Redis, on which it must not change.
//!
//! - The writer decodes what it has encoded, and compares that copy with the value.
//! - The reader encodes what it has decoded. Whatever its type has invented or converted shows as a
//!   difference from the stored bytes (`subset`), or from the stored digest of fields (`fields`).

mod decode;
mod encode;
mod fields;
mod subset;
#[cfg(test)]
mod tests;
mod unfit;

use std::any::Any;
use std::fmt::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::Serialize;
use serde::de::DeserializeOwned;

use decode::Decoder;
use encode::Encoder;
pub(crate) use fields::FieldsDigest;
use fields::{Digests, Fields};
use subset::is_subset;
pub(crate) use unfit::Unfit;

use crate::model::Entry;
use crate::model::traits::Traits;

const NIL: u8 = 0xc0;
/// The byte that MessagePack never uses. One for each `Some` around a value that is itself nil
/// keeps `Some(None)` and `Some(())` apart from `None`.
const SOME: u8 = 0xc1;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) size: usize,
    pub(crate) depth: usize,
}

#[derive(Clone)]
pub(crate) struct Encoded {
    pub(crate) bytes: Vec<u8>,
    pub(crate) fields: FieldsDigest,
}

/// Writes and reads one function's values.
pub(crate) struct Codec {
    serialize: fn(&dyn Any, &mut Encoder<'_>) -> Result<(), Unfit>,
    deserialize: fn(&[u8], Limits) -> Result<Entry, Unfit>,
    digests: Digests,
    /// Some value would have come back changed. Earlier releases stored such values.
    has_seen_change: AtomicBool,
}

impl Codec {
    pub(crate) fn of<V: Serialize + DeserializeOwned + Send + Sync + 'static>() -> Self {
        Self {
            serialize: |value, encoder| {
                let value: &V = value.downcast_ref().expect("a cache has one type");
                value.serialize(encoder)
            },
            deserialize: |bytes, limits| decode::<V>(bytes, limits).map(Entry::new),
            digests: Digests::new(),
            has_seen_change: AtomicBool::new(false),
        }
    }

    /// Encodes a value, if a reader would get the same value back.
    pub(crate) fn write(
        &self,
        value: &dyn Any,
        traits: Traits,
        limits: Limits,
    ) -> Result<Encoded, Unfit> {
        catch_panic(|| {
            let mut bytes = self.encode(value, 0, limits, None)?;
            // A copy may be the same and yet encode differently, by a field that `PartialEq` ignores.
            // A reader would refuse the value's encoding then, so the copy's is tried.
            for _ in 0..2 {
                let copy = (self.deserialize)(&bytes, limits)?;
                let is_same = traits.same(value, copy.erased());
                if is_same == Some(false) {
                    self.has_seen_change.store(true, Relaxed);
                    return Err(Unfit::Changed);
                }
                let mut fields = shown_fields(&copy, traits);
                let again = self.encode(copy.erased(), bytes.len(), limits, Some(&mut fields))?;
                // With no way to compare, a field that the copy has lost is the only sign of a change.
                if is_subset(&again, &bytes)? && (is_same.is_some() || is_subset(&bytes, &again)?) {
                    let fields = self.digests.of(&fields);
                    return Ok(Encoded { bytes, fields });
                }
                bytes = is_same.and(Some(again)).ok_or(Unfit::Changed)?;
            }
            Err(Unfit::EncodedDifferently)
        })
    }

    /// Decodes a value, unless this build's type would invent or convert any of it. An earlier
    /// release's value has no `digest`.
    pub(crate) fn read(
        &self,
        bytes: &[u8],
        digest: Option<FieldsDigest>,
        traits: Traits,
        limits: Limits,
    ) -> Option<Entry> {
        if digest.is_none() && self.has_seen_change.load(Relaxed) {
            return None;
        }
        let read = catch_panic(|| {
            let entry = (self.deserialize)(bytes, limits)?;
            let unchecked = digest.filter(|digest| !self.digests.was_checked(*digest));
            let mut fields = unchecked.map(|_| shown_fields(&entry, traits));
            let again = self.encode(entry.erased(), bytes.len(), limits, fields.as_mut())?;
            let has_same_fields = |(digest, fields)| self.digests.check(digest, &fields);
            let is_faithful =
                is_subset(&again, bytes)? && unchecked.zip(fields).is_none_or(has_same_fields);
            Ok(is_faithful.then_some(entry))
        });
        read.ok()?
    }

    fn encode(
        &self,
        value: &dyn Any,
        likely_size: usize,
        limits: Limits,
        fields: Option<&mut Fields>,
    ) -> Result<Vec<u8>, Unfit> {
        let mut encoder = Encoder {
            bytes: Vec::with_capacity(likely_size + 64),
            limits,
            fields,
        };
        (self.serialize)(value, &mut encoder)?;
        Ok(encoder.bytes)
    }
}

/// Decodes one whole value, with no check of what its type makes of it.
pub(crate) fn decode<V: DeserializeOwned>(bytes: &[u8], limits: Limits) -> Result<V, Unfit> {
    if bytes.len() > limits.size {
        return Err(Unfit::TooLarge);
    }
    let mut decoder = Decoder {
        rest: bytes,
        depth: limits.depth,
    };
    let value = V::deserialize(&mut decoder)?;
    (decoder.rest.is_empty())
        .then_some(value)
        .ok_or(Unfit::NotDecoded)
}

fn shown_fields(entry: &Entry, traits: Traits) -> Fields {
    let mut fields = Fields::default();
    if let Some(debug) = traits.debug {
        // A `Debug` that fails has at least shown some fields.
        let _ = write!(fields, "{:?}", debug(entry.erased()));
    }
    fields
}

fn catch_panic<T>(work: impl FnOnce() -> Result<T, Unfit>) -> Result<T, Unfit> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(Unfit::Panicked))
}
