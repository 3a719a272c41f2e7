//! What the policy knows of an entry, and how that fits in the entry's two bytes.

use std::sync::atomic::Ordering::Relaxed;

use crate::model::Usage;

/// An entry of the store.
pub(crate) trait Resident {
    fn usage(&self) -> &Usage;

    /// Its bytes, apart from those of its weight.
    fn size(&self) -> usize;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Queue {
    Window,
    Main,
}

/// How often a key was asked for; the count halves with each epoch.
#[derive(Clone, Copy, Default)]
pub(super) struct Frequency {
    count: u8,
    epoch: u8,
}

impl Frequency {
    pub(super) const MAX: u8 = 15;

    pub(super) fn count(self, epoch: u8) -> u8 {
        let halvings = epoch.wrapping_sub(self.epoch);
        self.count.checked_shr(halvings.into()).unwrap_or(0)
    }

    pub(super) fn add(self, requests: u8, epoch: u8) -> Self {
        let count = (self.count(epoch) + requests).min(Self::MAX);
        Self { count, epoch }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub(super) frequency: Frequency,
    /// How many more sweeps the entry survives without a hit, up to 3.
    pub(super) credit: u8,
    /// Whether the key was remembered from an earlier stay.
    pub(super) returned: bool,
    pub(super) queue: Queue,
}

impl Standing {
    pub(super) fn of(item: &impl Resident) -> Self {
        let [epoch, bits] = item.usage().standing.load(Relaxed).to_le_bytes();
        let count = bits & Frequency::MAX;
        Self {
            frequency: Frequency { count, epoch },
            credit: bits >> 4 & 3,
            returned: bits >> 6 & 1 == 1,
            queue: [Queue::Window, Queue::Main][usize::from(bits >> 7)],
        }
    }

    pub(super) fn give_to(self, item: &impl Resident) {
        let Frequency { count, epoch } = self.frequency;
        let bits =
            count | self.credit << 4 | u8::from(self.returned) << 6 | (self.queue as u8) << 7;
        let packed = u16::from_le_bytes([epoch, bits]);
        item.usage().standing.store(packed, Relaxed);
    }
}
