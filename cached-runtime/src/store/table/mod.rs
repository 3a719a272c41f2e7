//! A hash table of pointers for one writer and any number of readers, that grows and shrinks a
//! piece at a time (extendible hashing).
//!
//! Some bits of a hash choose a place in a *directory*, which points to a *segment* of buckets.
//! A full segment is split in two, and two sparse halves are merged, so no step moves more than a
//! segment's items. Only the directory is ever copied whole, and it has a word for about a thousand
//! items. What a step replaces is *retired*: readers may still be in it.

mod segment;
#[cfg(all(test, not(shuttle)))]
mod tests;

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use segment::{Bucket, ROOM, Segment, empty_buckets};

use super::prefetch::prefetch;
use crate::base::sync::AtomicPtr;

/// The buckets of a segment, once there are several segments.
const BUCKETS: usize = 256;

/// What readers see of a table.
pub(super) struct Directory<T> {
    /// A power of two of places, each with the first bucket of a segment.
    places: Box<[AtomicPtr<Bucket<T>>]>,
    /// The buckets of each segment.
    buckets: usize,
}

/// The bits that choose a place, which are neither those of the bucket nor those of its byte.
#[inline(always)]
fn place_bits(hash: u64) -> usize {
    (hash >> 32) as usize
}

impl<T> Directory<T> {
    /// The first item with this hash that is `wanted`.
    ///
    /// # Safety
    /// Nothing that was in the table when this directory was current is freed during the call.
    #[inline(always)]
    pub(super) unsafe fn find(
        &self,
        hash: u64,
        wanted: impl Fn(*mut T) -> bool + Copy,
    ) -> Option<NonNull<T>> {
        let place = place_bits(hash) & (self.places.len() - 1);
        // SAFETY: there is at least one place and one bucket, so the masked indices are in bounds.
        // The caller keeps the segment alive.
        let (segment, home) = unsafe {
            let first = self.places.get_unchecked(place).load(Acquire);
            let segment = std::slice::from_raw_parts(first, self.buckets);
            (segment, &*first.add(hash as usize & (self.buckets - 1)))
        };
        match home.first_match(hash) {
            Some(item) if wanted(item.as_ptr()) => Some(item),
            None if home.rules_out(hash) => None,
            _ => search(segment, hash, wanted),
        }
    }
}

#[cold]
#[inline(never)]
fn search<T>(
    buckets: &[Bucket<T>],
    hash: u64,
    wanted: impl Fn(*mut T) -> bool,
) -> Option<NonNull<T>> {
    NonNull::new(Segment(buckets).find(hash, wanted)?)
}

/// A part of a table that must outlive the searches in progress.
#[expect(dead_code, reason = "it is only kept, and dropped")]
pub(super) enum Retired<T> {
    Directory(Arc<Directory<T>>),
    Segment(Arc<[Bucket<T>]>),
}

/// A segment, as the writer knows it.
struct Owned<T> {
    buckets: Arc<[Bucket<T>]>,
    len: usize,
    /// It serves the places whose lowest bits, this many, are those of its first.
    depth: u32,
}

impl<T> Owned<T> {
    fn new(buckets: usize, depth: u32) -> Self {
        let (buckets, len) = (empty_buckets(buckets), 0);
        Self {
            buckets,
            len,
            depth,
        }
    }

    fn segment(&self) -> Segment<'_, T> {
        Segment(&self.buckets)
    }

    fn insert(&mut self, hash: u64, item: *mut T) {
        self.segment().insert(hash, item);
        self.len += 1;
    }

    fn first_bucket(&self) -> *mut Bucket<T> {
        self.buckets.as_ptr().cast_mut()
    }
}

/// The writer's side. After a change, [`Self::directory`] must be published before anything else
/// is changed for readers, and before what was retired is freed.
pub(super) struct Table<T> {
    directory: Arc<Directory<T>>,
    /// Each segment, at the first of its places.
    segments: Vec<Option<Owned<T>>>,
    len: usize,
}

/// What moving items takes: the hash of each, and somewhere to put what is replaced.
pub(super) struct Mover<'a, T> {
    pub(super) hash_of: &'a dyn Fn(*mut T) -> u64,
    pub(super) retired: &'a mut Vec<Retired<T>>,
}

impl<T> Table<T> {
    pub(super) fn new() -> Self {
        Self::of(Owned::new(1, 0))
    }

    fn of(only: Owned<T>) -> Self {
        Self {
            directory: Arc::new(Directory {
                places: Box::new([AtomicPtr::new(only.first_bucket())]),
                buckets: only.buckets.len(),
            }),
            len: only.len,
            segments: vec![Some(only)],
        }
    }

    pub(super) fn directory(&self) -> *mut Directory<T> {
        Arc::as_ptr(&self.directory).cast_mut()
    }

    pub(super) fn retire(self, retired: &mut Vec<Retired<T>>) {
        retired.push(Retired::Directory(self.directory));
        let segments = self.segments.into_iter().flatten();
        retired.extend(segments.map(|owned| Retired::Segment(owned.buckets)));
    }

    /// The first place of the segment that serves a hash.
    #[inline]
    fn home(&self, hash: u64) -> usize {
        let mut place = place_bits(hash) & (self.segments.len() - 1);
        while self.segments[place].is_none() {
            place ^= 1 << place.ilog2();
        }
        place
    }

    fn owned(&mut self, home: usize) -> &mut Owned<T> {
        self.segments[home]
            .as_mut()
            .expect("a segment's first place")
    }

    fn room(&self) -> usize {
        self.directory.buckets * ROOM
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        if let Some(Owned { buckets, .. }) = &self.segments[self.home(hash)] {
            prefetch(&buckets[hash as usize & (buckets.len() - 1)]);
        }
    }

    /// Adds an item that is not in the table.
    pub(super) fn insert(&mut self, hash: u64, item: *mut T, mover: &mut Mover<'_, T>) {
        loop {
            let (home, room) = (self.home(hash), self.room());
            if self.owned(home).len < room {
                self.len += 1;
                return self.owned(home).insert(hash, item);
            }
            // Splitting does not part hashes that collide, and would go on for ever.
            if self.directory.buckets < BUCKETS || self.segments.len() > self.len / 16 {
                self.rebuild(self.len + 1, mover);
            } else {
                self.split(home, mover);
            }
        }
    }

    pub(super) fn replace(&mut self, hash: u64, old: *mut T, new: *mut T) {
        let home = self.home(hash);
        self.owned(home).segment().swap(hash, old, Some(new));
    }

    pub(super) fn remove(&mut self, hash: u64, item: *mut T, mover: &mut Mover<'_, T>) {
        let mut home = self.home(hash);
        let owned = self.owned(home);
        owned.segment().swap(hash, item, None);
        owned.len -= 1;
        self.len -= 1;
        while let Some(sibling) = self.sparse_sibling(home) {
            home = self.merge([home, sibling], mover);
        }
        if self.segments.len() == 1 && self.len < self.room() / 16 {
            self.rebuild(self.len * 2, mover);
        }
    }

    /// Moves everything to one segment with room for at least `items`.
    fn rebuild(&mut self, items: usize, mover: &mut Mover<'_, T>) {
        let mut only = Owned::new(items.div_ceil(ROOM).next_power_of_two(), 0);
        for old in self.segments.iter().flatten() {
            (old.segment().items()).for_each(|item| only.insert((mover.hash_of)(item), item));
        }
        std::mem::replace(self, Self::of(only)).retire(mover.retired);
    }

    fn split(&mut self, home: usize, mover: &mut Mover<'_, T>) {
        let depth = self.owned(home).depth;
        if self.segments.len() == 1 << depth {
            self.resize_directory(2 << depth, mover);
        }
        let mut halves = [(); 2].map(|()| Owned::new(self.directory.buckets, depth + 1));
        for (hash, item) in self.take(home, mover) {
            halves[place_bits(hash) >> depth & 1].insert(hash, item);
        }
        let [low, high] = halves;
        self.install(home, low);
        self.install(home | 1 << depth, high);
    }

    /// The segment that was split from this one, if the two together are sparse.
    fn sparse_sibling(&self, home: usize) -> Option<usize> {
        let own = self.segments[home].as_ref()?;
        let place = home ^ 1 << own.depth.checked_sub(1)?;
        let sibling = self.segments[place].as_ref()?;
        (sibling.depth == own.depth && own.len + sibling.len <= self.room() / 4).then_some(place)
    }

    fn merge(&mut self, homes: [usize; 2], mover: &mut Mover<'_, T>) -> usize {
        let home = homes[0].min(homes[1]);
        let mut whole = Owned::new(self.directory.buckets, self.owned(home).depth - 1);
        for (hash, item) in homes.into_iter().flat_map(|half| self.take(half, mover)) {
            whole.insert(hash, item);
        }
        self.install(home, whole);
        let half = self.segments.len() / 2;
        if self.segments[half..].iter().all(Option::is_none) {
            self.resize_directory(half, mover);
        }
        home
    }

    /// Retires a segment, and gives its items. Readers use it until others are installed.
    fn take(&mut self, home: usize, mover: &mut Mover<'_, T>) -> Vec<(u64, *mut T)> {
        let old = self.segments[home].take().expect("a segment's first place");
        let mut items = Vec::with_capacity(old.len);
        items.extend((old.segment().items()).map(|item| ((mover.hash_of)(item), item)));
        mover.retired.push(Retired::Segment(old.buckets));
        items
    }

    fn install(&mut self, home: usize, owned: Owned<T>) {
        let places = self.directory.places[home..].iter();
        for place in places.step_by(1 << owned.depth) {
            place.store(owned.first_bucket(), Release);
        }
        self.segments[home] = Some(owned);
    }

    fn resize_directory(&mut self, places: usize, mover: &mut Mover<'_, T>) {
        let old = self.directory.places.iter().cycle().take(places);
        let directory = Arc::new(Directory {
            places: old
                .map(|place| AtomicPtr::new(place.load(Relaxed)))
                .collect(),
            buckets: self.directory.buckets,
        });
        let old = std::mem::replace(&mut self.directory, directory);
        mover.retired.push(Retired::Directory(old));
        self.segments.resize_with(places, || None);
        self.segments.shrink_to_fit();
    }
}
