//! The live token of each name that some value or load holds.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::{Arc, Weak, atomic};
use std::time::Duration;

use foldhash::fast::RandomState;

use super::history::{Apart, History, Moment};
use super::name::Name;
use crate::base::clock::{SharedTime, Time};
use crate::base::sync::{AtomicU64, Mutex};

/// Rises when a token dies. While it stands still, a hit need not visit its tokens.
static EPOCH: Apart = Apart(atomic::AtomicU64::new(1));

#[inline(always)]
pub(crate) fn epoch() -> u64 {
    EPOCH.0.load(Acquire)
}

pub(crate) struct Token {
    pub(crate) name: Name,
    hash: u64,
    /// [`Moment::LATEST`] while it lives.
    died: AtomicU64,
    died_at: SharedTime,
    shard: Weak<Mutex<Shard>>,
}

impl Token {
    pub(crate) fn died(&self) -> Moment {
        Moment(self.died.load(Acquire))
    }

    pub(crate) fn is_alive(&self) -> bool {
        self.died() == Moment::LATEST
    }

    /// When it died. That is [`Time::ZERO`] if it was dead when it was taken.
    pub(crate) fn invalidated_at(&self) -> Option<Time> {
        (!self.is_alive()).then(|| self.died_at.get())
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        if let Some(shard) = self.shard.upgrade().filter(|_| self.is_alive()) {
            let (tokens, key) = (&mut shard.lock().tokens, (self.hash, self.name.clone()));
            if tokens
                .get(&key)
                .is_some_and(|token| std::ptr::eq(token.as_ptr(), self))
            {
                tokens.remove(&key);
            }
        }
    }
}

const SHARDS: usize = 64;

#[derive(Default)]
struct Shard {
    /// A tree never rehashes, and gives its memory back.
    tokens: BTreeMap<(u64, Name), Weak<Token>>,
    history: History,
}

pub(crate) struct TokenRegistry {
    shards: [Arc<Mutex<Shard>>; SHARDS],
    hasher: RandomState,
    /// The latest time in any shard's history.
    last_write: SharedTime,
    last_invalidation: atomic::AtomicU64,
    /// When invalidations were last found to have been missed.
    last_gap: AtomicU64,
    gap_deadline: SharedTime,
}

impl Default for TokenRegistry {
    fn default() -> Self {
        Self {
            shards: std::array::from_fn(|_| Arc::default()),
            hasher: RandomState::default(),
            last_write: SharedTime::default(),
            last_invalidation: atomic::AtomicU64::new(0),
            last_gap: AtomicU64::new(0),
            gap_deadline: SharedTime::default(),
        }
    }
}

impl TokenRegistry {
    fn shard(&self, name: &Name) -> (u64, &Arc<Mutex<Shard>>) {
        let hash = self.hasher.hash_one(name);
        (hash, &self.shards[hash as usize % SHARDS])
    }

    /// The token that would have been taken at `since`. It is dead if the name has been invalidated
    /// after that, or if so much has been that this is no longer known.
    pub(crate) fn token(&self, name: Name, since: Moment) -> Arc<Token> {
        let (hash, shared) = self.shard(&name);
        let mut shard = shared.lock();
        let new = |name, died: u64| {
            Arc::new(Token {
                name,
                hash,
                died: AtomicU64::new(died),
                died_at: SharedTime::default(),
                shard: Arc::downgrade(shared),
            })
        };
        if shard.history.get(hash).moment > since {
            // Only the last invalidation is known, and the first may have come at once.
            return new(name, since.0 + 1);
        }
        let live = shard.tokens.entry((hash, name.clone())).or_default();
        live.upgrade().unwrap_or_else(|| {
            let token = new(name, Moment::LATEST.0);
            *live = Arc::downgrade(&token);
            token
        })
    }

    /// `at` is when the invalidation was made, perhaps in another process.
    pub(crate) fn invalidate(&self, name: Name, at: Time) {
        let (hash, shard) = self.shard(&name);
        let mut shard = shard.lock();
        let now = Moment::next();
        self.last_invalidation.fetch_max(now.0, Release);
        shard.history.get_mut(hash).moment = now;
        // Under the lock, or a second invalidation could find no token and return before this one
        // has taken effect. A dead token's destructor does not take the lock.
        if let Some(token) = shard
            .tokens
            .remove(&(hash, name))
            .and_then(|token| token.upgrade())
        {
            token.died_at.set(at);
            token.died.store(now.0, Release);
            EPOCH.0.fetch_add(1, AcqRel);
        }
    }

    pub(crate) fn has_invalidated_since(&self, moment: Moment) -> bool {
        self.last_invalidation.load(Acquire) > moment.0
    }

    /// Notes the time of a write that invalidates `name`, or with `None` may have invalidated any.
    pub(crate) fn note_write(&self, name: Option<&Name>, time: Time) {
        self.last_write.raise_to(time);
        match name.map(|name| self.shard(name)) {
            Some((hash, shard)) => shard.lock().history.get_mut(hash).add_time(time),
            None => (self.shards.iter()).for_each(|it| it.lock().history.forgotten.add_time(time)),
        }
    }

    /// The first write within `lag` before `began`, or later, that invalidated one of the names. Most
    /// often there has been no write at all, and then they are not made.
    #[inline]
    pub(crate) fn first_write_within<I: Iterator<Item = Name>>(
        &self,
        lag: Duration,
        began: Time,
        names: impl FnOnce() -> I,
    ) -> Option<Time> {
        let first = |name| {
            let (hash, shard) = self.shard(&name);
            shard.lock().history.get(hash).first_within(lag, began)
        };
        (self.last_write.get() > began - lag).then(|| names().filter_map(first).min())?
    }

    /// Notes that invalidations were missed, and by when all that is in memory now must have ended.
    /// Every load that overlaps `end_all` counts as older than the gap.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) fn note_gap(&self, deadline: Time, end_all: impl FnOnce()) {
        self.gap_deadline.set(deadline);
        self.last_gap.store(Moment::LATEST.0, Release);
        end_all();
        self.last_gap.store(Moment::next().0, Release);
    }

    /// The deadline of the last gap, if that came after `moment`.
    #[inline]
    pub(crate) fn gap_after(&self, moment: Moment) -> Option<Time> {
        (self.last_gap.load(Acquire) > moment.0).then(|| self.gap_deadline.get())
    }
}
