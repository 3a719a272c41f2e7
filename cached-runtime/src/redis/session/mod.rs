//! One flight's side of the protocol: `look` reads or takes the lease, and `write` ends it.

mod look;
mod marks;
mod overtaken;
mod read;
mod write;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, select, try_join_all};

use overtaken::LostLoads;

use super::format::{Stamp, fields_of, hex, life_in_redis, millis, witness_text};
use super::lease::Lease;
use super::net::{Deadline, Fault, Lane, Subscription};
use super::{Fleet, scripts};
use crate::base::clock::{self, Time};
use crate::base::sync::sleep;
use crate::model::Counters;
use crate::model::Entry;
use crate::model::codec::Codec;
use crate::model::spec::Spec;
use crate::model::tokens::{Moment, Tags, TokenRegistry};
use crate::tier::{self, Answer, Commit, KeyContext, Release, Want, without_variant};

/// How long a load may take before its tags' tokens need extending.
const LONG_LOAD: Duration = Duration::from_secs(5 * 60);

pub(super) struct Session {
    fleet: Arc<Fleet>,
    spec: Arc<Spec>,
    counters: Arc<Counters>,
    /// The key's, until a look finds that it belongs to another variant.
    hash: String,
    /// `None` in a variant's own hash too, since no other variant comes there.
    witness: Option<String>,
    fields: String,
    /// The ttl of the value that will be loaded, before jitter.
    ttl: Duration,
    max_age: Duration,
    replica_lag: Duration,
    /// When the key was last invalidated, by a mark in its hash.
    mark: Option<u64>,
    tags: Vec<String>,
    /// The same tags' tokens in this process, which die when an invalidation is heard of.
    local_tags: Tags,
    registry: Arc<TokenRegistry>,
    /// The moment at which the current look began, and the backlog's count of prunings then.
    look_began: (Moment, u64),
    /// `None` until the tags' tokens have been read, and for a function without tags.
    stamp: Option<Stamp>,
    /// What is left of the one timeout that Redis may cost the callers.
    budget: Duration,
    /// The queue in which its commands wait for the connection.
    lane: Lane,
    has_looked: bool,
    /// Ids of values that this build cannot read.
    unreadable: String,
    /// Ids of values that are too old for this build, or whose tags or dependencies have been
    /// invalidated.
    invalidated: String,
    expired: Option<Entry>,
    waiting: Option<Waiting>,
    lost_loads: LostLoads,
    subscription: Option<Subscription>,
    grant: Option<Grant>,
}

struct Waiting {
    /// The start number of the first load that was waited for.
    start: u64,
    /// When the wait began, by Redis's clock.
    since: u64,
    /// When to look again if no message comes.
    until: Time,
}

struct Grant {
    lease: Lease,
    token: Vec<u8>,
    start: u64,
    forced: bool,
    /// Redis's clock when it granted the lease, and ours when we heard.
    at: (u64, Time),
}

impl Session {
    pub(super) fn new(fleet: &Arc<Fleet>, context: &KeyContext<'_>) -> Self {
        Self {
            fleet: fleet.clone(),
            spec: context.spec.clone(),
            counters: context.counters.clone(),
            hash: context
                .key
                .text_after(&[&fleet.names.base, &context.spec.label]),
            witness: context.key.witness().map(witness_text),
            fields: fields_of(context.spec.policy.version),
            replica_lag: context.replica_lag,
            mark: None,
            tags: context.tags.names().map(String::from).collect(),
            local_tags: context.tags.clone(),
            registry: context.registry.clone(),
            look_began: Default::default(),
            stamp: None,
            budget: fleet.router.dialer.timeout,
            lane: Lane::Read,
            ttl: context.ttl.unwrap_or(context.spec.policy.ttl),
            max_age: context.max_age.unwrap_or(Duration::MAX),
            has_looked: false,
            unreadable: String::new(),
            invalidated: String::new(),
            expired: None,
            waiting: None,
            lost_loads: LostLoads::default(),
            subscription: None,
            grant: None,
        }
    }

    /// Whether Redis is well, and holds nothing of this key that was invalidated here.
    pub(super) fn may_use_redis(&self) -> bool {
        let (fleet, key) = (&self.fleet, without_variant(tier::Session::key_text(self)));
        (fleet.router.node_for(&self.hash)).is_ok_and(|node| node.is_well())
            && !fleet.backlog.covers(key, &self.tags)
    }

    fn codec(&self) -> &Codec {
        (self.spec.hooks.codec.as_ref()).expect("a distributed function has a codec")
    }

    fn stamp_text(&self) -> &str {
        self.stamp
            .as_ref()
            .map_or(Stamp::UNTAGGED, |stamp| &stamp.text)
    }

    /// Milliseconds that outlast a load and its value, whatever jitter draws.
    fn token_life(&self) -> u64 {
        let policy = &self.spec.policy;
        let longest = |ttl| {
            let (ttl, grace) = life_in_redis(ttl, policy.grace());
            ttl * 2 + grace + millis(LONG_LOAD) * 2
        };
        longest(self.ttl).max(policy.none_ttl.map_or(0, longest))
    }

    /// Reads the tags' tokens, and sees that they outlive whatever a load may stamp with them.
    async fn read_stamp(&self, deadline: &Deadline) -> Result<Option<Stamp>, Fault> {
        if self.tags.is_empty() {
            return Ok(None);
        }
        let life = self.token_life();
        let tokens = self.tags.iter().map(|tag| async move {
            let (key, arguments) = (&self.fleet.names.tag(tag), (hex(self.fleet.unique()), life));

            let token: Vec<u8> = self
                .fleet
                .router
                .run(self.lane, &scripts::TAG, key, arguments, deadline)
                .await?;
            Ok::<_, Fault>(String::from_utf8_lossy(&token).into_owned())
        });
        Ok(Some(Stamp::new(&self.tags, &try_join_all(tokens).await?)))
    }
}

impl tier::Session for Session {
    fn look(&mut self, want: Want) -> BoxFuture<'_, Answer> {
        Box::pin(async move {
            let deadline = Deadline::after(self.budget);
            let answer = self
                .look_by(want, &deadline)
                .await
                .unwrap_or(Answer::Unavailable);
            self.budget = match answer {
                // From here on callers wait for the origin, so Redis gets a new timeout.
                Answer::Held => self.fleet.router.dialer.timeout,
                _ => deadline.left(),
            };
            answer
        })
    }

    fn budget(&self) -> Duration {
        self.budget
    }

    fn key_text(&self) -> &str {
        &self.hash[self.fleet.names.base.len()..]
    }

    fn take_expired(&mut self) -> Option<Entry> {
        self.expired.take()
    }

    fn changed(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            if let (Some(waiting), Some(subscription)) = (&self.waiting, &mut self.subscription) {
                let left = waiting.until - clock::now();
                if !left.is_zero() {
                    select(pin!(subscription.next()), pin!(sleep(left))).await;
                }
            }
        })
    }

    fn commit<'a>(&'a mut self, entry: &'a mut Entry) -> BoxFuture<'a, Commit> {
        Box::pin(self.commit_load(entry))
    }

    fn release(&mut self, why: Release) -> BoxFuture<'_, ()> {
        Box::pin(self.release_lease(why))
    }
}
