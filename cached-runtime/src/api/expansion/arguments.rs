//! What an argument must be. Each trait here exists to word a compile error.

use std::borrow::Borrow;
use std::sync::Arc;

use serde::Serialize;
use tokio::sync::{Mutex, MutexGuard};

use super::Probe;
use crate::base::key::KeyWriter;

/// An argument in the key. `Name` is a type named after it.
#[diagnostic::on_unimplemented(
    message = "`{Name}` cannot be part of the cache key: `{Self}` does not implement `Serialize`",
    label = "every argument is part of the key unless it is skipped",
    note = "if the result does not depend on it (a pool, a client), add `skip({Name})` to the attribute",
    note = "otherwise derive `serde::Serialize` for its type, or say what the key is with `key = ..`"
)]
pub trait KeyArgument<Name>: Serialize {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + ?Sized, Name> KeyArgument<Name> for T {}

/// `self` in the key.
#[diagnostic::on_unimplemented(
    message = "`self` cannot be part of the cache key: `{Self}` does not implement `Serialize`",
    label = "`self` is part of the key unless the attribute says otherwise",
    note = "name what the result depends on, for example `key = (self.tenant, id)`",
    note = "or add `skip(self)`, which shares the cached values among all instances"
)]
pub trait KeySelf: Serialize {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + ?Sized> KeySelf for T {}

/// Any other part of a key.
#[diagnostic::on_unimplemented(
    message = "this cannot be part of the cache key: `{Self}` does not implement `Serialize`",
    label = "this is in the key",
    note = "derive `serde::Serialize` for it, or use a field or a string that identifies it"
)]
pub trait KeyPart: Serialize {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + ?Sized> KeyPart for T {}

/// Adds an argument to a key.
#[inline(always)]
pub fn key_argument<Name, T: KeyArgument<Name> + ?Sized>(
    key: &mut KeyWriter,
    part: &T,
    secret: bool,
    witness: impl FnOnce(&T) -> Option<u64>,
) {
    key_part(key, part, secret, witness);
}

/// Adds `self` to a key.
#[inline(always)]
pub fn key_self<T: KeySelf + ?Sized>(
    key: &mut KeyWriter,
    part: &T,
    secret: bool,
    witness: impl FnOnce(&T) -> Option<u64>,
) {
    key_part(key, part, secret, witness);
}

/// Adds any part to a key, or its digest, and its witness if it has one.
#[inline(always)]
pub fn key_part<T: KeyPart + ?Sized>(
    key: &mut KeyWriter,
    part: &T,
    secret: bool,
    witness: impl FnOnce(&T) -> Option<u64>,
) {
    match secret {
        true => key.add_secret(part),
        false => key.add(part),
    }
    if let Some(witness) = witness(part) {
        key.add_witness(witness);
    }
}

/// A borrowed argument.
#[diagnostic::on_unimplemented(
    message = "the load cannot take its own copy of this `&{Self}`",
    label = "`{Self}` is not `Clone`",
    note = "a load runs in a task that outlives callers who give up, so on a miss it clones what is borrowed",
    note = "derive `Clone`, take an `&Arc<{Self}>`, or add `inline` to the attribute to run the load in the caller"
)]
pub trait OwnArgument<O> {
    /// Makes the copy.
    fn own(&self) -> O;
}

#[diagnostic::do_not_recommend]
impl<T: ToOwned<Owned = O> + ?Sized, O> OwnArgument<O> for T {
    fn own(&self) -> O {
        self.to_owned()
    }
}

/// A borrowed receiver.
#[diagnostic::on_unimplemented(
    message = "the load cannot take its own copy of `&self`",
    label = "`{Self}` is not `Clone`",
    note = "a load runs in a task that outlives callers who give up, so on a miss it clones `self`",
    note = "derive `Clone` (pools and clients clone cheaply), take `self: &Arc<Self>`, or add `inline` to the attribute to run the load in the caller"
)]
pub trait OwnSelf: Sized {
    /// Makes the copy.
    fn own(&self) -> Self;
}

#[diagnostic::do_not_recommend]
impl<T: Clone> OwnSelf for T {
    fn own(&self) -> T {
        self.clone()
    }
}

/// An argument that is needed twice.
#[diagnostic::on_unimplemented(
    message = "this argument is needed twice, but `{Self}` is not `Clone`",
    note = "`fallback` keeps a copy of the arguments that it names, and a batch one of them all",
    note = "derive `Clone`, or pass it by reference"
)]
pub trait CopyArgument: Sized {
    /// Makes the copy.
    fn copy(&self) -> Self;
}

#[diagnostic::do_not_recommend]
impl<T: Clone> CopyArgument for T {
    fn copy(&self) -> T {
        self.clone()
    }
}

/// A load's copy of a `&T`, which lends one again.
pub struct Owned<T: ?Sized, O>(O, std::marker::PhantomData<fn(&T)>);

/// Copies a borrowed argument.
pub fn own<T: OwnArgument<O> + ?Sized, O>(argument: &T) -> Owned<T, O> {
    Owned(argument.own(), std::marker::PhantomData)
}

/// Copies `&self`.
pub fn own_self<T: OwnSelf>(receiver: &T) -> Owned<T, T> {
    Owned(OwnSelf::own(receiver), std::marker::PhantomData)
}

/// Copies an argument that is needed twice.
pub fn copy<T: CopyArgument>(argument: &T) -> T {
    argument.copy()
}

impl<T: ?Sized, O: Borrow<T>> Owned<T, O> {
    /// The argument as it was declared.
    pub fn lend(&self) -> &T {
        self.0.borrow()
    }

    /// An `Option<&T>` as it was declared.
    pub fn lend_some(owned: &Option<Self>) -> Option<&T> {
        owned.as_ref().map(Self::lend)
    }
}

impl<T: ?Sized, O: Clone> Clone for Owned<T, O> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), self.1)
    }
}

/// A `&mut` argument of a batch, whose runs of the body take turns with it.
pub struct Exclusive<T>(Arc<Mutex<T>>);

impl<T> Exclusive<T> {
    /// Takes the argument.
    pub fn new(argument: T) -> Self {
        Self(Arc::new(Mutex::new(argument)))
    }

    /// Waits for the run before to end.
    pub async fn turn(&self) -> MutexGuard<'_, T> {
        self.0.lock().await
    }

    /// The same in a synchronous function, whose runs cannot overlap.
    pub fn now(&self) -> MutexGuard<'_, T> {
        self.0
            .try_lock()
            .expect("a synchronous run ends before the next begins")
    }
}

impl<T> Clone for Exclusive<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Clone> Probe<T, 0> {
    /// A name inside an argument's pattern, as `key` and `tags` read it: a copy if there can be one.
    pub fn __stampede_copy_or_borrow(&self, part: &T) -> T {
        part.clone()
    }
}

impl<T: ?Sized> Probe<T, 1> {
    /// Else the reference.
    pub fn __stampede_copy_or_borrow<'a>(&self, part: &'a T) -> &'a T {
        part
    }
}

/// Counts as a use of a name, for the lints on unused variables and an unused `mut`.
#[inline(always)]
pub fn used<T>(_reference: T) {}

/// Passes on a body with `{self}` in a string. If a macro that the attribute does not know formats
/// that string, the closure captures `self`, and the compiler's error quotes the first line below.
#[inline(always)]
#[rustfmt::skip]
pub fn pass_self_as_an_argument<A, B>( // The fix: write `your_macro!("{}", self)`.
    start: fn(A) -> B,
) -> fn(A) -> B {
    start
}
