//! A PostgreSQL primary, a standby that is 2 s behind, and default settings.

use std::time::Instant;

use harness::Postgres;
use sqlx::{Connection, PgConnection};

use crate::support::*;

const LAG: Duration = Duration::from_secs(5);
/// What a notice may take to arrive.
const DELIVERY: Duration = Duration::from_millis(300);

#[derive(Clone)]
struct Servers {
    primary: String,
    standby: String,
}

async fn query(url: &str, sql: &'static str) -> i32 {
    let mut connection = PgConnection::connect(url).await.unwrap();
    let query = sqlx::query_scalar(sql);
    query.fetch_one(&mut connection).await.unwrap()
}

const READ: &str = "SELECT cents FROM products";

#[stampede_cached(ttl = "1h", distributed, skip(db), handle = shared_key)]
async fn shared(db: &Servers) -> i32 {
    query(&db.standby, READ).await
}

#[stampede_cached(ttl = "1h", skip(db), tags = ["product"])]
async fn local(db: &Servers) -> i32 {
    query(&db.standby, READ).await
}

#[stampede_cached(ttl = "1h", distributed, skip(db))]
async fn nested(db: &Servers) -> i32 {
    shared(db).await.min(local(db).await)
}

#[stampede_cached(ttl = "1h", distributed, skip(db), tags = ["product"])]
async fn routed(db: &Servers) -> i32 {
    let url = if just_invalidated() {
        &db.primary
    } else {
        &db.standby
    };
    query(url, READ).await
}

#[test]
fn no_value_outlives_its_write_by_more_than_the_lag() {
    let (redis, primary) = (Redis::start(), Postgres::start());
    primary.sql("CREATE TABLE products AS SELECT 100 AS cents");
    let standby = primary.start_standby(&["recovery_min_apply_delay = '2s'"]);
    let db = &Servers {
        primary: primary.url(),
        standby: standby.url(),
    };
    let read = |process: &Simulated| {
        process.run(async {
            [
                shared(db).await,
                local(db).await,
                nested(db).await,
                routed(db).await,
            ]
        })
    };
    let [writer, early] = [(); 2].map(|()| Simulated::on(&redis));
    assert_eq!(read(&early), [100; 4]);

    let url = db.primary.clone();
    let write = async move { query(&url, "UPDATE products SET cents = 200 RETURNING cents").await };
    writer.run(async {
        let outdated = Invalidation::new().key(shared_key()).tag("product");
        outdated.after(write).await
    });
    catch_up(&early, &writer);
    let written = Instant::now();
    drop(writer);
    let late = Simulated::on(&redis);
    for process in [&late, &early] {
        assert_eq!(read(process), [100, 100, 100, 200]);
    }

    std::thread::sleep((LAG + DELIVERY).saturating_sub(written.elapsed()));
    for process in [&late, &early, &Simulated::on(&redis)] {
        assert_eq!(read(process), [200; 4]);
    }
}
