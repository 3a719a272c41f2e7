//! Lets generated code do one thing if a type has a trait, and another if it does not.

use std::marker::PhantomData;
use std::ops::Deref;

/// Each step may define a method for the types that meet some bound. Method lookup starts at step 0,
/// and goes on through `Deref` until it finds one whose bounds hold. In a generic function it sees
/// only the declared bounds.
///
/// A blanket trait of the user's with a method of the same name would come first, so these methods
/// have names that nobody has.
pub struct Probe<T: ?Sized, const STEP: u8 = 0>(PhantomData<fn() -> PhantomData<T>>);

impl<T: ?Sized> Probe<T> {
    /// Starts the lookup for a type.
    pub const NEW: Self = Self(PhantomData);

    /// Starts the lookup for the type of a value.
    #[inline(always)]
    pub fn of(_: &T) -> Self {
        Self::NEW
    }
}

macro_rules! steps {
    ($($step:literal)*) => {$(
        impl<T: ?Sized> Deref for Probe<T, $step> {
            type Target = Probe<T, { $step + 1 }>;

            #[inline(always)]
            fn deref(&self) -> &Self::Target {
                &Probe(PhantomData)
            }
        }
    )*};
}

steps!(0 1 2 3 4 5 6 7 8 9 10 11 12 13);
