//! Run with `-- --nocapture` to see the counts and the counterexamples.

mod guards;
mod holds;
mod replay;
