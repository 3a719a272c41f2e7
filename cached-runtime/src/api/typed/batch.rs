//! A call for many ids, each with a key of its own.

use std::collections::HashMap;
use std::hash::Hash;
use std::marker::PhantomData;
use std::pin::Pin;
use std::ptr;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;

use super::keyed::{Keyed, List};
use super::return_kind::{erase, restore};
use super::{
    BatchMap, Body, EngineHandle, Load, ReturnKind, Rounds, TaskRounds, Trace, sealed::Sealed,
};
use crate::base::key::Key;
use crate::base::sync::Mutex;
use crate::engine::{
    Bypass, Front, Hit, Ids, Item, Items, Loaded, Loader, Mode, Output, RunBody, Runner, Served,
    Waiter,
};
use crate::model::Entry;
use crate::{Source, WarmReport};

/// An option of a batch, which is evaluated with the arguments `A` and a list of one id.
pub type PerId<A, Id, T> = fn(A, Vec<Id>) -> T;

/// The ids and the other arguments `A` of a function of shape `H`, whose value maps ids to `V`.
/// What is stored for an id is an `Option<V>`, so that absence is remembered.
pub struct Batch<H, A, Id, V, G: Rounds<Id>> {
    handle: &'static EngineHandle,
    keyed: Keyed<Id>,
    arguments: A,
    start: fn(A) -> G,
    tags: PerId<A, Id, Vec<String>>,
    ttl: Option<PerId<A, Id, Duration>>,
    fallback: PerId<A, Id, V>,
    /// Behind a box, so that a hit writes little.
    miss: Option<Box<Miss<Id, V, G::Body>>>,
    shape: PhantomData<fn() -> H>,
}

/// What this call's own runs returned for ids that it did not ask for.
type Extras<Id, V> = Arc<Mutex<Vec<(Id, V)>>>;

struct Miss<Id, V, B> {
    found: Vec<(Id, V)>,
    /// The items that are yet to be asked for, each with its hit if that calls for a refresh.
    wanted: Vec<(usize, Option<Hit>)>,
    /// The ids, as tasks share them.
    ids: Option<Arc<Vec<Id>>>,
    extras: Extras<Id, V>,
    /// The inline bodies that are running, each with its run and its ids.
    bodies: Vec<(usize, B, Vec<Id>)>,
    bypass: Option<Bypass>,
    uncached_run: Option<B>,
    /// How many ids the runs before that have had.
    uncached_ids: usize,
    waiter: Option<Waiter>,
}

impl<Id, V, B> Default for Miss<Id, V, B> {
    fn default() -> Self {
        Self {
            found: Vec::new(),
            wanted: Vec::new(),
            ids: None,
            extras: Arc::default(),
            bodies: Vec::new(),
            bypass: None,
            uncached_run: None,
            uncached_ids: 0,
            waiter: None,
        }
    }
}

impl<H, A, Id: Clone + Eq + Hash, V, G: Rounds<Id>> Batch<H, A, Id, V, G> {
    #[inline(always)]
    pub(crate) fn new(
        handle: &'static EngineHandle,
        keyed: Keyed<Id>,
        arguments: A,
        start: fn(A) -> G,
        tags: PerId<A, Id, Vec<String>>,
        ttl: Option<PerId<A, Id, Duration>>,
        fallback: PerId<A, Id, V>,
    ) -> Self {
        Self {
            handle,
            keyed,
            arguments,
            start,
            tags,
            ttl,
            fallback,
            miss: None,
            shape: PhantomData,
        }
    }

    fn miss(&mut self) -> &mut Miss<Id, V, G::Body> {
        self.miss.get_or_insert_default()
    }

    fn shared_ids(&mut self) -> Arc<Vec<Id>> {
        let shared = &mut self.miss.get_or_insert_default().ids;
        shared
            .get_or_insert_with(|| self.keyed.ids().to_vec().into())
            .clone()
    }
}

/// The ids of some items. In a merged run, they are places in other calls' lists.
fn pick<'a, Id: Clone + 'static>(own: &[Id], items: impl Iterator<Item = &'a Item>) -> Vec<Id> {
    let id = |Item { place, ids, .. }: &Item| match ids {
        Some(ids) => ids
            .downcast_ref::<Vec<Id>>()
            .expect("a function has one type of id")[*place]
            .clone(),
        None => own[*place].clone(),
    };
    items.map(id).collect()
}

/// One entry for each id that was asked for. The other ids of the result go to `extras`.
fn loaded<H, Id, V>(output: H::Output, asked: &[Id], extras: Option<&Extras<Id, V>>) -> Loaded
where
    H: ReturnKind<Value: IntoIterator<Item = (Id, V)>, Error: Send>,
    Id: Eq + Hash,
    V: Send + Sync + 'static,
{
    let mut map: HashMap<Id, V> = erase::<H>(output)?.into_iter().collect();
    let values = asked.iter().map(|id| Entry::new(map.remove(id))).collect();
    let has_extra_ids = !map.is_empty();
    if let Some(extras) = extras.filter(|_| has_extra_ids) {
        extras.lock().extend(map);
    }
    Ok(Output {
        values,
        has_extra_ids,
    })
}

fn task<H, Id, V>(
    mut body: TaskRounds<Id, H::Output>,
    ids: Arc<Vec<Id>>,
    extras: Extras<Id, V>,
) -> Loader
where
    H: ReturnKind<Value: IntoIterator<Item = (Id, V)>, Error: Send> + 'static,
    Id: Clone + Eq + Hash + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    Loader::repeatable(Box::new(move |items| {
        // In a merged run, an extra id may answer another caller.
        let is_own = |item: &Item| {
            item.ids
                .as_ref()
                .is_none_or(|its| ptr::addr_eq(&**its, &*ids))
        };
        let mut are_own = true;
        let asked = pick(&ids, items.inspect(|item| are_own &= is_own(item)));
        let extras = are_own.then(|| extras.clone());
        let run = body(asked.clone());
        Box::pin(run.map(move |output| loaded::<H, Id, V>(output, &asked, extras.as_ref())))
    }))
}

impl<H, A, Id, V, G> Batch<H, A, Id, V, G>
where
    H: ReturnKind<Value: BatchMap<Id, V>, Error: Send> + 'static,
    A: Clone,
    Id: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    G: Rounds<Id, Body: Future<Output = H::Output>>,
{
    fn is_uncached(&self) -> bool {
        match &self.miss {
            Some(miss) => miss.uncached_run.is_some(),
            None => {
                let engine = self.handle.engine();
                self.keyed.keys().iter().any(|key| engine.is_uncached(key))
            }
        }
    }

    fn for_id<T>(&self, option: PerId<A, Id, T>, item: usize) -> T {
        option(self.arguments.clone(), vec![self.keyed.ids()[item].clone()])
    }

    /// Gives the map if memory has every id, and else keeps what there is, and what is wanted. `first`
    /// is the result for the first id, if that has been read.
    #[inline(never)]
    fn read_memory(&mut self, mut first: Option<Option<(Option<V>, Hit)>>) -> Option<H::Value> {
        if self.is_uncached() {
            return None;
        }
        let (engine, ids) = (self.handle.engine(), self.keyed.ids());
        let (mut found, mut wanted) = (Vec::with_capacity(ids.len()), Vec::new());
        for (item, key) in self.keyed.keys().iter().enumerate() {
            let read = first.take().unwrap_or_else(|| engine.hit(key));
            let Some((value, hit)) = read else {
                wanted.push((item, None));
                continue;
            };
            wanted.extend(hit.refresh.map(|_| (item, Some(hit))));
            if !hit.is_callers_job(G::Body::RUNNER) {
                found.extend(value.map(|value| (ids[item].clone(), value)));
            }
        }
        if wanted.is_empty() {
            return Some(found.into_iter().collect());
        }
        (self.miss().found, self.miss().wanted) = (found, wanted);
        None
    }

    /// Starts the refreshes that hits call for, and waits for what memory did not have.
    fn begin(&mut self, mode: &Mode) -> Waiter {
        let engine = self.handle.engine_ref();
        let mut wanted = match mode {
            Mode::Get => std::mem::take(&mut self.miss().wanted),
            _ => (0..self.keyed.ids().len())
                .map(|item| (item, None))
                .collect(),
        };
        let behind = |hit: Option<Hit>| hit.filter(|hit| !hit.is_callers_job(G::Body::RUNNER));
        let hits = wanted
            .iter()
            .filter_map(|&(item, hit)| Some((item, behind(hit)?)));
        engine.refresh_in_background(&hits.collect::<Vec<_>>(), self);
        wanted.retain(|(_, hit)| behind(*hit).is_none());
        Waiter::new(engine, mode.clone(), wanted)
    }

    fn poll_served(&mut self, mode: &Mode, cx: &mut Context<'_>) -> Poll<Vec<(usize, Served)>> {
        let waiter = self.miss().waiter.take();
        let mut waiter = waiter.unwrap_or_else(|| self.begin(mode));
        let served = waiter.poll(self, cx).map(|()| waiter.answers().collect());
        self.miss().waiter = served.is_pending().then_some(waiter);
        served
    }

    /// Runs the body without the cache. Under `bypass`, so do the calls that it makes.
    fn poll_uncached(&mut self, cx: &mut Context<'_>) -> Poll<H::Output> {
        let most = self.handle.spec().policy.merge.unwrap_or(usize::MAX);
        let miss = self.miss.get_or_insert_default();
        loop {
            let left = &self.keyed.ids()[miss.uncached_ids..];
            let ids = &left[..left.len().min(most)];
            let start = || (self.start)(self.arguments.clone()).round(ids.to_vec());
            let run = Pin::new(miss.uncached_run.get_or_insert_with(start));
            let output = match &miss.bypass {
                Some(bypass) => bypass.poll(|| run.poll(cx)),
                None => run.poll(cx),
            };
            match H::split(ready!(output)) {
                Ok(map) => miss.found.extend(map),
                Err(error) => return Poll::Ready(H::join(Err(error))),
            }
            if ids.len() == left.len() {
                return Poll::Ready(H::join(Ok(miss.found.drain(..).collect())));
            }
            (miss.uncached_run, miss.uncached_ids) = (None, miss.uncached_ids + ids.len());
        }
    }

    #[inline(never)]
    fn poll_map(&mut self, mode: &Mode, cx: &mut Context<'_>) -> Poll<H::Output> {
        if self.is_uncached() {
            return self.poll_uncached(cx);
        }
        for (item, served) in ready!(self.poll_served(mode, cx)) {
            let value = match served {
                Served::Value(entry, _) => entry.value::<Option<V>>().clone(),
                Served::Error(error, _) => return Poll::Ready(restore::<H>(error)),
                Served::Fallback => Some(self.for_id(self.fallback, item)),
                Served::Failed => unreachable!("only a warm-up is told no more than that"),
            };
            let pair = value.map(|value| (self.keyed.ids()[item].clone(), value));
            self.miss().found.extend(pair);
        }
        // The extras go first, so that an id which the call did ask for has its own answer.
        let mut pairs = std::mem::take(&mut *self.miss().extras.lock());
        pairs.append(&mut self.miss().found);
        Poll::Ready(H::join(Ok(pairs.into_iter().collect())))
    }
}

impl<H, A, Id, V, G> Front for Batch<H, A, Id, V, G>
where
    H: ReturnKind<Value: BatchMap<Id, V>, Error: Send> + 'static,
    A: Clone,
    Id: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    G: Rounds<Id, Body: Future<Output = H::Output>>,
{
    fn runner(&self) -> Runner {
        G::Body::RUNNER
    }

    fn key(&self, item: usize) -> &Key {
        &self.keyed.keys()[item]
    }

    fn tags(&mut self, item: usize) -> Vec<String> {
        Load::tags(self, item)
    }

    fn ttl(&mut self, item: usize) -> Option<Duration> {
        Load::ttl(self, item)
    }

    fn can_load(&mut self) -> bool {
        true
    }

    fn loader(&mut self) -> Loader {
        task::<H, Id, V>(
            (self.start)(self.arguments.clone()).detach(),
            self.shared_ids(),
            self.miss().extras.clone(),
        )
    }

    fn merging(&mut self) -> Option<(Key, Ids)> {
        Some((self.keyed.rest.clone()?, self.shared_ids()))
    }
}

impl<H, A, Id, V, G> RunBody for Batch<H, A, Id, V, G>
where
    H: ReturnKind<Value: BatchMap<Id, V>, Error: Send> + 'static,
    A: Clone,
    Id: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    G: Rounds<Id, Body: Future<Output = H::Output>>,
{
    fn poll_body(
        &mut self,
        run: usize,
        items: Items<'_, '_>,
        cx: &mut Context<'_>,
    ) -> Poll<Loaded> {
        let bodies = &mut self.miss.get_or_insert_default().bodies;
        let place = bodies.iter().position(|(its, ..)| *its == run);
        let place = place.unwrap_or_else(|| {
            let asked = pick(self.keyed.ids(), items);
            let body = (self.start)(self.arguments.clone()).round(asked.clone());
            bodies.push((run, body, asked));
            bodies.len() - 1
        });
        let output = ready!(Pin::new(&mut bodies[place].1).poll(cx));
        let asked = std::mem::take(&mut bodies[place].2);
        Poll::Ready(loaded::<H, Id, V>(
            output,
            &asked,
            Some(&self.miss().extras),
        ))
    }

    fn drop_body(&mut self, run: usize) {
        self.miss().bodies.retain(|(its, ..)| *its != run);
    }
}

impl<H, A, Id, V, G: Rounds<Id>> Sealed for Batch<H, A, Id, V, G> {}

impl<H, A, Id, V, G> Load for Batch<H, A, Id, V, G>
where
    H: ReturnKind<Value: BatchMap<Id, V>, Error: Send> + 'static,
    A: Clone,
    Id: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    G: Rounds<Id, Body: Future<Output = H::Output>>,
{
    type Output = H::Output;

    #[inline(always)]
    fn hit(&mut self) -> Option<(H::Output, Trace)> {
        if self.miss.is_some() {
            return None;
        }
        let map = match &self.keyed.list {
            // Memory holds nothing for a key that is unknown.
            List::One(id, key) => match self.handle.engine().hit(key) {
                Some((Some(value), Hit { refresh: None, .. })) => {
                    BatchMap::of_one(id.clone(), value)
                }
                Some((None, Hit { refresh: None, .. })) => std::iter::empty().collect(),
                hit => self.read_memory(Some(hit))?,
            },
            List::Many(..) => self.read_memory(None)?,
        };
        // A batch has no one source, and `BatchCall` shows none.
        Some((H::join(Ok(map)), Trace::ageless(Source::Memory)))
    }

    #[inline(always)]
    fn poll_call(&mut self, cx: &mut Context<'_>) -> Poll<(H::Output, Trace)> {
        match self.hit() {
            Some(answer) => Poll::Ready(answer),
            None => self
                .poll_map(&Mode::Get, cx)
                .map(|map| (map, Trace::ageless(Source::Loaded))),
        }
    }

    fn poll_refresh(&mut self, cx: &mut Context<'_>) -> Poll<H::Output> {
        self.poll_map(&Mode::Refresh, cx)
    }

    fn poll_bypass(&mut self, cx: &mut Context<'_>) -> Poll<H::Output> {
        self.miss().bypass.get_or_insert_with(Bypass::new);
        self.poll_uncached(cx)
    }

    fn poll_warm(
        &mut self,
        mode: &Mode,
        report: &mut WarmReport,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if self.is_uncached() || (self.miss.is_none() && self.handle.engine().rule().off) {
            self.keyed
                .keys()
                .iter()
                .for_each(|key| report.count(None, self.handle.spec(), key));
        } else {
            for (item, served) in ready!(self.poll_served(mode, cx)) {
                report.count(Some(&served), self.handle.spec(), &self.keyed.keys()[item]);
            }
        }
        Poll::Ready(())
    }

    fn handle(&self) -> &EngineHandle {
        self.handle
    }

    fn keys(&self) -> &[Key] {
        self.keyed.keys()
    }

    fn tags(&self, item: usize) -> Vec<String> {
        self.for_id(self.tags, item)
    }

    fn ttl(&self, item: usize) -> Option<Duration> {
        Some(self.for_id(self.ttl?, item))
    }

    fn has_started(&self) -> bool {
        self.miss.is_some()
    }
}
