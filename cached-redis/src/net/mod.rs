//! Gets a command to the right server within a deadline, or fails at once.
//!
//! | files | job |
//! |---|---|
//! | `exchange` | A caller's side of a command: its budget, redirections, and what a fault means. |
//! | `router`, `supervisor`, `node`, `link` | The masters; the breaker of each; its connections. |
//! | `queue`, `driver`, `pace`, `watchdog` | One connection: back-pressure and timing. |
//! | `dial`, `peer`, `handshake`, `logins`, `tls` | Opening one. |
//! | `request`, `script`, `wire`, `resp` | Its bytes. |

mod channels;
mod clock;
mod dial;
mod driver;
mod exchange;
mod fault;
mod handshake;
mod link;
mod logins;
mod node;
mod pace;
mod peer;
mod queue;
mod request;
mod resp;
mod router;
mod script;
mod supervisor;
pub mod threads;
#[cfg(feature = "tls")]
mod tls;
#[cfg(feature = "tls")]
mod tls_errors;
mod url;
mod watchdog;
mod wire;

pub use channels::Subscription;
pub use dial::{Connection, Dialer};
pub use exchange::Deadline;
pub use fault::{Fault, StartError, parse};
pub use link::Link;
pub use node::Node;
pub use queue::Timing;
pub use redis::{FromRedisValue, ToRedisArgs, Value};
pub use request::{LARGE, Lane, Request};
pub use router::Router;
pub use script::Script;
pub use supervisor::Supervisor;
pub use url::Address;
