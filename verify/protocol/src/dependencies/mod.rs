//! A model of the protocol for dependencies: a page is made from a list, and the list from a price.
//!
//! | file | holds |
//! |---|---|
//! | `scenario` | The calls, the names that values depend on, and the guards. |
//! | `store` | Redis: three hashes, the names' tokens, the log, and what each request does. |
//! | `load` | A call: it reads Redis, or runs a body and commits. |
//! | `invalidation` | An invalidation, and its replay. |
//! | `fleet` | The whole system: which steps can come next, and what a notice does in a process. |
//! | `properties` | What must hold. |
//! | `search` | The exhaustive search. |
//! | `traces`, `replay` | Runs that cover what Redis is asked, and their replay on the real scripts. |

mod fleet;
mod invalidation;
mod load;
mod properties;
mod replay;
mod scenario;
mod search;
mod store;
mod traces;

pub use fleet::Step;
pub use properties::Property;
pub use scenario::{Call, Guard, Level, Name, Scenario};
pub use search::{Counterexample, Search};
