//! One module for each section of the report.

pub mod calls;
pub mod dependencies;
pub mod hit_ratio;
pub mod hits;
pub mod memory;
pub mod misses;
pub mod options;
pub mod rebuild;
pub mod redis;
pub mod sizes;
pub mod stalls;
pub mod waiters;
pub mod writes;
