//! Where the ids of separate calls gather while a function's permits are taken.
//!
//! A driver that must queue leaves its attempts here as a *parcel*. The first to get a permit takes
//! its own back and fills its run from the others. One whose parcel is emptied leaves the queue.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tracing::Span;

use super::attempt::Attempt;
use super::spans::Parent;
use crate::base::Signal;
use crate::base::key::Key;
use crate::base::sync::Mutex;
use crate::engine::Engine;

#[derive(Default)]
pub(crate) struct MergeQueue {
    groups: Mutex<Option<Box<Groups>>>,
    /// The body has been seen to call its own function. A merged run could then await itself.
    is_recursive: AtomicBool,
}

/// The parcels, by the key of their calls' other arguments, and a counter that numbers them as they arrive.
type Groups = (HashMap<Key, Parcels>, u64);

type Parcels = BTreeMap<u64, Parcel>;

struct Parcel {
    attempts: VecDeque<Attempt>,
    owner: Arc<Signal>,
    parent: Parent,
}

impl MergeQueue {
    pub(super) fn note_recursion(&self) {
        self.is_recursive.store(true, Relaxed);
    }

    pub(super) fn is_recursive(&self) -> bool {
        self.is_recursive.load(Relaxed)
    }
}

/// A driver's claim on its parcel. Dropping it abandons what is left in that.
pub(super) struct Receipt {
    engine: Arc<Engine>,
    group: Key,
    number: u64,
}

impl Receipt {
    /// Leaves attempts in the queue. `owner` is raised when another driver has taken the last of them.
    pub(super) fn deposit(
        engine: &Arc<Engine>,
        group: &Key,
        attempts: Vec<Attempt>,
        owner: &Arc<Signal>,
        parent: &Parent,
    ) -> Self {
        let mut guard = engine.merging.groups.lock();
        let (groups, arrivals) = &mut **guard.get_or_insert_default();
        *arrivals += 1;
        let parcel = Parcel {
            attempts: attempts.into_iter().collect(),
            owner: owner.clone(),
            parent: parent.clone(),
        };
        groups
            .entry(group.clone())
            .or_default()
            .insert(*arrivals, parcel);
        Self {
            engine: engine.clone(),
            group: group.clone(),
            number: *arrivals,
        }
    }

    fn with_group<T>(&self, change: impl FnOnce(&mut Parcels) -> T) -> Option<T> {
        let mut guard = self.engine.merging.groups.lock();
        let (groups, _) = guard.as_deref_mut()?;
        let parcels = groups.get_mut(&self.group)?;
        let result = change(parcels);
        if parcels.is_empty() {
            groups.remove(&self.group);
        }
        Some(result)
    }

    pub(super) fn is_emptied(&self) -> bool {
        self.with_group(|parcels| parcels.contains_key(&self.number)) != Some(true)
    }

    /// Takes the parcel back and fills it up to `most` ids. Says whether any came from others. `waits`
    /// gets a span for each call whose last id it takes.
    pub(super) fn gather(
        self,
        most: usize,
        newest_first: bool,
        waits: &mut Vec<Span>,
    ) -> (Vec<Attempt>, bool) {
        let (mut run, mut numbers, mut emptied) = (Vec::new(), Vec::new(), Vec::new());
        let own = self.with_group(|parcels| {
            run.extend(
                parcels
                    .remove(&self.number)
                    .into_iter()
                    .flat_map(|own| own.attempts),
            );
            let own = run.len();
            if own == 0 || self.engine.merging.is_recursive() {
                return own;
            }
            // After an invalidation a key has two flights, and a body takes each id once.
            #[expect(clippy::mutable_key_type, reason = "a key's hash never changes")]
            let mut keys: HashSet<Key> = run.iter().map(|a| a.flight.key.clone()).collect();
            let mut others = parcels.iter_mut();
            while run.len() < most
                && let Some((number, parcel)) = if newest_first {
                    others.next_back()
                } else {
                    others.next()
                }
            {
                while run.len() < most
                    && parcel
                        .attempts
                        .front()
                        .is_some_and(|a| keys.insert(a.flight.key.clone()))
                {
                    run.extend(parcel.attempts.pop_front());
                }
                if parcel.attempts.is_empty() {
                    numbers.push(*number);
                }
            }
            emptied.extend(numbers.iter().filter_map(|number| parcels.remove(number)));
            own
        });
        for parcel in emptied {
            waits.push(parcel.parent.wait("load"));
            parcel.owner.raise(0);
        }
        let is_merged = run.len() > own.unwrap_or(0);
        (run, is_merged)
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        // Outside the lock, since dropping an attempt ends its flight.
        let _left = self.with_group(|parcels| parcels.remove(&self.number));
    }
}
