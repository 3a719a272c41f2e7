//! Caches an async function and ends cache stampedes.
