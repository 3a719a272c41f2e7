//! Invalidations that overlap another process's load of a dependent.

use futures_util::future::{join_all, try_join_all};

use super::*;

/// Holds back what the log has to tell, and no other reply.
fn deafen(proxy: &Proxy) {
    proxy.hold_from(Direction::ToClient, "stampede:v1:#log");
}

#[test]
fn a_load_that_has_read_an_invalidated_value_is_not_committed() {
    let (redis, db) = (Redis::start(), Db::new());
    let (writer, (proxy, reader)) = (Simulated::on(&redis), behind_a_proxy(&redis));
    for (id, hears) in [(1, true), (2, false)] {
        db.hold_next("offer");
        let call = reader.spawn(offer(db, id));
        reader.run(db.until_held("offer"));
        if !hears {
            deafen(&proxy);
        }
        edit_in(&writer, db, id);
        match hears {
            true => catch_up(&reader, &writer),
            false => wait_until("the notice is held back", || proxy.held() > 0),
        }
        db.release("offer");
        assert_eq!(reader.run(call).unwrap(), 1);
        assert_eq!(offer_afresh(&redis, db, id), 2);
    }
}

#[test]
fn a_miss_that_uses_a_copy_whose_notice_is_late_is_not_committed() {
    let (redis, db) = (Redis::start(), Db::new());
    let (writer, (proxy, reader)) = (Simulated::on(&redis), behind_a_proxy(&redis));
    reader.run(async { price(db, 1).await });
    deafen(&proxy);
    db.edit(1);
    writer
        .run(async { invalidate_tag(row_tag(1)).await })
        .unwrap();
    wait_until("the notice is held back", || proxy.held() > 0);

    assert_eq!(offer_in(&reader, db, 1), (1, Source::Loaded));
    assert_eq!(offer_in(&writer, db, 1).0, 2);
    proxy.heal();
    catch_up(&reader, &writer);
    assert_eq!(offer_in(&reader, db, 1).0, 2);
}

#[test]
fn a_commit_between_the_first_kill_and_the_notice_is_undone_by_the_second_kill() {
    let (redis, db) = (Redis::start(), Db::new());
    let (reader, (proxy, writer)) = (Simulated::on(&redis), behind_a_proxy(&redis));
    reader.run(async { price(db, 1).await });
    db.edit(1);
    proxy.hold_from(Direction::ToServer, "$4\r\nwhat\r\n");
    let invalidation = writer.spawn(async move { price(db, 1).invalidate().await });
    wait_until("the notice is held back", || proxy.held() > 0);
    assert_eq!(offer_in(&reader, db, 1), (1, Source::Loaded));
    assert_eq!(offer_afresh(&redis, db, 1), 1, "it was committed");

    proxy.heal();
    writer.run(invalidation).unwrap().unwrap();
    assert_eq!(offer_in(&writer, db, 1).0, 2);
    catch_up(&reader, &writer);
    assert_eq!(offer_in(&reader, db, 1).0, 2);
}

#[test]
fn a_commit_that_arrives_after_the_invalidation_is_dead_on_arrival() {
    let (redis, db) = (Redis::start(), Db::new());
    let (writer, (proxy, reader)) = (Simulated::on(&redis), behind_a_proxy(&redis));
    reader.run(async { price(db, 1).await });
    proxy.hold_from(Direction::ToServer, "$4\r\nload\r\n");
    let call = reader.spawn(offer(db, 1));
    wait_until("the commit is held back", || proxy.held() > 0);
    edit_in(&writer, db, 1);
    proxy.heal();

    assert_eq!(reader.run(call).unwrap(), 1);
    assert_eq!(offer_afresh(&redis, db, 1), 2);
}

#[test]
fn a_late_tag_overrules_a_load_in_another_process() {
    #[stampede_cached(ttl = "1h", distributed, skip(db))]
    async fn search(db: Db) -> u32 {
        let row = db.read(1).await;
        depends_on(row_tag(1));
        row
    }
    let (redis, db) = (Redis::start(), Db::new());
    let [reader, writer] = [(); 2].map(|()| Simulated::on(&redis));
    db.hold_next("row");
    let call = reader.spawn(search(db));
    reader.run(db.until_held("row"));
    db.edit(1);
    writer
        .run(async { invalidate_tag(row_tag(1)).await })
        .unwrap();
    db.release("row");

    assert_eq!(reader.run(call).unwrap(), 1);
    assert_eq!(writer.run(async { search(db).await }), 2);
}

#[test]
fn a_body_that_invalidates_a_value_and_then_reads_it_is_shared() {
    #[stampede_cached(ttl = "1h", distributed, skip(db))]
    async fn renewing(db: Db) -> u32 {
        price(db, 1).invalidate().await.unwrap();
        price(db, 1).await
    }
    let (redis, db) = (Redis::start(), Db::new());
    let [a, b] = [(); 2].map(|()| Simulated::on(&redis));
    a.run(async { renewing(db).await });
    assert_eq!(
        b.run(async { renewing(db).detailed().await }).1.source,
        Source::Redis
    );
}

/// The reader holds each price, and misses its offer as the writer invalidates the price.
fn a_thousand_races_leave_no_old_value(are_notices_late: bool) {
    const RACES: u32 = 1000;
    let (redis, db) = (Redis::start(), Db::new());
    let (writer, (proxy, reader)) = (Simulated::on(&redis), behind_a_proxy(&redis));
    reader.run(async { join_all((0..RACES).map(|id| price(db, id))).await });
    // The two sides pass each other, so that the races cover each order of their steps.
    let spread = ms(if are_notices_late { 150 } else { 20 });
    let misses = reader.spawn(async move {
        let miss = |id| async move {
            sleep(ms(id as u64) + spread * (id % 50) / 50).await;
            offer(db, id).await
        };
        join_all((0..RACES).map(miss)).await
    });
    let edits = writer.spawn(async move {
        let edit = |id| async move {
            sleep(ms(id as u64) + spread * 2 / 3).await;
            db.edit(id);
            match id % 2 {
                0 => price(db, id).invalidate().await,
                _ => invalidate_tag(row_tag(id)).await,
            }
        };
        try_join_all((0..RACES).map(edit)).await.unwrap()
    });
    while are_notices_late && !misses.is_finished() {
        deafen(&proxy);
        std::thread::sleep(ms(100));
        proxy.heal();
        std::thread::sleep(ms(1));
    }
    writer.run(edits).unwrap();
    let seen = reader.run(misses).unwrap();
    assert!(seen.contains(&1), "no miss came before its invalidation");
    catch_up(&reader, &writer);

    for process in [&Simulated::on(&redis), &reader] {
        let offers = process.run(async { join_all((0..RACES).map(|id| offer(db, id))).await });
        assert_eq!(offers.iter().filter(|offer| **offer != 2).count(), 0);
    }
}

#[test]
fn a_thousand_invalidations_that_race_with_outer_misses_leave_no_old_value() {
    a_thousand_races_leave_no_old_value(false);
}

#[test]
fn they_leave_none_when_notices_are_up_to_a_tenth_of_a_second_late() {
    a_thousand_races_leave_no_old_value(true);
}
