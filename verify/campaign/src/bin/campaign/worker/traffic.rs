//! The reads and changes of a worker, each recorded.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use stampede_cached::{Invalidation, health, invalidate_tag};
use tokio::time::{sleep, timeout};

use super::functions::{tag, with_call};
use super::source::{PANIC, Refused, Row, Running, Source};
use crate::history::{Act, Answer, Call, Event, Id, Read, Span, Value, now};
use crate::policy::{Function, Key, Reads, TAGS, Target, ms};

/// Longer than any run of faults and slow loads, and short of `wait_timeout`, whose extra load would
/// hide what the call was stuck on.
const GIVE_UP: Duration = Duration::from_secs(9);

/// One operation, drawn at random.
pub fn next(source: &'static Source) -> BoxFuture<'static, ()> {
    let function = match source.below(228) {
        0..60 => Function::Plain,
        60..76 => Function::Xfetch,
        76..92 => Function::Swr,
        92..118 => Function::Lasting,
        118..124 => Function::Batch,
        124..144 => Function::Local,
        144..149 => Function::Direct,
        149 => Function::Large,
        150..156 => Function::Merged,
        156..168 => Function::List,
        168..180 => Function::Page,
        180..192 => Function::View,
        192..197 => Function::Shelf,
        197..200 => Function::Summary,
        200..206 => Function::Lagging,
        206..210 => Function::Nearby,
        210..216 => Function::Routed,
        216..224 => Function::Board,
        _ => Function::Digest,
    };
    let key = Key(function, source.below(function.policy().rows.min(64)));
    let read = |how, patience| read(source, how, key, patience).map(drop).boxed();
    match source.below(50_000) {
        0..3 => invalidate(source, Target::Function(function)).boxed(),
        3..10 => invalidate(source, Target::Tag(key.1 % TAGS)).boxed(),
        10..90 => change(source, key),
        90..95 => invalidate_in_bulk(source, key).boxed(),
        95..100 => invalidate_after_write(source, key).boxed(),
        100..140 => refresh(source, key).boxed(),
        140..160 if !function.is_batch() => reject(source, key).boxed(),
        160..1000 if !function.is_batch() => read(Read::Peek, GIVE_UP),
        1000..2000 => read(Read::Get, ms(source.below(20).into())),
        _ => read(Read::Get, GIVE_UP),
    }
}

/// A call for each key of the functions that queue, travel slowly or always ask Redis.
pub fn burst(source: &'static Source) -> impl Iterator<Item = BoxFuture<'static, ()>> {
    use Function::{Direct, Large, Merged, Shelf};
    let keys = [Large, Merged, Shelf, Direct]
        .into_iter()
        .flat_map(Function::keys);
    keys.map(move |key| read(source, Read::Get, key, GIVE_UP).map(drop).boxed())
}

/// A call that a body makes. It gives the key and the maker of each value that it got.
pub fn use_part(
    source: &'static Source,
    within: Function,
    key: Key,
) -> BoxFuture<'static, Result<Vec<(Key, Id)>, Refused>> {
    let how = match key.0 {
        Function::Swr => Read::Peek,
        _ => Read::Get,
    };
    let parts = move |answer| match answer {
        Answer::Values(values) => {
            let makers = values.into_iter().map(|value| value.maker);
            Ok(key.with_company().into_iter().zip(makers).collect())
        }
        _ => Err(Refused),
    };
    read_within(source, Some(within), how, key, GIVE_UP)
        .map(parts)
        .boxed()
}

async fn read(source: &'static Source, read: Read, key: Key, patience: Duration) -> Answer {
    read_within(source, None, read, key, patience).await
}

async fn read_within(
    source: &'static Source,
    within: Option<Function>,
    read: Read,
    key: Key,
    patience: Duration,
) -> Answer {
    let keys = match read {
        Read::Get => key.with_company(),
        _ => vec![key],
    };
    let rows: Vec<_> = keys.iter().map(|key| key.1).collect();
    let one = |result: Result<Row, Refused>| result.map(|row| vec![row]);
    let call = async {
        with_call!(source, key, |call| match read {
            Read::Get => one(call.await),
            Read::Peek => Ok(Vec::from_iter(call.peek().await)),
            Read::Refresh => one(call.refresh().await),
        }, batch(&rows) => {
            let found = match read {
                Read::Refresh => call.refresh().await,
                _ => call.await,
            };
            found.map(|found| rows.iter().map(|row| found[row].clone()).collect())
        })
    };
    let start = now();
    let result = timeout(patience, AssertUnwindSafe(call).catch_unwind()).await;
    let span = Span(start, now());
    let answer = match result {
        Ok(Ok(Ok(rows))) => Answer::Values(rows.iter().map(Value::from).collect()),
        Ok(Ok(Err(Refused))) => Answer::Failed,
        Ok(Err(panic)) => match message(&*panic) {
            text if text.contains(PANIC) => Answer::Failed,
            text => Answer::Broken(text.into()),
        },
        Err(_) if patience < GIVE_UP => Answer::Cancelled,
        Err(_) => Answer::Stuck,
    };
    source.journal.note(&Event::Call(Call {
        process: std::process::id(),
        span,
        read,
        keys,
        within,
        answer: answer.clone(),
    }));
    answer
}

fn message(panic: &(dyn Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or(panic.downcast_ref().copied()).unwrap_or("a panic")
}

/// Changes one key in one of the ways that must win.
pub fn change(source: &'static Source, key: Key) -> BoxFuture<'static, ()> {
    match (source.below(40), key.tag()) {
        (0, Some(tag)) => invalidate(source, Target::Tag(tag)).boxed(),
        (1..12, _) if !key.0.is_batch() => set(source, key).boxed(),
        _ => invalidate(source, Target::Key(key)).boxed(),
    }
}

/// Writes the target's rows, and records the start of the change that follows.
fn write(source: &'static Source, act: Act, target: Target) -> (Running, u64) {
    let keys = target.keys().into_iter();
    let mut versions: Vec<_> = keys.map(|key| (key, source.write(key))).collect();
    let first = versions[0].1;
    let running = source.begin(act, target, || (versions.len() == 1).then_some(first));
    versions.retain(|(key, _)| key.0.reads() != Reads::Primary);
    let id = running.id;
    source.journal.note(&Event::Wrote { id, versions });
    (running, first)
}

/// A key, a few more of its function, the same row of another, and sometimes a tag.
async fn bulk_around(source: &'static Source, key: Key) -> (Invalidation, Vec<Target>) {
    let other = Function::ALL[source.below(Function::ALL.len() as u32) as usize];
    let row = |function: Function, row| Key(function, row % function.policy().rows);
    let keys = (0..=source.below(5)).map(|step| row(key.0, key.1 + step));
    let (mut invalidation, mut targets) = (Invalidation::new(), Vec::new());
    for key in keys.chain([row(other, key.1)]) {
        invalidation = with_call!(source, key, |call| invalidation.key(call),
            batch(&[key.1]) => invalidation.key(call));
        targets.push(Target::Key(key));
    }
    if source.below(4) == 0 {
        invalidation = invalidation.tag(tag(key.1));
        targets.push(Target::Tag(key.1 % TAGS));
    }
    (invalidation, targets)
}

fn write_all(source: &'static Source, targets: Vec<Target>) -> Vec<Running> {
    let write = |target| write(source, Act::Invalidate, target).0;
    targets.into_iter().map(write).collect()
}

async fn invalidate_in_bulk(source: &'static Source, key: Key) {
    let (invalidation, targets) = bulk_around(source, key).await;
    let changes = write_all(source, targets);
    let is_sent = invalidation.await.is_ok();
    changes
        .into_iter()
        .for_each(|mut change| change.ok = is_sent);
    read(source, Read::Get, key, GIVE_UP).await;
}

/// The output of a write. It is dropped after the invalidation, whether or not its caller is there.
struct Written(Vec<Running>);

impl Drop for Written {
    fn drop(&mut self) {
        let is_sent = health().pending_invalidations == 0;
        self.0.iter_mut().for_each(|change| change.ok = is_sent);
    }
}

/// Half of the callers hang up during the write.
async fn invalidate_after_write(source: &'static Source, key: Key) {
    let Some(changing) = source.start_changing() else {
        return;
    };
    let (invalidation, targets) = bulk_around(source, key).await;
    let write = async move {
        let written = (Written(write_all(source, targets)), changing);
        sleep(ms(10)).await;
        written
    };
    let patience = [ms(2), GIVE_UP][source.below(2) as usize];
    drop(timeout(patience, invalidation.after(write)).await);
}

async fn invalidate(source: &'static Source, target: Target) {
    let keys = target.keys();
    let key = keys[source.below(keys.len() as u32) as usize];
    let (mut running, _) = write(source, Act::Invalidate, target);
    let result = match target {
        Target::Key(_) => with_call!(source, key, |call| call.invalidate().await,
            batch(&[key.1]) => call.invalidate().await),
        Target::Function(_) => with_call!(source, key, |call| call.invalidate_all().await,
            batch(&[]) => call.invalidate_all().await),
        Target::Tag(number) => invalidate_tag(tag(number)).await,
    };
    running.ok = result.is_ok();
    drop(running);
    read(source, Read::Get, key, GIVE_UP).await;
}

async fn set(source: &'static Source, key: Key) {
    let (mut running, version) = write(source, Act::Set, Target::Key(key));
    let row = Row::from(Value {
        maker: running.id,
        version,
    });
    running.ok = with_call!(source, key, |call| call.set(row).await.is_ok(),
        batch(&[]) => not_for_batches(call));
    drop(running);
    read(source, Read::Get, key, GIVE_UP).await;
}

async fn refresh(source: &'static Source, key: Key) {
    let mut running = source.begin(Act::Refresh, Target::Key(key), || None);
    read(source, Read::Refresh, key, GIVE_UP).await;
    running.ok = true;
}

async fn reject(source: &'static Source, key: Key) {
    let mut running = source.begin(Act::InvalidateIf, Target::Key(key), || None);
    running.ok = with_call!(source, key, |call| call.invalidate_if(|_| true).await.is_ok(),
        batch(&[]) => not_for_batches(call));
}

fn not_for_batches<T>(_call: T) -> bool {
    unreachable!("a batch has neither `set` nor `invalidate_if`")
}
