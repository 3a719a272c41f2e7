//! What users and generated code touch.

pub(crate) mod block;
mod blocking;
pub(crate) mod cache;
pub(crate) mod call;
pub mod expansion;
pub mod feed;
pub(crate) mod handle;
pub(crate) mod invalidate;
pub(crate) mod invalidation;
#[cfg(feature = "cli")]
pub mod protocol;
mod target;
pub(crate) mod typed;
pub(crate) mod warm;
