use std::fmt::Display;
use std::time::Duration;

use super::{LONG_LOAD, Session};
use crate::base::clock::Time;
use crate::base::policy::LONGEST_BACKOFF;
use crate::model::Entry;
use crate::model::codec::Encoded;
use crate::model::tokens::Refusal;
use crate::redis::format::{hex, life_in_redis, millis};
use crate::redis::net::{Deadline, Fault, LARGE, Lane};
use crate::redis::scripts;
use crate::tier::{Claim, Commit, Release, Want};

/// A value with an early end stays in Redis at least this long, so that its waiters can fetch it.
const TIME_TO_COLLECT: Duration = Duration::from_secs(2);

impl Session {
    /// `None`, and counted, for a value that Redis cannot hold.
    pub(in crate::redis) fn encode(&self, entry: &Entry) -> Option<Encoded> {
        let (traits, limits) = (self.spec.hooks.traits, self.fleet.limits);
        let encoded = self.codec().write(entry.erased(), traits, limits);
        match &encoded {
            Ok(encoded) if encoded.bytes.len() > LARGE => self.expect_large_values(),
            Ok(_) => {}
            Err(cause) => self.count_unstorable(cause),
        }
        encoded.ok()
    }

    fn count_unstorable(&self, cause: impl Display) {
        if self.counters.unstorable.add_one() {
            let function = &*self.spec.name;
            tracing::warn!(function, "a value is not shared: {cause}");
        }
    }

    /// How long the tokens of a value with this ttl must live. The ids of one batch share them, so they
    /// must also outlast the function's full ttl, which jitter may double.
    fn dependency_life(&self, ttl: Duration) -> Duration {
        let policy = &self.spec.policy;
        let fixed = [Some(policy.ttl), policy.none_ttl].into_iter().flatten();
        let longest = fixed.filter(|ttl| *ttl < Duration::MAX).fold(ttl, Ord::max);
        let (ttl, grace) = life_in_redis(longest, policy.grace());
        Duration::from_millis(2 * ttl + grace)
    }

    /// The value's `deps` field, without its id.
    async fn list_dependencies(
        &self,
        entry: &Entry,
        deadline: &Deadline,
    ) -> Result<String, Refusal> {
        let (dependencies, life) = (entry.meta().dependencies(), entry.meta().life());
        if dependencies.is_empty() {
            return Ok(String::new());
        }
        let longest = self.dependency_life(life.expires - life.born);
        let listed = Box::pin(self.fleet.list(dependencies, longest, deadline)).await?;
        // A gap that was heard of meanwhile has moved the place that the log was read from.
        match self.registry.gap_after(self.look_began.0) {
            None => Ok(listed),
            Some(_) => Err(Refusal::Unknown),
        }
    }

    /// Commits under the lease that was granted, and says whether the fence let it through. It takes
    /// the bytes, so that they are freed as soon as the request has them.
    async fn store(
        &mut self,
        how: &str,
        entry: &mut Entry,
        Encoded { bytes, fields }: Encoded,
        deadline: &Deadline,
    ) -> Result<bool, Fault> {
        let (life, id) = (entry.meta().life(), self.fleet.unique());
        let listed = match self.list_dependencies(entry, deadline).await {
            Ok(listed) => listed,
            Err(refusal) => {
                self.budget = deadline.left();
                self.release_lease(Release::Dropped).await;
                return (refusal == Refusal::Invalidated)
                    .then_some(false)
                    .ok_or(Fault::Down);
            }
        };
        let grant = self.grant.take().ok_or_else(Fault::unexpected)?;
        let load_time = Duration::from_secs_f32(life.load_time);
        // Counted from the grant, so that a commit which is slow to arrive gains no life.
        let (granted, heard) = grant.at;
        let born = granted + millis(life.born - heard);
        let (ttl, mut grace) =
            life_in_redis(life.fresh_until() - life.born, self.spec.policy.grace());
        let mut last_words = format!("{} fields={}", self.stamp_text(), hex(fields));
        if life.end != Time::NEVER {
            let (whole, _) = life_in_redis(life.expires - life.born, Duration::ZERO);
            last_words += &format!(" end={} ttl={whole}", born + millis(life.end - life.born));
            grace = grace.max(millis(TIME_TO_COLLECT).saturating_sub(ttl));
        }
        if let Some(witness) = &self.witness {
            last_words += &format!(" witness={witness}");
        }
        let arguments = (
            (
                &self.fields,
                how,
                &grant.token,
                grant.start,
                grant.lease.owner(),
                &self.unreadable,
            ),
            (hex(id), born, ttl, grace),
            (load_time.as_micros() as u64, last_words, bytes, listed),
        );
        let (router, script) = (&self.fleet.router, &scripts::COMMIT);
        let commit = router.run(Lane::Commit, script, &self.hash, arguments, deadline);
        let stored = commit.await;
        match stored {
            Ok(_) => grant.lease.forget(),
            // The commit may still be on its way, and a release must not overtake it.
            Err(Fault::Timeout | Fault::Late | Fault::Stuck) => grant.lease.release_later(),
            Err(Fault::TooLarge) => {
                self.count_unstorable(
                    "it is over the server's limit on a request; raise that, or lower `max_value_size` to it",
                );
                self.grant = Some(grant);
                self.release_lease(Release::Unshared).await;
            }
            Err(_) => drop(grant),
        }
        let stored = stored?;
        if stored {
            entry.meta_mut().set_redis_id(id);
        }
        if stored && load_time > LONG_LOAD {
            self.read_stamp(deadline).await?;
        }
        Ok(stored)
    }

    pub(super) async fn commit_load(&mut self, entry: &mut Entry) -> Commit {
        let Some(encoded) = self.encode(entry) else {
            self.release_lease(Release::Unshared).await;
            return Commit::Local;
        };
        let forced = self.grant.as_ref().is_some_and(|grant| grant.forced);
        let how = if forced { "refresh" } else { "load" };
        let deadline = Deadline::after(self.budget);
        let stored = self.store(how, entry, encoded, &deadline).await;
        self.budget = deadline.left();
        match stored {
            Ok(true) => Commit::Stored,
            Ok(false) => Commit::Refused,
            Err(_) => Commit::Local,
        }
    }

    /// Sets the value, and says whether it could. It is fenced like a load, or one that timed out
    /// could arrive after a later invalidation.
    pub(in crate::redis) async fn overwrite(
        &mut self,
        entry: &mut Entry,
        encoded: &Encoded,
        deadline: &Deadline,
    ) -> Result<bool, Fault> {
        self.lane = Lane::Change;
        // A change that overlapped this one may have fenced it and yet be older, so it tries again.
        for _ in 0..3 {
            self.has_looked = false;
            // It replaces every variant, so it takes the key's hash from whichever has it.
            let witness = self.witness.take();
            self.look_by(Want::new(Claim::Force), deadline).await?;
            self.witness = witness;
            match self.store("set", entry, encoded.clone(), deadline).await {
                Ok(false) => {}
                Err(Fault::TooLarge) => break,
                stored => return stored,
            }
        }
        Ok(false)
    }

    pub(super) async fn release_lease(&mut self, why: Release) {
        let Some(grant) = self.grant.take() else {
            return;
        };
        let why = match why {
            Release::Failed => "failed",
            Release::Dropped => "dropped",
            Release::Revoked => "revoked",
            Release::Unshared => "unshared",
        };
        let shortest = self.spec.policy.backoff(0);
        let pauses = (millis(shortest), millis(shortest.max(LONGEST_BACKOFF)));
        let arguments = (
            &self.fields,
            why,
            grant.lease.owner(),
            &grant.token,
            grant.start,
            pauses,
        );
        let (router, deadline) = (&self.fleet.router, Deadline::after(self.budget));
        let release = router.run::<()>(
            Lane::Commit,
            &scripts::RELEASE,
            &self.hash,
            arguments,
            &deadline,
        );
        if release.await.is_ok() {
            grant.lease.forget();
        }
    }
}
