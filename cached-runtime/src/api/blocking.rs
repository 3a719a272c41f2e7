//! Synchronous functions. Each is an inline call whose body ends at its first poll.

use std::future::poll_fn;

use super::call::{BatchCall, Call};
use super::typed::{Inline, Load};
use crate::base::sync::block_on;

/// The body of a synchronous function.
pub fn blocking<R>(body: impl FnOnce() -> R) -> Inline<impl Future<Output = R>, true> {
    Inline(Box::pin(async move { body() }))
}

/// The result of a synchronous function.
#[inline(always)]
pub fn wait<L: Load>(mut call: Call<L>) -> L::Output {
    answer(call.load())
}

/// The result of a synchronous batch function.
#[inline(always)]
pub fn wait_for_batch<L: Load>(mut call: BatchCall<L>) -> L::Output {
    answer(call.load())
}

#[inline(always)]
fn answer<L: Load>(load: &mut L) -> L::Output {
    match load.hit() {
        Some((output, _)) => output,
        None => miss(load),
    }
}

#[cold]
#[inline(never)]
fn miss<L: Load>(load: &mut L) -> L::Output {
    block_on(poll_fn(|cx| load.poll_call(cx))).0
}
