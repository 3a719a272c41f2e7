//! Notices a waiter that is starving: its key is invalidated faster than it loads, so no load that it
//! waits for will ever commit, and the lease keeps going to others.

/// After so many awaited loads have ended without a value, a waiter loads for itself. A single invalidation
/// thus still costs the fleet one load, and no call takes over three load times.
const MOST_LOST_LOADS: u8 = 2;

/// A lease that another process holds, as `look.lua` describes it.
pub(super) struct Held {
    pub(super) stamp: String,
    pub(super) start: u64,
    token: String,
    /// The start of the last load that ended with a value or a failure.
    last_ended: u64,
}

impl Held {
    pub(super) fn read(start: u64, text: &[u8]) -> Self {
        let text = String::from_utf8_lossy(text);
        let mut words = text.splitn(3, ' ');
        let mut word = || words.next().unwrap_or_default();
        Self {
            stamp: word().into(),
            start,
            last_ended: word().parse().unwrap_or_default(),
            token: word().into(),
        }
    }
}

#[derive(Default)]
pub(super) struct LostLoads {
    awaited: Option<Held>,
    count: u8,
}

impl LostLoads {
    /// Notes the lease that is held now, and says whether it is still worth waiting for.
    pub(super) fn may_wait_for(&mut self, held: Held) -> bool {
        let is_lost = self.awaited.as_ref().is_some_and(|awaited| {
            awaited.token != held.token
                || (awaited.start != held.start && held.last_ended < awaited.start)
        });
        self.count = self.count.saturating_add(is_lost.into());
        self.awaited = Some(held);
        self.count < MOST_LOST_LOADS
    }
}
