//! The reads and changes of a worker, each recorded.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use stampede_cached::invalidate_tag;
use tokio::time::timeout;

use super::functions::{batch, tag, with_call};
use super::origin::{Origin, PANIC, Refused, Row};
use crate::history::{Act, Answer, Call, Event, Read, Span, Value, now};
use crate::policy::{Function, Key, TAGS, Target, ms};

/// Longer than any run of faults and slow loads, and short of `wait_timeout`, whose extra load would
/// hide what the call was stuck on.
const GIVE_UP: Duration = Duration::from_secs(9);

/// One operation, drawn at random.
pub fn next(origin: &'static Origin) -> BoxFuture<'static, ()> {
    let function = match origin.below(100) {
        0..36 => Function::Plain,
        36..48 => Function::Xfetch,
        48..60 => Function::Swr,
        60..78 => Function::Lasting,
        78..82 => Function::Batch,
        82..97 => Function::Local,
        _ => Function::Direct,
    };
    let key = Key(function, origin.below(function.policy().rows));
    match origin.below(50_000) {
        0..3 => invalidate(origin, Target::Function(function)).boxed(),
        3..13 => invalidate(origin, Target::Tag(key.1 % TAGS)).boxed(),
        13..100 => change(origin, key),
        100..140 => refresh(origin, key).boxed(),
        140..160 => reject(origin, key).boxed(),
        160..1000 if function != Function::Batch => read(origin, Read::Peek, key, GIVE_UP).boxed(),
        1000..2000 => read(origin, Read::Get, key, ms(origin.below(20).into())).boxed(),
        _ => read(origin, Read::Get, key, GIVE_UP).boxed(),
    }
}

async fn read(origin: &'static Origin, read: Read, key: Key, patience: Duration) {
    let count = if key.0 == Function::Batch && read == Read::Get {
        4
    } else {
        1
    };
    let rows: Vec<_> = (0..count)
        .map(|n| (key.1 + n * 5) % key.0.policy().rows)
        .collect();
    let one = |result: Result<Row, Refused>| result.map(|row| vec![row]);
    let call = async {
        with_call!(origin, key, |call| match read {
            Read::Get => one(call.await),
            Read::Peek => Ok(Vec::from_iter(call.peek().await)),
            Read::Refresh => one(call.refresh().await),
        }, batch => {
            let found = match read {
                Read::Refresh => batch(origin, &rows).refresh().await,
                _ => batch(origin, &rows).await,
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
    let keys = rows.iter().map(|&row| Key(key.0, row)).collect();
    let process = std::process::id();
    origin.journal.note(&Event::Call(Call {
        process,
        span,
        read,
        keys,
        answer,
    }));
}

fn message(panic: &(dyn Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or(panic.downcast_ref().copied()).unwrap_or("a panic")
}

/// Changes one key in one of the ways that must win.
pub fn change(origin: &'static Origin, key: Key) -> BoxFuture<'static, ()> {
    match origin.below(40) {
        0 if key.0.policy().tagged => invalidate(origin, Target::Tag(key.1 % TAGS)).boxed(),
        1..12 if key.0 != Function::Batch => set(origin, key).boxed(),
        _ => invalidate(origin, Target::Key(key)).boxed(),
    }
}

async fn invalidate(origin: &'static Origin, target: Target) {
    let keys = target.keys();
    let versions: Vec<_> = keys.iter().map(|key| origin.write(*key)).collect();
    let key = keys[origin.below(keys.len() as u32) as usize];
    let version = (keys.len() == 1).then_some(versions[0]);
    let mut running = origin.begin(Act::Invalidate, target, || version);
    let result = match target {
        Target::Key(_) => with_call!(origin, key, |call| call.invalidate().await,
            batch => batch(origin, &[key.1]).invalidate().await),
        Target::Function(_) => with_call!(origin, key, |call| call.invalidate_all().await,
            batch => batch(origin, &[]).invalidate_all().await),
        Target::Tag(number) => invalidate_tag(tag(number)).await,
    };
    running.ok = result.is_ok();
    drop(running);
    read(origin, Read::Get, key, GIVE_UP).await;
}

async fn set(origin: &'static Origin, key: Key) {
    let version = origin.write(key);
    let mut running = origin.begin(Act::Set, Target::Key(key), || Some(version));
    let row = Row::from(Value {
        maker: running.id,
        version,
    });
    running.ok = with_call!(origin, key, |call| call.set(row).await.is_ok(),
        batch => unreachable!("a batch has no `set`"));
    drop(running);
    read(origin, Read::Get, key, GIVE_UP).await;
}

async fn refresh(origin: &'static Origin, key: Key) {
    let mut running = origin.begin(Act::Refresh, Target::Key(key), || None);
    read(origin, Read::Refresh, key, GIVE_UP).await;
    running.ok = true;
}

async fn reject(origin: &'static Origin, key: Key) {
    let mut running = origin.begin(Act::InvalidateIf, Target::Key(key), || None);
    running.ok = with_call!(origin, key, |call| call.invalidate_if(|_| true).await.is_ok(),
        batch => batch(origin, &[key.1]).invalidate().await.is_ok());
}
