use std::ops::Deref;
use std::sync::Arc;

use crate::engine::Engine;
use crate::scope::Scope;
use crate::spec::Spec;

/// Where a call finds its engine.
pub struct Slot {
    global: Arc<Engine>,
    #[cfg(feature = "testing")]
    isolated: crate::testing::Engines,
}

impl Slot {
    pub(crate) fn new(spec: Spec) -> Self {
        Self {
            global: Engine::new(Arc::new(spec), Scope::global().clone()),
            #[cfg(feature = "testing")]
            isolated: crate::testing::Engines::default(),
        }
    }

    pub(crate) fn spec(&self) -> &Arc<Spec> {
        &self.global.spec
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
