//! Reads what `encode` writes, from bytes that may be damaged or hostile.

use rmp::Marker;
use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, DeserializeSeed, Visitor};

use super::{NIL, SOME, Unfit};

/// A scalar, or the start of what holds other items.
pub(super) enum Item<'a> {
    Nil,
    Some,
    Bool(bool),
    Unsigned(u64),
    Signed(i64),
    F32(f32),
    F64(f64),
    Text(&'a str),
    Bytes(&'a [u8]),
    Array(usize),
    Map(usize),
}

pub(super) struct Decoder<'a> {
    pub(super) rest: &'a [u8],
    /// The levels that are left.
    pub(super) depth: usize,
}

impl<'a> Decoder<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], Unfit> {
        self.rest.split_off(..length).ok_or(Unfit::NotDecoded)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Unfit> {
        self.take(N)?.try_into().map_err(|_| Unfit::NotDecoded)
    }

    fn number<const N: usize>(&mut self) -> Result<u64, Unfit> {
        let digits = self.array::<N>()?.into_iter();
        Ok(digits.fold(0, |sum, digit| sum << 8 | u64::from(digit)))
    }

    fn blob<const N: usize>(&mut self) -> Result<&'a [u8], Unfit> {
        let length = self.number::<N>()?;
        self.take(length as usize)
    }

    pub(super) fn item(&mut self) -> Result<Item<'a>, Unfit> {
        let text = |bytes| str::from_utf8(bytes).map_err(|_| Unfit::NotDecoded);
        Ok(match Marker::from_u8(self.array::<1>()?[0]) {
            Marker::Null => Item::Nil,
            Marker::Reserved => Item::Some,
            Marker::False => Item::Bool(false),
            Marker::True => Item::Bool(true),
            Marker::FixPos(number) => Item::Unsigned(number.into()),
            Marker::U8 => Item::Unsigned(self.number::<1>()?),
            Marker::U16 => Item::Unsigned(self.number::<2>()?),
            Marker::U32 => Item::Unsigned(self.number::<4>()?),
            Marker::U64 => Item::Unsigned(self.number::<8>()?),
            Marker::FixNeg(number) => Item::Signed(number.into()),
            Marker::I8 => Item::Signed(i8::from_be_bytes(self.array()?).into()),
            Marker::I16 => Item::Signed(i16::from_be_bytes(self.array()?).into()),
            Marker::I32 => Item::Signed(i32::from_be_bytes(self.array()?).into()),
            Marker::I64 => Item::Signed(i64::from_be_bytes(self.array()?)),
            Marker::F32 => Item::F32(f32::from_be_bytes(self.array()?)),
            Marker::F64 => Item::F64(f64::from_be_bytes(self.array()?)),
            Marker::FixStr(length) => Item::Text(text(self.take(length.into())?)?),
            Marker::Str8 => Item::Text(text(self.blob::<1>()?)?),
            Marker::Str16 => Item::Text(text(self.blob::<2>()?)?),
            Marker::Str32 => Item::Text(text(self.blob::<4>()?)?),
            Marker::Bin8 => Item::Bytes(self.blob::<1>()?),
            Marker::Bin16 => Item::Bytes(self.blob::<2>()?),
            Marker::Bin32 => Item::Bytes(self.blob::<4>()?),
            Marker::FixArray(count) => Item::Array(count.into()),
            Marker::Array16 => Item::Array(self.number::<2>()? as usize),
            Marker::Array32 => Item::Array(self.number::<4>()? as usize),
            Marker::FixMap(count) => Item::Map(count.into()),
            Marker::Map16 => Item::Map(self.number::<2>()? as usize),
            Marker::Map32 => Item::Map(self.number::<4>()? as usize),
            _extension => return Err(Unfit::NotDecoded),
        })
    }

    /// Goes one level down, where `visit` must read exactly `count` items or pairs.
    fn inside<T>(
        &mut self,
        count: usize,
        visit: impl FnOnce(&mut Contents<'_, 'a>) -> Result<T, Unfit>,
    ) -> Result<T, Unfit> {
        self.depth = self.depth.checked_sub(1).ok_or(Unfit::TooDeep)?;
        let mut contents = Contents {
            decoder: self,
            left: count,
        };
        let value = visit(&mut contents)?;
        contents.decoder.depth += 1;
        (contents.left == 0)
            .then_some(value)
            .ok_or(Unfit::NotDecoded)
    }

    fn wide_integer(&mut self) -> Result<[u8; 16], Unfit> {
        match self.item()? {
            Item::Bytes(bytes) => bytes.try_into().map_err(|_| Unfit::NotDecoded),
            _ => Err(Unfit::NotDecoded),
        }
    }
}

impl<'a> de::Deserializer<'a> for &mut Decoder<'a> {
    type Error = Unfit;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Unfit> {
        match self.item()? {
            Item::Nil => visitor.visit_unit(),
            Item::Some if !matches!(self.rest, [NIL | SOME, ..]) => Err(Unfit::NotDecoded),
            Item::Some => self.inside(0, |some| visitor.visit_some(&mut *some.decoder)),
            Item::Bool(value) => visitor.visit_bool(value),
            Item::Unsigned(number) => visitor.visit_u64(number),
            Item::Signed(number) => visitor.visit_i64(number),
            Item::F32(number) => visitor.visit_f32(number),
            Item::F64(number) => visitor.visit_f64(number),
            Item::Text(text) => visitor.visit_borrowed_str(text),
            Item::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
            Item::Array(count) => self.inside(count, |items| visitor.visit_seq(items)),
            Item::Map(count) => self.inside(count, |pairs| visitor.visit_map(pairs)),
        }
    }

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Unfit> {
        match self.rest {
            [NIL, ..] => self.take(1).and_then(|_| visitor.visit_none()),
            [SOME, ..] => self.deserialize_any(visitor),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_i128<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Unfit> {
        visitor.visit_i128(i128::from_be_bytes(self.wide_integer()?))
    }

    fn deserialize_u128<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Unfit> {
        visitor.visit_u128(u128::from_be_bytes(self.wide_integer()?))
    }

    fn deserialize_unit_struct<V: Visitor<'a>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Unfit> {
        match self.item()? {
            Item::Array(0) | Item::Nil => visitor.visit_unit(),
            _ => Err(Unfit::NotDecoded),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Unfit> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Unfit> {
        match self.item()? {
            Item::Text(variant) => visitor.visit_enum(StrDeserializer::new(variant)),
            Item::Map(1) => self.inside(1, |pair| {
                visitor.visit_enum(MapAccessDeserializer::new(pair))
            }),
            _ => Err(Unfit::NotDecoded),
        }
    }

    serde::forward_to_deserialize_any! {
        <V: Visitor<'a>>
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit seq tuple
        tuple_struct map struct identifier ignored_any
    }
}

/// The items of an array, or the pairs of a map.
struct Contents<'d, 'a> {
    decoder: &'d mut Decoder<'a>,
    left: usize,
}

impl<'a> de::SeqAccess<'a> for Contents<'_, 'a> {
    type Error = Unfit;

    fn next_element_seed<S: DeserializeSeed<'a>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Unfit> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        seed.deserialize(&mut *self.decoder).map(Some)
    }

    /// No more than the bytes could hold, since a visitor may allocate that many.
    fn size_hint(&self) -> Option<usize> {
        Some(self.left.min(self.decoder.rest.len()))
    }
}

impl<'a> de::MapAccess<'a> for Contents<'_, 'a> {
    type Error = Unfit;

    fn next_key_seed<S: DeserializeSeed<'a>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Unfit> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<S::Value, Unfit> {
        seed.deserialize(&mut *self.decoder)
    }

    fn size_hint(&self) -> Option<usize> {
        de::SeqAccess::size_hint(self)
    }
}
