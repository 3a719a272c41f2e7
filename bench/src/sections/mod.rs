//! One module for each table of the report.

pub mod allocations;
pub mod hit_ratio;
pub mod hits;
pub mod memory;
pub mod misses;
pub mod options;
pub mod rebuild;
pub mod redis;
pub mod waiters;
