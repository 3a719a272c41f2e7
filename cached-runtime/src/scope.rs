//! What the caches of one process share: their registry, their tags, and Redis. A test may have a
//! scope of its own.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};

use crate::Error;
use crate::engine::Engine;
use crate::memory::tags::TagRegistry;
use crate::remote::{Notice, Remote};
use crate::sync::Mutex;

#[derive(Default)]
pub(crate) struct Scope {
    /// By the function's escaped name.
    engines: Mutex<BTreeMap<String, Vec<Weak<Engine>>>>,
    pub(crate) tags: Arc<TagRegistry>,
    pub(crate) settings: OnceLock<Settings>,
    #[cfg(feature = "testing")]
    rng: Option<Mutex<rand::rngs::SmallRng>>,
}

/// An installed `Config`.
pub(crate) struct Settings {
    pub(crate) disabled: bool,
    pub(crate) remote: Option<Box<dyn Remote>>,
}

impl Scope {
    pub(crate) fn global() -> &'static Arc<Self> {
        #[cfg(not(shuttle))]
        static GLOBAL: std::sync::LazyLock<Arc<Scope>> = std::sync::LazyLock::new(Arc::default);
        #[cfg(shuttle)]
        shuttle::lazy_static! { static ref GLOBAL: Arc<Scope> = Arc::default(); }
        &GLOBAL
    }

    #[cfg(feature = "testing")]
    pub(crate) fn seeded(rng: rand::rngs::SmallRng) -> Self {
        Self {
            rng: Some(Mutex::new(rng)),
            ..Self::default()
        }
    }

    pub(crate) fn current() -> Arc<Self> {
        #[cfg(feature = "testing")]
        if let Some(isolated) = crate::testing::current() {
            return isolated;
        }
        Self::global().clone()
    }

    pub(crate) fn is_disabled(&self) -> bool {
        self.settings
            .get()
            .is_some_and(|settings| settings.disabled)
    }

    pub(crate) fn remote(&self) -> Option<&dyn Remote> {
        self.settings.get()?.remote.as_deref()
    }

    /// A random number in `[0, 1)`.
    pub(crate) fn draw(&self) -> f64 {
        #[cfg(feature = "testing")]
        if let Some(rng) = &self.rng {
            return rand::RngExt::random(&mut *rng.lock());
        }
        rand::random()
    }

    /// Hashes decide what is evicted, so a seeded scope has fixed ones.
    pub(crate) fn hasher(&self) -> foldhash::fast::SeedableRandomState {
        #[cfg(feature = "testing")]
        if self.rng.is_some() {
            return foldhash::fast::SeedableRandomState::fixed();
        }
        foldhash::fast::SeedableRandomState::random()
    }

    pub(crate) fn register(&self, engine: &Arc<Engine>) {
        let mut engines = self.engines.lock();
        let is_alive = |engine: &Weak<Engine>| engine.strong_count() > 0;
        // Now and then only, or making many caches would take quadratic time.
        if engines.len().is_power_of_two() {
            engines.retain(|_, family| family.iter().any(is_alive));
        }
        let family = engines.entry(engine.spec.family().to_owned()).or_default();
        family.retain(is_alive);
        family.push(Arc::downgrade(engine));
        #[cfg(feature = "metrics")]
        crate::observe::export::start();
    }

    /// Every cache, in order of name.
    pub(crate) fn engines(&self) -> Vec<Arc<Engine>> {
        let engines = self.engines.lock();
        engines
            .values()
            .flatten()
            .filter_map(Weak::upgrade)
            .collect()
    }

    /// The caches with this escaped name: a generic function's instantiations, or namesake `Cache`s.
    pub(crate) fn family(&self, name: &str) -> Vec<Arc<Engine>> {
        let engines = self.engines.lock();
        engines
            .get(name)
            .into_iter()
            .flatten()
            .filter_map(Weak::upgrade)
            .collect()
    }

    /// Invalidates in Redis, if there is one, and then here whatever came of that.
    pub(crate) async fn invalidate(&self, notice: Notice) -> Result<(), Error> {
        let _here = self.apply_on_drop(&notice, None);
        match self.remote() {
            Some(remote) => remote.erase(notice.clone()).await.map(drop),
            None => Ok(()),
        }
    }

    /// Makes the caches of this process forget what the notice names.
    pub(crate) fn apply(&self, notice: &Notice, except: Option<&Engine>) {
        let others = |name: &str| {
            let family = self.family(crate::spec::family_of(name)).into_iter();
            family.filter(|engine| except.is_none_or(|except| !std::ptr::eq(except, &**engine)))
        };
        match notice {
            Notice::Key(text) | Notice::Value(text, _) => {
                let (label, arguments) = text.split_at(text.find('(').unwrap_or(0));
                let Some(key) = crate::key::Key::parse(arguments) else {
                    return;
                };
                for engine in others(label).filter(|engine| engine.spec.label == label) {
                    match notice {
                        Notice::Value(_, id) => engine.forget_value(&key, *id),
                        _ => engine.forget_key(&key),
                    }
                }
            }
            Notice::Function(name) => others(name).for_each(|engine| engine.forget_all()),
            Notice::Tag(tag) => self.tags.invalidate(Some(tag)),
            Notice::AllTags => self.tags.invalidate(None),
        }
    }

    /// Applies the notice when the guard drops, so also if the caller is cancelled.
    pub(crate) fn apply_on_drop<'a>(
        &'a self,
        notice: &'a Notice,
        except: Option<&'a Engine>,
    ) -> Apply<'a> {
        Apply {
            scope: self,
            notice,
            except,
        }
    }
}

pub(crate) struct Apply<'a> {
    scope: &'a Scope,
    notice: &'a Notice,
    except: Option<&'a Engine>,
}

impl<'a> Apply<'a> {
    /// Applies the notice now, to every cache but this one.
    pub(crate) fn except(mut self, engine: &'a Engine) {
        self.except = Some(engine);
    }
}

impl Drop for Apply<'_> {
    fn drop(&mut self) {
        self.scope.apply(self.notice, self.except);
    }
}
