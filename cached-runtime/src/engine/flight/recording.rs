//! What a running body has used so far.
//!
//! A read is only noted, with its moment, so that a hit stays cheap. Tokens are taken later, as they
//! were at that moment.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use crate::base::key::Key;
use crate::model::spec::Spec;
use crate::model::tokens::{Dependencies, Kind, Marks, Moment, Name, Tags, Token, TokenRegistry};

/// The most keys and tags that a value depends on exactly.
const MOST_EXACT: usize = 10_000;
/// A value lists all that is beneath it, so the cost of a chain of calls grows with the square of its
/// length. Values above this depth keep only [`FEW_EXACT`].
const DEEPEST_EXACT: u16 = 1000;
const FEW_EXACT: usize = 32;

/// One use of a cached function.
pub(crate) struct Read {
    pub(crate) spec: Arc<Spec>,
    pub(crate) key: Key,
    pub(crate) since: Moment,
    pub(crate) tags: Tags,
    pub(crate) dependencies: Dependencies,
}

pub(crate) struct Recording {
    began: Moment,
    pub(crate) marks: Marks,
    /// The first few are noted with no allocation.
    reads: SmallVec<[Read; 4]>,
    /// Most bodies never need it.
    resolved: Option<Box<Resolved>>,
}

#[derive(Default)]
struct Resolved {
    /// By [`Name::group`].
    groups: HashMap<Box<str>, Group>,
    /// How many members the groups have.
    exact: usize,
    /// This load has replaced members by a wide name. It may also inherit such a name.
    has_widened: bool,
    /// The token that died first, of those that were found dead and are in no group.
    dead: Option<Arc<Token>>,
    /// Fingerprints of the hits that are already noted.
    hits: HashSet<u64>,
    /// Other values' dependencies that are already noted, by address. Holding them prevents its reuse.
    inherited: HashMap<usize, Dependencies>,
    /// When all tokens were last seen alive.
    checked: Moment,
}

/// The keys of one function, or the tags of one group.
#[derive(Default)]
struct Group {
    members: HashMap<Name, Arc<Token>>,
    /// The token of [`Name::all_of`].
    all: Option<Arc<Token>>,
    /// The token of [`Name::any_of`]. Once it has this, it has no members.
    any: Option<Arc<Token>>,
}

impl Recording {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            began: Moment::now(),
            marks: Marks::default(),
            reads: SmallVec::new(),
            resolved: None,
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.resolved.is_none()
    }

    /// Notes a hit's fingerprint, and says whether it was already noted.
    pub(crate) fn has_seen(&mut self, hit: u64) -> bool {
        let Some(resolved) = &mut self.resolved else {
            return false;
        };
        if resolved.hits.len() > 16 * MOST_EXACT {
            resolved.hits.clear();
        }
        !resolved.hits.insert(hit)
    }

    /// Notes a read. Says whether its function is already widened, which covers all of its keys.
    pub(crate) fn add(&mut self, read: Read, registry: &TokenRegistry) -> bool {
        self.add_marks(read.dependencies.marks());
        let is_wide = self
            .resolved
            .as_ref()
            .is_some_and(|r| r.is_wide(read.spec.family()));
        self.reads.push(read);
        if self.reads.len() == self.reads.inline_size() * 8 {
            self.resolve(registry);
        }
        is_wide
    }

    pub(crate) fn add_tag(&mut self, tag: &str, registry: &TokenRegistry) {
        let resolved = self.resolved.get_or_insert_default();
        for name in [Name::new(Kind::Tag, &[tag]), Name::all_of("")] {
            resolved.insert(&registry.token(name, self.began), registry);
        }
        resolved.widen_to(MOST_EXACT, registry);
    }

    pub(crate) fn inherit(&mut self, dependencies: &Dependencies, registry: &TokenRegistry) {
        self.add_marks(dependencies.marks());
        if !dependencies.is_empty() {
            self.resolved
                .get_or_insert_default()
                .inherit(dependencies, registry);
        }
    }

    pub(crate) fn add_tokens(&mut self, tokens: &[Arc<Token>], registry: &TokenRegistry) {
        for token in tokens {
            self.resolved
                .get_or_insert_default()
                .insert(token, registry);
        }
    }

    fn add_marks(&mut self, marks: Marks) {
        self.marks.provisional |= marks.provisional.min(1);
        self.marks.depth = self.marks.depth.max(marks.depth);
        marks.end.into_iter().for_each(|end| self.marks.end_by(end));
    }

    fn resolve(&mut self, registry: &TokenRegistry) -> Option<&mut Resolved> {
        if self.reads.is_empty() && self.resolved.is_none() {
            return None;
        }
        let resolved = self.resolved.get_or_insert_default();
        for read in self.reads.drain(..) {
            // A wide name does not cover an invalidation between the read and the widening.
            if !resolved.is_wide(read.spec.family()) || read.since < Moment::now() {
                read.spec
                    .names(&read.key)
                    .for_each(|name| resolved.insert(&registry.token(name, read.since), registry));
            }
            read.tags
                .tokens()
                .iter()
                .for_each(|token| resolved.insert(token, registry));
            resolved.inherit(&read.dependencies, registry);
            resolved.widen_to(MOST_EXACT, registry);
        }
        resolved.widen_to(MOST_EXACT, registry);
        Some(resolved)
    }

    /// Whether something that the body has used has been invalidated since.
    pub(crate) fn has_outdated_input(&mut self, registry: &TokenRegistry) -> bool {
        let now = Moment::now();
        let Some(resolved) = (now > self.began).then(|| self.resolve(registry)).flatten() else {
            return false;
        };
        if resolved.dead.is_none() && resolved.checked < now {
            let dead = resolved.tokens().find(|token| !token.is_alive()).cloned();
            resolved.dead = dead;
            resolved.checked = now;
        }
        resolved.dead.is_some()
    }

    /// The dependencies of the values of a run. `own` gives the names of a run's one key, and
    /// `repeats` how many of its loads in a row were provisional.
    pub(crate) fn finish<I: Iterator<Item = Name>>(
        &mut self,
        keys: usize,
        own: impl FnOnce() -> I,
        repeats: u8,
        registry: &TokenRegistry,
    ) -> Dependencies {
        let mut marks = self.marks;
        let Some(resolved) = self.resolve(registry) else {
            return Dependencies::default();
        };
        if keys == 1 {
            own().for_each(|name| resolved.remove(&name));
        }
        marks.depth = marks.depth.saturating_add(1);
        if marks.depth > DEEPEST_EXACT {
            resolved.widen_to(FEW_EXACT, registry);
        }
        let tokens: Vec<_> = resolved.tokens().cloned().collect();
        if tokens.is_empty() {
            marks.depth = 0;
        }
        if marks.provisional > 0 {
            marks.provisional = repeats.saturating_add(1);
        }
        Dependencies::new(tokens, marks, keys)
    }

    /// Whether the body had too many dependencies to keep each.
    pub(crate) fn has_widened(&self) -> bool {
        self.resolved.as_ref().is_some_and(|it| it.has_widened)
    }
}

impl Resolved {
    fn tokens(&self) -> impl Iterator<Item = &Arc<Token>> {
        let groups = self.groups.values();
        let tokens =
            groups.flat_map(|group| group.members.values().chain(&group.all).chain(&group.any));
        tokens.chain(&self.dead)
    }

    fn is_wide(&self, group: &str) -> bool {
        self.groups
            .get(group)
            .is_some_and(|group| group.any.is_some())
    }

    fn inherit(&mut self, dependencies: &Dependencies, registry: &TokenRegistry) {
        if self.inherited.len() > MOST_EXACT {
            self.inherited.clear();
        }
        for part in dependencies.parts() {
            if (self.inherited.insert(part.address(), part.clone())).is_none() {
                (part.own_tokens().iter()).for_each(|token| self.insert(token, registry));
            }
        }
        self.widen_to(MOST_EXACT, registry);
    }

    fn insert(&mut self, token: &Arc<Token>, registry: &TokenRegistry) {
        let name = &token.name;
        let group = match self.groups.get_mut(name.group()) {
            Some(group) => group,
            None => self.groups.entry(name.group().into()).or_default(),
        };
        // Two different tokens of one name cannot both be alive, so the one that is not kept is checked.
        let not_kept = match name.kind() {
            // A wide name covers what happens from now on.
            _ if group.any.is_some() => Some(token.clone()),
            Kind::Key | Kind::Tag => {
                let replaced = group.members.insert(name.clone(), token.clone());
                self.exact += usize::from(replaced.is_none());
                replaced
            }
            Kind::Function | Kind::AllTags => group.all.replace(token.clone()),
            Kind::AnyKey | Kind::AnyTag => {
                self.widen(name.group(), registry);
                Some(token.clone())
            }
        };
        not_kept.into_iter().for_each(|token| self.let_go(token));
    }

    /// Keeps a token that is in no group only if it is the first to have died.
    fn let_go(&mut self, token: Arc<Token>) {
        if token.died()
            < self
                .dead
                .as_ref()
                .map_or(Moment::LATEST, |dead| dead.died())
        {
            self.dead = Some(token);
        }
    }

    fn remove(&mut self, name: &Name) {
        if let Some(group) = self.groups.get_mut(name.group())
            && group.members.remove(name).is_some()
        {
            self.exact -= 1;
            group.all.take_if(|_| group.members.is_empty());
        }
    }

    fn widen_to(&mut self, most: usize, registry: &TokenRegistry) {
        while self.exact > most
            && let Some((largest, _)) = self
                .groups
                .iter()
                .max_by_key(|(_, group)| group.members.len())
        {
            self.widen(&largest.clone(), registry);
            self.has_widened = true;
        }
    }

    /// Takes the wide token before it checks the members. An invalidation kills the exact name and then
    /// the wide one, so if a member is still alive at that check, its invalidation will kill this token.
    fn widen(&mut self, name: &str, registry: &TokenRegistry) {
        let any = Some(registry.token(Name::any_of(name), Moment::LATEST));
        let narrow = self
            .groups
            .insert(
                name.into(),
                Group {
                    any,
                    ..Group::default()
                },
            )
            .unwrap_or_default();
        self.exact -= narrow.members.len();
        narrow
            .members
            .into_values()
            .chain(narrow.all)
            .for_each(|token| self.let_go(token));
    }
}
