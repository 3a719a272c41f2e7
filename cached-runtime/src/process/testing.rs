//! Caches for tests.
//!
//! The `testing` feature also makes every cache follow tokio's clock, so `tokio::time::pause` and
//! `advance` move it. It slows a hit down: turn it on under `[dev-dependencies]` only.

use std::fmt;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio::runtime::{Handle, Id};

use super::Process;
use crate::engine::Engine;
use crate::model::spec::Spec;

static ISOLATED: RwLock<Vec<(Id, Arc<Process>)>> = RwLock::new(Vec::new());

/// Gives every task on this tokio runtime empty caches, a seeded random generator, and a
/// [`Config`](crate::Config) of its own to install, until the guard drops.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() {
/// # use cached_runtime as stampede_cached;
/// let _guard = stampede_cached::testing::isolate();
/// assert!(stampede_cached::stats().is_empty());
/// # }
/// ```
///
/// # Panics
/// Outside a tokio runtime.
pub fn isolate() -> Isolation {
    let runtime =
        Handle::try_current().expect("`isolate` needs a tokio runtime; use #[tokio::test]");
    let process = Process::new(Some(fastrand::Rng::with_seed(0)));
    ISOLATED.write().push((runtime.id(), process.clone()));
    Isolation(process)
}

/// The guard of [`isolate`].
#[must_use = "the isolation ends when this guard drops; bind it with `let _guard = ..`"]
pub struct Isolation(Arc<Process>);

impl Drop for Isolation {
    fn drop(&mut self) {
        ISOLATED
            .write()
            .retain(|(_, process)| !Arc::ptr_eq(process, &self.0));
        self.0.engines().iter().for_each(|engine| engine.clear());
        if let Some(tier) = self.0.env.tier() {
            tier.close();
        }
    }
}

impl fmt::Debug for Isolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Isolation").finish_non_exhaustive()
    }
}

/// The innermost isolation of the current runtime.
pub(crate) fn current() -> Option<Arc<Process>> {
    let runtime = Handle::try_current().ok()?.id();
    let isolated = ISOLATED.read();
    let (_, process) = isolated.iter().rfind(|(id, _)| *id == runtime)?;
    Some(process.clone())
}

pub(crate) fn all_isolated() -> Vec<Arc<Process>> {
    ISOLATED
        .read()
        .iter()
        .map(|(_, process)| process.clone())
        .collect()
}

/// One function's engines, one for each isolation that has called it.
#[derive(Default)]
pub(crate) struct Engines(Mutex<Vec<Arc<Engine>>>);

impl Engines {
    pub(crate) fn current(&self, spec: &Arc<Spec>) -> Option<Arc<Engine>> {
        let process = current()?;
        let mut engines = self.0.lock();
        if let Some(engine) = engines.iter().find(|e| Arc::ptr_eq(&e.env, &process.env)) {
            return Some(engine.clone());
        }
        let live = all_isolated();
        engines.retain(|engine| {
            live.iter()
                .any(|process| Arc::ptr_eq(&process.env, &engine.env))
        });
        let engine = process.add_engine(spec.clone());
        engines.push(engine.clone());
        Some(engine)
    }
}
