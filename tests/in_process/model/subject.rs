use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stampede_cached::{Cache, invalidate_tag};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::{Answers, FALLBACK, Fault, Operation, Options, Output, settle};

/// The real cache, with loads that end when they are told to.
pub struct Subject {
    cache: Cache<u64, u64, Fault>,
    pub loads: Arc<Mutex<Vec<Option<oneshot::Sender<Output>>>>>,
    pub answers: Arc<Mutex<Answers>>,
    calls: BTreeMap<usize, AbortHandle>,
}

impl Subject {
    pub fn new(options: Options) -> Self {
        let millis = Duration::from_millis;
        let cache = Cache::builder("model")
            .ttl(millis(options.ttl))
            .stale(millis(options.stale))
            .stale_if_error(millis(options.stale_if_error))
            .error_ttl(millis(options.error_ttl))
            .replica_lag(Duration::ZERO)
            .wait_timeout(Duration::MAX)
            .transient(|fault| *fault == Fault::Busy)
            .tags(|key: &u64| vec![(key % 2).to_string()]);
        let cache = if options.fallback {
            cache.fallback(|_| FALLBACK)
        } else {
            cache
        };
        Self {
            cache: cache.build().unwrap(),
            loads: Arc::default(),
            answers: Arc::default(),
            calls: BTreeMap::new(),
        }
    }

    fn spawn(&mut self, number: usize, key: u64, refresh: bool) {
        let (cache, loads, answers) =
            (self.cache.clone(), self.loads.clone(), self.answers.clone());
        let task = tokio::spawn(async move {
            let call = cache.get_or_load(key, move || async move {
                let (finish, finished) = oneshot::channel();
                loads.lock().unwrap().push(Some(finish));
                finished.await.unwrap_or(Err(Fault::Busy))
            });
            let answer = if refresh {
                (call.refresh().await, None)
            } else {
                let (output, outcome) = call.detailed().await;
                (output, Some(outcome.source))
            };
            answers.lock().unwrap().insert(number, answer);
        });
        self.calls.insert(number, task.abort_handle());
    }

    pub async fn apply(&mut self, call: usize, operation: Operation) -> Option<u64> {
        match operation {
            Operation::Get(key) => self.spawn(call, key, false),
            Operation::Refresh(key) => self.spawn(call, key, true),
            Operation::Peek(key) => return self.cache.peek(&key).await,
            Operation::Set(key, value) => self.cache.set(key, value).await.unwrap(),
            Operation::Invalidate(key) => self.cache.invalidate(&key).await.unwrap(),
            Operation::InvalidateIfEven(key) => {
                let call = self.cache.get_or_load(key, std::future::pending);
                return call
                    .invalidate_if(|value| value % 2 == 0)
                    .await
                    .unwrap()
                    .then_some(0);
            }
            Operation::InvalidateTag(tag) => invalidate_tag(tag.to_string()).await.unwrap(),
            Operation::InvalidateAll => self.cache.invalidate_all().await.unwrap(),
            Operation::Cancel(call) => self
                .calls
                .get(&call)
                .into_iter()
                .for_each(AbortHandle::abort),
            Operation::Finish(number, output) => {
                self.loads.lock().unwrap()[number]
                    .take()
                    .unwrap()
                    .send(output)
                    .unwrap();
            }
            Operation::Advance(span) => tokio::time::advance(Duration::from_millis(span)).await,
        }
        settle().await;
        None
    }
}
