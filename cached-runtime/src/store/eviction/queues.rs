//! Two weighted FIFO queues, linked through one vector. The vector has no holes: when an entry
//! leaves, the last one takes its slot.

use std::ops::Index;
use std::sync::atomic::Ordering::Relaxed;

use super::nodes::{Nodes, Weight};
use super::standing::{Queue, Resident, Standing};

/// The end of a queue.
const NONE: u32 = u32::MAX;

struct Node<T> {
    item: T,
    previous: u32,
    next: u32,
}

#[derive(Clone, Copy)]
struct Ends {
    front: u32,
    back: u32,
    /// Wider than a weight, because a full store briefly holds one entry more than its capacity.
    weight: u128,
}

pub(super) struct Queues<T> {
    nodes: Nodes<Node<T>>,
    ends: [Ends; 2],
    /// Of all entries. It is as wide as the sum of weights, for the same reason.
    bytes: u128,
}

impl<T: Resident> Queues<T> {
    pub(super) fn new() -> Self {
        let empty = Ends {
            front: NONE,
            back: NONE,
            weight: 0,
        };
        Self {
            nodes: Nodes::new(),
            ends: [empty; 2],
            bytes: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn get(&self, slot: u32) -> Option<&T> {
        self.nodes.get(slot).map(|node| &node.item)
    }

    pub(super) fn weight(&self, queue: Queue) -> u128 {
        self.ends[queue as usize].weight
    }

    pub(super) fn weight_of(&self, slot: u32) -> usize {
        self.nodes.weight(slot).units
    }

    pub(super) fn bytes(&self) -> u128 {
        self.bytes
    }

    fn bytes_of(&self, slot: u32) -> u128 {
        self[slot].size() as u128 + self.nodes.weight(slot).bytes as u128
    }

    /// The slots of a queue, from its front.
    pub(super) fn iter(&self, queue: Queue) -> impl Iterator<Item = u32> {
        let mut last = None;
        std::iter::from_fn(move || {
            let slot = last.map_or(self.ends[queue as usize].front, |at| self.nodes[at].next);
            last = Some((slot != NONE).then_some(slot)?);
            last
        })
    }

    /// Adds an entry at the back of the queue that its standing names.
    #[inline]
    pub(super) fn push(&mut self, item: T, weight: Weight) -> u32 {
        assert!(
            self.len() < NONE as usize,
            "a cache holds fewer than 2^32 entries; lower its `capacity`"
        );
        let (slot, queue) = (self.len() as u32, Standing::of(&item).queue);
        item.usage().slot.store(slot, Relaxed);
        let (previous, next) = (NONE, NONE);
        self.nodes.push(
            Node {
                item,
                previous,
                next,
            },
            weight,
        );
        self.link(slot, queue);
        self.bytes += self.bytes_of(slot);
        slot
    }

    /// Puts an entry in another's slot, with that one's standing.
    pub(super) fn replace(&mut self, slot: u32, item: T, weight: Weight) -> T {
        let standing = Standing::of(&self[slot]);
        standing.give_to(&item);
        item.usage().slot.store(slot, Relaxed);
        let (old_units, old_bytes) = (self.weight_of(slot), self.bytes_of(slot));
        let old = std::mem::replace(&mut self.nodes[slot].item, item);
        self.nodes.set_weight(slot, weight);
        self.bytes = self.bytes - old_bytes + self.bytes_of(slot);
        let ends = &mut self.ends[standing.queue as usize];
        ends.weight = ends.weight - old_units as u128 + weight.units as u128;
        old
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: u32) -> T {
        self.unlink(slot);
        self.bytes -= self.bytes_of(slot);
        let weight = self.nodes.weight(self.len() as u32 - 1);
        let last = self.nodes.pop().expect("the slot is in use");
        if slot as usize == self.len() {
            return last.item;
        }
        let queue = Standing::of(&last.item).queue;
        self.join(last.previous, slot, queue);
        self.join(slot, last.next, queue);
        self.nodes.set_weight(slot, weight);
        last.item.usage().slot.store(slot, Relaxed);
        std::mem::replace(&mut self.nodes[slot].item, last.item)
    }

    /// Takes out the last slot's entry and leaves the links broken, for taking the queues apart.
    pub(super) fn dismantle(&mut self) -> Option<T> {
        self.nodes.pop().map(|node| node.item)
    }

    pub(super) fn move_to_back(&mut self, slot: u32, queue: Queue) {
        self.unlink(slot);
        Standing {
            queue,
            ..Standing::of(&self[slot])
        }
        .give_to(&self[slot]);
        self.link(slot, queue);
    }

    #[inline]
    fn link(&mut self, slot: u32, queue: Queue) {
        self.ends[queue as usize].weight += self.nodes.weight(slot).units as u128;
        self.join(self.ends[queue as usize].back, slot, queue);
        self.join(slot, NONE, queue);
    }

    #[inline]
    fn unlink(&mut self, slot: u32) {
        let node = &self.nodes[slot];
        let queue = Standing::of(&node.item).queue;
        self.join(node.previous, node.next, queue);
        self.ends[queue as usize].weight -= self.nodes.weight(slot).units as u128;
    }

    /// Makes neighbours of two slots, either of which may be an end of the queue.
    #[inline(always)]
    fn join(&mut self, previous: u32, next: u32, queue: Queue) {
        let ends = &mut self.ends[queue as usize];
        match previous {
            NONE => ends.front = next,
            _ => self.nodes[previous].next = next,
        }
        match next {
            NONE => ends.back = previous,
            _ => self.nodes[next].previous = previous,
        }
    }
}

impl<T> Index<u32> for Queues<T> {
    type Output = T;

    fn index(&self, slot: u32) -> &T {
        &self.nodes[slot].item
    }
}
