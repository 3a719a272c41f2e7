//! The shard channels on which a caller waits for news of a key.
//!
//! They have a connection of their own, whose replies mean no more than that it is alive. The server
//! also sends `sunsubscribe` unasked, so a confirmation cannot be matched with its command. It is a
//! push like any other: it wakes the waiter, who then looks again, subscribed.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use redis::{PushKind, Value};
use tokio::sync::watch;

use super::Request;
use super::queue::Queue;
use super::threads::say;

/// The channels that one connection is subscribed to.
pub struct Channels {
    /// Each with whether the server has confirmed it.
    watched: Mutex<HashMap<String, watch::Sender<bool>>>,
    connection: Arc<Queue>,
    /// The code with which the server has refused to subscribe.
    pub refusal: OnceLock<String>,
}

/// One waiter's interest in a channel.
pub struct Subscription {
    channels: Arc<Channels>,
    name: String,
    news: Option<watch::Receiver<bool>>,
}

impl Channels {
    pub(super) fn new(connection: Arc<Queue>) -> Arc<Self> {
        Arc::new(Self {
            watched: Mutex::default(),
            connection,
            refusal: OnceLock::new(),
        })
    }

    fn send(&self, verb: &str, name: &str) {
        self.connection.post(Request::new((verb, name)));
    }

    pub(super) fn len(&self) -> usize {
        self.watched.lock().len()
    }

    /// Listens on a channel until the subscription is dropped.
    pub fn subscribe(self: &Arc<Self>, name: &str) -> Subscription {
        let mut watched = self.watched.lock();
        let news = match watched.get(name) {
            Some(channel) => {
                let mut news = channel.subscribe();
                news.mark_changed();
                news
            }
            None => {
                self.send("SSUBSCRIBE", name);
                watched.entry(name.into()).or_default().subscribe()
            }
        };
        Subscription {
            channels: self.clone(),
            name: name.into(),
            news: Some(news),
        }
    }

    /// Takes a push, or the refusal of a subscription.
    pub(super) fn hear(&self, push: &Value) {
        match push {
            Value::Push { kind, data } => {
                if let Some(Value::BulkString(name)) = data.first() {
                    let name = String::from_utf8_lossy(name);
                    // Not under the lock, since a waker is the application's code.
                    let channel = self.watched.lock().get(&*name).cloned();
                    let is_subscribed =
                        !matches!(kind, PushKind::Other(kind) if kind == "sunsubscribe");
                    channel
                        .iter()
                        .for_each(|channel| _ = channel.send_replace(is_subscribed));
                }
            }
            // Other codes, such as `MOVED`, pass by themselves. The details may quote a key.
            Value::ServerError(error) if matches!(error.code(), "ERR" | "NOPERM") => {
                let code = error.code().to_owned();
                if self.refusal.set(code.clone()).is_ok() {
                    say(move || {
                        tracing::warn!(
                            code,
                            "Redis refuses SSUBSCRIBE, so a process that waits for another's load may take a second longer; allow SSUBSCRIBE and SUNSUBSCRIBE"
                        );
                    });
                }
            }
            _ => {}
        }
    }

    pub(super) fn wake_all(&self) {
        let channels: Vec<_> = self.watched.lock().values().cloned().collect();
        channels
            .iter()
            .for_each(|channel| channel.send_modify(|_| ()));
    }
}

impl Subscription {
    /// Whether it is on these channels. If so it asks again unless it has been confirmed: a server
    /// that is importing the slot refuses until the move has ended.
    pub(super) fn renew_on(&self, channels: &Arc<Channels>) -> bool {
        let is_on = Arc::ptr_eq(&self.channels, channels);
        let is_confirmed = self.news.as_ref().is_some_and(|news| *news.borrow());
        if is_on && !is_confirmed && channels.refusal.get().is_none() {
            channels.send("SSUBSCRIBE", &self.name);
        }
        is_on
    }

    /// Ends at the next message, or at once if one came since the last call.
    pub async fn next(&mut self) {
        let news = self.news.as_mut().expect("present until dropped");
        news.changed()
            .await
            .expect("a channel outlives its subscriptions");
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut watched = self.channels.watched.lock();
        self.news = None;
        if watched
            .get(&self.name)
            .is_some_and(watch::Sender::is_closed)
        {
            watched.remove(&self.name);
            self.channels.send("SUNSUBSCRIBE", &self.name);
        }
    }
}
