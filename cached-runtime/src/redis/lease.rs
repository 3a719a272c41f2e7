//! A lease from the moment it is asked for, and the list of them all.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::erase::BATCH;
use super::format::{hex, millis};
use super::net::Lane;
use super::{Fleet, scripts};

/// An orphan is the lease of a load that ended while Redis could not be told. Past this many they are
/// left to expire.
const MOST_ORPHANS: usize = 10_000;

/// A process that holds more leases than this takes longer ones, in proportion. So renewals never
/// grow to be most of what Redis does.
const MANY: u32 = 5_000;

/// Dropping it gives the lease up in the background, now or when Redis is back. That covers a
/// cancelled load, a load that ends during an outage, and a request that timed out and yet ran.
pub(super) struct Lease {
    fleet: Arc<Fleet>,
    name: Arc<Name>,
    /// Whether dropping it has anything left to do.
    is_open: bool,
}

/// Which lease of which key.
pub(super) struct Name {
    id: u64,
    pub(super) hash: String,
    pub(super) fields: String,
    pub(super) owner: String,
}

/// The leases that Redis may hold for this process.
#[derive(Default)]
pub(super) struct Leases {
    list: Mutex<List>,
    /// A renewal is due sooner than any before it.
    pub(super) rescheduled: Notify,
    /// The process is shutting down, and takes no more.
    is_closed: AtomicBool,
}

#[derive(Default)]
struct List {
    /// Those that are asked for, held, or being given up.
    open: HashMap<u64, Option<Renewal>>,
    /// How many of them are being renewed.
    held: usize,
    schedule: BTreeSet<(Instant, u64)>,
    orphans: Vec<Arc<Name>>,
}

#[derive(Clone)]
pub(super) struct Renewal {
    pub(super) name: Arc<Name>,
    /// The function's `lease`.
    pub(super) life: Duration,
    /// How long it was last taken for.
    pub(super) term: Duration,
    due: Instant,
}

impl Lease {
    pub(super) fn new(fleet: &Arc<Fleet>, hash: &str, fields: &str) -> Self {
        let id = fleet.unique();
        fleet.leases.list.lock().open.insert(id, None);
        let name = Name {
            id,
            hash: hash.into(),
            fields: fields.into(),
            owner: hex(id),
        };
        Self {
            fleet: fleet.clone(),
            name: Arc::new(name),
            is_open: true,
        }
    }

    pub(super) fn owner(&self) -> &str {
        &self.name.owner
    }

    /// Starts renewing a lease that was granted for `term`. The fleet's own thread does it, so that a
    /// body which blocks its thread keeps the lease.
    pub(super) fn keep_alive(&self, life: Duration, term: Duration) {
        let leases = &self.fleet.leases;
        let renewal = Renewal {
            name: self.name.clone(),
            life,
            term,
            due: Instant::now() + term / 3,
        };
        leases.schedule(renewal, |_| true);
        // After it is listed, or `shutdown` could slip between the two.
        if leases.is_closed() {
            self.name.give_up(&self.fleet);
        }
    }

    /// Redis has ended the lease, or never granted it.
    pub(super) fn forget(mut self) {
        self.is_open = false;
        self.fleet.leases.list.lock().remove(self.name.id);
    }

    /// Gives the lease up after the supervisor's next round, and not at once.
    pub(super) fn release_later(mut self) {
        self.is_open = false;
        self.fleet.leases.list.lock().orphan(self.name.clone());
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.is_open {
            self.name.give_up(&self.fleet);
        }
    }
}

impl Name {
    fn give_up(self: &Arc<Self>, fleet: &Arc<Fleet>) {
        fleet.leases.list.lock().stop_renewing(self.id);
        let (name, shared) = (self.clone(), fleet.clone());
        let release = async move { name.release(&shared).await };
        fleet.router.thread.spawn(release);
    }

    async fn release(self: Arc<Self>, fleet: &Fleet) {
        let Fleet { router, leases, .. } = fleet;
        let (arguments, deadline) = ((&self.fields, "dropped", &self.owner), router.deadline());
        let script = &scripts::RELEASE;
        let release = router.run(Lane::Commit, script, &self.hash, arguments, &deadline);
        match release.await {
            Ok(()) => leases.list.lock().remove(self.id),
            Err(_) => leases.list.lock().orphan(self),
        }
    }
}

impl List {
    fn stop_renewing(&mut self, id: u64) {
        if let Some(renewal) = self.open.get_mut(&id).and_then(Option::take) {
            self.held -= 1;
            self.schedule.remove(&(renewal.due, id));
        }
    }

    fn remove(&mut self, id: u64) {
        self.stop_renewing(id);
        self.open.remove(&id);
        if self.open.is_empty() {
            self.open.shrink_to(1024);
        }
    }

    fn orphan(&mut self, name: Arc<Name>) {
        self.remove(name.id);
        if self.orphans.len() < MOST_ORPHANS {
            self.orphans.push(name);
        }
    }
}

impl Leases {
    pub(super) fn len(&self) -> usize {
        let list = self.list.lock();
        list.open.len() + list.orphans.len()
    }

    /// How long to take or renew a lease for, given the function's `lease`.
    pub(super) fn term(&self, life: Duration) -> Duration {
        let held = self.list.lock().held.clamp(MANY as usize, 1 << 24) as u32;
        Duration::from_millis(millis(life.saturating_mul(held) / MANY).max(1))
    }

    pub(super) fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// Gives up the leases of loads that are still running. They may commit all the same.
    pub(super) fn give_up_all(&self, fleet: &Arc<Fleet>) {
        let held: Vec<_> = self.list.lock().open.values().flatten().cloned().collect();
        held.iter().for_each(|held| held.name.give_up(fleet));
    }

    /// Gives up the orphans whose server can be reached.
    pub(super) async fn release_orphans(&self, fleet: &Fleet) {
        let names = {
            let List { open, orphans, .. } = &mut *self.list.lock();
            open.extend(orphans.iter().map(|name| (name.id, None)));
            std::mem::take(orphans)
        };
        for chunk in names.chunks(BATCH) {
            join_all(chunk.iter().map(|name| name.clone().release(fleet))).await;
        }
    }

    /// Takes the renewals that are due off the schedule, and says when the next one is.
    pub(super) fn take_due(&self, now: Instant) -> (Vec<Renewal>, Option<Instant>) {
        let List { open, schedule, .. } = &mut *self.list.lock();
        // Those that will soon be due go along, so that there are fewer requests.
        let first = schedule.first().filter(|(due, _)| *due <= now);
        let first = first.and_then(|(_, id)| open.get(id)?.as_ref());
        let early = first.map_or(Duration::ZERO, |first| first.term / 12);
        let later = schedule.split_off(&(now + early, 0));
        let due = std::mem::replace(schedule, later).into_iter();
        let due = due.filter_map(|(_, id)| open.get(&id)?.clone()).collect();
        (due, schedule.first().map(|(due, _)| *due))
    }

    /// Schedules the next renewal, unless the load has ended meanwhile.
    pub(super) fn renew_again(&self, mut renewal: Renewal) {
        renewal.due = Instant::now() + renewal.term / 3;
        self.schedule(renewal, Option::is_some);
    }

    fn schedule(&self, renewal: Renewal, applies: impl Fn(&Option<Renewal>) -> bool) {
        let (place, mut list) = ((renewal.due, renewal.name.id), self.list.lock());
        let Some(slot) = list.open.get_mut(&place.1).filter(|slot| applies(slot)) else {
            return;
        };
        let is_new = slot.replace(renewal).is_none();
        list.held += usize::from(is_new);
        list.schedule.insert(place);
        let is_first = list.schedule.first() == Some(&place);
        drop(list);
        if is_first {
            self.rescheduled.notify_one();
        }
    }
}
