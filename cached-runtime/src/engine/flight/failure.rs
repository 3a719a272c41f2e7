use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use crate::base::sync::Mutex;
use crate::model::LoadResult;
use crate::model::spec::{AnyError, Hooks};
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

    /// Whether only one caller can be told of it.
    pub(crate) fn is_unshared(&self) -> bool {
        matches!(self, Self::Error(error) if error.template.is_none())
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
    transient: bool,
    dependencies: Dependencies,
}

impl SharedError {
    pub(crate) fn new(error: AnyError, dependencies: Dependencies, hooks: &Hooks) -> Self {
        Self {
            dependencies,
            transient: hooks.transient.as_ref().is_none_or(|is| is(&*error)),
            template: hooks
                .copy_error
                .as_ref()
                .map(|copy| Mutex::new(copy(&*error))),
            original: Mutex::new(Some(error)),
        }
    }

    /// `None` if the error cannot be copied, and is not this caller's.
    pub(crate) fn take(&self, started_the_load: bool, hooks: &Hooks) -> Option<AnyError> {
        let original = started_the_load.then(|| self.original.lock().take());
        let copy = || {
            Some(hooks.copy_error.as_ref()?(
                &**self.template.as_ref()?.lock(),
            ))
        };
        original.flatten().or_else(copy)
    }
}
