//! A value in Redis falls with what it was made from. `verify/protocol/dependencies.md` has the proof.
//!
//! Each name has a token in Redis. A value is stored with the tokens of its names, and is valid while
//! they live. A load learns its names only as it runs, so it takes the tokens at its end, and then
//! makes sure that no invalidation came before that. An invalidation goes on until its notice has been
//! appended between two kills with no token made in between.

use std::collections::HashSet;
use std::time::Duration;

use cached_redis::Value;
use futures_util::future::try_join_all;

use super::format::{DependencyList, hex, millis};
use super::net::{Deadline, Fault, Lane, Request};
use super::{Fleet, scripts};
use crate::model::tokens::{Dependencies, Name, Voucher};
use crate::tier::{Forget, Notice};

/// After so many, the invalidation fails and is replayed.
const MOST_ROUNDS: usize = 6;

impl Fleet {
    /// Kills the tokens that a notice hits, and gives their ids. `expected` is what that gave last.
    pub(super) async fn kill(
        &self,
        notice: &Notice,
        expected: &[String],
        deadline: &Deadline,
    ) -> Result<Vec<String>, Fault> {
        let kills = notice.hits().enumerate().map(|(place, name)| async move {
            let key = self.names.dependency(&name);
            let arguments = (
                hex(rand::random()),
                expected.get(place).map_or("", String::as_str),
            );
            self.router
                .run(Lane::Change, &scripts::KILL, &key, arguments, deadline)
                .await
        });
        try_join_all(kills).await
    }

    /// Tells the fleet and this process, after a first [`Self::kill`] gave `killed`.
    pub(super) async fn spread(
        &self,
        notice: &Notice,
        mut killed: Vec<String>,
        forget: Forget<'_>,
        deadline: &Deadline,
    ) -> Result<(), Fault> {
        for _ in 0..MOST_ROUNDS {
            self.announce(notice, deadline).await?;
            // Before the next kill: a load of ours that takes a token after that must see it.
            forget();
            let again = self.kill(notice, &killed, deadline).await?;
            if std::mem::replace(&mut killed, again) == killed {
                return Ok(());
            }
        }
        Err(Fault::Refused(
            "that it keeps losing the tokens of dependencies".into(),
        ))
    }

    /// Takes the tokens for a value that will be kept for `life`. The order of the steps matters.
    pub(super) async fn vouch(
        &self,
        dependencies: &Dependencies,
        life: Duration,
        deadline: &Deadline,
    ) -> Result<Voucher, Fault> {
        if !dependencies.hold() {
            return Ok(Voucher::Fallen);
        }
        let names: Vec<_> = dependencies
            .tokens()
            .iter()
            .map(|token| &token.name)
            .collect();
        let takes = names.iter().map(|name| async move {
            let (key, arguments) = (
                self.names.dependency(name),
                (hex(rand::random()), millis(life)),
            );
            self.router
                .run(Lane::Commit, &scripts::TAKE, &key, arguments, deadline)
                .await
        });
        let tokens: Vec<Option<String>> = try_join_all(takes).await?;
        let Some(unheard) = self.unheard(deadline).await? else {
            return Ok(Voucher::Unknown);
        };
        let hit: HashSet<Name> = unheard.iter().flat_map(Notice::hits).collect();
        if names.iter().any(|name| hit.contains(name)) || !dependencies.hold() {
            return Ok(Voucher::Fallen);
        }
        let tokens: Option<Vec<_>> = tokens.into_iter().collect();
        let write = |tokens: Vec<_>| {
            DependencyList::write(dependencies.marks().provisional, tokens.iter().zip(names))
        };
        Ok(tokens.map(write).map_or(Voucher::Unknown, Voucher::Valid))
    }

    /// Whether each token of a stored value is still the live one.
    pub(super) async fn check(
        &self,
        tokens: &[(String, Name)],
        lane: Lane,
        deadline: &Deadline,
    ) -> Result<Vec<bool>, Fault> {
        let checks = tokens.iter().map(|(token, name)| async move {
            let key = self.names.dependency(name);
            let (node, get) = (self.router.node_for(&key)?, Request::new(("GET", &key)));
            let reply = self.router.exchange(lane, node, get, deadline).await?;
            Ok(matches!(reply.value, Value::BulkString(live) if live == token.as_bytes()))
        });
        try_join_all(checks).await
    }
}
