//! Finds the value, takes the lease, or learns who has it.

use std::time::Duration;

use cached_redis::Value;
use futures_util::future::try_join;

use super::overtaken::Held;
use super::read::Found;
use super::{Grant, Session, Waiting};
use crate::base::clock::{self, Time};
use crate::model::tokens::Moment;
use crate::redis::format::{hex, marked_at, millis, variant_hash};
use crate::redis::lease::Lease;
use crate::redis::net::{Deadline, Fault, LARGE, Request, Timing, parse};
use crate::redis::scripts;
use crate::tier::{Answer, Claim, OnPeerFailure, Want};

/// A waiter looks this often even if no message comes.
const SAFETY_POLL: Duration = Duration::from_secs(1);
/// With more keys awaited than this, each is looked at less often.
const MOST_POLLS: u32 = 1000;

/// What `look.lua` answers: its verdict, the time, whether it found damage, a start number, a span,
/// a token or a held lease, a value's `meta`, its bytes or size and its `deps`, the hash's mark, and
/// the wide marks.
type Reply = (
    String,
    u64,
    bool,
    u64,
    u64,
    Vec<u8>,
    Field,
    Value,
    Field,
    Field,
    Vec<Vec<u8>>,
);
type Field = Option<Vec<u8>>;

impl Session {
    pub(super) async fn look_by(
        &mut self,
        mut want: Want,
        deadline: &Deadline,
    ) -> Result<Answer, Fault> {
        self.look_began = (Moment::now(), self.fleet.backlog.prunings());
        if !self.may_use_redis() {
            return Err(Fault::Down);
        }
        want.younger_than = want.younger_than.min(self.max_age);
        let is_first = !std::mem::replace(&mut self.has_looked, true);
        let expects_hit =
            self.expects_hit() && want.other_than.is_none() && want.claim != Claim::Force;
        // A process that is shutting down would leave others waiting for its lease.
        let takes_no_lease =
            self.fleet.leases.is_closed() && !matches!(want.claim, Claim::Peek | Claim::Watch);
        match want.claim {
            Claim::Force | Claim::Extra if takes_no_lease => return Err(Fault::Down),
            _ if takes_no_lease => want.claim = Claim::Watch,
            _ => {}
        }
        let mut answer = None;
        // A lease is stamped, so tokens come first; the value is read in the same round trip.
        if is_first && (expects_hit || !self.tags.is_empty()) {
            let found;
            (found, self.stamp) = if self.tags.is_empty() {
                (self.read(want, deadline).await?, None)
            } else {
                let both = try_join(self.read(want, deadline), self.read_stamp(deadline));
                Box::pin(both).await?
            };
            if let Some(found) = found {
                answer = self.open(&found, want, deadline).await?.map(Answer::Value);
            }
        }
        if !is_first && !self.local_tags.are_valid() {
            // New tokens show that the load which is awaited is outdated too.
            self.stamp = Box::pin(self.read_stamp(deadline)).await?;
        }
        let answer = match answer {
            Some(answer) => answer,
            None => Box::pin(self.negotiate(want, deadline)).await?,
        };
        if is_first && want.other_than.is_none() {
            self.note_outcome(matches!(answer, Answer::Value(_)));
        }
        Ok(match answer {
            Answer::Missing if takes_no_lease => Answer::Unavailable,
            answer => answer,
        })
    }

    /// Runs `look.lua`, and again if the value or the lease that it found turns out to be unusable.
    async fn negotiate(&mut self, want: Want, deadline: &Deadline) -> Result<Answer, Fault> {
        const MOST_ROUNDS: usize = 8;
        let mut outdated = 0;
        for _ in 0..MOST_ROUNDS {
            let lease = Lease::new(&self.fleet, &self.hash, &self.fields);
            let term = self.fleet.leases.term(self.spec.policy.lease);
            let look = self.run_look(want, (&lease, term), outdated, deadline);
            let (reply, timing) = look.await?;
            let (verdict, now, damaged, start, span, text, meta, value, dependencies, mark, wide) =
                reply;
            // After a clash, the variant's own hash has none.
            self.mark = mark.and_then(|mark| marked_at(&mark)).or(self.mark);
            let heard = clock::now();
            let sent = heard - timing.sent.elapsed();
            let span = Duration::from_millis(span);
            if damaged {
                self.count_bad_entry();
            }
            if verdict == "lease" {
                lease.keep_alive(self.spec.policy.lease, term);
                self.grant = Some(Grant {
                    lease,
                    token: text.clone(),
                    start,
                    forced: want.claim == Claim::Force,
                    at: (now.saturating_sub(millis(timing.clock_error)), heard),
                });
            } else {
                lease.forget();
            }
            if verdict == "clash" {
                self.counters.clashes.note(&self.spec, &self.registry);
                self.hash =
                    variant_hash(&self.hash, &text, &self.witness.take().unwrap_or_default());
                // Its waiters are woken on the new hash's channel.
                (self.waiting, self.subscription) = (None, None);
                continue;
            }
            let entry = match meta {
                Some(meta) => {
                    let found = self.receive(meta, value, dependencies, (now, sent), deadline);
                    match found.await? {
                        Some(found) => self.open(&found, want, deadline).await?,
                        None => None,
                    }
                }
                None => None,
            };
            match (&*verdict, entry) {
                ("value", Some(entry)) => return Ok(Answer::Value(entry)),
                ("value", None) => continue,
                (_, expired) => self.expired = self.expired.take().or(expired),
            }
            if let Some(grant) = &self.grant {
                self.note_marks(wide, grant.at, deadline).await;
                self.subscription = None;
                return Ok(Answer::Lease);
            }
            match &*verdict {
                "postponed" => return Ok(Answer::Postponed(span)),
                "held" => {}
                // Processes would otherwise take turns, and each wait for a value that never comes.
                "unshared" => return Ok(Answer::Unavailable),
                _ => return Ok(Answer::Missing),
            }
            let held = Held::read(start, &text);
            if !self.has_invalidated_tag(&held.stamp, deadline).await? {
                return self.wait_for(held, (now, span), want);
            }
            outdated = start;
        }
        Err(Fault::unexpected())
    }

    /// The value of a reply, which is fetched if the reply has only its size.
    async fn receive(
        &self,
        meta: Vec<u8>,
        value: Value,
        dependencies: Field,
        at: (u64, Time),
        deadline: &Deadline,
    ) -> Result<Option<Found>, Fault> {
        let value = match value {
            Value::BulkString(bytes) => Some(bytes),
            Value::Int(size) if size as usize <= self.fleet.limits.size => {
                match self.read_large(&meta, deadline).await? {
                    Some(found) => found.value,
                    None => return Ok(None),
                }
            }
            _ => None,
        };
        Ok(Some(Found {
            meta,
            value,
            dependencies,
            at,
        }))
    }

    async fn run_look(
        &self,
        want: Want,
        (lease, term): (&Lease, Duration),
        outdated: u64,
        deadline: &Deadline,
    ) -> Result<(Reply, Timing), Fault> {
        let policy = &self.spec.policy;
        let claim = match want.claim {
            Claim::Peek => "peek",
            Claim::Watch => "watch",
            Claim::IfFree => "free",
            Claim::Extra => "extra",
            Claim::Force => "force",
        };
        let invalidated = [
            self.invalidated.clone(),
            want.other_than.map(hex).unwrap_or_default(),
        ]
        .concat();
        let wants_expired = match want.claim {
            Claim::Peek => !want.stale.is_zero(),
            _ => self.waiting.is_none() && !policy.grace().is_zero(),
        };
        let awaited = self
            .waiting
            .as_ref()
            .filter(|_| want.on_peer_failure != OnPeerFailure::TakeTurn);
        let arguments = (
            (
                &self.fields,
                claim,
                millis(want.stale),
                millis(want.younger_than),
                self.fleet.limits.size.min(LARGE),
            ),
            (
                &self.unreadable,
                invalidated,
                wants_expired,
                want.on_peer_failure == OnPeerFailure::Background,
            ),
            (awaited.map_or(0, |waiting| waiting.start), outdated),
            (lease.owner(), self.fleet.member(), self.stamp_text()),
            (millis(term), millis(policy.wait_timeout).max(1)),
            (self.witness.as_deref().unwrap_or(""), self.token_life()),
            self.waiting.as_ref().map_or(0, |waiting| waiting.since),
            (!self.fleet.router.is_cluster()).then(|| self.wide_mark_keys()),
        );
        let request = Request::script(&scripts::LOOK, &[&self.hash], arguments);
        let (router, lane) = (&self.fleet.router, self.lane);
        let reply = router.send(lane, &self.hash, request, deadline).await?;
        Ok((parse(reply.value)?, reply.timing))
    }

    fn wait_for(
        &mut self,
        held: Held,
        (now, lease_left): (u64, Duration),
        want: Want,
    ) -> Result<Answer, Fault> {
        let first = self.waiting.as_ref().map(|it| (it.start, it.since));
        let (start, since) = first.unwrap_or((held.start, now));
        // Nobody waits for background work, unless an invalidated value's time is running out.
        let window = millis(self.spec.policy.stale_if_invalidated);
        let may_starve = want.on_peer_failure != OnPeerFailure::Background
            || (window > 0 && now.saturating_sub(since) >= window / 3);
        if !self.lost_loads.may_wait_for(held) && may_starve {
            return Ok(Answer::Unavailable);
        }
        let router = &self.fleet.router;
        let awaited = router.subscribe(&self.hash, &mut self.subscription)? as u32;
        let poll = SAFETY_POLL * awaited.max(MOST_POLLS) / MOST_POLLS;
        self.waiting = Some(Waiting {
            start,
            since,
            until: clock::now() + lease_left.min(poll),
        });
        Ok(Answer::Held)
    }
}
