//! Arguments that serialise alike, through Redis.

use harness::{Cluster, Deployment, Redis};

use crate::support::*;
use simulated::Simulated;

#[path = "../fleet/support/simulated.rs"]
#[allow(dead_code)]
mod simulated;

const HASH: &str = "stampede:v1:shared((.page=1))";

/// With no room in memory, every call asks Redis, so no test waits for a notice.
#[stampede_cached(ttl = "1h", name = "shared", distributed, capacity = 0, skip(db))]
async fn rows(db: Db, query: Query) -> Rows {
    db.read_slowly(query.tenant).await
}

#[stampede_cached(ttl = "1h", name = "kept", distributed, skip(db))]
async fn kept(db: Db, query: Query) -> Rows {
    db.read(query.tenant)
}

async fn all_rows(db: Db, tenants: u32) -> Vec<Rows> {
    join_all((0..tenants).map(|tenant| rows(db, query(tenant)))).await
}

#[test]
fn each_tenant_loads_once_in_the_fleet() {
    let deployments: [(Box<dyn Deployment>, _); 2] = [
        (Box::new(Redis::start()), 300),
        (Box::new(Cluster::start()), 30),
    ];
    for (redis, tenants) in deployments {
        let db = Table::new();
        let processes = [(); 3].map(|()| Simulated::on(&*redis));
        let start = |it: &Simulated| it.run(async { [tokio::spawn(all_rows(db, tenants))] });
        for [calls] in processes.each_ref().map(start) {
            assert_eq!(processes[0].run(calls).unwrap(), rows_at(0, tenants));
        }
        assert_eq!(db.loads(), tenants);
    }
}

#[test]
fn a_process_that_has_seen_one_tenant_does_not_read_another_tenants_value() {
    let (redis, db) = (Redis::start(), Table::new());
    let (first, second) = (Simulated::on(&redis), Simulated::on(&redis));
    // After a few hits in a row, Redis is read without the script.
    for page in [1, 2] {
        first.run(async { rows(db, Query { tenant: 1, page }).await });
    }
    for _ in 0..8 {
        second.run(async { rows(db, Query { tenant: 1, page: 2 }).await });
    }
    assert_eq!(second.run(async { rows(db, query(2)).await }), (2, 0));
    assert_eq!(first.run(async { rows(db, query(2)).await }), (2, 0));
    assert_eq!(second.run(async { rows(db, query(1)).await }), (1, 0));
    assert_eq!(db.loads(), 3);
}

#[test]
fn deleting_the_names_hash_as_every_release_does_covers_all_variants() {
    let (redis, db) = (Redis::start(), Table::new());
    let process = Simulated::on(&redis);
    process.run(all_rows(db, 30));
    db.edit();
    assert_eq!(redis.query::<u32>(&["DEL", HASH]), 1);
    assert_eq!(process.run(all_rows(db, 30)), rows_at(1, 30));
    db.edit();
    let invalidate = async { rows(db, query(0)).invalidate_all().await };
    process.run(invalidate).unwrap();
    assert_eq!(process.run(all_rows(db, 30)), rows_at(2, 30));
}

#[test]
fn a_notice_removes_every_variant_from_another_process() {
    let (redis, db) = (Redis::start(), Table::new());
    let (reader, writer) = (Simulated::on(&redis), Simulated::on(&redis));
    let read = || reader.run(async { join_all((0..30).map(|it| kept(db, query(it)))).await });
    read();
    db.edit();
    let invalidate = async { invalidate_key("kept", (query(99),)).await };
    writer.run(invalidate).unwrap();
    harness::wait_until("the notice has arrived", || read() == rows_at(1, 30));
}

#[test]
fn a_process_that_starts_after_a_write_knows_of_it_for_every_variant() {
    #[stampede_cached(ttl = "1h", name = "lagging", distributed, replica_lag = "20s")]
    async fn reads_primary(_query: Query) -> bool {
        stampede_cached::just_invalidated()
    }
    let redis = Redis::start();
    let invalidate = async { reads_primary(query(9)).invalidate().await };
    Simulated::on(&redis).run(invalidate).unwrap();
    for tenant in 0..2 {
        assert!(Simulated::on(&redis).run(async { reads_primary(query(tenant)).await }));
    }
}

#[test]
fn variants_outlive_the_value_of_the_first() {
    #[stampede_cached(ttl = Duration::from_secs(1 + 3600 * u64::from(query.tenant)), name = "lives", distributed)]
    async fn lives(query: Query) {}
    let redis = Redis::start();
    Simulated::on(&redis).run(async { (lives(query(0)).await, lives(query(1)).await) });
    assert!(redis.query::<u64>(&["TTL", "stampede:v1:lives((.page=1))"]) > 3600);
}

#[test]
fn set_refresh_and_invalidate_if_reach_a_later_variant() {
    let (redis, db) = (Redis::start(), Table::new());
    let (first, second) = (Simulated::on(&redis), Simulated::on(&redis));
    first.run(all_rows(db, 1));
    first.run(all_rows(db, 3));

    db.edit();
    second.run(async { rows(db, query(1)).refresh().await });
    let reject = async { rows(db, query(2)).invalidate_if(|it| it.1 == 0).await };
    assert!(second.run(reject).unwrap());
    assert_eq!(first.run(all_rows(db, 3)), [(0, 0), (1, 1), (2, 1)]);

    db.edit();
    let set = async { rows(db, query(2)).set((2, 7)).await };
    second.run(set).unwrap();
    assert_eq!(first.run(all_rows(db, 3)), [(0, 2), (1, 2), (2, 7)]);
}

#[test]
fn an_earlier_releases_value_is_read_until_the_first_clash() {
    let (redis, db) = (Redis::start(), Table::new());
    let (seconds, _): (u64, u64) = redis.query(&["TIME"]);
    let (born, expires) = (seconds * 1000, (seconds + 3600) * 1000);
    let meta = format!("{expires} 0123456789abcdef {born} {expires} 1500 -");
    harness::redis::cmd("HSET")
        .arg("stampede:v1:kept((.page=1))")
        .arg(("token", "cc", "starts", 1, "v0:landed", 1))
        .arg(("v0:meta", meta, "v0:value", &[0x92_u8, 9, 0]))
        .exec(&mut redis.connect().unwrap())
        .unwrap();

    Simulated::on(&redis).run(async {
        let (rows, outcome) = kept(db, query(1)).detailed().await;
        assert_eq!((rows, outcome.source), ((9, 0), Source::Redis));
        assert_eq!(kept(db, query(2)).await, (2, 0));
        assert_eq!(kept(db, query(1)).await, (1, 0));
    });
}

#[test]
fn a_build_whose_key_has_variants_does_not_take_a_value_from_one_without() {
    #[derive(Clone, Hash, Serialize)]
    #[serde(untagged)]
    enum Owner {
        User(u32),
        Team(u32),
    }
    #[stampede_cached(ttl = "1h", name = "is_team", distributed)]
    async fn is_team(owner: Owner) -> bool {
        matches!(owner, Owner::Team(_))
    }
    let redis = Redis::start();
    Simulated::on(&redis).run(async {
        let before = Cache::builder("is_team").ttl(HOUR).distributed(true);
        let before: Cache<u32, bool, ()> = before.build().unwrap();
        let call = before.get_or_load(7, || async { Ok(false) });
        assert_eq!(call.await, Ok(false));
    });
    assert!(redis.query::<bool>(&["EXISTS", "stampede:v1:is_team(7)"]));
    Simulated::on(&redis).run(async {
        assert!(is_team(Owner::Team(7)).await);
        assert!(!is_team(Owner::User(7)).await);
    });
}
