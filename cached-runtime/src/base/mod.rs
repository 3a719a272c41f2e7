//! What knows nothing of caches: time, keys, options, locks.

pub(crate) mod clock;
mod error;
pub(crate) mod key;
mod on_drop;
mod outcome;
pub(crate) mod policy;
mod rate_limiter;
mod signal;
pub(crate) mod striped;
pub(crate) mod sync;

pub use error::Error;
pub(crate) use on_drop::OnDrop;
pub use outcome::{Outcome, Source};
pub(crate) use rate_limiter::RateLimiter;
pub(crate) use signal::Signal;
pub(crate) use striped::Striped;
