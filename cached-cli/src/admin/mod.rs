//! What the command line needs of Redis, over the connections and scripts that the library uses.

mod record;

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::time::Duration;

use cached_redis::{Fault, Lane, Script};
use cached_runtime::__protocol::{Broadcast, Client, FleetOverride, Rule, Settings, Target};
use cached_runtime::Error;
use futures_util::future::try_join_all;

pub use record::{HeldLease, Record, Stored};

/// Hashes that are read at once.
const PIPELINE: usize = 128;

static INSPECT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("inspect.lua")));

/// Fails for settings that cannot be tried at all.
pub fn check(settings: &Settings) -> Result<(), Error> {
    if settings.connection.url.is_none() {
        return Err(Error::Config(
            "no Redis is named; set STAMPEDE_REDIS_URL, or pass --url redis://HOST:PORT".into(),
        ));
    }
    settings.check()
}

/// A connection to a fleet's Redis that caches nothing.
pub struct Admin {
    client: Client,
    settings: Settings,
    /// Why the first attempt to connect fell short. It says more than [`Fault::Down`].
    first_fault: Option<Fault>,
}

impl Admin {
    /// Succeeds if any master answers, since a full Redis, or a Cluster that lacks a node, is when
    /// somebody needs to look. `on_log` gets each new entry of the log, or `None` for a gap.
    pub async fn connect(
        settings: &Settings,
        on_log: impl Fn(Option<Broadcast>) + Send + 'static,
    ) -> Result<Self, Error> {
        check(settings)?;
        let (client, first) = Client::start(settings, on_log).await?;
        let nodes = client.router().nodes();
        match first {
            Err(fault) if nodes.iter().all(|node| node.link().is_err()) => Err(fault.into()),
            first => Ok(Self {
                client,
                settings: settings.clone(),
                first_fault: first.err().filter(|fault| *fault != Fault::Full),
            }),
        }
    }

    /// The prefix, as it was configured.
    pub fn prefix(&self) -> &str {
        &self.settings.prefix
    }

    /// How far the fleet has been told of a database's writes.
    pub async fn feed_cursor(&self, epoch: &str) -> Result<Option<String>, Error> {
        (self.client.feed_cursor(epoch).await).map_err(|f| self.explain(f))
    }

    /// Scans the keys of one function, named as in `stats()`, or of all. Each call of the result gives
    /// a page, which may be empty, and no key comes twice.
    pub fn scan(
        &self,
        function: Option<&str>,
    ) -> Result<impl AsyncFnMut() -> Result<Option<Vec<String>>, Error>, Error> {
        let mut next_page = self.client.scan(function).map_err(|f| self.explain(f))?;
        // `SCAN` may repeat a key. Hashes keep millions of them in little memory.
        let (hasher, mut seen) = (RandomState::new(), HashSet::new());
        Ok(async move || {
            let mut page = next_page().await.map_err(|f| self.explain(f))?;
            if let Some(keys) = &mut page {
                keys.retain(|key| seen.insert(hasher.hash_one(key)));
            }
            Ok(page)
        })
    }

    /// What Redis holds of these keys, without the values. Those that are gone are left out.
    pub async fn records(&self, keys: &[String]) -> Result<Vec<Record>, Error> {
        let mut records = Vec::new();
        for keys in keys.chunks(PIPELINE) {
            let reads = keys.iter().map(|key| self.inspect(key, false));
            records.extend(try_join_all(reads).await?.into_iter().flatten());
        }
        Ok(records)
    }

    /// What Redis holds of a key, with its values and their dependencies.
    pub async fn get(&self, key: &str) -> Result<Option<Record>, Error> {
        let mut record = self.inspect(key, true).await?;
        for stored in record.iter_mut().flat_map(|record| &mut record.values) {
            if let Some(list) = &stored.list {
                let found = self.client.dependencies(list).await;
                stored.dependencies = found.map_err(|fault| self.explain(fault))?;
            }
        }
        Ok(record)
    }

    /// Whether Redis holds anything of the target. Processes may have copies even if it does not.
    pub async fn holds(&self, target: &Target) -> Result<bool, Error> {
        // A key of a local function, or a tag from `depends_on`, is there only as a dependency.
        let has_token = self.client.has_token(target).await;
        if has_token.map_err(|fault| self.explain(fault))? {
            return Ok(true);
        }
        match target {
            Target::Key(key) => Ok(self.inspect(key, false).await?.is_some()),
            Target::Tag(_) => Ok(false),
            Target::Function(name) => {
                let mut next_page = self.scan(Some(name))?;
                while let Some(keys) = next_page().await? {
                    if !keys.is_empty() {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
        }
    }

    /// Deletes, which fences running loads and ends their leases, and tells every process.
    pub async fn invalidate(&self, target: &Target) -> Result<(), Error> {
        let erased = self.client.invalidate(target).await;
        erased.map_err(|fault| self.explain(fault))
    }

    /// The overrides that hold.
    pub async fn overrides(&self) -> Result<Vec<FleetOverride>, Error> {
        let overrides = self.client.overrides().await;
        overrides.map_err(|fault| self.explain(fault))
    }

    /// Sets a function's override in the name of this shell's user. A `duration` of zero clears it.
    pub async fn set_override(
        &self,
        function: &str,
        rule: Rule,
        duration: Duration,
    ) -> Result<(), Error> {
        let user = std::env::var("USER").unwrap_or_else(|_| "stampede".into());
        let set = self.client.set_override(function, rule, duration, &user);
        set.await.map_err(|fault| self.explain(fault))
    }

    /// Whether the log can be read.
    pub fn follows_log(&self) -> bool {
        self.client.follows_log()
    }

    fn explain(&self, fault: Fault) -> Error {
        match (fault, &self.first_fault) {
            (Fault::Down, Some(cause)) => cause.clone().into(),
            (fault, _) => fault.into(),
        }
    }

    async fn inspect(&self, key: &str, with_values: bool) -> Result<Option<Record>, Error> {
        let (router, hash) = (self.client.router(), self.client.hash_of(key));
        let max_size = if with_values {
            self.settings.max_value_size
        } else {
            0
        };
        let deadline = router.deadline();
        let reply = router
            .run(Lane::Read, &INSPECT, &hash, max_size, &deadline)
            .await;
        let (now, fields) = reply.map_err(|fault| self.explain(fault))?;
        let decode = |bytes: &[u8]| with_values.then(|| self.client.decode(bytes))?;
        Ok(Record::read(key, now, fields, decode))
    }
}
