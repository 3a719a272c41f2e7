//! The bounds of one search.

pub(crate) const PROCESSES: usize = 3;
pub(crate) const MOST_CALLS: usize = 5;

/// A call's place in its scenario.
pub(crate) type Id = u8;

/// What a user calls, on the one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// A call that misses in memory and opens a flight.
    Get,
    /// The same, past `wait_timeout`: it asks for the extra lease.
    Overdue,
    /// `refresh`.
    Refresh,
    /// `set`.
    Set,
    /// `invalidate`.
    Invalidate,
}

/// A part of the protocol that can be taken out, to see the checker miss it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// A load lands only under the token that it began with, and only if no later one has.
    CommitFence,
    /// The second half of the fence alone.
    StartOrder,
    /// A `set` is fenced like a load.
    SetFence,
    /// A lease is not granted while another runs.
    LeaseExclusion,
    /// A lease that is not renewed runs out.
    LeaseExpiry,
    /// A waiter sleeps only on a look that it made while subscribed.
    SubscribeBeforeLooking,
    /// A waiter looks once a second. Without it, a timer wakes it only for a lease that is free.
    SafetyPoll,
    /// A process that reconnects reads the log from where it left off.
    CatchUp,
    /// A process ignores Redis for a key until it has replayed a failed invalidation.
    IgnoreRedisUntilReplayed,
    /// An invalidation detaches the flights of its key.
    Detach,
}

/// Some calls, each of which may start at any moment, and the faults that may strike them.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// Each with its process.
    pub(crate) calls: Vec<(usize, Call)>,
    pub(crate) faults: u8,
    removed: Vec<Guard>,
}

impl Scenario {
    /// Takes the calls of each process, and the most faults in one run, of any kinds.
    pub fn new(processes: [&[Call]; PROCESSES], faults: u8) -> Self {
        let of = |process: usize| processes[process].iter().map(move |&call| (process, call));
        let calls: Vec<_> = (0..PROCESSES).flat_map(of).collect();
        assert!(
            calls.len() <= MOST_CALLS,
            "a state has room for {MOST_CALLS} calls; raise MOST_CALLS"
        );
        let refreshes = |calls: &&[Call]| calls.iter().filter(|&&c| c == Call::Refresh).count();
        assert!(
            processes.iter().map(refreshes).all(|count| count <= 1),
            "the order of two refreshes in one process is not modelled; put them in two"
        );
        Self {
            calls,
            faults,
            removed: Vec::new(),
        }
    }

    /// Takes a guard out of the protocol.
    pub fn without(mut self, guard: Guard) -> Self {
        self.removed.push(guard);
        self
    }

    pub(crate) fn has(&self, guard: Guard) -> bool {
        !self.removed.contains(&guard)
    }

    pub(crate) fn call(&self, id: Id) -> Call {
        self.calls[usize::from(id)].1
    }

    pub(crate) fn process_of(&self, id: Id) -> usize {
        self.calls[usize::from(id)].0
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = Id> + use<> {
        0..self.calls.len() as Id
    }

    pub(crate) fn ids_in(&self, process: usize) -> impl Iterator<Item = Id> {
        self.ids().filter(move |&id| self.process_of(id) == process)
    }
}
