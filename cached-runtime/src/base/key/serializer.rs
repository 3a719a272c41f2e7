//! Writes serde's data model as key tokens.

use std::fmt;

use serde::Serialize;
use serde::ser::{self, Serializer};

use super::witness::{has_no_order_of_its_own, has_random_order};
use super::{KeyWriter, text, witness_of};

/// It keeps no message of a `Serialize` that fails, since that may quote the argument.
type Written = Result<(), fmt::Error>;

/// Defines methods that cannot fail.
macro_rules! scalars {
    ($writer:ident; $($method:ident($($name:tt: $type:ty),*) => $write:expr;)*) => {$(
        #[inline(always)]
        fn $method(self, $($name: $type),*) -> Written {
            let $writer = self;
            $write;
            Ok(())
        }
    )*};
}

impl<'a> Serializer for &'a mut KeyWriter {
    type Ok = ();
    type Error = fmt::Error;
    type SerializeSeq = List<'a>;
    type SerializeTuple = List<'a>;
    type SerializeTupleStruct = List<'a>;
    type SerializeTupleVariant = List<'a>;
    type SerializeStruct = List<'a>;
    type SerializeStructVariant = List<'a>;
    type SerializeMap = Sorted<'a>;

    scalars! { key;
        serialize_bool(v: bool) => key.put(if v { b"true" } else { b"false" });
        serialize_u8(v: u8) => key.put_integer(false, v.into());
        serialize_u16(v: u16) => key.put_integer(false, v.into());
        serialize_u32(v: u32) => key.put_integer(false, v.into());
        serialize_u64(v: u64) => key.put_integer(false, v);
        serialize_u128(v: u128) => put_wide(key, false, v);
        serialize_i8(v: i8) => key.put_integer(v < 0, v.unsigned_abs().into());
        serialize_i16(v: i16) => key.put_integer(v < 0, v.unsigned_abs().into());
        serialize_i32(v: i32) => key.put_integer(v < 0, v.unsigned_abs().into());
        serialize_i64(v: i64) => key.put_integer(v < 0, v.unsigned_abs());
        serialize_i128(v: i128) => put_wide(key, v < 0, v.unsigned_abs());
        serialize_f32(v: f32) => put_float(key, v, v.is_nan().then(|| v.to_bits().into()), "f32");
        serialize_f64(v: f64) => put_float(key, v, v.is_nan().then(|| v.to_bits()), "f64");
        serialize_char(v: char) => key.put_string(v.encode_utf8(&mut [0; 4]).as_bytes());
        serialize_str(v: &str) => key.put_string(v.as_bytes());
        serialize_bytes(v: &[u8]) => { key.put(b"b"); key.put_string(v) };
        serialize_none() => key.put(b"None");
        serialize_unit() => key.put(b"()");
        serialize_unit_struct(_name: &str) => key.put(b"()");
        serialize_unit_variant(_name: &str, _index: u32, variant: &str) => key.put_name(variant);
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Written {
        self.put(b"Some");
        (value,).serialize(self)
    }

    #[inline(always)]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Written {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Written {
        self.put_name(variant);
        (value,).serialize(self)
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Result<List<'a>, fmt::Error> {
        Ok(List::open(self, *b"[]"))
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<List<'a>, fmt::Error> {
        Ok(List::open(self, *b"()"))
    }

    #[inline]
    fn serialize_tuple_struct(self, _: &str, len: usize) -> Result<List<'a>, fmt::Error> {
        self.serialize_tuple(len)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        len: usize,
    ) -> Result<List<'a>, fmt::Error> {
        self.put_name(variant);
        self.serialize_tuple(len)
    }

    #[inline]
    fn serialize_struct(self, _: &str, len: usize) -> Result<List<'a>, fmt::Error> {
        self.serialize_tuple(len)
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<List<'a>, fmt::Error> {
        self.serialize_tuple_variant(name, index, variant, len)
    }

    /// The type of the map is unknown here, so its order may mean something, as in a BSON document.
    /// With no length it is a struct with `flatten`, which most often holds a `HashMap`.
    fn serialize_map(self, length: Option<usize>) -> Result<Sorted<'a>, fmt::Error> {
        Ok(Sorted::new(self, *b"<>", length.is_some()))
    }

    fn collect_map<K, V, I>(self, entries: I) -> Written
    where
        K: Serialize,
        V: Serialize,
        I: IntoIterator<Item = (K, V)>,
    {
        let mut map = Sorted::new(self, *b"<>", !has_no_order_of_its_own::<I>());
        for (key, value) in entries {
            ser::SerializeMap::serialize_entry(&mut map, &key, &value)?;
        }
        map.close()
    }

    /// The attribute refuses a `HashSet` that it can see. One inside a struct arrives here.
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Written {
        if has_random_order::<I>() {
            let mut set = Sorted::new(self, *b"[]", false);
            items.into_iter().try_for_each(|item| set.begin(&item))?;
            return set.close();
        }
        let mut list = List::open(self, *b"[]");
        items.into_iter().try_for_each(|i| list.item(None, &i))?;
        list.close()
    }

    /// Formats on the stack where it can; serde's default allocates for each date or UUID.
    fn collect_str<T: fmt::Display + ?Sized>(self, value: &T) -> Written {
        let mut string = KeyWriter::open();
        fmt::Write::write_fmt(&mut string, format_args!("{value}"))?;
        self.put_string(&string.binary);
        Ok(())
    }
}

fn put_wide(key: &mut KeyWriter, negative: bool, magnitude: u128) {
    match u64::try_from(magnitude) {
        Ok(magnitude) => key.put_integer(negative, magnitude),
        Err(_) if negative => key.put_text(format_args!("-{magnitude}")),
        Err(_) => key.put_text(magnitude),
    }
}

fn put_float(key: &mut KeyWriter, value: impl fmt::Display, nan_bits: Option<u64>, suffix: &str) {
    match nan_bits {
        Some(bits) => key.put_text(format_args!("NaN_{bits:x}_{suffix}")),
        None => key.put_text(format_args!("{value}{suffix}")),
    }
}

/// Items between brackets, in the order given.
pub struct List<'a> {
    key: &'a mut KeyWriter,
    closer: u8,
    started: bool,
}

impl<'a> List<'a> {
    #[inline(always)]
    fn open(key: &'a mut KeyWriter, [opener, closer]: [u8; 2]) -> Self {
        key.put(&[opener]);
        let started = false;
        Self {
            key,
            closer,
            started,
        }
    }

    #[inline(always)]
    fn separate(&mut self) {
        if std::mem::replace(&mut self.started, true) {
            self.key.put(b",");
        }
    }

    #[inline(always)]
    fn item<T: Serialize + ?Sized>(&mut self, field: Option<&str>, value: &T) -> Written {
        self.separate();
        if let Some(field) = field {
            self.key.put_name(field);
            self.key.put(b"=");
        }
        value.serialize(&mut *self.key)
    }

    #[inline(always)]
    fn close(self) -> Written {
        self.key.put(&[self.closer]);
        Ok(())
    }
}

macro_rules! lists {
    ($($kind:ident::$method:ident($($field:ident)?);)*) => {$(
        impl ser::$kind for List<'_> {
            type Ok = ();
            type Error = fmt::Error;

            #[inline(always)]
            fn $method<T: Serialize + ?Sized>(&mut self, $($field: &str,)? value: &T) -> Written {
                self.item(None$(.or(Some($field)))?, value)
            }

            #[inline(always)]
            fn end(self) -> Written {
                self.close()
            }
        }
    )*};
}

lists! {
    SerializeSeq::serialize_element();
    SerializeTuple::serialize_element();
    SerializeTupleStruct::serialize_field();
    SerializeTupleVariant::serialize_field();
    SerializeStruct::serialize_field(field);
    SerializeStructVariant::serialize_field(field);
}

/// Items between brackets, sorted by their text form.
pub struct Sorted<'a> {
    list: List<'a>,
    items: Vec<KeyWriter>,
    /// Whether the order in which the items came goes into the witness.
    order_counts: bool,
}

impl<'a> Sorted<'a> {
    fn new(key: &'a mut KeyWriter, brackets: [u8; 2], order_counts: bool) -> Self {
        Self {
            list: List::open(key, brackets),
            items: Vec::new(),
            order_counts,
        }
    }

    fn begin<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        let mut item = KeyWriter::open();
        value.serialize(&mut item)?;
        self.items.push(item);
        Ok(())
    }

    fn close(mut self) -> Written {
        let mut items: Vec<_> = self.items.iter().enumerate().collect();
        items.sort_by_cached_key(|(_, item)| (text::Text(&item.binary).to_string(), item.witness));
        for (place, item) in items {
            self.list.separate();
            self.list.key.append(item);
            if self.order_counts {
                self.list.key.add_witness(witness_of(&place));
            }
        }
        self.list.close()
    }
}

impl ser::SerializeMap for Sorted<'_> {
    type Ok = ();
    type Error = fmt::Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Written {
        self.begin(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        let item = self.items.last_mut().ok_or(fmt::Error)?;
        item.put(b"=");
        value.serialize(item)
    }

    fn end(self) -> Written {
        self.close()
    }
}
