use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use crate::base::sync::Mutex;
use crate::model::LoadResult;
use crate::model::spec::{AnyError, Spec};
use crate::model::tokens::Dependencies;

/// Why a load gave no value.
#[derive(Clone)]
pub(crate) enum Failure {
    Error(Arc<SharedError>),
    Timeout,
    Panic(Arc<Panic>),
}

impl Failure {
    /// Runs the user's code, whose panic is a failure.
    #[inline]
    pub(crate) fn catch<T>(code: impl FnOnce() -> T) -> Result<T, Self> {
        catch_unwind(AssertUnwindSafe(code))
            .map_err(|panic| Self::Panic(Arc::new(Panic::new(panic))))
    }

    pub(crate) fn result(&self) -> LoadResult {
        match self {
            Self::Error(_) => LoadResult::Error,
            Self::Timeout => LoadResult::Timeout,
            Self::Panic(_) => LoadResult::Panic,
        }
    }

    /// What the body had used when it gave its error.
    pub(crate) fn dependencies(&self) -> &Dependencies {
        match self {
            Self::Error(error) => &error.dependencies,
            Self::Timeout | Self::Panic(_) => Dependencies::NONE,
        }
    }

    /// Whether every waiter is told of it.
    pub(crate) fn is_shared(&self) -> bool {
        !matches!(self, Self::Error(error) if !error.is_shared)
    }

    /// Whether the old value is still worth serving.
    pub(crate) fn is_transient(&self) -> bool {
        !matches!(self, Self::Error(error) if !error.transient)
    }
}

/// A panic of the user's code, for any number of callers.
pub(crate) struct Panic {
    payload: Mutex<Option<Box<dyn Any + Send>>>,
    message: String,
}

impl Panic {
    fn new(payload: Box<dyn Any + Send>) -> Self {
        let text = payload.downcast_ref::<&str>().copied();
        let text = text.or(payload.downcast_ref::<String>().map(String::as_str));
        Self {
            message: text
                .unwrap_or("the load of a cached function panicked")
                .into(),
            // Text of either type reaches every caller as a `String`.
            payload: Mutex::new(text.is_none().then_some(payload)),
        }
    }

    /// The caller that started the load gets the payload, and the others its message.
    pub(crate) fn resume(&self, started_the_load: bool) -> ! {
        let payload = started_the_load
            .then(|| self.payload.lock().take())
            .flatten();
        resume_unwind(payload.unwrap_or_else(|| Box::new(self.message.clone())))
    }
}

/// A user's error, for any number of callers. The locks spare it from having to be `Sync`.
pub(crate) struct SharedError {
    /// For the caller that started the load, since a copy may not downcast as the original does.
    original: Mutex<Option<AnyError>>,
    /// `None` if the error cannot be copied.
    template: Option<Mutex<AnyError>>,
    is_shared: bool,
    transient: bool,
    dependencies: Dependencies,
}

impl SharedError {
    pub(crate) fn new(error: AnyError, dependencies: Dependencies, spec: &Spec) -> Self {
        let (hooks, policy) = (&spec.hooks, &spec.policy);
        let transient = hooks.transient.as_ref().map(|is| is(&*error));
        let template = hooks.copy_error.as_ref().map(|copy| copy(&*error));
        // Share even an inexact copy: `merge` and `error_ttl` exist to give one error to many callers,
        // and retrying a transient error for each caller would add load during an outage.
        let takes_any_copy =
            policy.merge.is_some() || !policy.error_ttl.is_zero() || transient == Some(true);
        let is_exact = || hooks.is_copy_exact.as_ref().is_none_or(|is| is(&*error));
        Self {
            dependencies,
            is_shared: template.is_some() && (takes_any_copy || is_exact()),
            transient: transient.unwrap_or(true),
            template: template.map(Mutex::new),
            original: Mutex::new(Some(error)),
        }
    }

    /// The original for the caller who `started_the_load`, and else a copy, which must be possible.
    pub(crate) fn take(&self, started_the_load: bool, spec: &Spec) -> AnyError {
        let original = started_the_load.then(|| self.original.lock().take());
        original.flatten().unwrap_or_else(|| {
            let copy = spec.hooks.copy_error.as_ref().zip(self.template.as_ref());
            let (copy, template) = copy.expect("only an error that can be copied reaches others");
            copy(&**template.lock())
        })
    }
}
