//! A value in Redis falls with what it was made from. `verify/protocol/dependencies.md` has the proof.
//!
//! Each name has a token in Redis. A value is stored with the tokens of its names, and is valid while
//! they live. A load learns its names only as it runs, so it takes the tokens at its end, and then
//! makes sure that no invalidation came before that. `erase.rs` has the invalidation's side.

use std::collections::HashSet;
use std::time::Duration;

use cached_redis::Value;
use futures_util::future::try_join_all;

use super::format::{DependencyList, hex, millis};
use super::net::{Deadline, Fault, Lane, Request};
use super::{Fleet, scripts};
use crate::model::tokens::{Dependencies, Name, Voucher};
use crate::tier::Notice;

impl Fleet {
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
        let take = |name: &&Name| {
            let arguments = (hex(self.unique()), millis(life));
            (self.names.dependency(name), arguments)
        };
        let takes: Vec<_> = names.iter().map(take).collect();
        let tokens = self.run_each(Lane::Commit, &scripts::TAKE, &takes, deadline);
        let tokens: Vec<Option<String>> = tokens.await.into_iter().collect::<Result<_, _>>()?;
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
