//! How one error becomes one for each waiter.

use std::error::Error as StdError;
use std::{fmt, io};

use super::{Probe, Probed};
use crate::api::typed::{Fallible, ReturnKind};
use crate::base::Error;
use crate::model::spec::Blueprint;

/// The error of a cached function.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the error of a cached function: it must be `Send + 'static`",
    note = "for a boxed error, use `Box<dyn Error + Send + Sync>`"
)]
pub trait CacheError: Send + 'static {}

#[diagnostic::do_not_recommend]
impl<E: Send + 'static> CacheError for E {}

/// A [`Found`] that has a way to copy `E`.
#[diagnostic::on_unimplemented(
    message = "this option gives one error to several callers, but `{E}` cannot be cloned",
    label = "this needs an error that can be copied",
    note = "if the type is yours: derive `Clone`, and keep what is not `Clone` in an `Arc`, as in `Database(#[source] Arc<sqlx::Error>)`; `?` goes on working if you write its `From` by hand: `fn from(e: sqlx::Error) -> Self {{ Self::Database(Arc::new(e)) }}`",
    note = "if it is another crate's: return `Result<T, Arc<{E}>>`, and end the body with `Ok(..?)`"
)]
pub trait CloneError<E> {}

#[diagnostic::do_not_recommend]
impl<E> CloneError<E> for Found<E, true> {}

/// The way to copy `E` that a [`Probe`] found, and whether there is one.
pub struct Found<E, const COPIES: bool> {
    copy: Option<fn(&E) -> E>,
    /// Says of an error whether its copy is exact, if that is not always so.
    is_exact: Option<fn(&E) -> bool>,
}

/// The shape of a `Result`.
#[diagnostic::on_unimplemented(
    message = "this option is about errors, but the function does not return a `Result`",
    label = "remove this option"
)]
pub trait CanFail: ReturnKind {}

#[diagnostic::do_not_recommend]
impl<T: 'static, E: 'static> CanFail for Fallible<T, E> {}

/// A shape whose error can say that time ran out.
#[diagnostic::on_unimplemented(
    message = "when the time is up the function must return something, and it has no way to",
    label = "this option can end a call without a result from the body",
    note = "add `fallback = ..` to the attribute",
    note = "or return a `Result` whose error implements `From<stampede_cached::Error>`",
    note = "you cannot implement that for an `Arc` or another crate's error: wrap it in an enum of your own, or use `anyhow`"
)]
pub trait CanTimeOut: ReturnKind {
    /// The user's error for a timeout.
    fn convert(error: Error) -> Self::Error;
}

#[diagnostic::do_not_recommend]
impl<T: 'static, E: From<Error> + 'static> CanTimeOut for Fallible<T, E> {
    fn convert(error: Error) -> E {
        error.into()
    }
}

impl<H: ReturnKind + 'static> Probed<H> {
    /// Finds how the error is copied.
    pub fn copier(self) -> Probe<H::Error> {
        Probe::NEW
    }
}

type Plan<'a, H, V, S> = &'a mut Blueprint<V, <H as ReturnKind>::Error, S>;

/// Sets how the error is copied, as a [`Probe`] found. Under `error = "shared"`, any copy will do.
pub fn copy_errors<V, E: CacheError, S, const COPIES: bool>(
    blueprint: &mut Blueprint<V, E, S>,
    found: &Found<E, COPIES>,
    is_always_shared: bool,
) {
    if let Some(copy) = found.copy {
        blueprint.set_copy_error(copy);
    }
    if let Some(is_exact) = found.is_exact.filter(|_| !is_always_shared) {
        blueprint.set_is_copy_exact(is_exact);
    }
}

/// For `error_ttl`, `merge` and `error = "shared"`. It takes one value twice: with the bound on `Found` itself, the
/// compiler would infer `COPIES` from the one impl, and report a mismatch of types.
pub fn require_copy<E, const COPIES: bool, F: CloneError<E>>(_: &Found<E, COPIES>, _: &F) {}

/// For `error = "shared"` and `"unshared"`.
pub fn can_fail<H: CanFail, V, S>(_: Probed<H>, _: Plan<'_, H, V, S>) {}

/// For `error`.
pub fn error<H: CanFail<Error: Send>, V, S>(
    _: Probed<H>,
    blueprint: Plan<'_, H, V, S>,
    copy: impl Fn(&H::Error) -> H::Error + Send + Sync + 'static,
) {
    blueprint.set_copy_error(copy);
}

/// For `transient`.
pub fn transient<H: CanFail<Error: Send>, V, S>(
    _: Probed<H>,
    blueprint: Plan<'_, H, V, S>,
    transient: impl Fn(&H::Error) -> bool + Send + Sync + 'static,
) {
    blueprint.set_transient(transient);
}

/// For `load_timeout` and `on_timeout = "error"`, where there is no fallback.
pub fn timeout_error<H: CanTimeOut<Error: Send> + 'static, V, S>(
    _: Probed<H>,
    blueprint: Plan<'_, H, V, S>,
) {
    blueprint.set_timeout_error(H::convert);
}

impl<E: Clone> Probe<E, 0> {
    /// The way to copy.
    pub fn __stampede_find(&self) -> Found<E, true> {
        Found {
            copy: Some(E::clone),
            is_exact: None,
        }
    }
}

impl Probe<io::Error, 1> {
    /// The way to copy.
    pub fn __stampede_find(&self) -> Found<io::Error, true> {
        Found {
            copy: Some(|error| match error.raw_os_error() {
                Some(code) => io::Error::from_raw_os_error(code),
                None if error.to_string() == error.kind().to_string() => error.kind().into(),
                None => io::Error::new(error.kind(), Chain::of(error)),
            }),
            is_exact: Some(|error| error.get_ref().is_none_or(|inner| is_bare_message(inner))),
        }
    }
}

/// Nobody can name [`Chain`], so only a blanket `From` matches, never one of the user's.
impl<E: From<Chain> + AsRef<dyn StdError + Send + Sync>> Probe<E, 2> {
    /// The way to copy.
    pub fn __stampede_find(&self) -> Found<E, true> {
        Found {
            copy: Some(|error| Chain::of(error.as_ref()).into()),
            is_exact: Some(|error| is_bare_message(error.as_ref())),
        }
    }
}

impl<E> Probe<E, 3> {
    /// No way to copy.
    pub fn __stampede_find(&self) -> Found<E, false> {
        Found {
            copy: None,
            is_exact: None,
        }
    }
}

/// Whether an error is only text, as from `anyhow!("..")` or `"..".into()`, so that there is no type
/// for a caller to downcast to. Its type cannot be asked for, but only a string shows as its own quote.
fn is_bare_message(error: &dyn StdError) -> bool {
    error.source().is_none() && format!("{error:?}") == format!("{:?}", error.to_string())
}

use chain::Chain;

mod chain {
    use super::{StdError, fmt};

    /// The messages of an error and of its sources.
    pub struct Chain {
        message: String,
        source: Option<Box<Chain>>,
    }

    impl Chain {
        pub(super) fn of(error: &dyn StdError) -> Self {
            let source = error.source().map(|source| Box::new(Self::of(source)));
            Self {
                message: error.to_string(),
                source,
            }
        }
    }

    impl fmt::Display for Chain {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str(&self.message)
        }
    }

    impl fmt::Debug for Chain {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            fmt::Debug::fmt(&self.message, f)
        }
    }

    impl StdError for Chain {
        fn source(&self) -> Option<&(dyn StdError + 'static)> {
            Some(self.source.as_deref()?)
        }
    }
}
