//! The `verify` override: loads some hits again in the background, and compares.
//!
//! A value that differs is only a suspect. Its invalidation may be on its way, or the body may give
//! another value each time. The second takes another run to tell, and since a run uses up a call's
//! arguments, it is the next hit on that value that provides the body.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::join;
use parking_lot::RwLock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tracing::Span;

use super::flight::{BodyKind, Failure, RunningBody};
use super::limits::Priority;
use super::{Bypass, Engine, Front, Item, Loader, RunBody, Runner};
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::base::sync::{sleep, spawn, unless};
use crate::base::{OnDrop, Signal};
use crate::model::{Entry, Meta, Stats};
use crate::tier::Notice;

/// How long a suspect waits for another hit, and then for its invalidation.
const WAIT: Duration = Duration::from_secs(1);
/// The pause after a check that could not be made.
const REST: Duration = Duration::from_secs(1);
/// For a function without `load_timeout`, so that a body that hangs gives its permit back.
const LONGEST_LOAD: Duration = Duration::from_secs(60);
const MOST_SUSPECTS: usize = 32;

type Body = (Loader, Item);

/// What a check compares.
enum Found {
    Value(Entry),
    /// An error that is not transient, as for a row that has gone.
    LastingError,
}

pub(super) struct Verifier {
    /// The right to load, which one check has at a time.
    turn: Arc<Semaphore>,
    state: RwLock<State>,
}

#[derive(Default)]
struct State {
    /// The values that are being checked, each with the way to give its check another body, until that
    /// has been done. It is asked for at once, since a burst of hits may be over before the first run is.
    suspects: Vec<(Entry, Option<oneshot::Sender<Body>>)>,
    /// The last two runs for one key differed.
    body_varies: bool,
    /// The obstacles that have been logged under this override.
    reported: Vec<&'static str>,
    verified: u64,
    outdated: u64,
    /// The newest first.
    outdated_keys: VecDeque<String>,
}

impl Verifier {
    pub(super) fn new() -> Self {
        Self {
            turn: Arc::new(Semaphore::new(1)),
            state: RwLock::default(),
        }
    }

    /// For a new override, whose author may not have seen the earlier log lines.
    pub(super) fn report_anew(&self) {
        self.state.write().reported.clear();
    }

    pub(super) fn add_counts(&self, stats: &mut Stats) {
        let state = self.state.read();
        (stats.verified, stats.outdated) = (state.verified, state.outdated);
    }

    pub(super) fn outdated_keys(&self) -> Vec<String> {
        self.state.read().outdated_keys.clone().into()
    }
}

impl Engine {
    /// Whether a hit on this value should lend its body to [`Self::verify`].
    pub(super) fn wants_to_verify(&self, meta: &Meta) -> bool {
        let share = self.rule().verify;
        if share <= 0.0 {
            return false;
        }
        let suspects = &self.verifier.state.read().suspects;
        match suspects
            .iter()
            .find(|(it, _)| std::ptr::eq(it.meta(), meta))
        {
            Some((_, sender)) => sender.is_some(),
            None => {
                suspects.len() < MOST_SUSPECTS
                    && self.verifier.turn.available_permits() > 0
                    && self.env.draw() < share
            }
        }
    }

    /// Offers these items of a call for checks. Only one can start, so the first is a random one.
    pub(super) fn verify(self: &Arc<Self>, places: &[usize], front: &mut dyn Front) {
        let (before, rest) = places.split_at((self.env.draw() * places.len() as f64) as usize);
        for &place in rest.iter().chain(before) {
            self.offer(place, front);
        }
    }

    /// Starts a check of an item, or gives its body to the check that awaits one.
    fn offer(self: &Arc<Self>, place: usize, front: &mut dyn Front) {
        if front.runner() != Runner::Task {
            return self.report_obstacle(
                "its body runs in its caller, as an `inline` or synchronous one does, and not in the background",
            );
        }
        let key = front.key(place).clone();
        let cached = self.store.lock(&key).get(&key).cloned();
        let is_failing = self.limits.is_failing(self.spec.policy.wait_timeout);
        let Some(cached) = cached.filter(|_| !is_failing) else {
            return;
        };
        let mut state = self.verifier.state.write();
        let suspect = state.suspects.iter_mut().find(|(it, _)| it.is(&cached));
        let sender = suspect.map(|(_, sender)| sender.take());
        drop(state);
        let mut body = || (front.loader(), Item::at(place));
        match sender {
            Some(Some(sender)) => drop(sender.send(body())),
            Some(None) => {}
            None => {
                if let Ok(turn) = self.verifier.turn.clone().try_acquire_owned() {
                    self.start_check(key, cached, body(), turn);
                }
            }
        }
    }

    fn start_check(
        self: &Arc<Self>,
        key: Key,
        cached: Entry,
        body: Body,
        turn: OwnedSemaphorePermit,
    ) {
        let (sender, next_hit) = oneshot::channel();
        let suspect = (cached.clone(), Some(sender));
        self.verifier.state.write().suspects.push(suspect);
        let check = self
            .clone()
            .compare(key, cached.clone(), body, next_hit, turn);
        let engine = self.clone();
        let acquit = OnDrop::new(move || {
            let suspects = &mut engine.verifier.state.write().suspects;
            suspects.retain(|(it, _)| !it.is(&cached));
        });
        spawn(async move {
            check.await;
            drop(acquit);
        });
    }

    async fn compare(
        self: Arc<Self>,
        key: Key,
        cached: Entry,
        body: Body,
        next_hit: oneshot::Receiver<Body>,
        turn: OwnedSemaphorePermit,
    ) {
        let held = Found::Value(cached.clone());
        if !self.are_same(&held, &held) {
            self.report_obstacle(
                "its values cannot be compared; give their type `PartialEq` or `Debug`, or for a `Cache` call `distributed`",
            );
            return sleep(REST).await;
        }
        let began = clock::now();
        let Some(fresh) = self.load_to_compare(body).await else {
            return;
        };
        if self.are_same(&held, &fresh) {
            let mut state = self.verifier.state.write();
            state.body_varies = false;
            state.verified += 1;
            return;
        }
        let state = &self.verifier.state;
        drop(turn);
        let (body_varies, ()) = join(self.body_varies(&fresh, next_hit), sleep(2 * WAIT)).await;

        let stored = self.store.lock(&key).get(&key).cloned();
        let meta = cached.meta();
        // An early end, or a fallback among its parts, shows that it is known to be suspect already.
        let is_trusted = stored.is_some_and(|stored| stored.is(&cached))
            && meta.is_valid()
            && meta.life().end == Time::NEVER
            && meta.dependencies().marks().provisional == 0
            && !self.may_lack_write(&key, meta, began);
        match (is_trusted, body_varies) {
            (false, _) => state.write().verified += 1,
            (true, true) => self.report_obstacle(
                "its body gives another value each time; give the type a `PartialEq` that ignores the part that varies",
            ),
            (true, false) => self.invalidate_outdated(&key).await,
        }
    }

    /// Whether a second run differs from the first. If no hit brings one, the last that did decides.
    async fn body_varies(
        self: &Arc<Self>,
        first: &Found,
        next_hit: oneshot::Receiver<Body>,
    ) -> bool {
        let Verifier { turn, state } = &self.verifier;
        let mut varies = None;
        if let Some(Ok(body)) = unless(sleep(WAIT), next_hit).await {
            let _turn = turn.acquire().await;
            if let Some(second) = self.load_to_compare(body).await {
                let differs = !self.are_same(first, &second);
                state.write().body_varies = *varies.insert(differs);
            }
        }
        sleep(WAIT).await;
        varies.unwrap_or_else(|| state.read().body_varies)
    }

    /// Rests after a failure, with the turn still held.
    async fn load_to_compare(self: &Arc<Self>, (loader, item): Body) -> Option<Found> {
        let limit = self.spec.policy.load_timeout.unwrap_or(LONGEST_LOAD);
        let loaded = unless(sleep(limit), self.run_uncached(loader, item))
            .await
            .flatten();
        if loaded.is_none() {
            sleep(REST).await;
        }
        loaded
    }

    /// Runs a body once within a bypass, behind all callers and under their permits. `None` if the
    /// origin fails, or the body has used a fallback or gives what is not stored, such as `Some(Err(_))`.
    async fn run_uncached(self: &Arc<Self>, mut body: Loader, item: Item) -> Option<Found> {
        let (mut permit, granted) = (self.limits.permit(), Arc::<Signal>::default());
        poll_fn(|cx| {
            while !granted.poll(cx).is_empty() {}
            match (permit.as_mut()).is_none_or(|it| it.acquire(Priority::Check, Some(&granted))) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await;
        let kind = BodyKind {
            function: self.address(),
            ..BodyKind::default()
        };
        let running = RunningBody::new(clock::now(), permit, kind, Span::none());
        let (bypass, items) = (Bypass::for_check(), [item]);
        let mut poll =
            |cx: &mut Context<'_>| bypass.poll(|| body.poll_body(0, &mut items.iter(), cx));
        let loaded = poll_fn(|cx| running.poll(cx, &mut poll)).await.ok()?;
        if running.recording.lock().marks.provisional > 0 {
            return None;
        }
        let hooks = &self.spec.hooks;
        let judge = || match loaded {
            Ok(mut output) => {
                let value = output.values.pop()?;
                let is_stored = hooks.ttl_cap(value.erased()) != Some(Duration::ZERO);
                is_stored.then_some(Found::Value(value))
            }
            Err(error) => {
                let is_transient = hooks.transient.as_ref().is_none_or(|is| is(&*error));
                (!is_transient).then_some(Found::LastingError)
            }
        };
        Failure::catch(judge).ok()?
    }

    fn are_same(&self, a: &Found, b: &Found) -> bool {
        match (a, b) {
            (Found::Value(a), Found::Value(b)) => {
                self.spec.hooks.same(a.erased(), b.erased()) == Some(true)
            }
            (Found::LastingError, Found::LastingError) => true,
            _ => false,
        }
    }

    async fn invalidate_outdated(&self, key: &Key) {
        let text = self.spec.key_text(key);
        {
            let mut state = self.verifier.state.write();
            state.verified += 1;
            state.outdated += 1;
            state.outdated_keys.retain(|earlier| *earlier != text);
            state.outdated_keys.push_front(text.clone());
            state.outdated_keys.truncate(Stats::LISTED);
        }
        tracing::warn!(
            function = &*self.spec.name,
            "a cached value was outdated, so a write may lack its invalidation; `stats()` names the key"
        );
        // A failure is replayed later.
        let _ = self
            .env
            .invalidate(vec![Notice::Key(text)], self.audience())
            .await;
    }

    fn report_obstacle(&self, cause: &'static str) {
        let mut state = self.verifier.state.write();
        if !state.reported.contains(&cause) {
            state.reported.push(cause);
            drop(state);
            tracing::warn!(
                function = &*self.spec.name,
                "it cannot be verified: {cause}"
            );
        }
    }
}
