//! A call for one key. Each line here is compiled for every signature, so the logic is in [`OneKey`].

use std::cell::Cell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::one_key::{OneKey, Parts};
use super::return_kind::restore;
use super::{Body, EngineHandle, Load, PerCall, ReturnKind, Trace, sealed::Sealed};
use crate::base::key::Key;
use crate::engine::{Loaded, Mode, Output, Runner, Served};
use crate::model::Entry;
use crate::{Source, WarmReport};

/// The arguments `A` of a function of shape `H`, and what turns them into a body `B`, tags, a ttl
/// and a fallback.
///
/// `fallback` takes the arguments and hands them back, as [`PerCall`] does. It gives an `S` that
/// can be called once they are gone.
pub struct Single<'a, H, A, B, T, P, S> {
    parts: Typed<H, A, B, T, P, S>,
    call: OneKey<'a>,
}

struct Typed<H, A, B, T, P, S> {
    /// An inline or bypassing body.
    body: ManuallyDrop<Option<B>>,
    prepared_fallback: ManuallyDrop<Option<S>>,
    arguments: Cell<Option<A>>,
    start: fn(A) -> B,
    per_call: T,
    fallback: P,
    shape: PhantomData<fn() -> H>,
}

/// The compiler's own code for this is a call that saves registers, even after a hit.
impl<H, A, B, T, P, S> Drop for Single<'_, H, A, B, T, P, S> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        if self.call.has_started() {
            self.drop_miss();
        }
    }
}

impl<'a, H, A, B, T, P, S> Single<'a, H, A, B, T, P, S> {
    #[cold]
    #[inline(never)]
    fn drop_miss(&mut self) {
        // The waiter has the body's permit, so it goes last, also if a destructor panics.
        let _waiter = self.call.take_miss();
        let _fallback = self.parts.prepared_fallback.take();
        *self.parts.body = None;
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new(
        handle: &'a EngineHandle,
        key: Key,
        arguments: A,
        start: fn(A) -> B,
        per_call: T,
        fallback: P,
    ) -> Self {
        Self {
            parts: Typed {
                body: ManuallyDrop::new(None),
                prepared_fallback: ManuallyDrop::new(None),
                arguments: Cell::new(Some(arguments)),
                start,
                per_call,
                fallback,
                shape: PhantomData,
            },
            call: OneKey::new(handle, key),
        }
    }
}

fn take<A>(arguments: &Cell<Option<A>>) -> A {
    let arguments = arguments.take();
    arguments.expect("a `Call` was used after it had been awaited")
}

impl<H, A, B, T, P: Fn(A) -> (A, S), S> Typed<H, A, B, T, P, S> {
    fn prepare_fallback(&self) -> S {
        let (arguments, fallback) = (self.fallback)(take(&self.arguments));
        self.arguments.set(Some(arguments));
        fallback
    }
}

impl<H, A, B, T, P, S> Parts for Typed<H, A, B, T, P, S>
where
    H: ReturnKind<Value: Send + Sync, Error: Send> + 'static,
    B: Body<Output = H::Output>,
    T: PerCall<A>,
    P: Fn(A) -> (A, S),
{
    fn runner(&self) -> Runner {
        B::RUNNER
    }

    fn has_arguments(&mut self) -> bool {
        self.arguments.get_mut().is_some()
    }

    fn tags(&self) -> Vec<String> {
        let (arguments, tags) = self.per_call.tags(take(&self.arguments));
        self.arguments.set(Some(arguments));
        tags
    }

    fn ttl(&self) -> Option<Duration> {
        let (arguments, ttl) = self.per_call.ttl(self.arguments.take()?);
        self.arguments.set(Some(arguments));
        ttl
    }

    fn start(&mut self, keeps_fallback: bool) {
        if keeps_fallback {
            *self.prepared_fallback = Some(self.prepare_fallback());
        }
        *self.body = Some((self.start)(take(&self.arguments)));
    }

    fn detach_body(&mut self) -> BoxFuture<'static, Loaded> {
        let Some(body) = self.body.take() else {
            not_started()
        };
        Box::pin(Erased::<H>(body.detach()))
    }

    fn poll_body(&mut self, cx: &mut Context<'_>) -> Poll<Loaded> {
        Poll::Ready(loaded::<H>(ready!(poll(&mut self.body, cx))))
    }

    fn drop_body(&mut self) {
        *self.body = None;
    }
}

fn not_started() -> ! {
    unreachable!("the body is started first")
}

fn poll<B: Body>(body: &mut Option<B>, cx: &mut Context<'_>) -> Poll<B::Output> {
    match body {
        Some(body) => Pin::new(body).poll(cx),
        None => not_started(),
    }
}

fn loaded<H: ReturnKind<Value: Send + Sync, Error: Send>>(output: H::Output) -> Loaded {
    match H::split(output) {
        Ok(value) => Ok(Output {
            values: [Entry::new(value)].into(),
            has_extra_ids: false,
        }),
        Err(error) => Err(Box::new(error)),
    }
}

/// A task's body, as the engine takes it.
struct Erased<H: ReturnKind>(BoxFuture<'static, H::Output>);

impl<H: ReturnKind<Value: Send + Sync, Error: Send>> Future for Erased<H> {
    type Output = Loaded;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Loaded> {
        Poll::Ready(loaded::<H>(ready!(self.get_mut().0.as_mut().poll(cx))))
    }
}

impl<H, A, B, T, P, S> Single<'_, H, A, B, T, P, S>
where
    H: ReturnKind<Value: Clone + Send + Sync, Error: Send> + 'static,
    B: Body<Output = H::Output>,
    T: PerCall<A>,
    P: Fn(A) -> (A, S),
    S: FnOnce() -> H::Value,
{
    #[cold]
    #[inline(never)]
    fn poll_miss(&mut self, mode: &Mode, cx: &mut Context<'_>) -> Poll<(H::Output, Trace)> {
        if self.call.is_uncached() {
            self.call.start_uncached(&mut self.parts);
            let output = ready!(poll(&mut self.parts.body, cx));
            return Poll::Ready((output, Trace::ageless(Source::Loaded)));
        }
        let served = ready!(self.call.poll_served(mode, &mut self.parts, cx));
        let trace = Trace::of(&served);
        let output = match served {
            Served::Value(entry, _) => H::join(Ok(H::Value::clone(entry.value()))),
            Served::Error(error, _) => restore::<H>(error),
            Served::Fallback => H::join(Ok(match self.parts.prepared_fallback.take() {
                Some(prepared) => prepared(),
                None => self.parts.prepare_fallback()(),
            })),
            Served::Failed => unreachable!("only a warm-up is told no more than that"),
        };
        Poll::Ready((output, trace))
    }
}

impl<H, A, B, T, P, S> Sealed for Single<'_, H, A, B, T, P, S> {}

impl<H, A, B, T, P, S> Load for Single<'_, H, A, B, T, P, S>
where
    H: ReturnKind<Value: Clone + Send + Sync, Error: Send> + 'static,
    B: Body<Output = H::Output>,
    T: PerCall<A>,
    P: Fn(A) -> (A, S),
    S: FnOnce() -> H::Value,
{
    type Output = H::Output;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn hit(&mut self) -> Option<(H::Output, Trace)> {
        if self.call.has_started() {
            return None;
        }
        let (value, hit) = self.call.handle.engine().hit(&self.call.key)?;
        if hit.refresh.is_some() && !self.call.refresh_in_background(hit, &mut self.parts) {
            return None;
        }
        Some((H::join(Ok(value)), Trace::of_hit(hit)))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll_call(&mut self, cx: &mut Context<'_>) -> Poll<(H::Output, Trace)> {
        match self.hit() {
            Some(answer) => Poll::Ready(answer),
            None => self.poll_miss(&Mode::Get, cx),
        }
    }

    fn poll_refresh(&mut self, cx: &mut Context<'_>) -> Poll<H::Output> {
        Poll::Ready(ready!(self.poll_miss(&Mode::Refresh, cx)).0)
    }

    fn poll_bypass(&mut self, cx: &mut Context<'_>) -> Poll<H::Output> {
        let bypass = self.call.bypass(&mut self.parts);
        bypass.poll(|| poll(&mut self.parts.body, cx))
    }

    fn poll_warm(
        &mut self,
        mode: &Mode,
        report: &mut WarmReport,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        self.call.poll_warm(mode, report, &mut self.parts, cx)
    }

    fn handle(&self) -> &EngineHandle {
        self.call.handle
    }

    fn keys(&self) -> &[Key] {
        std::slice::from_ref(&self.call.key)
    }

    fn tags(&self, _: usize) -> Vec<String> {
        self.call.tags(&self.parts)
    }

    fn ttl(&self, _: usize) -> Option<Duration> {
        self.call.ttl(&self.parts)
    }

    fn has_started(&self) -> bool {
        self.call.has_started()
    }
}
