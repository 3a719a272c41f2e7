//! Bytes whose allocation goes back to its thread, so that a hit on a long key allocates nothing.
//!
//! Spares are kept by size, so a key that stays around holds no more than twice what it needs.

use std::cell::RefCell;
use std::ops::Deref;

/// Each class has twice the room of the one before.
const SMALLEST: usize = 64;
const CLASSES: usize = 5;
/// The last class grows up to this, for arguments so long that their key is a digest.
const LARGEST: usize = 64 * 1024;
const SPARES_IN_CLASS: usize = 8;

thread_local! {
    static SPARE: RefCell<[Vec<Vec<u8>>; CLASSES]> =
        const { RefCell::new([const { Vec::new() }; CLASSES]) };
}

/// A clone has exactly the room that it needs.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Buffer(Vec<u8>);

#[inline]
fn class_for(room: usize) -> usize {
    let class = room.div_ceil(SMALLEST).next_power_of_two().ilog2();
    (class as usize).min(CLASSES - 1)
}

impl Buffer {
    #[inline]
    pub(super) fn with_room(room: usize) -> Self {
        let class = class_for(room);
        let spare = SPARE.try_with(|spare| spare.borrow_mut()[class].pop());
        let fresh = || Vec::with_capacity(room.max(SMALLEST << class));
        Self(spare.ok().flatten().unwrap_or_else(fresh))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn extend(&mut self, bytes: &[u8]) {
        if bytes.len() > self.0.capacity() - self.0.len() {
            self.make_room(self.0.len() + bytes.len());
        }
        self.0.extend_from_slice(bytes);
    }

    #[cold]
    fn make_room(&mut self, room: usize) {
        if class_for(room) > class_for(self.0.capacity()) {
            let mut larger = Self::with_room(room);
            larger.0.extend_from_slice(&self.0);
            *self = larger;
        }
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Buffer {
    /// It takes the bytes out, so that whatever holds a buffer can stay in registers.
    #[inline(always)]
    fn drop(&mut self) {
        give_back(std::mem::take(&mut self.0));
    }
}

#[inline(never)]
fn give_back(mut bytes: Vec<u8>) {
    let class = class_for(bytes.capacity());
    if (SMALLEST << class..=LARGEST).contains(&bytes.capacity()) {
        bytes.clear();
        // At thread exit the spares are gone, and the bytes are simply freed.
        let _ = SPARE.try_with(|spare| {
            let spare = &mut spare.borrow_mut()[class];
            if spare.len() < SPARES_IN_CLASS {
                spare.push(bytes);
            }
        });
    }
}
