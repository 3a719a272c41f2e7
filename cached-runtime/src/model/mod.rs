//! The data that every layer above passes around.

mod cause;
pub(crate) mod clashes;
#[cfg(feature = "redis")]
pub(crate) mod codec;
pub(crate) mod counters;
mod distinct;
mod entry;
mod removal;
#[cfg(feature = "export")]
pub(crate) mod series;
pub(crate) mod size;
pub(crate) mod spec;
mod stats;
pub(crate) mod tokens;
pub(crate) mod traits;

pub(crate) use cause::{Cause, LoadResult};
pub(crate) use counters::Counters;
pub use entry::Entry;
pub(crate) use entry::{MAX_USES, Meta, Tick, Usage, note_insert};
pub(crate) use removal::Removal;
pub use removal::Removals;
pub use stats::{OriginStats, Stats};
