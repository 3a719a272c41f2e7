//! Dependencies in Redis. `verify/protocol/dependencies.md` has the proof.
//!
//! Each name has a token in Redis. A value is stored with the tokens of its names, and is valid while
//! they live. A load learns its names only as it runs, so it takes the tokens at its end, and then
//! makes sure that no invalidation came before that. `erase.rs` has the invalidation's side.
//!
//! The ids of one run of a batch have the same dependencies. If those are many, they are written once,
//! as a *shared list*, and a process that reads the ids checks that list once.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use cached_redis::Value;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;

use super::format::{DependencyList, hex, millis};
use super::net::{Deadline, Fault, Lane, Request};
use super::{Fleet, scripts};
use crate::model::tokens::{Dependencies, Marks, Moment, Name, Refusal, TokenRegistry};
use crate::tier::Notice;

/// Whether so many values with the same names get a shared list. A short list is not worth its round
/// trip, and an earlier release can read only those that are stored with their value.
fn is_worth_sharing(names: usize, values: usize) -> bool {
    values > 1 && names > 32 && names * values > 1000
}

/// A look in Redis, as far as the dependencies of the value that it finds are concerned.
pub(super) struct Reader<'a> {
    pub(super) registry: &'a TokenRegistry,
    /// When it began: among the invalidations, and by the backlog's prunings.
    pub(super) began: (Moment, u64),
    pub(super) lane: Lane,
    pub(super) deadline: &'a Deadline,
}

/// `None` if one of them has been invalidated.
type Checked = Result<Option<Dependencies>, Fault>;

/// The shared lists that values in memory have, or that are being checked, by id.
#[derive(Default)]
pub(super) struct SharedLists(Mutex<HashMap<u64, Arc<ListCheck>>>);

struct ListCheck {
    began: Moment,
    outcome: OnceCell<Checked>,
}

impl ListCheck {
    /// Once a list has been checked, the log keeps it up to date as it does any value in memory.
    fn serves(&self, reader: &Reader<'_>) -> bool {
        let (since, _) = reader.began;
        let is_current = || match self.outcome.get() {
            Some(Ok(Some(dependencies))) if dependencies.were_invalidated_by(since) => false,
            _ => reader.registry.gap_after(self.began).is_none(),
        };
        // A list that was missing may have been written again.
        let has_failed = matches!(self.outcome.get(), Some(Err(_) | Ok(None)));
        !has_failed && (self.began >= since || is_current())
    }

    fn is_used(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
            || matches!(self.outcome.get(), Some(Ok(Some(found))) if !found.is_unused())
    }
}

impl SharedLists {
    fn check_for(&self, id: u64, reader: &Reader<'_>) -> Arc<ListCheck> {
        let mut checks = self.0.lock();
        if let Some(check) = checks.get(&id).filter(|check| check.serves(reader)) {
            return check.clone();
        }
        // Now and then only, or many lists would take quadratic time.
        if checks.len().is_power_of_two() {
            checks.retain(|_, check| check.is_used());
        }
        let (began, outcome) = (reader.began.0, OnceCell::new());
        let check = Arc::new(ListCheck { began, outcome });
        checks.insert(id, check.clone());
        check
    }
}

impl Fleet {
    /// The `deps` field, without the id, for a value whose tokens must last for `life`.
    pub(super) async fn list(
        &self,
        dependencies: &Dependencies,
        life: Duration,
        deadline: &Deadline,
    ) -> Result<String, Refusal> {
        if !dependencies.are_valid() {
            return Err(Refusal::Invalidated);
        }
        let parts = dependencies.parts();
        let parts = parts.map(|part| part.listing(self.take_tokens(part, life, deadline)));
        let lines = try_join_all(parts.collect::<Vec<_>>()).await?.concat();
        Ok(format!("{}{lines}", dependencies.marks().provisional))
    }

    /// The lines for the first part of `dependencies`. The order of the steps matters.
    async fn take_tokens(
        &self,
        dependencies: &Dependencies,
        life: Duration,
        deadline: &Deadline,
    ) -> Result<String, Refusal> {
        let tokens = dependencies.own_tokens().iter();
        let mut names: Vec<_> = tokens.map(|token| &token.name).collect();
        names.sort_unstable();
        let take = |name: &&Name| {
            let arguments = (hex(self.unique()), millis(life));
            (self.names.dependency(name), arguments)
        };
        let takes: Vec<_> = names.iter().map(take).collect();
        let tokens = self.run_each(Lane::Commit, &scripts::TAKE, &takes, deadline);
        let tokens: Result<Vec<Option<String>>, _> = tokens.await.into_iter().collect();
        let tokens = tokens.map_err(|_| Refusal::Unknown)?;

        let unheard = self.unheard(deadline).await.ok().flatten();
        let unheard = unheard.ok_or(Refusal::Unknown)?;
        let hit: HashSet<Name> = unheard.iter().flat_map(Notice::hits).collect();
        if names.iter().any(|name| hit.contains(name)) || !dependencies.are_valid() {
            return Err(Refusal::Invalidated);
        }

        let tokens: Option<Vec<_>> = tokens.into_iter().collect();
        let tokens = tokens.ok_or(Refusal::Unknown)?;
        let lines = DependencyList::lines(tokens.iter().zip(names));
        if !is_worth_sharing(tokens.len(), dependencies.values()) {
            return Ok(lines);
        }
        // Named by its content, or each reload of a batch would leave another list behind.
        let digest = Sha256::digest(format!("{life:?}{lines}"));
        let id = u64::from_be_bytes(*digest.first_chunk().expect("it has 32 bytes"));
        let (key, list) = (self.names.shared_list(id), format!("{} 0{lines}", hex(id)));
        let set = Request::new(("SET", &key, list, "PX", millis(life)));
        let written = self.router.send(Lane::Bulk, &key, set, deadline).await;
        written.map_err(|_| Refusal::Unknown)?;
        Ok(DependencyList::line_for_shared(id))
    }

    /// A stored value's dependencies, with this process's tokens.
    pub(super) async fn adopt(&self, list: &DependencyList, reader: &Reader<'_>) -> Checked {
        let mut shared = Some(Dependencies::default());
        if let Some(id) = list.shared {
            let check = self.shared_lists.check_for(id, reader);
            let outcome = check.outcome.get_or_init(|| self.adopt_shared(id, reader));
            shared = outcome.await.clone()?;
        }
        match shared {
            Some(shared) if self.are_all_live(list, reader).await? => {
                Ok(self.add_tokens(&shared, list, reader))
            }
            _ => Ok(None),
        }
    }

    async fn adopt_shared(&self, id: u64, reader: &Reader<'_>) -> Checked {
        let Some(list) = self.shared_list(id, reader.deadline).await? else {
            return Ok(None);
        };
        if self.are_all_live(&list, reader).await? {
            return Ok(self.add_tokens(Dependencies::NONE, &list, reader));
        }
        // No token comes back to life, and each reload would leave another list behind.
        let key = self.names.shared_list(id);
        let delete = Request::new(("DEL", &key));
        let deleted = self.router.send(reader.lane, &key, delete, reader.deadline);
        deleted.await.map(|_| None)
    }

    /// `None` if it is gone or damaged.
    pub(super) async fn shared_list(
        &self,
        id: u64,
        deadline: &Deadline,
    ) -> Result<Option<DependencyList>, Fault> {
        let text = self
            .get(Lane::Bulk, &self.names.shared_list(id), deadline)
            .await?;
        let list = text.and_then(|text| DependencyList::parse(&text));
        Ok(list.filter(|list| list.shared.is_none()))
    }

    async fn are_all_live(&self, list: &DependencyList, by: &Reader<'_>) -> Result<bool, Fault> {
        let live = self.check(&list.tokens, by.lane, by.deadline).await?;
        Ok(!live.contains(&false))
    }

    /// `None` if this process has invalidated one of the names, and Redis may not have heard.
    fn add_tokens(
        &self,
        shared: &Dependencies,
        list: &DependencyList,
        reader: &Reader<'_>,
    ) -> Option<Dependencies> {
        let (since, prunings) = reader.began;
        let names = list.tokens.iter().map(|(_, name)| name);
        if self.backlog.covers_any(names.clone(), prunings) {
            return None;
        }
        let tokens = names.map(|name| reader.registry.token(name.clone(), since));
        let marks = Marks {
            provisional: list.provisional,
            ..Marks::default()
        };
        Some(shared.with(tokens.collect(), marks, 1))
    }

    /// Whether each token of a stored value is still the live one.
    pub(super) async fn check(
        &self,
        tokens: &[(String, Name)],
        lane: Lane,
        deadline: &Deadline,
    ) -> Result<Vec<bool>, Fault> {
        let checks = tokens.iter().map(|(token, name)| async move {
            let live = self
                .get(lane, &self.names.dependency(name), deadline)
                .await?;
            Ok(live.is_some_and(|live| live == token.as_bytes()))
        });
        try_join_all(checks).await
    }

    /// A key of another type counts as missing.
    pub(super) async fn get(
        &self,
        lane: Lane,
        key: &str,
        deadline: &Deadline,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let get = Request::new(("GET", key));
        match self.router.send(lane, key, get, deadline).await?.value {
            Value::BulkString(text) => Ok(Some(text)),
            _ => Ok(None),
        }
    }
}
