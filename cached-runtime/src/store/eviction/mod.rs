//! Chooses which entry leaves a full store.
//!
//! New entries wait in a FIFO *window*. One that is read there moves on to the *main* queue, a
//! CLOCK. One that is not read leaves, so a scan never reaches the main queue, unless it was here
//! before and is asked for more often than the main queue's own victim. That comparison keeps most
//! of a loop that is larger than the store, where plain recency keeps none of it.
//!
//! When the workload moves on, the entries that it has left behind lose their counts at once.
//!
//! The window's share of the capacity follows the workload. A miss on a key that one of the two
//! queues has only just evicted shows that a little more room there would have made it a hit.
//!
//! Bytes play no part in the choice. When they run out first, the capacity in entries shrinks to
//! what fits, and it grows again when the values get smaller.
//!
//! A hit takes no part in any of this: it only notes itself in the entry.

mod history;
mod nodes;
mod queues;
mod shift;
mod standing;
#[cfg(test)]
mod tests;

use history::History;
pub(crate) use nodes::Weight;
use queues::Queues;
use shift::Shift;
pub(super) use standing::Resident;
use standing::{Queue, Standing};

use crate::base::policy::Capacity;
use crate::model::{MAX_USES, Tick};

/// The most entries that one search for a victim passes over. It bounds the time under the
/// policy's lock, also when readers mark entries as fast as the search clears them.
const MAX_SWEEP: usize = 32;

/// How far one near miss moves the window's share, in entries of that weight.
const WINDOW_STEP: usize = 3;

/// The entries of one store, in the order in which they would leave.
pub(crate) struct Eviction<T> {
    queues: Queues<T>,
    history: History,
    bounds: Capacity,
    /// The weight that the queues share. It is `bounds.units`, unless bytes bind first.
    capacity: usize,
    /// The weight that the window may hold; the main queue gets the rest.
    window: usize,
    /// The slot last written, which its own write must not evict.
    newest: Option<u32>,
    shift: Shift,
}

impl<T: Resident> Eviction<T> {
    /// Allocates nothing, whatever the capacity.
    pub(crate) fn new(bounds: Capacity) -> Self {
        let capacity = match bounds.bytes {
            usize::MAX => bounds.units,
            _ => bounds.likely_entries(),
        };
        Self {
            bounds,
            queues: Queues::new(),
            history: History::default(),
            capacity,
            window: capacity / 100,
            newest: None,
            shift: Shift::default(),
        }
    }

    /// The tick that hits should note.
    pub(crate) fn now(&self) -> Tick {
        self.history.now()
    }

    /// Adds an entry whose key has this well-mixed hash.
    pub(crate) fn insert(&mut self, item: T, hash: u64, weight: Weight) {
        if let Some(queue) = self.history.just_evicted_from(hash) {
            self.give_room_to(queue, weight.units);
        }
        let earlier = self.history.recall(hash);
        let (frequency, read) = earlier.unzip();
        self.shift.note_miss(hash, read, self.now(), &self.queues);
        let standing = Standing {
            frequency: frequency.unwrap_or_default().add(1, self.history.epoch()),
            credit: 0,
            returned: earlier.is_some(),
            queue: Queue::Window,
        };
        standing.give_to(&item);
        item.usage().set_reads(self.now(), item.usage().uses());
        self.newest = Some(self.queues.push(item, weight));
        while let Some(oldest) = self.window_overflow()
            && self.main_has_room_for(oldest)
        {
            self.queues.move_to_back(oldest, Queue::Main);
        }
    }

    /// Puts a reloaded entry in the old one's place, with its use count, and returns the old one.
    pub(crate) fn replace(&mut self, slot: u32, item: T, weight: Weight) -> T {
        self.newest = Some(slot);
        let uses = self.queues[slot].usage().uses();
        item.usage().set_reads(self.now(), uses);
        self.queues.replace(slot, item, weight)
    }

    /// Takes an entry out, and gives its slot to the last one. Its key keeps its standing, since
    /// expired keys tend to come back.
    pub(crate) fn remove(&mut self, slot: u32, hash: u64) -> T {
        let item = self.queues.remove(slot);
        self.newest = match self.newest {
            Some(newest) if newest == slot => None,
            Some(newest) if newest as usize == self.len() => Some(slot),
            newest => newest,
        };
        let frequency = Standing::of(&item).frequency;
        self.history
            .remember(hash, frequency, item.usage().last_read(), self.len());
        item
    }

    pub(crate) fn get(&self, slot: u32) -> Option<&T> {
        self.queues.get(slot)
    }

    /// The slots in use are those below this.
    pub(crate) fn len(&self) -> usize {
        self.queues.len()
    }

    /// The estimated bytes of all entries.
    pub(crate) fn bytes(&self) -> usize {
        self.queues.bytes().try_into().unwrap_or(usize::MAX)
    }

    /// Whether an entry has to leave for the sake of bytes.
    pub(crate) fn lacks_bytes(&self) -> bool {
        self.queues.bytes() > self.bounds.bytes as u128 && self.len() > Capacity::FEWEST_ENTRIES
    }

    /// Gives up the entries one by one, and the queues' memory with them.
    pub(crate) fn dismantle(mut self) -> impl Iterator<Item = T> {
        std::iter::from_fn(move || self.queues.dismantle())
    }

    /// Takes out the entry that is least worth keeping, with its hash, or none if all fit.
    pub(crate) fn evict(&mut self, hash_of: impl Fn(&T) -> u64) -> Option<(T, u64)> {
        let weight = self.queues.weight(Queue::Window) + self.queues.weight(Queue::Main);
        // Under a bound on bytes, each entry weighs 1.
        if self.lacks_bytes() {
            self.resize(self.len() - 1);
        } else if self.len() > self.capacity {
            self.resize(self.len());
        }
        if weight <= self.capacity as u128 {
            return None;
        }
        let slot = self.choose_victim()?;
        let (hash, queue) = (hash_of(&self.queues[slot]), self.standing(slot).queue);
        self.history.note_eviction(hash, queue, self.len());
        Some((self.remove(slot, hash), hash))
    }

    fn resize(&mut self, capacity: usize) {
        let capacity = capacity.min(self.bounds.units);
        // A window that was sized for many more entries starts afresh.
        let window = if capacity < self.capacity / 2 {
            0
        } else {
            self.window
        };
        self.capacity = capacity;
        self.set_window(window);
    }

    fn set_window(&mut self, window: usize) {
        self.window = window.clamp(self.capacity / 100, self.capacity - self.capacity / 10);
    }

    fn standing(&self, slot: u32) -> Standing {
        Standing::of(&self.queues[slot])
    }

    fn choose_victim(&mut self) -> Option<u32> {
        while let Some(candidate) = self.window_overflow() {
            match self.queues[candidate].usage().take_uses() {
                0 => return Some(self.contest(candidate)),
                ..MAX_USES if self.is_outranked(candidate) => return Some(candidate),
                _ => self.queues.move_to_back(candidate, Queue::Main),
            }
        }
        self.sweep()
            .or_else(|| self.oldest(Queue::Main))
            .or_else(|| self.oldest(Queue::Window))
            // Only an entry that outweighs the whole store evicts itself.
            .or(self.newest)
    }

    /// Returns the loser of an unread entry of the window and the main queue's victim.
    fn contest(&mut self, candidate: u32) -> u32 {
        // The history forgets a few keys, which in a shift should not cost them another pass.
        if (self.standing(candidate).returned || self.shift.is_under_way())
            && let Some(victim) = self.sweep()
        {
            let needed = match self.frequency(victim) {
                // One request shows nothing: it is what brought the candidate in.
                0 | 1 => 2,
                // The keys of a loop are equally frequent but for that request, and if they
                // displaced each other none would stay until its turn.
                frequency => frequency + 2,
            };
            if self.frequency(candidate) >= needed || self.is_left_behind(victim) {
                self.queues.move_to_back(candidate, Queue::Main);
                return victim;
            }
        }
        candidate
    }

    /// Whether an entry that was read in the window should still yield to the main queue's victim.
    /// A window stays small when recency does not pay, and then a quick second read says little.
    fn is_outranked(&mut self, candidate: u32) -> bool {
        self.window <= self.capacity / 16
            && self
                .sweep()
                .is_some_and(|victim| self.frequency(victim) > self.frequency(candidate))
    }

    fn is_left_behind(&self, slot: u32) -> bool {
        self.shift.has_left_behind(&self.queues[slot], self.now())
    }

    fn frequency(&self, slot: u32) -> u8 {
        self.standing(slot).frequency.count(self.history.epoch())
    }

    /// Turns the main queue until an entry without credit is at its front.
    fn sweep(&mut self) -> Option<u32> {
        let epoch = self.history.epoch();
        for _ in 0..MAX_SWEEP {
            let slot = self.oldest(Queue::Main)?;
            if self.is_left_behind(slot) {
                return Some(slot);
            }
            let (item, mut standing) = (&self.queues[slot], self.standing(slot));
            let uses = item.usage().take_uses();
            let credit = (standing.credit + uses).min(MAX_USES);
            standing.frequency = standing.frequency.add(uses, epoch);
            standing.credit = credit.saturating_sub(1);
            standing.give_to(item);
            if credit == 0 {
                return Some(slot);
            }
            self.queues.move_to_back(slot, Queue::Main);
        }
        None
    }

    /// The front of a queue, passing over the entry that was written last.
    fn oldest(&self, queue: Queue) -> Option<u32> {
        self.queues
            .iter(queue)
            .find(|&slot| Some(slot) != self.newest)
    }

    /// The window's oldest entry, if the window is over its share.
    fn window_overflow(&self) -> Option<u32> {
        let over = self.queues.weight(Queue::Window) > self.window as u128;
        over.then(|| self.oldest(Queue::Window))?
    }

    fn main_has_room_for(&self, slot: u32) -> bool {
        let weight = self.queues.weight(Queue::Main) + self.queues.weight_of(slot) as u128;
        weight + self.window.max(1) as u128 <= self.capacity as u128
    }

    fn give_room_to(&mut self, queue: Queue, weight: usize) {
        let step = weight.saturating_mul(WINDOW_STEP);
        let window = match queue {
            Queue::Window => self.window.saturating_add(step),
            Queue::Main => self.window.saturating_sub(step),
        };
        self.set_window(window);
    }
}
