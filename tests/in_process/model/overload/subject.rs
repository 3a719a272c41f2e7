//! The real functions, with loads that end when they are told to.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stampede_cached::{Origin, stampede_cached};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::{Function, MAX_LOADS, MERGE, Operation, Seen};
use crate::model::settle;

static DATABASE: Origin = Origin::new("database", 1);

type Output = Result<usize, ()>;

#[derive(Default)]
struct World {
    seen: Seen,
    finishers: Vec<Option<oneshot::Sender<Result<(), ()>>>>,
}

type Shared = Arc<Mutex<World>>;

struct Running(Shared, usize);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.lock().unwrap().seen.runs.remove(&self.1);
    }
}

async fn run(world: Shared, function: Function, ids: &[usize]) -> Output {
    let (finish, finished) = oneshot::channel();
    let number = {
        let World { seen, finishers } = &mut *world.lock().unwrap();
        let ids = ids.iter().copied().collect();
        seen.runs.insert(finishers.len(), (function, ids));
        finishers.push(Some(finish));
        finishers.len() - 1
    };
    let _running = Running(world, number);
    finished.await.unwrap_or(Err(())).map(|()| number)
}

#[stampede_cached(ttl = "1h", wait_timeout = "1h", origin = DATABASE, skip(world))]
async fn plain(world: Shared, id: usize) -> Result<usize, ()> {
    run(world, Function::Plain, &[id]).await
}

#[stampede_cached(ttl = "1h", wait_timeout = "1h", origin = DATABASE, max_loads = MAX_LOADS, skip(world))]
async fn narrow(world: Shared, id: usize) -> Result<usize, ()> {
    run(world, Function::Narrow, &[id]).await
}

#[stampede_cached(ttl = "1h", wait_timeout = "1h", origin = DATABASE, max_loads = MAX_LOADS,
    batch = ids, merge = MERGE, skip(world))]
async fn merged(world: Shared, ids: &[usize]) -> Result<HashMap<usize, usize>, ()> {
    let number = run(world, Function::Merged, ids).await?;
    Ok(ids.iter().map(|&id| (id, number)).collect())
}

pub struct Subject {
    world: Shared,
    calls: BTreeMap<usize, AbortHandle>,
}

impl Subject {
    pub fn new(limit: usize) -> Self {
        DATABASE.set_max_loads(limit);
        Self {
            world: Arc::default(),
            calls: BTreeMap::new(),
        }
    }

    pub async fn apply(&mut self, step: usize, operation: Operation) -> Seen {
        match operation {
            Operation::Get(function, id) => {
                let world = self.world.clone();
                let task = tokio::spawn(async move {
                    let answer = match function {
                        Function::Plain => plain(world.clone(), id).await,
                        Function::Narrow => narrow(world.clone(), id).await,
                        Function::Merged => merged(world.clone(), &[id]).await.map(|map| map[&id]),
                    };
                    world.lock().unwrap().seen.answers.insert(step, answer);
                });
                self.calls.insert(step, task.abort_handle());
            }
            Operation::Cancel(call) => self.calls[&call].abort(),
            Operation::Finish(run, result) => {
                let finish = self.world.lock().unwrap().finishers[run].take();
                finish.unwrap().send(result).unwrap();
            }
            Operation::SetLimit(limit) => DATABASE.set_max_loads(limit),
            Operation::Advance(span) => tokio::time::advance(Duration::from_millis(span)).await,
        }
        settle().await;
        let seen = &mut self.world.lock().unwrap().seen;
        Seen {
            runs: seen.runs.clone(),
            answers: std::mem::take(&mut seen.answers),
        }
    }
}
