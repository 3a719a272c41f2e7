//! The typed layer between a call and the engine. It is compiled for each signature, so it is thin.

mod batch;
mod body;
mod handle;
mod keyed;
mod map;
mod one_key;
mod per_call;
mod refused;
mod report;
mod return_kind;
mod single;

use std::task::{Context, Poll};
use std::time::Duration;

pub use batch::{Batch, PerId};
pub use body::{Body, Inline, InlineRounds, Rounds, TaskRounds};
pub use handle::EngineHandle;
pub use keyed::Keyed;
pub use map::BatchMap;
pub use per_call::PerCall;
pub use refused::Refused;
pub use report::WarmReport;
pub use return_kind::{Fallible, Plain, ReturnKind};
pub use single::Single;

use crate::base::clock::Time;
use crate::base::key::Key;
use crate::engine::{Hit, Mode, Served};
use crate::{Outcome, Source};

mod sealed {
    pub trait Sealed {}
}

/// The key and the body inside a [`Call`](crate::Call) or a [`BatchCall`](crate::BatchCall).
///
/// It is sealed. Name it to accept any call: `fn f(call: Call<impl Load<Output = u32>>)`. A generic
/// function that uses `peek`, `set` or `invalidate_if` must spell out a `Result`, as in
/// `Load<Output = Result<T, E>>`; they panic on one that is hidden in a type parameter.
pub trait Load: sealed::Sealed {
    /// The return type of the cached function.
    type Output;

    /// The answer, if memory has it. If not, `poll_call` goes on from there.
    #[doc(hidden)]
    fn hit(&mut self) -> Option<(Self::Output, Trace)>;
    #[doc(hidden)]
    fn poll_call(&mut self, cx: &mut Context<'_>) -> Poll<(Self::Output, Trace)>;
    #[doc(hidden)]
    fn poll_refresh(&mut self, cx: &mut Context<'_>) -> Poll<Self::Output>;
    #[doc(hidden)]
    fn poll_bypass(&mut self, cx: &mut Context<'_>) -> Poll<Self::Output>;
    #[doc(hidden)]
    fn poll_warm(&mut self, mode: &Mode, report: &mut WarmReport, cx: &mut Context<'_>)
    -> Poll<()>;
    #[doc(hidden)]
    fn handle(&self) -> &EngineHandle;
    #[doc(hidden)]
    fn keys(&self) -> &[Key];
    #[doc(hidden)]
    fn tags(&self, item: usize) -> Vec<String>;
    #[doc(hidden)]
    fn ttl(&self, item: usize) -> Option<Duration>;
    #[doc(hidden)]
    fn has_started(&self) -> bool;
}

/// An [`Outcome`] before the clock is read for its age.
#[derive(Clone, Copy)]
pub struct Trace {
    source: Source,
    born: Option<Time>,
}

impl Trace {
    #[inline]
    fn of(served: &Served) -> Self {
        match served {
            Served::Value(entry, source) => Self {
                source: *source,
                born: Some(entry.meta().life().born),
            },
            Served::Error(_, source) => Self::ageless(*source),
            Served::Fallback | Served::Failed => Self::ageless(Source::Fallback),
        }
    }

    #[inline(always)]
    fn of_hit(hit: Hit) -> Self {
        Self {
            source: hit.source,
            born: Some(hit.born),
        }
    }

    #[inline]
    fn ageless(source: Source) -> Self {
        Self { source, born: None }
    }

    pub(crate) fn outcome(self) -> Outcome {
        Outcome {
            source: self.source,
            age: self.born.map_or(Duration::ZERO, Time::elapsed),
        }
    }
}
