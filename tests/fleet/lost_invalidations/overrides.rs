//! What Redis holds once an override is over.

use std::time::Duration;

use harness::{PATIENCE, Redis};
use stampede_cached::{Override, stampede_cached, stats};
use tokio::sync::Semaphore;

use super::{Db, Simulated, Table};

#[test]
fn a_load_that_was_queued_when_its_function_was_turned_off_stores_nothing() {
    static GATE: Semaphore = Semaphore::const_new(0);
    #[stampede_cached(name = "queued", ttl = "1h", distributed, max_loads = 1, skip(db))]
    async fn queued(db: Db, _id: u32) -> u32 {
        drop(GATE.acquire().await);
        db.read()
    }
    let (redis, db) = (Redis::start(), Table::new());
    Simulated::on(&redis).run(async {
        let calls = [1, 2].map(|id| tokio::spawn(queued(db, id)));
        while !stats().iter().any(|it| it.queued_loads == 1) {
            tokio::task::yield_now().await;
        }
        Override::new("queued").off().apply(PATIENCE).await.unwrap();
        GATE.add_permits(1);
        for call in calls {
            assert_eq!(call.await.unwrap(), 0);
        }
        db.edit();
        Override::clear("queued").await.unwrap();
        assert_eq!([queued(db, 1).await, queued(db, 2).await], [1, 1]);
    });
}

#[test]
fn invalidate_if_reaches_a_value_that_max_age_hides() {
    #[stampede_cached(name = "aged", ttl = "1h", distributed, capacity = 0, skip(db))]
    async fn aged(db: Db) -> u32 {
        db.read()
    }
    let (redis, db, age) = (Redis::start(), Table::new(), Duration::from_millis(10));
    Simulated::on(&redis).run(async {
        assert_eq!(aged(db).await, 0);
        db.edit();
        tokio::time::sleep(2 * age).await;
        let rule = Override::new("aged").max_age(age);
        rule.apply(PATIENCE).await.unwrap();
        assert!(aged(db).invalidate_if(|it| *it == 0).await.unwrap());
        Override::clear("aged").await.unwrap();
        assert_eq!(aged(db).await, 1);
    });
}
