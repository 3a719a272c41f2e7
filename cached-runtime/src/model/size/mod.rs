//! Estimates the memory that a value takes. Each estimate includes the size of the value's own type.

mod serialized;

use std::any::Any;
use std::borrow::Cow;
use std::mem::needs_drop;
use std::sync::Arc;

use bytes::Bytes;

pub(crate) use serialized::of_serialized;

/// A value that others hold too is not freed with this one, so it weighs only its pointer.
pub(crate) fn of_arc<T: ?Sized>(arc: &Arc<T>, inside: impl Fn(&T) -> usize) -> usize {
    match Arc::strong_count(arc) {
        1 => size_of_val(arc) + size_of::<[usize; 2]>() + inside(arc),
        _ => size_of_val(arc),
    }
}

pub(crate) fn of_option<T>(option: &Option<T>, inside: impl Fn(&T) -> usize) -> usize {
    option.as_ref().map_or(0, inside).max(size_of_val(option))
}

pub(crate) fn of_vec<T>(vec: &Vec<T>, item: impl Fn(&T) -> usize) -> usize {
    size_of_val(vec) + (vec.capacity() - vec.len()) * size_of::<T>() + of_items(vec, item)
}

/// The items alone, without what holds them.
pub(crate) fn of_items<'a, T: 'a>(
    items: impl IntoIterator<Item = &'a T>,
    item: impl Fn(&T) -> usize,
) -> usize {
    match needs_drop::<T>() {
        true => items.into_iter().map(item).sum(),
        // It owns nothing on the heap.
        false => items.into_iter().count() * size_of::<T>(),
    }
}

/// The entries of a map alone, without what holds them.
pub(crate) fn of_entries<'a, K: Any, V: 'a>(
    entries: impl IntoIterator<Item = (&'a K, &'a V)>,
    value: impl Fn(&V) -> usize,
) -> usize {
    let entries = entries.into_iter();
    entries.map(|(k, v)| of_any(k) + value(v)).sum()
}

/// For a type whose traits cannot be seen. It knows text and bytes in their usual containers, and
/// takes any other type to have nothing on the heap.
pub(crate) fn of_any<T: Any>(value: &T) -> usize {
    let known = needs_drop::<T>().then(|| of_text_or_bytes(value));
    known.flatten().unwrap_or(size_of::<T>())
}

fn of_text_or_bytes(value: &dyn Any) -> Option<usize> {
    /// A `T` alone, in a `Vec`, an `Arc` or both, or one of those in an `Option`.
    fn held<T: Any>(value: &dyn Any, size: impl Fn(&T) -> usize) -> Option<usize> {
        optional(value, &size)
            .or_else(|| optional(value, |vec| of_vec(vec, &size)))
            .or_else(|| optional(value, |arc| of_arc(arc, &size)))
            .or_else(|| optional(value, |arc| of_arc(arc, |vec| of_vec(vec, &size))))
    }
    fn optional<T: Any>(value: &dyn Any, size: impl Fn(&T) -> usize) -> Option<usize> {
        let some = || Some(of_option(value.downcast_ref()?, &size));
        value.downcast_ref().map(&size).or_else(some)
    }
    held(value, |text: &String| size_of::<String>() + text.capacity())
        .or_else(|| held(value, |bytes: &Vec<u8>| of_vec(bytes, |_| 1)))
        .or_else(|| held(value, |bytes: &Bytes| size_of::<Bytes>() + bytes.len()))
        .or_else(|| held(value, |text| of_arc(text, str::len)))
        .or_else(|| held(value, |bytes| of_arc(bytes, <[u8]>::len)))
        .or_else(|| optional::<Box<str>>(value, |text| size_of_val(text) + text.len()))
        .or_else(|| optional::<Box<[u8]>>(value, |bytes| size_of_val(bytes) + bytes.len()))
        .or_else(|| optional::<Cow<str>>(value, |text| size_of_val(text) + text.len()))
}
