//! Writes MessagePack with field names, as `rmp-serde` does. That crate would turn `Some(None)` into
//! `None`, and reports no field that is left out.

use rmp::{Marker, encode as write};
use serde::ser::{self, Serialize};

use super::fields::Fields;
use super::{Limits, NIL, SOME, Unfit};

type Written = Result<(), Unfit>;

pub(super) struct Encoder<'a> {
    pub(super) bytes: Vec<u8>,
    /// Its `depth` is the levels that are left.
    pub(super) limits: Limits,
    pub(super) fields: Option<&'a mut Fields>,
}

impl<'a> Encoder<'a> {
    #[inline]
    fn has_room_for(&self, length: usize) -> Written {
        let fits = self.bytes.len() + length <= self.limits.size;
        fits.then_some(()).ok_or(Unfit::TooLarge)
    }

    /// Takes what `rmp` returns, which is never an error for a `Vec`.
    fn put<T>(&mut self, write: impl FnOnce(&mut Vec<u8>) -> T) -> Written {
        write(&mut self.bytes);
        self.has_room_for(0)
    }

    fn open(&mut self, is_map: bool, count: Option<usize>) -> Result<Container<'_, 'a>, Unfit> {
        let depth = self.limits.depth;
        self.limits.depth = depth.checked_sub(1).ok_or(Unfit::TooDeep)?;
        let start = self.bytes.len();
        if let Some(count) = count {
            self.put(|bytes| write_header(bytes, is_map, count))?;
        }
        Ok(Container {
            encoder: self,
            is_map,
            header_at: count.is_none().then_some(start),
            count: 0,
            outer_depth: depth,
        })
    }

    /// A variant with contents is a map from its name to them.
    fn open_variant(
        &mut self,
        variant: &str,
        is_map: bool,
        count: usize,
    ) -> Result<Container<'_, 'a>, Unfit> {
        let outer_depth = self.open(true, Some(1))?.outer_depth;
        variant.serialize(&mut *self)?;
        Ok(Container {
            outer_depth,
            ..self.open(is_map, Some(count))?
        })
    }

    #[inline]
    fn note(&mut self, note: fn(&mut Fields, &str), name: &str) {
        if let Some(fields) = &mut self.fields {
            note(fields, name);
        }
    }
}

fn write_header(bytes: &mut Vec<u8>, is_map: bool, count: usize) {
    let _ = match is_map {
        true => write::write_map_len(bytes, count as u32),
        false => write::write_array_len(bytes, count as u32),
    };
}

macro_rules! numbers {
    ($($method:ident: $type:ty => $write:ident;)*) => {$(
        #[inline]
        fn $method(self, number: $type) -> Written {
            self.put(|bytes| write::$write(bytes, number.into()))
        }
    )*};
}

impl<'e, 'a> ser::Serializer for &'e mut Encoder<'a> {
    type Ok = ();
    type Error = Unfit;
    type SerializeSeq = Container<'e, 'a>;
    type SerializeTuple = Container<'e, 'a>;
    type SerializeTupleStruct = Container<'e, 'a>;
    type SerializeTupleVariant = Container<'e, 'a>;
    type SerializeMap = Container<'e, 'a>;
    type SerializeStruct = Container<'e, 'a>;
    type SerializeStructVariant = Container<'e, 'a>;

    numbers! {
        serialize_bool: bool => write_bool;
        serialize_i8: i8 => write_sint;
        serialize_i16: i16 => write_sint;
        serialize_i32: i32 => write_sint;
        serialize_i64: i64 => write_sint;
        serialize_u8: u8 => write_uint;
        serialize_u16: u16 => write_uint;
        serialize_u32: u32 => write_uint;
        serialize_u64: u64 => write_uint;
        serialize_f32: f32 => write_f32;
        serialize_f64: f64 => write_f64;
    }

    fn serialize_i128(self, number: i128) -> Written {
        self.serialize_bytes(&number.to_be_bytes())
    }

    fn serialize_u128(self, number: u128) -> Written {
        self.serialize_bytes(&number.to_be_bytes())
    }

    fn serialize_char(self, letter: char) -> Written {
        self.serialize_str(letter.encode_utf8(&mut [0; 4]))
    }

    fn serialize_str(self, text: &str) -> Written {
        self.has_room_for(text.len())?;
        self.put(|bytes| {
            // Field names are this short, and every hit in Redis writes them all.
            match text.len() {
                length @ ..32 => bytes.push(Marker::FixStr(length as u8).to_u8()),
                length => _ = write::write_str_len(bytes, length as u32),
            }
            bytes.extend_from_slice(text.as_bytes());
        })
    }

    fn serialize_bytes(self, content: &[u8]) -> Written {
        self.has_room_for(content.len())?;
        self.put(|bytes| write::write_bin(bytes, content))
    }

    fn serialize_none(self) -> Written {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Written {
        let start = self.bytes.len();
        value.serialize(&mut *self)?;
        match self.bytes.get(start) {
            Some(&(NIL | SOME)) => self.put(|bytes| bytes.insert(start, SOME)),
            _ => Ok(()),
        }
    }

    fn serialize_unit(self) -> Written {
        self.put(|bytes| bytes.push(NIL))
    }

    fn serialize_unit_struct(self, _: &str) -> Written {
        self.open(false, Some(0))?.close()
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Written {
        self.serialize_str(variant)
    }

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
        let mut map = self.open(true, Some(1))?;
        ser::SerializeMap::serialize_entry(&mut map, variant, value)?;
        map.close()
    }

    fn serialize_seq(self, count: Option<usize>) -> Result<Container<'e, 'a>, Unfit> {
        self.open(false, count)
    }

    fn serialize_tuple(self, count: usize) -> Result<Container<'e, 'a>, Unfit> {
        self.open(false, Some(count))
    }

    fn serialize_tuple_struct(self, _: &str, count: usize) -> Result<Container<'e, 'a>, Unfit> {
        self.open(false, Some(count))
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        count: usize,
    ) -> Result<Container<'e, 'a>, Unfit> {
        self.open_variant(variant, false, count)
    }

    fn serialize_map(self, count: Option<usize>) -> Result<Container<'e, 'a>, Unfit> {
        self.open(true, count)
    }

    fn serialize_struct(self, name: &str, count: usize) -> Result<Container<'e, 'a>, Unfit> {
        self.note(Fields::in_struct, name);
        self.open(true, Some(count))
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        count: usize,
    ) -> Result<Container<'e, 'a>, Unfit> {
        self.note(Fields::in_struct, variant);
        self.open_variant(variant, true, count)
    }
}

/// An array or a map that is being written.
pub(super) struct Container<'e, 'a> {
    encoder: &'e mut Encoder<'a>,
    is_map: bool,
    /// Where the header goes, if the count was not known at the start.
    header_at: Option<usize>,
    count: usize,
    outer_depth: usize,
}

impl Container<'_, '_> {
    fn add<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        self.count += 1;
        value.serialize(&mut *self.encoder)
    }

    #[inline]
    fn close(self) -> Written {
        self.encoder.limits.depth = self.outer_depth;
        let Some(start) = self.header_at else {
            return Ok(());
        };
        self.encoder.put(|bytes| {
            let end = bytes.len();
            write_header(bytes, self.is_map, self.count);
            let header = bytes.len() - end;
            bytes[start..].rotate_right(header);
        })
    }
}

macro_rules! containers {
    (@ $trait:ident { $($methods:item)* }) => {
        impl ser::$trait for Container<'_, '_> {
            type Ok = ();
            type Error = Unfit;

            $($methods)*

            fn end(self) -> Written {
                self.close()
            }
        }
    };
    ($([$($trait:ident),*] $methods:tt)*) => {$($(containers!(@ $trait $methods);)*)*};
}

containers! {
    [SerializeSeq, SerializeTuple] {
        fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
            self.add(value)
        }
    }
    [SerializeTupleStruct, SerializeTupleVariant] {
        fn serialize_field<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
            self.add(value)
        }
    }
    [SerializeMap] {
        fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Written {
            key.serialize(&mut *self.encoder)
        }

        fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
            self.add(value)
        }
    }
    [SerializeStruct, SerializeStructVariant] {
        fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Written {
            let outer = self.encoder.fields.as_mut().map(|it| it.encoded(name));
            ser::SerializeMap::serialize_entry(self, name, value)?;
            if let (Some(fields), Some(outer)) = (&mut self.encoder.fields, outer) {
                fields.within = outer;
            }
            Ok(())
        }

        fn skip_field(&mut self, name: &str) -> Written {
            self.encoder.note(Fields::skipped, name);
            Ok(())
        }
    }
}
