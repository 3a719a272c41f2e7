//! A value is invalidated with what it was made from.

mod guards;
mod holds;
mod replay;
