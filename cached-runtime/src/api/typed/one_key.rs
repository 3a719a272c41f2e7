//! The part of a call for one key that has no types, and so is compiled once.

use std::mem::ManuallyDrop;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::EngineHandle;
use crate::WarmReport;
use crate::base::key::Key;
use crate::engine::{
    Bypass, Front, Hit, Items, Loaded, Loader, Mode, RunBody, Runner, Served, Waiter,
};

/// A call's arguments, and what can be made of them.
pub(super) trait Parts {
    fn runner(&self) -> Runner;

    fn has_arguments(&mut self) -> bool;

    fn tags(&self) -> Vec<String>;

    /// `None` also once the arguments are gone.
    fn ttl(&self) -> Option<Duration>;

    /// Turns the arguments into the body.
    fn start(&mut self, keeps_fallback: bool);

    fn detach_body(&mut self) -> BoxFuture<'static, Loaded>;

    fn poll_body(&mut self, cx: &mut Context<'_>) -> Poll<Loaded>;

    fn drop_body(&mut self);
}

pub(super) struct OneKey<'a> {
    pub(super) handle: &'a EngineHandle,
    pub(super) key: Key,
    /// Behind a box, so that a hit writes little. Its owner drops it, by [`Self::take_miss`].
    miss: ManuallyDrop<Option<Box<Miss>>>,
}

#[derive(Default)]
pub(super) struct Miss {
    bypass: Option<Bypass>,
    /// The hit whose refresh this inline caller runs.
    hit: Option<Hit>,
    evaluated: Evaluated,
    waiter: Option<Waiter>,
}

/// What is computed from the arguments before the body takes them, for a retry, `peek` or `set`.
#[derive(Default)]
struct Evaluated {
    tags: Option<Vec<String>>,
    ttl: Option<Duration>,
    has_body: bool,
}

impl<'a> OneKey<'a> {
    #[inline(always)]
    pub(super) fn new(handle: &'a EngineHandle, key: Key) -> Self {
        let miss = ManuallyDrop::new(None);
        Self { handle, key, miss }
    }

    #[inline(always)]
    pub(super) fn has_started(&self) -> bool {
        self.miss.is_some()
    }

    pub(super) fn take_miss(&mut self) -> Option<Box<Miss>> {
        self.miss.take()
    }

    /// Starts the refresh that a hit calls for, and says whether the hit's value still is the answer. An
    /// inline caller runs the refresh itself, and takes its result.
    pub(super) fn refresh_in_background(&mut self, hit: Hit, parts: &mut dyn Parts) -> bool {
        let miss = self.miss.get_or_insert_default();
        if hit.is_callers_job(parts.runner()) {
            miss.hit = Some(hit);
            return false;
        }
        let front = &mut Lent::new(self.handle, &self.key, &mut miss.evaluated, parts);
        (self.handle.engine_ref()).refresh_in_background(&[(0, hit)], front);
        true
    }

    /// Whether the caller runs the body without the cache. Under `bypass`, so do the calls that it makes.
    pub(super) fn is_uncached(&self) -> bool {
        self.miss.as_ref().is_some_and(|miss| miss.bypass.is_some())
            || self.handle.engine().is_uncached(&self.key)
    }

    /// Starts the body, if that is still to be done, for the caller to poll without the cache.
    pub(super) fn start_uncached(&mut self, parts: &mut dyn Parts) {
        let miss = self.miss.get_or_insert_default();
        let mut lent = Lent::new(self.handle, &self.key, &mut miss.evaluated, parts);
        lent.keeps_fallback = false;
        lent.start_body();
    }

    pub(super) fn bypass(&mut self, parts: &mut dyn Parts) -> &Bypass {
        self.start_uncached(parts);
        let miss = self.miss.get_or_insert_default();
        miss.bypass.get_or_insert_with(Bypass::new)
    }

    pub(super) fn poll_served(
        &mut self,
        mode: &Mode,
        parts: &mut dyn Parts,
        cx: &mut Context<'_>,
    ) -> Poll<Served> {
        let miss = &mut **self.miss.get_or_insert_default();
        let front = &mut Lent::new(self.handle, &self.key, &mut miss.evaluated, parts);
        if miss.waiter.is_none() {
            let engine = self.handle.engine_ref();
            miss.waiter = Some(Waiter::new(engine, mode.clone(), [(0, miss.hit)]));
        }
        let place = Emptied(&mut miss.waiter);
        let waiter = place.0.as_mut().expect("it has been made");
        if waiter.poll(front, cx).is_pending() {
            std::mem::forget(place);
            return Poll::Pending;
        }
        Poll::Ready(waiter.answers().next().expect("its one item is answered").1)
    }

    pub(super) fn poll_warm(
        &mut self,
        mode: &Mode,
        report: &mut WarmReport,
        parts: &mut dyn Parts,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let is_off = self.handle.engine().rule().off;
        let served = match !self.has_started() && (self.is_uncached() || is_off) {
            true => None,
            false => Some(std::task::ready!(self.poll_served(mode, parts, cx))),
        };
        report.count(served.as_ref(), self.handle.spec(), &self.key);
        Poll::Ready(())
    }

    pub(super) fn tags(&self, parts: &dyn Parts) -> Vec<String> {
        let evaluated = self
            .miss
            .as_ref()
            .and_then(|miss| miss.evaluated.tags.clone());
        evaluated.unwrap_or_else(|| parts.tags())
    }

    pub(super) fn ttl(&self, parts: &dyn Parts) -> Option<Duration> {
        let evaluated = self.miss.as_ref().and_then(|miss| miss.evaluated.ttl);
        evaluated.or_else(|| parts.ttl())
    }
}

/// Drops a waiter that is ready or has panicked, so that it holds up no flight while its call lives on.
struct Emptied<'a>(&'a mut Option<Waiter>);

impl Drop for Emptied<'_> {
    fn drop(&mut self) {
        *self.0 = None;
    }
}

/// The call, as it is lent to the engine for one poll.
struct Lent<'a> {
    key: &'a Key,
    evaluated: &'a mut Evaluated,
    parts: &'a mut dyn Parts,
    keeps_fallback: bool,
}

impl<'a> Lent<'a> {
    fn new(
        handle: &EngineHandle,
        key: &'a Key,
        evaluated: &'a mut Evaluated,
        parts: &'a mut dyn Parts,
    ) -> Self {
        let keeps_fallback = handle.spec().policy.has_fallback;
        Self {
            key,
            evaluated,
            parts,
            keeps_fallback,
        }
    }

    fn keep_tags(&mut self) -> &[String] {
        self.evaluated.tags.get_or_insert_with(|| self.parts.tags())
    }

    /// Gives the arguments away, after taking from them what may be needed later.
    fn start_body(&mut self) {
        if !self.evaluated.has_body {
            self.keep_tags();
            self.ttl(0);
            self.parts.start(self.keeps_fallback);
            self.evaluated.has_body = true;
        }
    }
}

impl Front for Lent<'_> {
    fn runner(&self) -> Runner {
        self.parts.runner()
    }

    fn key(&self, _: usize) -> &Key {
        self.key
    }

    fn tags(&mut self, _: usize) -> Vec<String> {
        match self.keep_tags() {
            [] => Vec::new(),
            tags => tags.to_vec(),
        }
    }

    fn ttl(&mut self, _: usize) -> Option<Duration> {
        self.evaluated.ttl = self.evaluated.ttl.or_else(|| self.parts.ttl());
        self.evaluated.ttl
    }

    fn can_load(&mut self) -> bool {
        self.parts.has_arguments()
    }

    fn loader(&mut self) -> Loader {
        self.start_body();
        self.evaluated.has_body = false;
        Loader::once(self.parts.detach_body())
    }
}

impl RunBody for Lent<'_> {
    fn poll_body(&mut self, _: usize, _: Items<'_, '_>, cx: &mut Context<'_>) -> Poll<Loaded> {
        self.start_body();
        self.parts.poll_body(cx)
    }

    fn drop_body(&mut self, _: usize) {
        self.evaluated.has_body = false;
        self.parts.drop_body();
    }
}
