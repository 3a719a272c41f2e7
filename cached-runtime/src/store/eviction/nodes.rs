//! A vector in pages, so that growing never copies it and shrinking gives memory back. It also keeps
//! a weight for each item, which costs nothing in a page where all are [`Weight::LEAST`].

use std::ops::{Index, IndexMut};

/// What an entry counts for against the two bounds of a store.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Weight {
    /// 1, or what the `weigher` gave. It is never 0.
    pub(crate) units: usize,
    /// What it takes outside its own allocation.
    pub(crate) bytes: usize,
}

impl Weight {
    pub(crate) const LEAST: Self = Self { units: 1, bytes: 0 };
}

const PAGE: usize = 1024;

struct Page<T> {
    items: Vec<T>,
    /// An item past its end has the least weight.
    weights: Vec<Weight>,
}

pub(super) struct Nodes<T> {
    pages: Vec<Page<T>>,
    len: usize,
}

fn place(slot: u32) -> (usize, usize) {
    (slot as usize / PAGE, slot as usize % PAGE)
}

impl<T> Nodes<T> {
    pub(super) fn new() -> Self {
        let (pages, len) = (Vec::new(), 0);
        Self { pages, len }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> Option<&T> {
        let (page, at) = place(slot);
        self.pages.get(page)?.items.get(at)
    }

    #[inline]
    pub(super) fn weight(&self, slot: u32) -> Weight {
        let (page, at) = place(slot);
        self.pages[page]
            .weights
            .get(at)
            .copied()
            .unwrap_or(Weight::LEAST)
    }

    #[inline]
    pub(super) fn set_weight(&mut self, slot: u32, weight: Weight) {
        let (page, at) = place(slot);
        let weights = &mut self.pages[page].weights;
        if at >= weights.len() {
            if weight == Weight::LEAST {
                return;
            }
            weights.resize((at + 1).next_power_of_two(), Weight::LEAST);
        }
        weights[at] = weight;
    }

    #[inline]
    pub(super) fn push(&mut self, item: T, weight: Weight) {
        if self.len == self.pages.len() * PAGE {
            // The first page starts small, for the many caches that stay so.
            if self.pages.is_empty() {
                self.pages.reserve_exact(1);
            }
            let items = Vec::with_capacity(if self.len == 0 { 1 } else { PAGE });
            let weights = Vec::new();
            self.pages.push(Page { items, weights });
        }
        self.pages[self.len / PAGE].items.push(item);
        self.set_weight(self.len as u32, weight);
        self.len += 1;
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        let item = self.pages[self.len / PAGE].items.pop();
        // Half a page late, or a store that is full at a page's end would free it on every miss.
        self.pages.truncate((self.len + PAGE / 2).div_ceil(PAGE));
        item
    }
}

impl<T> Index<u32> for Nodes<T> {
    type Output = T;

    fn index(&self, slot: u32) -> &T {
        let (page, at) = place(slot);
        &self.pages[page].items[at]
    }
}

impl<T> IndexMut<u32> for Nodes<T> {
    fn index_mut(&mut self, slot: u32) -> &mut T {
        let (page, at) = place(slot);
        &mut self.pages[page].items[at]
    }
}
