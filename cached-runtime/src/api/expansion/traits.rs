//! Finds which traits a stored type has, so that the attribute need not ask for any.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::fmt::Debug;
use std::sync::Arc;

use super::Probe;
use crate::model::spec::Blueprint;
use crate::model::traits::{Equals, Shows, Traits, equals, shows};

impl<S: PartialEq + 'static> Probe<S> {
    /// Its `PartialEq`.
    pub fn __stampede_eq(&self) -> Option<Equals> {
        Some(equals::<S>)
    }
}

impl<S: Debug + 'static> Probe<S> {
    /// Its `Debug`.
    pub fn __stampede_debug(&self) -> Option<Shows> {
        Some(shows::<S>)
    }
}

impl<S: HoldsResults<2>> Probe<S> {
    /// Finds an `Err` at either level.
    pub fn __stampede_has_error(&self) -> Option<fn(&S) -> bool> {
        Some(S::has_error)
    }
}

impl<S: HoldsResults<1>> Probe<S, 1> {
    /// Finds an `Err`.
    pub fn __stampede_has_error(&self) -> Option<fn(&S) -> bool> {
        Some(S::has_error)
    }
}

impl<S> Probe<S, 2> {
    /// It has no `PartialEq`.
    pub fn __stampede_eq(&self) -> Option<Equals> {
        None
    }

    /// It has no `Debug`.
    pub fn __stampede_debug(&self) -> Option<Shows> {
        None
    }

    /// It holds no `Result`.
    pub fn __stampede_has_error(&self) -> Option<fn(&S) -> bool> {
        None
    }
}

/// The probe for a blueprint's stored type.
pub fn probe_traits<V, E, S>(_: &Blueprint<V, E, S>) -> Probe<S> {
    Probe::NEW
}

/// Gives a blueprint what the probe found.
pub fn use_traits<V: 'static, E, S: 'static>(
    blueprint: &mut Blueprint<V, E, S>,
    eq: Option<Equals>,
    debug: Option<Shows>,
    has_error: Option<fn(&S) -> bool>,
) {
    blueprint.set_traits(Traits { eq, debug });
    if let Some(has_error) = has_error {
        blueprint.store_no_errors(has_error);
    }
}

/// A type with this many `Result`s inside each other, under any number of std's wrappers and
/// collections.
pub trait HoldsResults<const LEVELS: u8> {
    /// Whether any of them is an `Err`.
    fn has_error(&self) -> bool;
}

impl<T, E> HoldsResults<1> for Result<T, E> {
    fn has_error(&self) -> bool {
        self.is_err()
    }
}

impl<T: HoldsResults<1>, E> HoldsResults<2> for Result<T, E> {
    fn has_error(&self) -> bool {
        self.as_ref().map_or(true, T::has_error)
    }
}

macro_rules! containers {
    ($([$($generics:tt)*] $container:ty => $items:expr;)*) => {$(
        impl<const LEVELS: u8, T: HoldsResults<LEVELS> $($generics)*> HoldsResults<LEVELS> for $container {
            fn has_error(&self) -> bool {
                $items(self).any(T::has_error)
            }
        }
    )*};
}

containers! {
    [] Option<T> => Option::iter;
    [+ ?Sized] Box<T> => |it| std::iter::once(Box::as_ref(it));
    [+ ?Sized] Arc<T> => |it| std::iter::once(Arc::as_ref(it));
    [] [T] => <[T]>::iter;
    [, const N: usize] [T; N] => <[T]>::iter;
    [] Vec<T> => <[T]>::iter;
    [] VecDeque<T> => VecDeque::iter;
    [, K] BTreeMap<K, T> => BTreeMap::values;
    [, K, H] HashMap<K, T, H> => HashMap::values;
}
