//! Any number of keys and tags, invalidated together. Every other way to invalidate builds one of these.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tracing::Instrument;

use crate::base::key::{Key, text};
use crate::base::sync::spawn;
use crate::base::{Error, OnDrop};
use crate::engine::Engine;
use crate::env::Env;
use crate::model::spec::Spec;
use crate::process::Process;
use crate::tier::{Audience, Notice};

/// Past this many keys of one function, the function is invalidated instead.
const MOST_KEYS: usize = 50_000;

/// The keys and tags that a write makes outdated.
///
/// Await it to invalidate them all, which takes far fewer requests to Redis than one at a time. Or
/// give the write to [`after`](Self::after), so that a cancelled caller cannot part the two.
///
/// ```
/// # use cached_runtime::{Call, Error, Invalidation, Load};
/// # async fn commit() -> Result<(), Error> { Ok(()) }
/// # async fn edit<L: Load>(price: fn(u32) -> Call<L>) -> Result<(), Error> {
/// Invalidation::new().key(price(7)).tag("shelf:3").after(commit()).await?;
/// Invalidation::new().keys((0..20_000).map(price)).await?;
/// # Ok(())
/// # }
/// ```
///
/// Past 50,000 keys of one function, it invalidates the whole function.
///
/// # Errors
/// Awaited, it fails as [`Call::invalidate`](crate::Call::invalidate) does. An error for one key or
/// tag does not stop the others.
#[derive(Default)]
#[must_use = "an `Invalidation` does nothing until it is awaited"]
pub struct Invalidation {
    /// By the function's escaped name, and the address of its [`Function::spec`] or 0.
    functions: BTreeMap<(String, usize), Function>,
    tags: BTreeSet<String>,
    /// That of the first key. An isolated test has its own.
    env: Option<Arc<Env>>,
    /// Why the first key that was left out could not be named.
    error: Option<Error>,
}

/// What is invalidated of one function.
#[derive(Default)]
struct Function {
    /// `None` for one that is known only by its name.
    spec: Option<Arc<Spec>>,
    keys: BTreeSet<String>,
    is_whole: bool,
}

/// What [`Invalidation::key`] takes: a `Call`, a `BatchCall` or a handle, or a reference to one.
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not name a key of a cached function",
    note = "give a call that has not been awaited, as in `.key(price(&db, id))`, or what the function's `handle` returns"
)]
pub trait Keys {
    fn add_to(&self, invalidation: &mut Invalidation);
}

impl<K: Keys> Keys for &K {
    fn add_to(&self, invalidation: &mut Invalidation) {
        K::add_to(self, invalidation);
    }
}

impl Invalidation {
    /// One that invalidates nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the key of a [`Call`](crate::Call) or a [`Handle`](crate::Handle), or each id of a
    /// [`BatchCall`](crate::BatchCall). The call is not run, and nothing that it borrows is kept.
    pub fn key(mut self, key: impl Keys) -> Self {
        key.add_to(&mut self);
        self
    }

    /// Adds each as [`key`](Self::key) does.
    pub fn keys(self, keys: impl IntoIterator<Item: Keys>) -> Self {
        keys.into_iter().fold(self, Self::key)
    }

    /// Adds every value that carries this tag, in every function.
    pub fn tag(mut self, tag: impl AsRef<str>) -> Self {
        self.tags.insert(tag.as_ref().to_owned());
        self
    }

    /// Adds each as [`tag`](Self::tag) does.
    pub fn tags(self, tags: impl IntoIterator<Item: AsRef<str>>) -> Self {
        tags.into_iter().fold(self, Self::tag)
    }

    /// Runs `write`, then invalidates, and then gives the write's output.
    ///
    /// From the first poll on, both run in a task of their own, which goes on if the caller is
    /// dropped. [`shutdown`](crate::shutdown) waits for it from this call on. It invalidates whether the write
    /// succeeds, fails or panics, since a write that reports a failure may have been committed. A
    /// failure to reach Redis is logged, and the invalidation is sent when Redis is back.
    ///
    /// # Panics
    /// If `write` does, or if the runtime that it runs on shuts down first.
    pub fn after<W>(mut self, write: W) -> impl Future<Output = W::Output>
    where
        W: Future<Output: Send> + Send + 'static,
    {
        let under_way = self.env().writes.subscribe();
        let (answer, answered) = oneshot::channel();
        let task = async move {
            let _under_way = under_way;
            let mut send = self.into_future();
            // A runtime that shuts down drops this task, perhaps with the commit on its way. One poll
            // is enough: an invalidation that is dropped takes effect here, and is replayed.
            let unless_written = OnDrop::new(|| drop((&mut send).now_or_never()));
            let output = AssertUnwindSafe(write).catch_unwind().await;
            unless_written.cancel();
            if let Err(error) = send.await {
                tracing::warn!(%error, "the invalidation after a write is incomplete");
            }
            // The caller may have gone.
            let _ = answer.send(output);
        };
        async move {
            spawn(task.in_current_span());
            let output = answered.await;
            let output = output.expect("the runtime shut down during a write");
            output.unwrap_or_else(|panic| resume_unwind(panic))
        }
    }

    fn env(&mut self) -> &Arc<Env> {
        self.env
            .get_or_insert_with(|| Process::current().env.clone())
    }

    /// How many whole functions, keys and tags it has.
    fn counts(&self) -> (usize, usize, usize) {
        let functions = self.functions.values();
        let whole = functions.clone().filter(|function| function.is_whole);
        let keys = functions.map(|function| function.keys.len());
        (whole.count(), keys.sum(), self.tags.len())
    }

    async fn send(mut self) -> Result<(), Error> {
        let (env, mut notices) = (self.env().clone(), Vec::new());
        for ((name, _), function) in self.functions {
            let whole = function.is_whole.then_some(Notice::Function(name));
            let own = function.keys.into_iter().map(Notice::Key).chain(whole);
            let own = Vec::from_iter(own);
            match &function.spec {
                Some(spec) if env.tier_for(&own).is_none() => {
                    (own.iter()).for_each(|notice| env.forget(notice, Audience::kin_of(spec)));
                }
                _ => notices.extend(own),
            }
        }
        notices.extend(self.tags.into_iter().map(Notice::Tag));
        let sent = env.invalidate(notices, Audience::ALL).await;
        self.error.map_or(sent, Err)
    }
}

/// How the other ways to invalidate name their keys.
impl Invalidation {
    pub(super) fn of_function(engine: &Engine) -> Self {
        let mut invalidation = Self::new();
        invalidation.function_of(engine).is_whole = true;
        invalidation
    }

    pub(super) fn of_function_named(name: &str) -> Self {
        let mut invalidation = Self::new();
        invalidation.function_named(text::name(name)).is_whole = true;
        invalidation
    }

    pub(super) fn of_keys(engine: &Engine, keys: &[Key]) -> Self {
        let mut invalidation = Self::new();
        invalidation.add_keys(engine, keys);
        invalidation
    }

    pub(super) fn failed(error: Error) -> Self {
        Self {
            error: Some(error),
            ..Self::new()
        }
    }

    pub(super) fn add_keys(&mut self, engine: &Engine, keys: &[Key]) {
        self.check(&engine.spec.name, keys);
        self.function_of(engine).add(&engine.spec.label, keys);
    }

    pub(super) fn add_keys_named(&mut self, name: &str, keys: &[Key]) {
        let label = text::name(name);
        self.check(name, keys);
        self.function_named(label.clone()).add(&label, keys);
    }

    fn check(&mut self, name: &str, keys: &[Key]) {
        if !keys.iter().all(Key::is_known) {
            self.error.get_or_insert_with(|| Error::no_key(name));
        }
    }

    fn function_of(&mut self, engine: &Engine) -> &mut Function {
        let (spec, env) = (&engine.spec, &engine.env);
        self.env.get_or_insert_with(|| env.clone());
        let id = (spec.family().into(), Arc::as_ptr(spec).addr());
        self.functions.entry(id).or_insert_with(|| Function {
            spec: Some(spec.clone()),
            ..Function::default()
        })
    }

    fn function_named(&mut self, label: String) -> &mut Function {
        self.functions.entry((label, 0)).or_default()
    }
}

impl Function {
    fn add(&mut self, label: &str, keys: &[Key]) {
        for key in keys.iter().filter(|key| key.is_known()) {
            if self.is_whole {
                return;
            }
            self.keys.insert(key.text_after(&[label]));
            if self.keys.len() > MOST_KEYS {
                (self.keys, self.is_whole) = (BTreeSet::new(), true);
            }
        }
    }
}

impl IntoFuture for Invalidation {
    type Output = Result<(), Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        // The span starts at the first poll, which under `after` comes when the write has ended.
        Box::pin(async move {
            let (functions, keys, tags) = self.counts();
            let only = self
                .functions
                .keys()
                .next()
                .filter(|_| self.functions.len() == 1);
            let function = only.map(|(name, _)| name.as_str());
            let span = tracing::info_span!("cache.invalidate", function, functions, keys, tags);
            self.send().instrument(span).await
        })
    }
}

impl fmt::Debug for Invalidation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (functions, keys, tags) = self.counts();
        f.debug_struct("Invalidation")
            .field("functions", &functions)
            .field("keys", &keys)
            .field("tags", &tags)
            .finish()
    }
}
