//! What a cached function returns.

use std::fmt;
use std::future::poll_fn;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::invalidation::{Invalidation, Keys};
use super::target::{Target, value_methods};
use crate::engine::{Engine, untracked};
use crate::{Error, Load, Outcome};

/// A call of a cached function, which does nothing until it is awaited.
///
/// Await it for the function's result, or use one of its methods to act on its key instead. In
/// [`peek`](Self::peek), [`set`](Self::set) and [`invalidate_if`](Self::invalidate_if), the value
/// is `T` where the function returns `Result<T, E>`, and else the return type itself.
///
/// It is `Send`, except under `not_send`, but not `Sync`. So in a spawned task, take calls by value
/// and not by reference.
#[must_use = "a `Call` does nothing until it is awaited"]
pub struct Call<L>(PlainCall<L>);

/// Holds the methods of a [`Call`] whose function returns no `Result`.
#[doc(hidden)]
pub struct PlainCall<L>(L);

/// A call of a function with `batch`, which does nothing until it is awaited.
#[must_use = "a `BatchCall` does nothing until it is awaited"]
pub struct BatchCall<L>(L);

impl<L> Call<L> {
    #[inline(always)]
    pub(crate) fn new(load: L) -> Self {
        Self(PlainCall(load))
    }

    pub(crate) fn load(&mut self) -> &mut L {
        &mut self.0.0
    }
}

impl<L: Load> Call<L> {
    /// The function's name and its arguments, as the command line takes them.
    pub fn key(&self) -> String {
        self.0.0.handle().spec().key_text(&self.0.0.keys()[0])
    }

    /// The call, and how it was served.
    pub async fn detailed(mut self) -> (L::Output, Outcome) {
        let (output, trace) = poll_fn(move |cx| self.load().poll_call(cx)).await;
        (output, trace.outcome())
    }

    /// The plain call, but the value that the calling body makes is not invalidated with this one.
    pub async fn untracked(mut self) -> L::Output {
        poll_fn(move |cx| untracked(|| Pin::new(&mut self).poll(cx))).await
    }

    /// Loads anew, sharing only a load that starts after this call. Other callers get the old value
    /// meanwhile. An error of the body is returned as it is, with no stale value or fallback.
    ///
    /// # Panics
    /// If this call is already under way, as after a timeout. Call the function again.
    pub async fn refresh(mut self) -> L::Output {
        assert_unstarted(self.load(), "refresh");
        poll_fn(move |cx| self.load().poll_refresh(cx)).await
    }

    /// Runs the body here and now, and neither reads nor writes the cache. Nor do the cached calls
    /// that the body makes, unless they are [`untracked`](Self::untracked); each of their keys runs once.
    ///
    /// # Panics
    /// As for [`refresh`](Self::refresh).
    pub async fn bypass(mut self) -> L::Output {
        assert_unstarted(self.load(), "bypass");
        poll_fn(move |cx| self.load().poll_bypass(cx)).await
    }

    /// Removes the value, stale copy included. A load that is running stores nothing.
    ///
    /// # Errors
    /// [`Error::Redis`] if Redis could not be told. The invalidation holds in this process, and is
    /// sent when Redis is back.
    pub fn invalidate(&self) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<L> {
        Invalidation::new().key(self).into_future()
    }

    /// Invalidates every key of this function. The arguments are ignored.
    ///
    /// # Errors
    /// As for [`invalidate`](Self::invalidate).
    pub fn invalidate_all(
        &self,
    ) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<L> {
        Invalidation::of_function(&engine(&self.0.0)).into_future()
    }
}

impl<L, T, E> Call<L>
where
    L: Load<Output = Result<T, E>>,
    T: Clone + Send + Sync + 'static,
{
    value_methods!(T, use<L, T, E>);
}

impl<L: Load<Output: Clone + Send + Sync + 'static>> PlainCall<L> {
    value_methods!(L::Output, use<L>);
}

impl<L: Load> PlainCall<L> {
    fn target(&self) -> Target {
        Target {
            engine: engine(&self.0),
            key: self.0.keys()[0].clone(),
            tags: self.0.tags(0),
        }
    }

    fn ttl(&self) -> Option<Duration> {
        self.0.ttl(0)
    }
}

#[doc(hidden)]
impl<L> Deref for Call<L> {
    type Target = PlainCall<L>;

    fn deref(&self) -> &PlainCall<L> {
        &self.0
    }
}

impl<L> BatchCall<L> {
    #[inline(always)]
    pub(crate) fn new(load: L) -> Self {
        Self(load)
    }

    pub(crate) fn load(&mut self) -> &mut L {
        &mut self.0
    }
}

impl<L: Load> BatchCall<L> {
    /// The plain call, but the value that the calling body makes is not invalidated with this one.
    pub async fn untracked(mut self) -> L::Output {
        poll_fn(move |cx| untracked(|| Pin::new(&mut self).poll(cx))).await
    }

    /// Loads every id anew. See [`Call::refresh`].
    pub async fn refresh(mut self) -> L::Output {
        assert_unstarted(&self.0, "refresh");
        poll_fn(move |cx| self.0.poll_refresh(cx)).await
    }

    /// Runs the body here and now with each id once, and neither reads nor writes the cache. Under
    /// `merge`, more ids than it allows take several runs, one after another.
    pub async fn bypass(mut self) -> L::Output {
        assert_unstarted(&self.0, "bypass");
        poll_fn(move |cx| self.0.poll_bypass(cx)).await
    }

    /// Invalidates each id.
    ///
    /// # Errors
    /// As for [`Call::invalidate`].
    pub fn invalidate(&self) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<L> {
        Invalidation::new().key(self).into_future()
    }

    /// Invalidates every key of this function. The arguments are ignored.
    ///
    /// # Errors
    /// As for [`Call::invalidate`].
    pub fn invalidate_all(
        &self,
    ) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<L> {
        Invalidation::of_function(&engine(&self.0)).into_future()
    }
}

fn engine(load: &impl Load) -> Arc<Engine> {
    load.handle().engine().clone()
}

impl<L: Load> Keys for Call<L> {
    fn add_to(&self, invalidation: &mut Invalidation) {
        invalidation.add_keys(&engine(&self.0.0), self.0.0.keys());
    }
}

impl<L: Load> Keys for BatchCall<L> {
    fn add_to(&self, invalidation: &mut Invalidation) {
        invalidation.add_keys(&engine(&self.0), self.0.keys());
    }
}

/// A call that is under way may have given its arguments to a load, and cannot start another.
fn assert_unstarted(load: &impl Load, method: &str) {
    assert!(
        !load.has_started(),
        "this call of `{}` is already under way; call the function again, and use `.{method}()` on that",
        load.handle().spec().name
    );
}

// Arguments are never pinned, and the body is in a box.
impl<L> Unpin for Call<L> {}
impl<L> Unpin for BatchCall<L> {}

impl<L: Load> Future for Call<L> {
    type Output = L::Output;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<L::Output> {
        Poll::Ready(ready!(self.get_mut().0.0.poll_call(cx)).0)
    }
}

impl<L: Load> Future for BatchCall<L> {
    type Output = L::Output;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<L::Output> {
        self.get_mut().0.poll_call(cx).map(|(output, _)| output)
    }
}

impl<L: Load> fmt::Debug for Call<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Call")
            .field(&self.0.0.handle().spec().name)
            .finish()
    }
}

impl<L: Load> fmt::Debug for BatchCall<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BatchCall")
            .field(&self.0.handle().spec().name)
            .finish()
    }
}
