//! The engine of `stampede-cached`.
