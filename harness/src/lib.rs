//! Servers, proxies and processes for tests and examples, on Unix.
//!
//! Everything listens on a free port of 127.0.0.1, and ends when it is dropped or when this
//! process does, even by `kill -9`. Every call blocks, and panics with the cause if it fails.
//!
//! | variable | default | names |
//! |---|---|---|
//! | `REDIS_SERVER` | `redis-server` | The server's binary; `valkey-server` will do. |
//! | `POSTGRES_BIN` | searched for | The folder that holds `initdb`, `postgres` and `psql`. |
//!
//! ```
//! use harness::{Deployment, Proxy, Redis};
//!
//! let redis = Redis::start();
//! let proxy = Proxy::start(redis.port());
//! println!("direct: {}, with faults: {}", redis.url(), redis.url_through(&proxy));
//! redis.run(&["SET", "answer", "42"]);
//! assert_eq!(redis.keys_without_expiry(), ["answer"]);
//! redis.restart();
//! assert_eq!(redis.query::<u64>(&["DBSIZE"]), 0);
//! ```

mod cluster;
mod deployment;
mod imitation;
mod log;
mod monitor;
mod port;
mod postgres;
mod process;
mod proxy;
mod scratch;
mod sentinel;
mod server;
mod tls;
mod wait;

pub use cluster::Cluster;
pub use deployment::{Deployment, Options};
pub use imitation::Imitation;
pub use log::Log;
pub use monitor::Monitor;
pub use port::Port;
pub use postgres::{Pooler, Postgres};
pub use process::{Process, Signal};
pub use proxy::{Direction, Proxy};
pub use redis;
pub use scratch::Scratch;
pub use sentinel::Sentinel;
pub use server::Redis;
pub use tls::Certificates;
pub use wait::{PATIENCE, wait_for, wait_until, wait_within};
