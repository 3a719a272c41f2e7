//! A model of the fleet protocol for one key, checked by stateright and replayed on a real Redis.
//!
//! | file | holds |
//! |---|---|
//! | `store` | Redis: the key's hash, the log, and what each script does to them. |
//! | `process` | A process and its calls: the engine's side of the protocol. |
//! | `fleet` | The whole system: which steps can come next, and what each does. |
//! | `properties` | What must hold, and the record of the past that is needed to tell. |
//! | `search` | The exhaustive search, which also collects traces. |
//! | `replay` | Runs those traces through the real scripts. |
//!
//! [`dependencies`], [`lag`], [`stale`] and [`starvation`] are models of their own.

pub mod dependencies;
mod fleet;
pub mod lag;
mod mismatch;
mod process;
mod properties;
mod replay;
mod scenario;
mod search;
pub mod stale;
pub mod starvation;
mod store;

pub use fleet::Step;
pub use mismatch::Mismatch;
pub use properties::Property;
pub use replay::{Scripts, replay};
pub use scenario::{Call, Guard, Scenario};
pub use search::{Counterexample, Search, Trace};
