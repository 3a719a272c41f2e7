//! The attribute of `stampede-cached`.
