//! How a typed call lends its body to the engine.

use std::any::Any;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use smallvec::SmallVec;

use crate::base::key::Key;
use crate::base::sync::{Mutex, spawn_chore};
use crate::engine::flight::{Failure, RunningBody};
use crate::model::Entry;
use crate::model::spec::AnyError;

/// A body's result: one value for each item that it was asked for, in order.
pub type Loaded = Result<SmallVec<[Entry; 1]>, AnyError>;

/// A batch call's list of ids.
pub(crate) type Ids = Arc<dyn Any + Send + Sync>;

/// What a body is asked for: a place in a call's list of keys. A call that is no batch has only 0.
#[derive(Clone)]
pub struct Item {
    pub(crate) place: usize,
    /// The list that it is a place in, if the body may be another call's.
    pub(crate) ids: Option<Ids>,
    /// The call's own ttl for it, if `ttl` reads an argument.
    pub(super) ttl: Option<Duration>,
}

impl Item {
    pub(super) fn at(place: usize) -> Self {
        Self {
            place,
            ids: None,
            ttl: None,
        }
    }
}

pub(super) type Items = SmallVec<[Item; 1]>;

/// A call, as the engine sees it.
pub(crate) trait Front {
    fn is_inline(&self) -> bool;

    fn tags(&mut self, item: usize) -> Vec<String>;

    /// `None` unless `ttl` reads an argument.
    fn ttl(&mut self, item: usize) -> Option<Duration>;

    /// Whether it can start a load. A single call can give its arguments away once.
    fn can_load(&mut self) -> bool;

    /// The body as a task can hold it. Only if it is not inline.
    fn loader(&mut self) -> Loader;

    /// Under `merge`: the rest of its keys, and its ids.
    fn merging(&mut self) -> Option<(Key, Ids)> {
        None
    }

    /// Polls an inline body, which the first poll of each `run` starts.
    fn poll_body(&mut self, run: usize, items: &[Item], cx: &mut Context<'_>) -> Poll<Loaded>;

    fn drop_body(&mut self, run: usize);
}

type Rounds = Box<dyn FnMut(&[Item]) -> BoxFuture<'static, Loaded> + Send>;

pub enum Loader {
    Once(Option<BoxFuture<'static, Loaded>>),
    /// A batch may need several rounds, when another process fails to deliver some of its ids.
    Rounds(Rounds),
    /// The body stays with the caller, who also polls the driver.
    Inline(Arc<Mutex<InlineRequest>>),
}

/// What a driver and its inline caller hand each other.
#[derive(Default)]
pub enum InlineRequest {
    #[default]
    None,
    Run(Option<(Items, Arc<RunningBody>)>),
    Running,
    Done(Result<Loaded, Failure>),
    /// The driver has the result or has given up, and needs no caller for what follows.
    Over,
    CallerGone,
}

impl Loader {
    /// One run of the body. `None` if the body is gone.
    #[inline]
    pub(super) fn start(&mut self, items: Items, running: Arc<RunningBody>) -> Option<Run<'_>> {
        Some(match self {
            Self::Once(body) => Run::Task(body.take()?, running),
            // Inside the future, where a panic in an argument's `Clone` is caught.
            Self::Rounds(round) => Run::Task(Box::pin(async move { round(&items).await }), running),
            Self::Inline(request) => {
                match &mut *request.lock() {
                    InlineRequest::CallerGone => return None,
                    state => *state = InlineRequest::Run(Some((items, running))),
                }
                Run::Inline(request)
            }
        })
    }
}

pub(super) enum Run<'a> {
    Task(BoxFuture<'a, Loaded>, Arc<RunningBody>),
    Inline(&'a Mutex<InlineRequest>),
}

impl Run<'_> {
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Loaded, Failure>> {
        let mut request = match self {
            Self::Task(body, running) => return running.poll(cx, |cx| body.as_mut().poll(cx)),
            Self::Inline(request) => request.lock(),
        };
        match std::mem::replace(&mut *request, InlineRequest::Over) {
            InlineRequest::Done(result) => Poll::Ready(result),
            unfinished => {
                *request = unfinished;
                Poll::Pending
            }
        }
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        if let Self::Inline(request) = self {
            let _withdrawn = std::mem::replace(&mut *request.lock(), InlineRequest::Over);
        }
    }
}

/// A driver that its caller polls, with no task.
pub(super) struct InlineDriver {
    driver: Option<BoxFuture<'static, ()>>,
    request: Arc<Mutex<InlineRequest>>,
    /// What the caller is running for it.
    running: Option<(Items, Arc<RunningBody>)>,
}

impl InlineDriver {
    pub(super) fn new(driver: impl FnOnce(Loader) -> BoxFuture<'static, ()>) -> Self {
        let request = Arc::<Mutex<_>>::default();
        Self {
            driver: Some(driver(Loader::Inline(request.clone()))),
            request,
            running: None,
        }
    }

    pub(super) fn is_in_body(&self) -> bool {
        self.running.is_some()
    }

    /// Polls the driver, and the body while the driver asks for it. `run` tells the caller's
    /// bodies apart.
    pub(super) fn poll(&mut self, run: usize, front: &mut dyn Front, cx: &mut Context<'_>) {
        while let Some(driver) = &mut self.driver {
            if let Some((items, running)) = &self.running
                && let Poll::Ready(result) = running.poll(cx, |cx| front.poll_body(run, items, cx))
            {
                front.drop_body(run);
                self.running = None;
                *self.request.lock() = InlineRequest::Done(result);
            }
            if driver.as_mut().poll(cx).is_ready() {
                self.driver = None;
            }
            let next = match &mut *self.request.lock() {
                InlineRequest::Running => return,
                InlineRequest::Run(body) => body.take(),
                _ => None,
            };
            if self.running.is_some() {
                front.drop_body(run);
            }
            self.running = next;
            if self.running.is_none() {
                return;
            }
            *self.request.lock() = InlineRequest::Running;
        }
    }
}

impl Drop for InlineDriver {
    /// Lets a task finish a commit that is under way, so that its value is not loaded again.
    fn drop(&mut self) {
        let Some(driver) = self.driver.take() else {
            return;
        };
        let was = std::mem::replace(&mut *self.request.lock(), InlineRequest::CallerGone);
        if matches!(was, InlineRequest::Over) {
            spawn_chore(driver);
        }
    }
}
