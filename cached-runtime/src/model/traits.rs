//! Compares type-erased values, by whichever traits their type has.

use std::any::Any;
use std::fmt::{self, Debug, Write};
use std::hash::{DefaultHasher, Hasher};
use std::mem;

/// A value's `PartialEq`.
pub type Equals = fn(&dyn Any, &dyn Any) -> bool;
/// A value's `Debug`.
pub type Shows = fn(&dyn Any) -> &dyn Debug;

/// The traits that a function's stored type was seen to have.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traits {
    pub(crate) eq: Option<Equals>,
    pub(crate) debug: Option<Shows>,
}

pub(crate) fn equals<S: PartialEq + 'static>(a: &dyn Any, b: &dyn Any) -> bool {
    a.downcast_ref::<S>() == b.downcast_ref()
}

pub(crate) fn shows<S: Debug + 'static>(value: &dyn Any) -> &dyn Debug {
    value.downcast_ref::<S>().expect("a cache has one type")
}

impl Traits {
    /// Whether `copy` is the same as `value`, or `None` if they cannot be compared. `PartialEq`
    /// decides, unless `value` differs from itself, as a NaN does. Then `Debug` decides.
    pub(crate) fn same(self, value: &dyn Any, copy: &dyn Any) -> Option<bool> {
        match self.eq {
            Some(eq) if eq(value, copy) => Some(true),
            Some(eq) if eq(value, value) => Some(false),
            _ => {
                let debug = self.debug?;
                Some(Lines::digest(debug(value))? == Lines::digest(debug(copy))?)
            }
        }
    }
}

/// Adds up the hashes of lines. Their order does not count, since equal `HashMap`s differ in it.
#[derive(Default)]
struct Lines {
    sum: u64,
    line: DefaultHasher,
}

impl Lines {
    fn digest(value: &dyn Debug) -> Option<u64> {
        let mut lines = Self::default();
        writeln!(lines, "{value:#?}").ok()?;
        Some(lines.sum)
    }
}

impl Write for Lines {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for piece in text.split_inclusive('\n') {
            self.line.write(piece.as_bytes());
            if piece.ends_with('\n') {
                self.sum = self.sum.wrapping_add(mem::take(&mut self.line).finish());
            }
        }
        Ok(())
    }
}
