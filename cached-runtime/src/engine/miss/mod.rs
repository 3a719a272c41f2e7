//! From a caller's miss to its answer. `docs/maintainers/architecture.md` has the table of decisions.
//!
//! | file | job |
//! |---|---|
//! | `decide` | Every decision: from an event to the next step, with no I/O, lock or clock. |
//! | `caller` | Carries out a caller's steps: joins or opens flights, and takes their answers. |
//! | `lookup` | The steps under a key's lock: joining, opening and publishing a flight. |
//! | `driver` | Carries out a flight's steps: a permit, the lease, the body, the commit. |
//! | `attempt` | One flight, as its driver sees it. |
//! | `run` | One run of the body. |
//! | `watch` | Whether anyone still wants a load that is queued, is in the background or has lost its caller. |
//! | `merge` | Where the ids of separate calls gather. |
//! | `spans` | Where a driver's steps go in a trace. |
//! | `front`, `launch` | How a call lends its body, and starts a driver. |

mod attempt;
mod caller;
mod decide;
mod driver;
mod front;
mod launch;
mod lookup;
mod merge;
mod run;
mod spans;
mod watch;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use caller::{Served, Waiter};
pub(crate) use front::{Front, Ids, Item, Items, Loaded, Loader, Output, RunBody, Runner};
pub(super) use merge::MergeQueue;

use crate::base::RateLimiter;
use crate::model::Cause;

/// What a caller asks for.
#[derive(Clone)]
pub enum Mode {
    Get,
    Refresh,
    Warm(Arc<Warming>),
}

impl Mode {
    fn cause(&self) -> Cause {
        match self {
            Self::Get => Cause::Miss,
            Self::Refresh => Cause::Refresh,
            Self::Warm(_) => Cause::Warm,
        }
    }

    fn warming(&self) -> Option<&Arc<Warming>> {
        match self {
            Self::Warm(warming) => Some(warming),
            Self::Get | Self::Refresh => None,
        }
    }
}

/// What the loads of one `warm` share.
pub struct Warming {
    older_than: Duration,
    /// Spaces the loads before they take a lease.
    admissions: Option<RateLimiter>,
    /// Spaces them again as they start, since Redis may answer several at once.
    starts: Option<RateLimiter>,
}

impl Warming {
    pub(crate) fn new(older_than: Duration, per_second: Option<u32>) -> Self {
        let [admissions, starts] = [per_second; 2].map(|rate| rate.map(RateLimiter::per_second));
        Self {
            older_than,
            admissions,
            starts,
        }
    }
}
