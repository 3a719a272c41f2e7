//! The protocol for a program that caches nothing, in terms that need none of the runtime's types.

use std::time::Duration;

use cached_redis::{Fault, Lane, Request, Router, Script, parse};
use serde::de::DeserializeOwned;

use super::format::{DependencyList, Meta, Names, Stamp, hex};
use super::log::Heard;
use super::{Fleet, Running, scripts};
use crate::base::Error;
use crate::base::key::{Key, text};
use crate::model::codec;
use crate::model::tokens::{Kind, Name};
use crate::tier::{FleetOverride, Notice, Rule, Settings};

/// What to invalidate.
#[derive(Clone, Debug)]
pub enum Target {
    /// One key, in every version.
    Key(String),
    /// Every value with this tag.
    Tag(String),
    /// Every key of the function that `stats()` names so.
    Function(String),
}

impl Target {
    fn notice(&self) -> Notice {
        match self {
            Self::Key(key) => Notice::Key(key.clone()),
            Self::Tag(tag) => Notice::Tag(tag.clone()),
            Self::Function(name) => Notice::Function(text::name(name)),
        }
    }
}

/// An entry of the fleet's log.
#[derive(Clone)]
pub struct Broadcast {
    /// `key`, `value`, `function`, `tag` or `tags`.
    pub kind: &'static str,
    /// The key, function or tag.
    pub target: Option<String>,
    /// The process that sent it.
    pub from: String,
}

impl Broadcast {
    fn of(heard: Heard) -> Option<Self> {
        let Heard::Notice { notice, from, .. } = heard else {
            return None;
        };
        let (kind, target) = match notice {
            Notice::Key(key) | Notice::Set(key, _) | Notice::Refreshed(key) => ("key", Some(key)),
            Notice::Value(key, _) => ("value", Some(key)),
            Notice::Function(name) => ("function", Some(unescape(&name))),
            Notice::Tag(tag) => ("tag", Some(tag)),
            Notice::AllTags => ("tags", None),
        };
        Some(Self { kind, target, from })
    }
}

/// A connection to a fleet's Redis.
pub struct Client(Running);

impl Client {
    /// Also gives the result of the first attempt to connect. `on_log` gets each new entry of the
    /// log, or `None` where some were missed.
    pub async fn start(
        settings: &Settings,
        on_log: impl Fn(Option<Broadcast>) + Send + 'static,
    ) -> Result<(Self, Result<(), Fault>), Error> {
        let on_heard = move |_: &Fleet, heard| match heard {
            Heard::Overrides(_) => {}
            heard => on_log(Broadcast::of(heard)),
        };
        let (running, first) = Fleet::start(settings, on_heard).await?;
        Ok((Self(running), first))
    }

    fn fleet(&self) -> &Fleet {
        &self.0.0
    }

    /// Its connections.
    pub fn router(&self) -> &Router {
        &self.fleet().router
    }

    /// Whether the log can be read.
    pub fn follows_log(&self) -> bool {
        self.fleet().follows_log()
    }

    /// The name in Redis of a key's hash.
    pub fn hash_of(&self, key: &str) -> String {
        self.fleet().names.hash(key)
    }

    /// Starts a scan for the keys of one function, named as in `stats()`, or of all.
    pub fn scan(
        &self,
        function: Option<&str>,
    ) -> Result<impl AsyncFnMut() -> Result<Option<Vec<String>>, Fault>, Fault> {
        let names = &self.fleet().names;
        let pattern = match function {
            Some(name) => names.function_pattern(&text::name(name)),
            None => names.hash("*"),
        };
        let mut scan = self.fleet().scan(&pattern)?;
        Ok(async move || match scan.next().await? {
            Some(page) => self.keys_among(page).await.map(Some),
            None => Ok(None),
        })
    }

    /// Tags, the log and probes are no keys, and nor is what an invalidation has left of one.
    async fn keys_among(&self, names: Vec<String>) -> Result<Vec<String>, Fault> {
        let (fleet, deadline) = (self.fleet(), self.router().deadline());
        let is_hash = |name: &String| name.strip_prefix(&fleet.names.base).is_some_and(is_key);
        let calls = Vec::from_iter(names.into_iter().filter(is_hash).map(|name| (name, "")));
        let checks = fleet.run_each::<bool, _>(Lane::Read, &scripts::IS_EMPTIED, &calls, &deadline);
        let mut keys = Vec::new();
        for (is_emptied, (name, _)) in checks.await.into_iter().zip(&calls) {
            keys.extend((!is_emptied?).then(|| name[fleet.names.base.len()..].to_owned()));
        }
        Ok(keys)
    }

    /// How far the fleet has been told of the writes of a database's feed.
    pub async fn feed_cursor(&self, feed: &str) -> Result<Option<String>, Fault> {
        let Fleet { names, router, .. } = self.fleet();
        let (key, deadline) = (names.feed(feed), router.deadline());
        let get = Request::new(("HGET", &key, "cursor"));
        parse(router.send(Lane::Read, &key, get, &deadline).await?.value)
    }

    /// Whether Redis has a live token for the target, as it does once a value depends on it.
    pub async fn has_token(&self, target: &Target) -> Result<bool, Fault> {
        let (fleet, exact) = (self.fleet(), target.notice().hits().next());
        let mut keys = Vec::from_iter(exact.map(|name| fleet.names.dependency(&name)));
        if let Target::Tag(tag) = target {
            keys.push(fleet.names.tag(tag));
        }
        for key in keys {
            let token = fleet
                .get(Lane::Read, &key, &fleet.router.deadline())
                .await?;
            if token.is_some_and(|token| !matches!(token.first(), Some(b'-' | b'!'))) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// What a value was made from, in order.
    pub async fn dependencies(&self, list: &StoredList) -> Result<Vec<Dependency>, Fault> {
        let (fleet, deadline) = (self.fleet(), self.router().deadline());
        let (mut tokens, mut found) = (list.0.tokens.clone(), Vec::new());
        if let Some(id) = list.0.shared {
            match fleet.shared_list(id, &deadline).await? {
                Some(shared) => tokens.extend(shared.tokens),
                None => found.push(Dependency {
                    kind: "shared list",
                    name: hex(id),
                    dead: true,
                }),
            }
        }
        tokens.sort_unstable_by(|a, b| a.1.cmp(&b.1));
        let live = fleet.check(&tokens, Lane::Read, &deadline).await?;
        let described =
            (tokens.iter().zip(live)).map(|((_, name), live)| Dependency::of(name, live));
        Ok(found.into_iter().chain(described).collect())
    }

    /// Deletes, which fences running loads and ends their leases, and tells every process.
    pub async fn invalidate(&self, target: &Target) -> Result<(), Fault> {
        self.fleet().erase(&target.notice()).await.map(drop)
    }

    /// The overrides that hold, with their functions named as in `stats()`.
    pub async fn overrides(&self) -> Result<Vec<FleetOverride>, Fault> {
        let mut overrides = self.fleet().overrides().await?;
        overrides.retain(|it| !it.left.is_zero());
        (overrides.iter_mut()).for_each(|it| it.function = unescape(&it.function));
        Ok(overrides)
    }

    /// Sets a function's override, as `Override::apply` does. A `duration` of zero clears it.
    pub async fn set_override(
        &self,
        function: &str,
        rule: Rule,
        duration: Duration,
        user: &str,
    ) -> Result<(), Fault> {
        let fleet = self.fleet();
        let by = format!(
            "{}@{}",
            text::name(user).replace(' ', "%20"),
            fleet.member()
        );
        (fleet.set_override(&text::name(function), rule, duration, &by)).await?;
        match rule.off {
            true => self.invalidate(&Target::Function(function.into())).await,
            false => Ok(()),
        }
    }

    /// `None` for a value that is damaged, too large or too deep.
    pub fn decode<V: DeserializeOwned>(&self, bytes: &[u8]) -> Option<V> {
        codec::decode(bytes, self.fleet().limits).ok()
    }
}

/// What is stored beside a value. Times are milliseconds by Redis's clock.
pub struct Facts {
    /// When its load ended.
    pub born: u64,
    /// When its ttl ends.
    pub expires: u64,
    /// How long its load took.
    pub load_time: Duration,
    /// Whether it has `tags`.
    pub is_tagged: bool,
    /// What it was made from.
    pub dependencies: Option<StoredList>,
}

impl Facts {
    /// Reads a `meta` field, and whichever of the `deps` fields belongs to it.
    pub fn parse(meta: &[u8], lists: &[&[u8]]) -> Option<Self> {
        let meta = Meta::parse(meta)?;
        let list = lists.iter().find(|l| DependencyList::is_of(l, meta.id));
        Some(Self {
            born: meta.born,
            expires: meta.expires,
            load_time: meta.load_time,
            is_tagged: meta.stamp != Stamp::UNTAGGED,
            dependencies: list
                .and_then(|list| DependencyList::parse(list))
                .map(StoredList),
        })
    }
}

/// A value's dependencies as they are stored, for [`Client::dependencies`].
pub struct StoredList(DependencyList);

/// Something that a value was made from. `stampede --json` prints it, so no field is ever renamed.
#[derive(serde::Serialize)]
pub struct Dependency {
    /// `key`, `function`, `any key of`, `tag`, `all tags`, `any tag`, or a `shared list` that is gone.
    pub kind: &'static str,
    /// The key, function or tag.
    pub name: String,
    /// Whether it has been invalidated, or Redis has lost its token.
    pub dead: bool,
}

impl Dependency {
    fn of(name: &Name, is_live: bool) -> Self {
        let kind = match name.kind() {
            Kind::Key => "key",
            Kind::Function => "function",
            Kind::AnyKey => "any key of",
            Kind::Tag => "tag",
            Kind::AllTags => "all tags",
            Kind::AnyTag => "any tag",
        };
        Self {
            kind,
            name: name.text().into(),
            dead: !is_live,
        }
    }
}

/// What `stampede doctor` tries a server with.
pub struct Trial {
    /// What the names of the fleet's keys start with.
    pub base: String,
    /// The name of the log.
    pub log: String,
    /// Fails unless the server can run all that the scripts do.
    pub probe: &'static Script,
}

impl Trial {
    /// For the fleet with this prefix.
    pub fn new(prefix: &str) -> Self {
        let names = Names::new(prefix);
        Self {
            log: names.log(),
            base: names.base,
            probe: &scripts::PROBE,
        }
    }

    /// Deletes a key, which publishes on its channel.
    pub fn erase(&self, key: &str) -> Request {
        Request::script(&scripts::ERASE.one, &[key], ("", ""))
    }

    /// Makes the log, if there is none.
    pub fn open_log(&self) -> Request {
        Request::script(&scripts::LOG, &[&self.log], None::<u8>)
    }
}

/// Whether it is a key as `Call::key` prints it. Processes ignore a notice of any other form.
pub fn is_key(key: &str) -> bool {
    let (label, arguments) = key.split_at(key.find('(').unwrap_or(key.len()));
    let is_name = |part: &str| !part.is_empty() && text::name(&unescape(part)) == part;
    label.splitn(2, '@').all(is_name) && arguments.ends_with(')') && Key::parse(arguments).is_some()
}

/// A key's function, as `stats()` names it.
pub fn function_of(key: &str) -> String {
    unescape(crate::model::spec::family_of(key))
}

/// Undoes [`text::name`].
fn unescape(name: &str) -> String {
    let name = percent_encoding::percent_decode_str(name);
    name.decode_utf8_lossy().into_owned()
}
