use std::ops::Deref;
use std::sync::Arc;

use super::Engine;

/// A reference to an engine that has a count of its own. A miss takes several references, and
/// threads that counted them all in the engine would take turns at that one cache line.
#[derive(Clone)]
pub(crate) struct EngineRef(Arc<Apart>);

#[repr(align(64))]
struct Apart(Arc<Engine>);

impl EngineRef {
    pub(crate) fn new(engine: Arc<Engine>) -> Self {
        Self(Arc::new(Apart(engine)))
    }
}

impl Deref for EngineRef {
    type Target = Arc<Engine>;

    #[inline]
    fn deref(&self) -> &Arc<Engine> {
        &self.0.0
    }
}
