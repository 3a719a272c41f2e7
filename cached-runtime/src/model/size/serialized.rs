//! A serializer that writes nothing, and adds up what each part would take in memory.

use std::any::type_name;
use std::fmt::Error;
use std::mem::needs_drop;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::Serialize;
use serde::ser::{self, Serializer};

/// What a string or a collection takes beside its content.
const HEADER: usize = size_of::<Vec<u8>>();
/// A `serde_json::Value` of any kind, and the B-tree node that even its smallest object has.
const JSON_VALUE: usize = 32;
const JSON_NODE: usize = 632;
/// The count ends at either limit, since a value may be a cycle, or reach one `Arc` in many ways.
const DEEPEST: usize = 64;
const LARGEST: usize = 1 << 30;

pub(crate) fn of_serialized<T: Serialize + ?Sized>(value: &T) -> usize {
    let mut count = Count::default();
    if needs_drop::<T>() {
        // The user did not ask for this, so a `Serialize` that fails or panics only ends the count.
        let _ = catch_unwind(AssertUnwindSafe(|| count.part(value)));
    }
    count.bytes.max(size_of_val(value))
}

/// Whether serialising it may wait for a lock, which the caller could be holding.
fn may_lock<T: ?Sized>() -> bool {
    // The name is searched for each part, so not for the numbers that most parts are.
    let name = type_name::<T>();
    name.len() > "&&usize".len() && (name.contains("Mutex<") || name.contains("RwLock<"))
}

fn is_json<T: ?Sized>() -> bool {
    type_name::<T>().ends_with("serde_json::value::Value")
}

#[derive(Default)]
struct Count {
    bytes: usize,
    depth: usize,
    /// The part that has just begun is a JSON value.
    is_json: bool,
}

type Counted = Result<(), Error>;

impl Count {
    #[inline]
    fn add(&mut self, bytes: usize) -> Result<&mut Self, Error> {
        self.bytes = self.bytes.saturating_add(bytes);
        Ok(self)
    }

    #[inline]
    fn part<T: Serialize + ?Sized>(&mut self, part: &T) -> Counted {
        if self.depth == DEEPEST || self.bytes > LARGEST {
            return Err(Error);
        }
        if may_lock::<T>() {
            return self.add(size_of_val(part)).map(drop);
        }
        let (before, is_json) = (self.bytes, is_json::<T>());
        self.is_json = is_json;
        self.depth += 1;
        part.serialize(&mut *self)?;
        self.depth -= 1;
        // What it leaves out, such as the room in a `None`, is still in memory.
        if is_json {
            self.bytes = self.bytes.max(before + JSON_VALUE);
        } else if needs_drop::<T>() {
            self.bytes = self.bytes.max(before + size_of_val(part));
        }
        Ok(())
    }
}

macro_rules! scalars {
    ($($method:ident($($name:tt: $type:ty),*) => $bytes:expr;)*) => {$(
        #[inline]
        fn $method(self, $($name: $type),*) -> Counted {
            self.add($bytes).map(drop)
        }
    )*};
}

macro_rules! wrappers {
    ($($method:ident($($type:ty),*);)*) => {$(
        fn $method<T: Serialize + ?Sized>(self, $(_: $type,)* value: &T) -> Counted {
            self.part(value)
        }
    )*};
}

macro_rules! containers {
    ($($kind:ident: $method:ident($($type:ty),*) => $bytes:expr;)*) => {$(
        type $kind = Self;

        fn $method(self, $(_: $type),*) -> Result<Self, Error> {
            self.add($bytes)
        }
    )*};
}

impl Serializer for &mut Count {
    type Ok = ();
    type Error = Error;

    scalars! {
        serialize_bool(_: bool) => 1;
        serialize_u8(_: u8) => 1;
        serialize_u16(_: u16) => 2;
        serialize_u32(_: u32) => 4;
        serialize_u64(_: u64) => 8;
        serialize_u128(_: u128) => 16;
        serialize_i8(_: i8) => 1;
        serialize_i16(_: i16) => 2;
        serialize_i32(_: i32) => 4;
        serialize_i64(_: i64) => 8;
        serialize_i128(_: i128) => 16;
        serialize_f32(_: f32) => 4;
        serialize_f64(_: f64) => 8;
        serialize_char(_: char) => 4;
        serialize_str(text: &str) => HEADER + text.len();
        serialize_bytes(bytes: &[u8]) => HEADER + bytes.len();
        serialize_none() => 8;
        serialize_unit() => 1;
        serialize_unit_struct(_: &str) => 1;
        serialize_unit_variant(_: &str, _: u32, _: &str) => 1;
    }

    wrappers! {
        serialize_some();
        serialize_newtype_struct(&str);
        serialize_newtype_variant(&str, u32, &str);
    }

    containers! {
        SerializeSeq: serialize_seq(Option<usize>) => HEADER;
        SerializeTuple: serialize_tuple(usize) => 0;
        SerializeTupleStruct: serialize_tuple_struct(&str, usize) => 0;
        SerializeStruct: serialize_struct(&str, usize) => 0;
        SerializeTupleVariant: serialize_tuple_variant(&str, u32, &str, usize) => 1;
        SerializeStructVariant: serialize_struct_variant(&str, u32, &str, usize) => 1;
    }

    type SerializeMap = Self;

    fn serialize_map(self, entries: Option<usize>) -> Result<Self, Error> {
        self.add(match entries {
            Some(0) => HEADER,
            _ if self.is_json => JSON_NODE,
            _ => 2 * HEADER,
        })
    }

    /// So that an address or a UUID counts as its bytes, and is not formatted.
    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! parts {
    ($($kind:ident { $($method:ident($($type:ty)?)),* })*) => {$(
        impl ser::$kind for &mut Count {
            type Ok = ();
            type Error = Error;

            $(#[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $type,)? value: &T) -> Counted {
                self.part(value)
            })*

            fn end(self) -> Counted {
                Ok(())
            }
        }
    )*};
}

parts! {
    SerializeSeq { serialize_element() }
    SerializeMap { serialize_key(), serialize_value() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeStruct { serialize_field(&str) }
    SerializeStructVariant { serialize_field(&str) }
}
