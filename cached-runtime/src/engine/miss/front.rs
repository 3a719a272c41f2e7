//! How a typed call lends its keys and its body to the engine.

use std::any::Any;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use smallvec::SmallVec;

use crate::base::key::Key;
use crate::model::Entry;
use crate::model::spec::AnyError;

/// A body's result.
pub type Loaded = Result<Output, AnyError>;

pub struct Output {
    /// One value for each item that the body was asked for, in order.
    pub(crate) values: SmallVec<[Entry; 1]>,
    /// A batch also returned ids that nobody asked for, so an id that it left out may not be absent.
    pub(crate) has_extra_ids: bool,
}

/// A batch call's list of ids.
pub(crate) type Ids = Arc<dyn Any + Send + Sync>;

/// What a body is asked for: a place in a call's list of keys. A call that is no batch has only 0.
#[derive(Clone, Default)]
pub struct Item {
    pub(crate) place: usize,
    /// The list that `place` indexes. Set under `merge`, where another call's body may load this id.
    pub(crate) ids: Option<Ids>,
    /// The call's own ttl for it, if `ttl` reads an argument.
    pub(super) ttl: Option<Duration>,
}

/// What one run of a body is asked for.
pub(crate) type Items<'a, 'b> = &'a mut dyn Iterator<Item = &'b Item>;

impl Item {
    pub(crate) fn at(place: usize) -> Self {
        Self {
            place,
            ..Self::default()
        }
    }
}

/// What holds a body: a [`Loader`] in a task, or else the inline call itself.
pub(crate) trait RunBody {
    /// Polls the body, and starts it on the first poll. An inline batch may run several; `run` says which.
    fn poll_body(&mut self, run: usize, items: Items<'_, '_>, cx: &mut Context<'_>)
    -> Poll<Loaded>;
    fn drop_body(&mut self, run: usize);
}

/// What runs a call's body.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Runner {
    /// A task of its own.
    Task,
    /// The caller, which awaits it.
    Inline,
    /// The caller's thread. The body is synchronous, and so is the call.
    Blocking,
}

/// A call, as the engine sees it.
pub(crate) trait Front: RunBody {
    fn runner(&self) -> Runner;
    fn key(&self, item: usize) -> &Key;
    fn tags(&mut self, item: usize) -> Vec<String>;
    /// `None` unless `ttl` reads an argument.
    fn ttl(&mut self, item: usize) -> Option<Duration>;
    /// Whether it can start a load. A single call can do so once, since that takes its arguments.
    fn can_load(&mut self) -> bool;
    /// Gives the body in a form that a task can own. Never called for an inline call.
    fn loader(&mut self) -> Loader;

    fn is_inline(&self) -> bool {
        self.runner() != Runner::Task
    }

    /// Under `merge`: the key of its other arguments, which merged calls must share, and its ids.
    fn merging(&mut self) -> Option<(Key, Ids)> {
        None
    }
}

type Start = Box<dyn FnMut(Items<'_, '_>) -> BoxFuture<'static, Loaded> + Send>;

/// A body that owns its arguments.
pub struct Loader {
    running: Option<BoxFuture<'static, Loaded>>,
    start: Option<Start>,
}

impl Loader {
    pub(crate) fn once(body: BoxFuture<'static, Loaded>) -> Self {
        Self {
            running: Some(body),
            start: None,
        }
    }

    /// A batch may need several runs, when another process fails to deliver some of its ids.
    pub(crate) fn repeatable(start: Start) -> Self {
        Self {
            running: None,
            start: Some(start),
        }
    }
}

impl RunBody for Loader {
    fn poll_body(&mut self, _: usize, items: Items<'_, '_>, cx: &mut Context<'_>) -> Poll<Loaded> {
        let start = || self.start.as_mut().expect("one key takes one run")(items);
        self.running.get_or_insert_with(start).as_mut().poll(cx)
    }

    fn drop_body(&mut self, _: usize) {
        self.running = None;
    }
}
