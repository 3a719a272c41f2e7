//! Arguments and bodies that a task of its own cannot hold.

use std::rc::Rc;

use stampede_cached::stampede_cached;

trait Store: Send + Sync {}

trait Executor<'c>: Send {}

#[derive(serde::Serialize)]
struct Filter<'a>(&'a str);

#[stampede_cached(ttl = "5m", skip(_store))]
async fn trait_object(_store: &dyn Store) {}

#[stampede_cached(ttl = "5m", skip(_store))]
async fn generic_borrow(_store: &impl Store) {}

#[stampede_cached(ttl = "5m")]
async fn slice_of_borrows(_names: &[&str]) {}

#[stampede_cached(ttl = "5m")]
async fn named_lifetime(_filter: Filter<'_>) {}

#[stampede_cached(ttl = "5m", skip(_shared))]
async fn argument_is_not_send(_shared: Rc<u32>) {}

#[stampede_cached(ttl = "5m")]
async fn body_is_not_send() -> u32 {
    let held = Rc::new(1);
    std::future::ready(()).await;
    *held
}

#[stampede_cached(ttl = "5m", skip(_db))]
async fn executor(_db: impl Executor<'_>) {}

fn main() {}
