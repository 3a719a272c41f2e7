//! Caches an async function and ends cache stampedes.

pub use cached_macros::stampede_cached;
pub use cached_runtime::*;
