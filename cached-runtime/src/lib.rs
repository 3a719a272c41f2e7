//! The engine behind `stampede-cached`. Depend on that crate, which re-exports all of this.

mod cache;
mod call;
mod clock;
mod config;
mod engine;
mod error;
#[cfg(shuttle)]
mod explorer;
#[cfg(feature = "redis")]
mod fleet;
mod flight;
mod front;
mod key;
mod memory;
mod observe;
mod outcome;
mod policy;
mod remote;
mod scope;
mod spec;
mod sync;
#[cfg(feature = "testing")]
pub mod testing;
mod warm;

/// What the attribute's expansion and the command line use. It changes without notice.
#[doc(hidden)]
#[path = "expansion/mod.rs"]
pub mod __private;

pub use cache::{Cache, CacheBuilder};
pub use call::{BatchCall, Call, invalidate_tag};
pub use config::Config;
pub use error::Error;
pub use front::Load;
pub use observe::{Stats, stats};
pub use outcome::{Outcome, Source};
pub use warm::{Warm, WarmReport, warm};
