use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use crate::base::Striped;
use crate::engine::{Engine, EngineRef};
use crate::model::spec::Spec;
use crate::process::Process;

/// Where a call finds its engine.
#[derive(Clone)]
pub struct EngineHandle {
    global: Arc<Engine>,
    /// Each thread's reference to `global`.
    references: Arc<Striped<OnceLock<EngineRef>>>,
    #[cfg(feature = "testing")]
    isolated: Arc<crate::process::testing::Engines>,
}

impl EngineHandle {
    pub(crate) fn new(spec: Spec) -> Self {
        Self {
            global: Process::global().add_engine(Arc::new(spec)),
            references: Arc::default(),
            #[cfg(feature = "testing")]
            isolated: Arc::default(),
        }
    }

    pub(crate) fn spec(&self) -> &Arc<Spec> {
        &self.global.spec
    }

    /// The engine, for a miss to keep.
    pub(crate) fn engine_ref(&self) -> EngineRef {
        #[cfg(feature = "testing")]
        if let Some(isolated) = self.isolated.current(self.spec()) {
            return EngineRef::new(isolated);
        }
        let new = || EngineRef::new(self.global.clone());
        self.references.own().get_or_init(new).clone()
    }

    #[cfg(not(feature = "testing"))]
    #[inline(always)]
    pub(crate) fn engine(&self) -> impl Deref<Target = Arc<Engine>> {
        &self.global
    }

    #[cfg(feature = "testing")]
    pub(crate) fn engine(&self) -> impl Deref<Target = Arc<Engine>> {
        use std::borrow::Cow;
        let isolated = self.isolated.current(self.spec());
        isolated.map_or(Cow::Borrowed(&self.global), Cow::Owned)
    }
}
