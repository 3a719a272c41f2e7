//! A body that runs in a task of its own, or one that stays with its caller.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use crate::engine::Runner;

/// One run of a function's body.
pub trait Body: Future + Unpin {
    /// What runs it.
    const RUNNER: Runner;

    /// The body as a task can hold it. Only if it is not inline.
    fn detach(self) -> BoxFuture<'static, Self::Output>;
}

impl<R> Body for BoxFuture<'static, R> {
    const RUNNER: Runner = Runner::Task;

    fn detach(self) -> Self {
        self
    }
}

/// A body that may borrow. One that `BLOCKS` is synchronous, and so ends at its first poll.
pub struct Inline<F, const BLOCKS: bool = false>(pub(crate) Pin<Box<F>>);

impl<F: Future, const BLOCKS: bool> Future for Inline<F, BLOCKS> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.0.as_mut().poll(cx)
    }
}

impl<F: Future, const BLOCKS: bool> Body for Inline<F, BLOCKS> {
    const RUNNER: Runner = if BLOCKS {
        Runner::Blocking
    } else {
        Runner::Inline
    };

    fn detach(self) -> BoxFuture<'static, F::Output> {
        unreachable!("an inline body stays with its caller")
    }
}

/// A batch function's body, which can run for one list of ids after another.
pub trait Rounds<Id> {
    /// One run.
    type Body: Body;

    /// Starts a run.
    fn round(&mut self, ids: Vec<Id>) -> Self::Body;

    /// The body as a task can hold it. Only if it is not inline.
    fn detach(self) -> TaskRounds<Id, <Self::Body as Future>::Output>;
}

/// A batch body that owns its arguments.
pub type TaskRounds<Id, R> = Box<dyn FnMut(Vec<Id>) -> BoxFuture<'static, R> + Send>;

impl<Id, R> Rounds<Id> for TaskRounds<Id, R> {
    type Body = BoxFuture<'static, R>;

    fn round(&mut self, ids: Vec<Id>) -> Self::Body {
        self(ids)
    }

    fn detach(self) -> Self {
        self
    }
}

/// A batch body that may borrow.
pub struct InlineRounds<G>(pub(crate) G);

impl<Id, B: Body, G: FnMut(Vec<Id>) -> B> Rounds<Id> for InlineRounds<G> {
    type Body = B;

    fn round(&mut self, ids: Vec<Id>) -> B {
        (self.0)(ids)
    }

    fn detach(self) -> TaskRounds<Id, B::Output> {
        unreachable!("an inline body stays with its caller")
    }
}
