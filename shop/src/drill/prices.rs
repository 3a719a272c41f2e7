//! Incident 7: prices are changed by plain SQL, under a ttl of an hour, and an instance is killed.
//! It measures how long an old price was shown, which the other incidents' records cannot hold.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use harness::{Deployment, PATIENCE};
use stampede_cached::postgres::SCHEMA;

use super::incidents::{Scale, Variant};
use super::stage::{Fleet, INSTANCES, Stage, get};
use crate::service::database::Product;

pub const NUMBER: u8 = 7;

const TTL: Duration = Duration::from_secs(3600);
/// One product is changed at a time. The kill comes halfway.
const CHANGES: i32 = 12;
const CHANGE_EVERY: Duration = Duration::from_millis(250);
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// The lease of the killed instance, the look of its successor, and some slack.
const LONGEST: Duration = Duration::from_secs(2);

/// For each change, how long after its commit any instance still showed the old price. `None` if one
/// did to the end.
type Shown = Vec<Option<Duration>>;

/// Gives the report, and whether its bounds hold. Each price is watched for `scale.ttl`.
pub fn play(stage: &Stage, scale: Scale, timed: bool) -> anyhow::Result<(String, bool)> {
    stage.postgres.sql(SCHEMA);
    stage
        .postgres
        .sql("SELECT stampede.watch('products', 'id')");
    let patience = if timed { scale.ttl } else { PATIENCE };
    let plain = change_prices(stage, Variant::Plain, scale, scale.ttl)?;
    let ours = change_prices(stage, Variant::Followed, scale, patience)?;
    stage.postgres.sql("SELECT stampede.unwatch('products')");

    let mut report = format!(
        "{NUMBER}. Prices are changed by plain SQL, and an instance is killed\n\n\
         | cache | changes | old price shown, median | longest | never corrected |\n|---|--:|--:|--:|--:|\n"
    );
    let missed = |shown: &Shown| shown.iter().filter(|time| time.is_none()).count();
    for (variant, shown) in [(Variant::Plain, &plain), (Variant::Followed, &ours)] {
        let [median, longest] =
            [shown[shown.len() / 2], shown[shown.len() - 1]].map(|time| match time {
                Some(time) => format!("{} ms", time.as_millis()),
                None => format!("over {} s, of a ttl of an hour", scale.ttl.as_secs()),
            });
        let never = missed(shown);
        report += &format!("| {variant} | {CHANGES} | {median} | {longest} | {never} |\n");
    }
    let mut bounds = vec![
        (
            "The plain cache shows every old price to the end".into(),
            missed(&plain) == plain.len(),
        ),
        (
            "With the feed, every old price is corrected".into(),
            missed(&ours) == 0,
        ),
    ];
    let is_prompt = ours.iter().flatten().all(|time| *time < LONGEST);
    bounds.extend(timed.then(|| (format!("None is shown for {LONGEST:?}"), is_prompt)));
    for (finding, holds) in &bounds {
        let verdict = if *holds { "ok" } else { "FAILED" };
        report += &format!("\n{verdict:<6} {NUMBER}. {finding}");
    }
    Ok((report, bounds.iter().all(|(_, holds)| *holds)))
}

/// The result is in order, with the longest last.
fn change_prices(
    stage: &Stage,
    variant: Variant,
    scale: Scale,
    patience: Duration,
) -> anyhow::Result<Shown> {
    eprintln!("{NUMBER}. Prices are changed by plain SQL: {variant}");
    let fleet = stage.deploy(variant, Scale { ttl: TTL, ..scale })?;
    let victim = reader_of_the_feed(stage, &fleet).unwrap_or(0);
    let others = (0..INSTANCES).filter(|instance| *instance != victim);
    let survivors = &Vec::from_iter(others.map(|instance| fleet.addresses[instance]));
    let cache = |id| {
        survivors
            .iter()
            .try_fold(0, |_, address| price(address, id))
    };
    let old: Vec<_> = (1..=CHANGES).map(cache).collect::<Result<_, _>>()?;

    let mut shown = thread::scope(|scope| {
        let change = |(id, old): (i32, i32)| {
            thread::sleep(CHANGE_EVERY);
            if id == CHANGES / 2 {
                fleet.instances[victim].kill();
            }
            stage.postgres.sql(&format!(
                "UPDATE products SET cents = cents + 1 WHERE id = {id}"
            ));
            scope.spawn(move || time_shown(survivors, id, old, patience))
        };
        let watchers = Vec::from_iter((1..).zip(old).map(change));
        let end = |watcher: thread::ScopedJoinHandle<'_, _>| {
            watcher.join().expect("a watcher does not panic")
        };
        watchers
            .into_iter()
            .map(end)
            .collect::<anyhow::Result<Shown>>()
    })?;
    shown.sort_by_key(|time| time.unwrap_or(Duration::MAX));
    Ok(shown)
}

/// The instance that holds the feed's lease, whose death costs the most.
fn reader_of_the_feed(stage: &Stage, fleet: &Fleet) -> Option<usize> {
    let lease = stage.redis.keys("*#feed:*").pop()?;
    let holder: String = stage.redis.query(&["HGET", &lease, "holder"]);
    let is_holder = |id: u32| holder.contains(&format!("/{id}/"));
    fleet
        .instances
        .iter()
        .position(|instance| is_holder(instance.id()))
}

fn time_shown(
    instances: &[SocketAddr],
    id: i32,
    old: i32,
    patience: Duration,
) -> anyhow::Result<Option<Duration>> {
    let (committed, mut shown) = (Instant::now(), Duration::ZERO);
    for address in instances {
        while price(address, id)? == old {
            shown = committed.elapsed();
            if shown > patience {
                return Ok(None);
            }
            thread::sleep(LOOK_EVERY);
        }
    }
    Ok(Some(shown))
}

fn price(instance: &SocketAddr, id: i32) -> anyhow::Result<i32> {
    let product: Product = serde_json::from_str(&get(instance, &format!("/products/{id}"))?)?;
    Ok(product.cents)
}
