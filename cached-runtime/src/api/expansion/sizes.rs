//! Finds how the size of a value is estimated.
//!
//! A [`Probe`] sees one layer of a type, so the attribute nests a few. Each method takes the value,
//! and a closure that probes what is inside it.

use std::any::Any;
use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;

use serde::Serialize;

use super::Probe;
use crate::model::size;

macro_rules! sizes {
    ($($step:literal: <$($parameter:ident),*> $type:ty $(where [$($bounds:tt)*])?,
        |$value:ident, $inside:tt: $inner:ty| $size:expr;)*) => {$(
        impl<$($parameter),*> Probe<$type, $step> $(where $($bounds)*)? {
            /// The estimated bytes of a value.
            pub fn __stampede_size(&self, $value: &$type, $inside: impl Fn(&$inner) -> usize) -> usize {
                $size
            }
        }
    )*};
}

// Each has its own step, or a type that another error has left unknown would match several.
sizes! {
    // Before `Serialize`, which sees neither spare room nor whether an `Arc` is shared.
    0: <T> Arc<T> where [T: ?Sized], |arc, inside: T| size::of_arc(arc, inside);
    1: <T> Option<T>, |option, inside: T| size::of_option(option, inside);
    2: <T> Vec<T>, |vec, inside: T| size::of_vec(vec, inside);
    3: <K, V, S> HashMap<K, V, S> where [K: Any],
        |map, inside: V| size_of_val(map) + size::of_entries(map, inside);
    4: <> String, |text, _: ()| size::of_any(text);

    5: <T> T where [T: Serialize + ?Sized], |value, _: ()| size::of_serialized(value);

    6: <T, I> T where [T: ?Sized, for<'a> &'a T: IntoIterator<Item = &'a I>],
        |items, inside: I| size::of_items(items, inside).max(size_of_val(items));
    7: <T, K, V> T where [K: Any, for<'a> &'a T: IntoIterator<Item = (&'a K, &'a V)>],
        |map, inside: V| size_of_val(map) + size::of_entries(map, inside);
    8: <T> T where [T: Deref], |pointer, inside: T::Target| size_of_val(pointer) + inside(pointer);

    // A page of rows, with a count or a cursor.
    9: <T, B> (Vec<T>, B) where [B: Copy],
        |page, inside: T| size::of_vec(&page.0, inside) + size_of::<B>();
    10: <T, B, C> (Vec<T>, B, C) where [B: Copy, C: Copy],
        |page, inside: T| size::of_vec(&page.0, inside) + size_of::<(B, C)>();

    // What a web handler returns: a status, perhaps headers, and a body.
    11: <A, B> (A, B) where [A: Any], |pair, inside: B| size::of_any(&pair.0) + inside(&pair.1);
    12: <A, B, C> (A, B, C) where [A: Any, B: Any],
        |all, inside: C| size::of_any(&all.0) + size::of_any(&all.1) + inside(&all.2);

    13: <T> T where [T: Any], |value, _: ()| size::of_any(value);
    14: <T> T where [T: ?Sized], |value, _: ()| size_of_val(value);
}

/// For what lies deeper than the attribute probes.
pub fn shallow_size<T: ?Sized>(value: &T) -> usize {
    size_of_val(value)
}
