//! What the caches of one process share, and what is asked of them all at once. An isolated test
//! has a [`Process`] of its own.

mod config;
#[cfg(feature = "export")]
mod export;
mod health;
mod origin;
mod overrides;
mod stats;
#[cfg(feature = "testing")]
pub mod testing;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use fastrand::Rng;

pub use config::Config;
pub use health::{Feeds, Health, health, shutdown};
pub use origin::Origin;
use origin::OriginState;
pub use overrides::Override;
use overrides::Overrides;
pub use stats::stats;

use crate::base::clock::Time;
use crate::base::key::Key;
use crate::base::sync::Mutex;
use crate::base::{OnDrop, clock};
use crate::engine::Engine;
use crate::env::Env;
use crate::model::spec::{Spec, family_of};
use crate::tier::{Audience, FleetOverride, Listener, Notice, split_key, without_variant};

/// The registry of engines.
pub(crate) struct Process {
    pub(crate) env: Arc<Env>,
    pub(crate) feeds: OnceLock<Arc<dyn Feeds>>,
    /// By the function's escaped name.
    engines: Mutex<BTreeMap<String, Vec<Weak<Engine>>>>,
    origins: Mutex<BTreeMap<u64, Arc<OriginState>>>,
    /// Its lock comes before that of `engines`.
    overrides: Mutex<Overrides>,
}

impl Process {
    fn new(rng: Option<Rng>) -> Arc<Self> {
        Arc::new_cyclic(|process: &Weak<Self>| Self {
            env: Arc::new(Env::new(process.clone(), rng)),
            feeds: OnceLock::new(),
            engines: Mutex::default(),
            origins: Mutex::default(),
            overrides: Mutex::default(),
        })
    }

    pub(crate) fn global() -> &'static Arc<Self> {
        #[cfg(not(shuttle))]
        static GLOBAL: std::sync::LazyLock<Arc<Process>> =
            std::sync::LazyLock::new(|| Process::new(None));
        #[cfg(shuttle)]
        shuttle::lazy_static! { static ref GLOBAL: Arc<Process> = Process::new(None); }
        &GLOBAL
    }

    pub(crate) fn current() -> Arc<Self> {
        #[cfg(feature = "testing")]
        if let Some(isolated) = testing::current() {
            return isolated;
        }
        Self::global().clone()
    }

    pub(crate) fn add_engine(&self, spec: Arc<Spec>) -> Arc<Engine> {
        let origin = spec.policy.origin.map(|id| self.origin(id).limiter.clone());
        let engine = Engine::new(spec, self.env.clone(), origin);
        let mut engines = self.engines.lock();
        let is_alive = |engine: &Weak<Engine>| engine.strong_count() > 0;
        // Now and then only, or making many caches would take quadratic time.
        if engines.len().is_power_of_two() {
            engines.retain(|_, family| family.iter().any(is_alive));
        }
        let family = engines.entry(engine.spec.family().to_owned()).or_default();
        family.retain(is_alive);
        family.reserve_exact(usize::from(family.is_empty()));
        family.push(Arc::downgrade(&engine));
        drop(engines);
        self.overrides.lock().steer(&engine);
        #[cfg(feature = "export")]
        export::start();
        engine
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
}

impl Listener for Process {
    fn forget(&self, notice: &Notice, audience: Audience<'_>, age: Duration) {
        let now = clock::now();
        let at = now - age;
        // First, so that a load which finds the value gone knows why.
        notice.note_write(&self.env.tags, now);
        // Last, and also if a value's destructor panics.
        let _dependents = OnDrop::new(|| {
            notice
                .hits()
                .for_each(|name| self.env.tags.invalidate(name, at))
        });
        let engines = |name: &str| {
            let family = self.family(family_of(name)).into_iter();
            family.filter(move |engine| {
                notice.reaches(&engine.spec) && audience.includes(&engine.spec)
            })
        };
        match notice {
            Notice::Key(text)
            | Notice::Set(text, _)
            | Notice::Refreshed(text)
            | Notice::Value(text, _) => {
                let Some(key) = Key::parse(without_variant(split_key(text).1)) else {
                    return;
                };
                for engine in engines(text) {
                    for key in engine.variants_of(&key) {
                        match notice {
                            Notice::Value(_, id) => engine.forget_value(&key, *id, at),
                            _ => engine.forget_key(&key, at),
                        }
                    }
                }
            }
            Notice::Function(name) => engines(name).for_each(|engine| engine.forget_all(at)),
            // The tokens of its tags invalidate a value.
            Notice::Tag(_) | Notice::AllTags => {}
        }
    }

    fn note_write(&self, notice: Option<&Notice>, time: Time) {
        match notice {
            Some(notice) => notice.note_write(&self.env.tags, time),
            None => self.env.tags.note_write(None, time),
        }
    }

    fn is_unshared(&self, function: &str) -> bool {
        let family = self.family(function);
        !family.is_empty() && family.iter().all(|engine| !engine.spec.policy.distributed)
    }

    fn end_all_within(&self, window: Duration) {
        let deadline = clock::now() + window;
        let end_all = || self.engines().iter().for_each(|e| e.end_all_by(deadline));
        self.env.tags.note_gap(deadline, end_all);
    }

    fn follow(&self, overrides: Vec<FleetOverride>) {
        for it in overrides {
            self.set_override(&it.function, it.rule, it.left, Some(it.serial));
        }
        self.overrides.lock().knows_fleet = true;
    }

    fn turn_off(&self) {
        self.start_afresh(true);
    }
}
