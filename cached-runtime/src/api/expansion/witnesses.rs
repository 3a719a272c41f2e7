//! Finds what tells a part of a key from another that serialises alike.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::hash::Hash;
use std::rc::Rc;
use std::sync::Arc;

use super::Probe;
use crate::base::key::witness_of;

impl<T: Simple + ?Sized> Probe<T, 0> {
    /// None is needed.
    #[inline(always)]
    pub fn __stampede_witness(&self, _: &T) -> Option<u64> {
        None
    }
}

impl<T: Hash + ?Sized> Probe<T, 1> {
    /// Its own `Hash`.
    #[inline(always)]
    pub fn __stampede_witness(&self, part: &T) -> Option<u64> {
        Some(witness_of(part))
    }
}

impl<'a, T: ?Sized + 'a> Probe<T, 2>
where
    &'a T: IntoIterator<Item: Hash>,
{
    /// For a map, which has no `Hash`: that of its entries, in any order.
    pub fn __stampede_witness(&self, part: &'a T) -> Option<u64> {
        let each = part.into_iter().map(|item| witness_of(&item));
        Some(each.fold(0, u64::wrapping_add))
    }
}

impl<T: HoldsMap + ?Sized> Probe<T, 3> {
    /// The same for a map that is inside something else.
    pub fn __stampede_witness(&self, part: &T) -> Option<u64> {
        Some(part.witness())
    }
}

impl<T: ?Sized> Probe<T, 4> {
    /// There is none.
    #[inline(always)]
    pub fn __stampede_witness(&self, _: &T) -> Option<u64> {
        None
    }
}

/// A `HashMap` whose entries have `Hash`, within any pointers, options and lists.
pub trait HoldsMap {
    /// That of its entries.
    fn witness(&self) -> u64;
}

impl<K: Hash, V: Hash, S> HoldsMap for HashMap<K, V, S> {
    fn witness(&self) -> u64 {
        let each = self.iter().map(|entry| witness_of(&entry));
        each.fold(0, u64::wrapping_add)
    }
}

macro_rules! holds_map {
    (pointers: $($type:ty),*) => {$(impl<T: HoldsMap + ?Sized> HoldsMap for $type {
        fn witness(&self) -> u64 {
            T::witness(self)
        }
    })*};
    (containers: $($type:ty),*) => {$(impl<T: HoldsMap> HoldsMap for $type {
        fn witness(&self) -> u64 {
            self.iter().fold(0, |earlier, it| witness_of(&(earlier, it.witness())))
        }
    })*};
}

holds_map!(pointers: &T, Box<T>, Arc<T>, Rc<T>);
holds_map!(containers: Option<T>, [T], Vec<T>);

/// Strings, numbers and std's containers of them, all of which serialise whatever they hash.
pub trait Simple {}

macro_rules! simple {
    (types: $($type:ty),*) => {$(impl Simple for $type {})*};
    (pointers: $($type:ty),*) => {$(impl<T: Simple + ?Sized> Simple for $type {})*};
    (containers: $($type:ty),*) => {$(impl<T: Simple> Simple for $type {})*};
    (tuples: $(($($part:ident),*)),*) => {$(impl<$($part: Simple),*> Simple for ($($part,)*) {})*};
}

simple!(types: u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, f32, f64);
simple!(types: bool, char, str, String, Cow<'_, str>);
simple!(pointers: &T, Box<T>, Arc<T>, Rc<T>);
simple!(containers: Option<T>, [T], Vec<T>, VecDeque<T>, BTreeSet<T>);
simple!(tuples: (), (A), (A, B), (A, B, C), (A, B, C, D), (A, B, C, D, E), (A, B, C, D, E, F));

impl<T: Simple, const N: usize> Simple for [T; N] {}
impl<K: Simple, V: Simple> Simple for BTreeMap<K, V> {}
impl<K: Simple, V: Simple, S> Simple for HashMap<K, V, S> {}
