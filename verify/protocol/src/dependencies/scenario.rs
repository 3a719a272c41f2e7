//! The bounds of one search.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

use crate::scenario::PROCESSES;

pub(super) const MOST_CALLS: usize = 4;

/// A call's place in its scenario.
pub(super) type Id = usize;

/// Invalidations, as a bit for each call. Each follows a change at the origin.
pub(super) type Changes = u8;

/// One of the three cached functions. Each has one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Level {
    /// Reads the origin.
    Price,
    /// Reads the origin, and calls the price.
    List,
    /// Calls the list.
    Page,
}

impl Level {
    pub(super) const ALL: [Self; 3] = [Self::Price, Self::List, Self::Page];

    pub(super) fn inner(self) -> Option<Self> {
        Self::ALL.get((self as usize).checked_sub(1)?).copied()
    }

    pub(super) fn outer(self) -> Option<Self> {
        Self::ALL.get(self as usize + 1).copied()
    }

    /// Nothing is made from the page, so its key needs no name.
    pub(super) fn key(self) -> Names {
        match self {
            Self::Price => Name::PriceKey.into(),
            Self::List => Name::ListKey.into(),
            Self::Page => Names::NONE,
        }
    }
}

/// What a value can depend on, and a notice can hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Name {
    /// The price's key.
    PriceKey,
    /// The list's key.
    ListKey,
    /// A tag that the list's body learns after it has read the origin.
    LateTag,
    /// Any key of the price's function. To invalidate this is to invalidate some other key.
    AnyPrice,
}

impl Name {
    pub(super) const ALL: [Self; 4] =
        [Self::PriceKey, Self::ListKey, Self::LateTag, Self::AnyPrice];
}

/// A set of names.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Names(u8);

impl Names {
    pub(super) const NONE: Self = Self(0);

    pub(super) fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub(super) fn meets(self, other: impl Into<Self>) -> bool {
        !(self & other.into()).is_empty()
    }

    pub(super) fn iter(self) -> impl Iterator<Item = Name> {
        Name::ALL.into_iter().filter(move |&name| self.meets(name))
    }
}

impl From<Name> for Names {
    fn from(name: Name) -> Self {
        Self(1 << name as u8)
    }
}

impl BitAnd for Names {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl<T: Into<Self>> BitOr<T> for Names {
    type Output = Self;

    fn bitor(self, other: T) -> Self {
        Self(self.0 | other.into().0)
    }
}

impl<T: Into<Self>> BitOrAssign<T> for Names {
    fn bitor_assign(&mut self, other: T) {
        *self = *self | other;
    }
}

impl<T: Into<Self>> Sub<T> for Names {
    type Output = Self;

    fn sub(self, other: T) -> Self {
        Self(self.0 & !other.into().0)
    }
}

impl fmt::Debug for Names {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

/// What a user calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// A call that misses in memory. The calls that its body makes may hit.
    Get(Level),
    /// A change at the origin, and then its invalidation.
    Invalidate(Name),
}

/// A part of the protocol that can be taken out, to see the checker miss it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// An invalidation kills its tokens again after it has appended its notice.
    SecondKill,
    /// It appends again if that kill finds another token.
    Repeat,
    /// A killed token keeps its id. Without it, a kill deletes, and repeats if it found any.
    DeadMarker,
    /// A kill that finds no token leaves a dead one. Without it, finding none ends the loop.
    MarkerForMissingToken,
    /// A commit is refused if the unapplied part of the log hits one of its names.
    LogCheck,
    /// It is refused too if some of that part is lost.
    GapCheck,
    /// The log is read only once the tokens are taken.
    TakeBeforeLogCheck,
    /// A commit is refused if its load is outdated in its own process.
    LocalCheck,
    /// A value from Redis is refused if one of its tokens is not the live one.
    TokenCheck,
    /// It is refused if a notice has hit one of its names since the fetch began.
    AdoptionCheck,
    /// It is refused while the backlog covers one of its names.
    BacklogCover,
    /// A failed invalidation enters the backlog before it is applied to memory.
    CoverBeforeApplying,
    /// A replay applies its notice to memory again.
    ReplayApplies,
    /// A load is outdated if it is given the value of one that is.
    OutdatedPassesOutwards,
    /// A caller that joined a load which is outdated calls again.
    JoinersRetry,
    /// `depends_on` counts from the load's start.
    TagFromStart,
    /// A gap doubts running loads and fetches, and not only values.
    GapDoubtsLoads,
    /// What is made from a doubted value is doubted.
    DoubtPassesOutwards,
    /// A doubted value with dependencies is not committed.
    DoubtCheck,
    /// A load lands only if its key has not been erased since it began.
    CommitFence,
}

/// Some calls, each of which may start at any moment, and the faults that may strike them.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// Each with its process.
    pub(super) calls: Vec<(usize, Call)>,
    pub(super) faults: u8,
    pub(super) released: Option<usize>,
    local: Vec<Level>,
    widened: bool,
    pub(super) holds_names: bool,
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
        Self {
            calls,
            faults,
            released: None,
            local: Vec::new(),
            widened: false,
            holds_names: false,
            removed: Vec::new(),
        }
    }

    /// Takes a guard out of the protocol.
    pub fn without(mut self, guard: Guard) -> Self {
        self.removed.push(guard);
        self
    }

    /// Has one process run the first release, which knows nothing of dependencies.
    pub fn released(mut self, process: usize) -> Self {
        self.released = Some(process);
        self
    }

    /// Makes a function one that is not `distributed`.
    pub fn local(mut self, level: Level) -> Self {
        self.local.push(level);
        self
    }

    /// Has the page hold [`Name::AnyPrice`] in place of the price's key.
    pub fn widened(mut self) -> Self {
        self.widened = true;
        self
    }

    /// Has a kill that finds another token hold the name, as the scripts do. That only refuses takes,
    /// so the other scenarios leave it out.
    pub fn holding(mut self) -> Self {
        self.holds_names = true;
        self
    }

    pub(super) fn has(&self, guard: Guard) -> bool {
        !self.removed.contains(&guard)
    }

    pub(super) fn is_distributed(&self, level: Level) -> bool {
        !self.local.contains(&level)
    }

    pub(super) fn is_released(&self, process: usize) -> bool {
        self.released == Some(process)
    }

    pub(super) fn call(&self, id: Id) -> Call {
        self.calls[id].1
    }

    pub(super) fn process_of(&self, id: Id) -> usize {
        self.calls[id].0
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = Id> + use<> {
        0..self.calls.len()
    }

    pub(super) fn ids_in(&self, process: usize) -> impl Iterator<Item = Id> {
        self.ids().filter(move |&id| self.process_of(id) == process)
    }

    /// The call before this one, if the two are the same and each is alone in its process.
    pub(super) fn twin_before(&self, id: Id) -> Option<Id> {
        let is_plain = |id: Id| {
            let process = self.process_of(id);
            self.ids_in(process).count() == 1 && !self.is_released(process)
        };
        let twin = id.checked_sub(1)?;
        (self.call(twin) == self.call(id) && is_plain(twin) && is_plain(id)).then_some(twin)
    }

    /// The names that a call's notice hits.
    pub(super) fn hits(&self, id: Id) -> Names {
        match self.call(id) {
            Call::Get(_) => Names::NONE,
            Call::Invalidate(name @ Name::PriceKey) if self.widened => {
                Names::from(name) | Name::AnyPrice
            }
            Call::Invalidate(name) => name.into(),
        }
    }

    /// The calls that invalidate one of these names.
    pub(super) fn changes_of(&self, names: Names) -> Changes {
        let is_one =
            |&id: &Id| matches!(self.call(id), Call::Invalidate(name) if names.meets(name));
        self.ids().filter(is_one).map(|id| 1 << id).sum()
    }

    /// What a load records of these names. One that nobody invalidates could only cause a miss, so
    /// it is left out.
    pub(super) fn recorded(&self, level: Level, names: Names) -> Names {
        let names = match self.widened && level == Level::Page && names.meets(Name::PriceKey) {
            true => (names - Name::PriceKey) | Name::AnyPrice,
            false => names,
        };
        names & self.ids().fold(Names::NONE, |all, id| all | self.hits(id))
    }
}
