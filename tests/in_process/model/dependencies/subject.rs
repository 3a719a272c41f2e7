//! The real caches, with bodies that do as they are told. All that they do goes into the ledger.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures_util::future::BoxFuture;
use stampede_cached::{Cache, depends_on, invalidate_tag};
use tokio::sync::oneshot;

use super::rules::Ledger;
use super::{Change, Key, LEVELS, Operation, Order, Value, tag_of};
use crate::model::settle;

#[derive(Clone)]
pub struct Subject {
    levels: [Cache<usize, Value, ()>; LEVELS],
    ledger: Arc<Mutex<Ledger>>,
    bodies: Arc<Mutex<HashMap<Value, oneshot::Sender<Order>>>>,
}

impl Subject {
    pub fn new() -> Self {
        let level = |level: usize| {
            let tags =
                move |row: &usize| Vec::from_iter(tag_of((level, *row)).map(|tag| tag.to_string()));
            let cache = Cache::builder(format!("level{level}")).ttl(Duration::MAX);
            cache
                .wait_timeout(Duration::MAX)
                .tags(tags)
                .build()
                .unwrap()
        };
        Self {
            levels: std::array::from_fn(level),
            ledger: Arc::default(),
            bodies: Arc::default(),
        }
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap()
    }

    fn body(self, key: Key) -> BoxFuture<'static, Result<Value, ()>> {
        Box::pin(async move {
            let load = self.ledger().begin(key);
            loop {
                let (tell, told) = oneshot::channel();
                self.bodies.lock().unwrap().insert(load, tell);
                self.ledger().set_idle(load, true);
                let order = told.await.unwrap();
                self.ledger().set_idle(load, false);
                match order {
                    Order::Get(key) | Order::Peek(key) => self.call(key, order, Some(load)).await,
                    Order::Untracked(key) => self.call(key, order, None).await,
                    Order::DependOn(tag) => {
                        depends_on(tag.to_string());
                        self.ledger().add_tag(load, tag);
                    }
                    Order::Finish => return Ok(load),
                }
            }
        })
    }

    async fn call(&self, key: Key, order: Order, user: Option<Value>) {
        let (asked, subject) = (self.ledger().ask(key, user), self.clone());
        let call = self.levels[key.0].get_or_load(key.1, move || subject.body(key));
        let value = match order {
            Order::Peek(_) => self.levels[key.0].peek(&key.1).await,
            Order::Untracked(_) => call.untracked().await.ok(),
            _ => call.await.ok(),
        };
        self.ledger().answer(key, user, asked, value);
    }

    pub async fn apply(&self, operation: Operation) {
        match operation {
            Operation::Get(key) => {
                let subject = self.clone();
                tokio::spawn(async move { subject.call(key, Order::Get(key), None).await });
            }
            Operation::Set(key) => {
                self.ledger().change(Change::Key(key));
                let value = self.ledger().begin(key);
                self.levels[key.0].set(key.1, value).await.unwrap();
            }
            Operation::Invalidate(change) => {
                self.ledger().change(change);
                let result = match change {
                    Change::Key((level, row)) => self.levels[level].invalidate(&row).await,
                    Change::Level(level) => self.levels[level].invalidate_all().await,
                    Change::Tag(tag) => invalidate_tag(tag.to_string()).await,
                };
                result.unwrap();
            }
            Operation::Tell(load, order) => {
                let body = self.bodies.lock().unwrap().remove(&load);
                body.unwrap().send(order).unwrap();
            }
        }
        settle().await;
    }
}
