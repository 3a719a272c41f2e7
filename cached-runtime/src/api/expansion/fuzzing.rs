//! Doors for the fuzz targets.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::key::{Key, KeyWriter};
use crate::model::codec::{Codec, Limits};
use crate::model::traits::Traits;
use crate::redis::format::{DependencyList, Meta};

const LIMITS: Limits = Limits {
    size: 1 << 16,
    depth: 128,
};

/// The text form of a key, which is checked to lead back to the key.
pub fn key_text(argument: &impl Serialize) -> String {
    let mut writer = KeyWriter::open();
    writer.add(argument);
    let key = writer.close();
    assert!(Key::parse(&key.text()).as_ref() == Some(&key));
    key.text()
}

/// Reads text as a key, as a notice from another process is.
pub fn parse_key(text: &str) -> Option<String> {
    Some(Key::parse(text)?.text())
}

/// Whether bytes are a `meta` field.
pub fn is_meta(bytes: &[u8]) -> bool {
    Meta::parse(bytes).is_some()
}

/// Reads a `deps` field, and writes it again for the value with the id 0.
pub fn rewrite_dependencies(field: &[u8]) -> Option<String> {
    let list = DependencyList::parse(field)?;
    // What a reader does with each name.
    list.tokens.iter().for_each(|(_, name)| _ = name.group());
    let tokens = list.tokens.iter().map(|(token, name)| (token, name));
    let lines = DependencyList::lines(tokens);
    let shared = list.shared.map(DependencyList::line_for_shared);
    let lines = lines + &shared.unwrap_or_default();
    Some(format!("0 {}{lines}", list.provisional))
}

/// Reads a `value` field.
pub fn decode<V: Serialize + DeserializeOwned + Clone + Send + Sync + 'static>(
    bytes: &[u8],
) -> Option<V> {
    let entry = Codec::of::<V>().read(bytes, None, Traits::default(), LIMITS)?;
    Some(entry.value::<V>().clone())
}

/// Writes a `value` field.
pub fn encode<V: Serialize + DeserializeOwned + Send + Sync + 'static>(
    value: V,
) -> Option<Vec<u8>> {
    let encoded = Codec::of::<V>().write(&value, Traits::default(), LIMITS);
    Some(encoded.ok()?.bytes)
}
