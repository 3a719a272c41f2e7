//! What the command line needs of Redis, over the connections and scripts that the library uses.

mod doctor;
mod record;
mod value;
mod watch;

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::LazyLock;
use std::time::Duration;

use cached_redis::{Fault, Lane, Script};
use cached_runtime::__protocol::{Client, FleetOverride, Rule, Settings, Target};
use cached_runtime::Error;
use futures_util::future::try_join_all;
use tokio::sync::broadcast;

pub use doctor::{Finding, Verdict, examine};
pub use record::{Dependency, HeldLease, Record, State, Stored};
use value::Shown;
pub use watch::{Event, Watch};

/// Hashes that are read at once.
const PIPELINE: usize = 128;

static INSPECT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("inspect.lua")));

fn check(settings: &Settings) -> Result<(), Error> {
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
    events: broadcast::Receiver<Event>,
}

impl Admin {
    /// Succeeds if any master answers, since a full Redis, or a Cluster that lacks a node, is when
    /// somebody needs to look.
    pub async fn connect(settings: &Settings) -> Result<Self, Error> {
        check(settings)?;
        let (heard, events) = broadcast::channel(watch::BACKLOG);
        let on_log = move |entry| drop(heard.send(Event::from(entry)));
        let (client, first) = Client::start(settings, on_log).await?;
        let nodes = client.router().nodes();
        match first {
            Err(fault) if nodes.iter().all(|node| node.link().is_err()) => Err(fault.into()),
            first => Ok(Self {
                client,
                settings: settings.clone(),
                first_fault: first.err().filter(|fault| *fault != Fault::Full),
                events,
            }),
        }
    }

    /// The prefix, as it was configured.
    pub fn prefix(&self) -> &str {
        &self.settings.prefix
    }

    /// Scans the keys of one function, named as in `stats()`, or of all. `visit` gets each key once,
    /// in pages that may be empty, and says whether to go on.
    pub async fn scan(
        &self,
        function: Option<&str>,
        mut visit: impl AsyncFnMut(Vec<String>) -> Result<ControlFlow<()>, Error>,
    ) -> Result<(), Error> {
        let mut next_page = self.client.scan(function).map_err(|f| self.explain(f))?;
        // `SCAN` may repeat a key. Hashes keep millions of them in little memory.
        let (hasher, mut seen) = (RandomState::new(), HashSet::new());
        while let Some(mut keys) = next_page().await.map_err(|f| self.explain(f))? {
            keys.retain(|key| seen.insert(hasher.hash_one(key)));
            if visit(keys).await?.is_break() {
                break;
            }
        }
        Ok(())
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
        for Stored { dependencies, .. } in record.iter_mut().flat_map(|record| &mut record.values) {
            let tokens: Vec<_> = dependencies.iter().map(|d| d.token.clone()).collect();
            let live = self.client.are_live(&tokens).await;
            let live = live.map_err(|fault| self.explain(fault))?;
            for (dependency, is_live) in dependencies.iter_mut().zip(live) {
                dependency.dead = !is_live;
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
                let mut found = false;
                let until_found = async |keys: Vec<_>| {
                    found = !keys.is_empty();
                    Ok(if found { Break(()) } else { Continue(()) })
                };
                self.scan(Some(name), until_found).await?;
                Ok(found)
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

    /// Follows the fleet's broadcasts, from when [`connect`](Self::connect) returned.
    pub fn watch(self) -> Watch {
        Watch::new(self.client, self.events)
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
        let decode = |bytes: &[u8]| with_values.then(|| self.client.decode(bytes))?.map(Shown);
        Ok(Record::read(key, now, fields, decode))
    }
}
