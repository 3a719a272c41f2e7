//! What many dependencies cost in Redis.

use std::collections::HashMap;

use harness::{Cluster, Deployment};

use super::*;

/// Each id has a tag of its own, which all ids of its run get.
#[stampede_cached(name = "cards", ttl = "1h", distributed, batch = ids, skip(db))]
async fn cards(db: Db, ids: &[u32]) -> HashMap<u32, u32> {
    db.pass("cards").await;
    ids.iter().for_each(|id| depends_on(row_tag(*id)));
    ids.iter().map(|id| (*id, db.row(*id))).collect()
}

/// How often the server has run the commands that start so.
fn calls(redis: &Redis, command: &str) -> usize {
    let stats: String = redis.query(&["INFO", "commandstats"]);
    let count = |line: &str| {
        let line = line.strip_prefix("cmdstat_")?.strip_prefix(command)?;
        let calls = line.split_once("calls=")?.1.split_once(',')?.0;
        calls.parse::<usize>().ok()
    };
    stats.lines().filter_map(count).sum()
}

fn shared_lists(redis: &Redis) -> Vec<String> {
    redis.query(&["KEYS", "*#deps:*"])
}

#[test]
fn the_ids_of_a_run_share_one_list_which_a_reader_checks_once() {
    let (redis, db, ids) = (Redis::start(), Db::new(), Vec::from_iter(0..500));
    let [writer, reader] = [(); 2].map(|()| Simulated::on(&redis));
    writer.run(async { cards(db, &ids).await });
    assert_eq!(shared_lists(&redis).len(), 1);
    let listed: String = redis.query(&["HGET", "stampede:v1:cards(7)", "v0:deps"]);
    assert!(listed.len() < 50, "{listed}");

    let before = calls(&redis, "get:");
    for ids in ids.chunks(100) {
        reader.run(async { cards(db, ids).await });
    }
    assert_eq!(db.passes("cards"), 1);
    let reads = calls(&redis, "get:") - before;
    assert!((500..600).contains(&reads), "{reads}");
}

fn assert_a_run_is_invalidated_exactly(redis: &dyn Deployment) {
    let (db, ids) = (Db::new(), Vec::from_iter(0..100));
    let [writer, reader] = [(); 2].map(|()| Simulated::on(redis));
    let card = |process: &Simulated, id| process.run(async { cards(db, &[id]).await })[&id];
    let invalidate = |id| {
        db.edit(id);
        let sent = writer.run(async { invalidate_tag(row_tag(id)).await });
        sent.unwrap();
        catch_up(&reader, &writer);
    };
    writer.run(async { cards(db, &ids).await });
    card(&reader, 0);

    invalidate(100);
    card(&reader, 1);
    card(&Simulated::on(redis), 2);
    assert_eq!(db.passes("cards"), 1);
    assert_eq!(redis.keys_without_expiry(), [""; 0]);

    // The reader has checked the list before, and has never held this id.
    invalidate(3);
    assert_eq!(card(&reader, 3), 2);
    card(&Simulated::on(redis), 4);
    assert_eq!(db.passes("cards"), 3);
}

#[test]
fn a_shared_list_is_invalidated_by_its_own_names_alone_and_then_deleted() {
    let redis = Redis::start();
    assert_a_run_is_invalidated_exactly(&redis);
    assert_eq!(shared_lists(&redis), [""; 0]);
    assert_a_run_is_invalidated_exactly(&Cluster::start());
}

#[test]
fn runs_with_the_same_dependencies_write_one_list() {
    let (redis, db, ids) = (Redis::start(), Db::new(), Vec::from_iter(0..100));
    let process = Simulated::on(&redis);
    for _ in 0..10 {
        process.run(async {
            cards(db, &ids).await;
            cards(db, &ids).invalidate().await.unwrap();
        });
    }
    assert_eq!((db.passes("cards"), shared_lists(&redis).len()), (10, 1));
}

#[test]
fn values_whose_shared_list_is_lost_or_damaged_are_loaded_again() {
    let (redis, db, ids) = (Redis::start(), Db::new(), Vec::from_iter(0..100));
    let read = || Simulated::on(&redis).run(async { cards(db, &ids).await });
    read();
    redis.query::<()>(&["DEL", &shared_lists(&redis)[0]]);
    read();
    redis.query::<()>(&["SET", &shared_lists(&redis)[0], "damaged"]);
    read();
    assert_eq!(db.passes("cards"), 3);

    // A process that has found a list missing reads it once it is back.
    let reader = Simulated::on(&redis);
    redis.query::<()>(&["DEL", &shared_lists(&redis)[0]]);
    assert_eq!(reader.run(async { cards(db, &[0]).await }).len(), 1);
    Simulated::on(&redis).run(async { cards(db, &ids).refresh().await });
    reader.run(async { cards(db, &[1]).await });
    assert_eq!(db.passes("cards"), 5);
}

#[test]
fn a_value_with_more_dependencies_than_it_can_list_is_shared_and_invalidated() {
    #[stampede_cached(ttl = "1h", distributed, skip(db))]
    async fn total(db: Db) -> u32 {
        let mut total = 0;
        for id in 0..11_000 {
            total += rate(db, id).await;
        }
        total
    }
    let (redis, db) = (Redis::start(), Db::new());
    let [a, b] = [(); 2].map(|()| Simulated::on(&redis));
    a.run(async { total(db).await });
    let (_, outcome) = b.run(async { total(db).detailed().await });
    assert_eq!(outcome.source, Source::Redis);
    assert!(redis.query::<usize>(&["DBSIZE"]) < 10);
    db.edit(1500);
    b.run(async { invalidate_tag(row_tag(1500)).await })
        .unwrap();
    assert_eq!(b.run(async { total(db).await }), 11_001);
}

#[test]
fn a_chain_takes_a_few_scripts_for_each_link() {
    #[stampede_cached(ttl = "1h", distributed, on_timeout = "wait", skip(db))]
    async fn link(db: Db, depth: u32) -> u32 {
        match depth {
            0 => price(db, 1).await,
            _ => link(db, depth - 1).await,
        }
    }
    const LINKS: u32 = 300;
    let (redis, db) = (Redis::start(), Db::new());
    let process = Simulated::on(&redis);
    process.run(async { link(db, LINKS).await });
    let scripts = calls(&redis, "eval");
    assert!(scripts < 8 * LINKS as usize, "{scripts}");
    edit_in(&process, db, 1);
    let top = Simulated::on(&redis).run(async { link(db, LINKS).peek().await });
    assert_eq!(top, None);
}
