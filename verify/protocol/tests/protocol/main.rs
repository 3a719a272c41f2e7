//! Run with `-- --nocapture` to see the counts and the counterexamples.

mod dependencies;
mod guards;
mod holds;
mod lag;
mod replay;
mod stale;
mod starvation;
