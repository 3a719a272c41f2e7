//! Arguments that serialise alike, in one process.

use std::collections::HashSet;

use indexmap::IndexMap;

use crate::support::*;

#[stampede_cached(ttl = "1h", name = "rows", skip(db), handle = rows_key)]
async fn rows(db: Db, query: Query) -> Rows {
    db.read_slowly(query.tenant).await
}

async fn all_rows(db: Db, tenants: u32) -> Vec<Rows> {
    join_all((0..tenants).map(|tenant| rows(db, query(tenant)))).await
}

#[tokio::test(start_paused = true)]
async fn tenants_in_a_skipped_field_share_neither_values_nor_loads() {
    for tenants in [30, 3000] {
        let (_guard, db) = (isolate(), Table::new());
        let twice = tokio::join!(all_rows(db, tenants), all_rows(db, tenants));
        assert_eq!(twice, (rows_at(0, tenants), rows_at(0, tenants)));
        assert_eq!(all_rows(db, tenants).await, rows_at(0, tenants));
        assert_eq!(db.loads(), tenants);
    }
}

#[tokio::test(start_paused = true)]
async fn the_variants_of_an_untagged_enum_differ() {
    #[derive(Clone, Debug, PartialEq, Hash, Serialize)]
    #[serde(untagged)]
    enum Owner {
        User(u64),
        Team(u64),
    }
    #[stampede_cached(ttl = "1h")]
    async fn echo(owner: &Owner) -> Owner {
        owner.clone()
    }
    let _guard = isolate();
    assert_eq!(echo(&Owner::User(7)).key(), echo(&Owner::Team(7)).key());
    assert_eq!(echo(&Owner::User(7)).await, Owner::User(7));
    assert_eq!(echo(&Owner::Team(7)).await, Owner::Team(7));
}

/// How many loads it takes to call a function of this type with each argument.
macro_rules! loads {
    ($type:ty: $arguments:expr) => {{
        #[stampede_cached(ttl = "1h", name = format!("line {}", line!()), skip(db))]
        fn get(db: Db, _argument: $type) {
            db.read(0);
        }
        let db = Table::new();
        ($arguments).into_iter().for_each(|it| get(db, it));
        db.loads()
    }};
}

#[tokio::test]
async fn a_skipped_field_counts_at_any_depth() {
    #[derive(Hash, Serialize)]
    struct Search {
        filters: Vec<Option<(u8, Box<Query>)>>,
    }
    let _guard = isolate();
    let tenants = [1, 2, 1, 2].map(query);
    let search = |query| Search {
        filters: vec![Some((0, Box::new(query)))],
    };
    assert_eq!(loads!(Search: tenants.map(search)), 2);
    assert_eq!(
        loads!(Option<Arc<Query>>: tenants.map(|it| Some(it.into()))),
        2
    );
    assert_eq!(
        loads!(HashMap<u8, Query>: tenants.map(|it| [(0, it)].into())),
        2
    );
    assert_eq!(
        loads!(IndexMap<Query, u8>: tenants.map(|it| [(it, 0)].into())),
        2
    );
    let maps = tenants.map(|it| HashMap::from([(0, it)]));
    assert_eq!(
        loads!(Option<HashMap<u8, Query>>: maps.clone().map(Some)),
        2
    );
    let lists = maps.map(|map| Arc::new(vec![map]));
    assert_eq!(loads!(Arc<Vec<HashMap<u8, Query>>>: lists), 2);
    // Its name is shortened to a digest.
    assert_eq!(loads!(Vec<Query>: tenants.map(|it| vec![it; 100])), 2);
}

#[tokio::test]
async fn the_order_of_an_index_map_counts_and_that_of_a_hash_map_does_not() {
    type Sort = IndexMap<&'static str, bool>;
    #[derive(Serialize)]
    struct Deep {
        by_table: HashMap<u8, Vec<Sort>>,
    }
    #[derive(Serialize)]
    struct Flat {
        #[serde(flatten)]
        rest: HashMap<u8, u8>,
    }
    let _guard = isolate();
    let sorts = [["age", "name"], ["name", "age"]].repeat(10).into_iter();
    let sorts = sorts.map(|columns| Sort::from(columns.map(|column| (column, true))));
    let deep = |sort: Sort| Deep {
        by_table: (0..8).map(|table| (table, vec![sort.clone()])).collect(),
    };
    assert_eq!(loads!(Sort: sorts.clone()), 2);
    assert_eq!(loads!(Deep: sorts.map(deep)), 2);

    #[derive(Serialize)]
    struct Ids(#[serde(serialize_with = "as_text")] HashSet<u8>);
    fn as_text<S: serde::Serializer>(ids: &HashSet<u8>, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(ids.iter().map(u8::to_string))
    }
    #[derive(Serialize)]
    struct Pairs(#[serde(serialize_with = "flat")] HashMap<u8, u8>);
    fn flat<S: serde::Serializer>(map: &HashMap<u8, u8>, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(map.iter().flat_map(|(key, value)| [key, value]))
    }
    assert_eq!(
        loads!(Pairs: [(1, 2), (2, 1)].map(|it| Pairs([it].into()))),
        2
    );

    #[derive(Serialize)]
    struct Chained(#[serde(serialize_with = "after_defaults")] Sort);
    fn after_defaults<S: serde::Serializer>(sort: &Sort, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(HashMap::from([("id", true)]).iter().chain(sort))
    }
    let orders = [["age", "name"], ["name", "age"]].map(|it| it.map(|column| (column, true)));
    assert_eq!(loads!(Chained: orders.map(|it| Chained(it.into()))), 2);

    // Each has a random order of its own.
    assert_eq!(loads!(Ids: (0..20).map(|_| Ids((0..8).collect()))), 1);
    let maps = || (0..20).map(|_| HashMap::from_iter((0..8).map(|n| (n, n))));
    assert_eq!(loads!(HashMap<u8, u8>: maps()), 1);
    #[derive(Serialize)]
    struct Listed(#[serde(serialize_with = "listed")] HashMap<u8, u8>);
    fn listed<S: serde::Serializer>(map: &HashMap<u8, u8>, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(map)
    }
    assert_eq!(loads!(Listed: maps().map(Listed)), 1);
    assert_eq!(loads!(Flat: maps().map(|rest| Flat { rest })), 1);
    let queries = (0..20).map(|_| (0..8).map(|n| (n, query(n))).collect());
    assert_eq!(loads!(HashMap<u32, Query>: queries), 1);
}

impl Query {
    #[stampede_cached(ttl = "1h")]
    async fn method(&self) -> u32 {
        self.tenant
    }
}

#[tokio::test(start_paused = true)]
async fn it_counts_in_self_in_key_in_a_secret_and_behind_a_bound() {
    #[stampede_cached(ttl = "1h", key = (0, request.0))]
    async fn keyed(request: (Query, Db)) -> u32 {
        request.0.tenant
    }
    #[stampede_cached(ttl = "1h", key = (filters, 0))]
    async fn filtered(filters: &HashMap<u8, Query>) -> u32 {
        filters[&0].tenant
    }
    #[stampede_cached(ttl = "1h", secret(query))]
    async fn hidden(query: Query) -> u32 {
        query.tenant
    }
    #[stampede_cached(ttl = "1h")]
    fn generic<T: Serialize + std::hash::Hash + Clone + Send + Sync + 'static>(it: T) -> Vec<T> {
        vec![it]
    }
    let (_guard, db) = (isolate(), Table::new());
    for tenant in [1, 2] {
        assert_eq!(query(tenant).method().await, tenant);
        assert_eq!(keyed((query(tenant), db)).await, tenant);
        assert_eq!(filtered(&[(0, query(tenant))].into()).await, tenant);
        assert_eq!(hidden(query(tenant)).await, tenant);
        assert_eq!(generic(query(tenant)), [query(tenant)]);
    }
}

#[tokio::test(start_paused = true)]
async fn it_counts_in_the_ids_of_a_batch_and_no_run_merges_two_tenants() {
    #[stampede_cached(ttl = "1h", batch = queries)]
    async fn by_id(queries: &[Query]) -> HashMap<Query, u32> {
        queries.iter().map(|it| (*it, it.tenant)).collect()
    }
    #[stampede_cached(ttl = "1h", batch = ids, merge = 100, max_loads = 1, skip(db))]
    async fn merged(db: Db, query: Query, ids: &[u32]) -> HashMap<u32, Rows> {
        let rows = db.read_slowly(query.tenant).await;
        ids.iter().map(|id| (*id, rows)).collect()
    }
    let (_guard, db) = (isolate(), Table::new());
    for _ in 0..2 {
        let expected = HashMap::from([(query(1), 1), (query(2), 2)]);
        assert_eq!(by_id(&[query(1), query(2)]).await, expected);
    }
    let one = |id| async move { merged(db, query(id % 3), &[id]).await[&id].0 };
    assert_eq!(join_all((0..9).map(one)).await, [0, 1, 2].repeat(3));
}

#[tokio::test(start_paused = true)]
async fn it_counts_in_a_cache() {
    let (_guard, db) = (isolate(), Table::new());
    let cache: Cache<Query, Rows, ()> = Cache::builder("rows").ttl(HOUR).build().unwrap();
    let all = || async {
        let load = |tenant| async move { Ok(db.read_slowly(tenant).await) };
        let calls = (0..30).map(|tenant| cache.get_with(query(tenant), load(tenant)));
        Vec::from_iter(join_all(calls).await.into_iter().flatten())
    };
    assert_eq!((all().await, all().await), (rows_at(0, 30), rows_at(0, 30)));
    assert_eq!(cache.peek(&query(30)).await, None);
    db.edit();
    cache.invalidate(&query(30)).await.unwrap();
    assert_eq!((all().await, db.loads()), (rows_at(1, 30), 60));
}

#[tokio::test(start_paused = true)]
async fn invalidating_the_name_covers_every_variant_and_no_other_name() {
    let (_guard, db) = (isolate(), Table::new());
    let other = Query { tenant: 0, page: 2 };
    rows(db, other).await;
    for version in 1..=3 {
        all_rows(db, 30).await;
        db.edit();
        match version {
            1 => rows(db, query(0)).invalidate().await,
            2 => rows_key(query(99)).invalidate().await,
            _ => invalidate_key("rows", (query(99),)).await,
        }
        .unwrap();
        assert_eq!(all_rows(db, 30).await, rows_at(version, 30));
    }
    assert_eq!(rows(db, other).await, (0, 0));
}

#[tokio::test(start_paused = true)]
async fn invalidating_the_name_overrules_running_loads_and_kept_errors() {
    #[stampede_cached(ttl = "1h", error_ttl = "1h", skip(db))]
    async fn failing(db: Db, query: Query) -> Result<(), Rows> {
        Err(db.read(query.tenant))
    }
    let (_guard, db) = (isolate(), Table::new());
    assert_eq!(failing(db, query(1)).await, Err((1, 0)));
    tokio::join!(all_rows(db, 30), async {
        tokio::time::sleep(Duration::from_millis(1)).await;
        db.edit();
        rows(db, query(99)).invalidate().await.unwrap();
        failing(db, query(99)).invalidate().await.unwrap();
    });
    assert_eq!(all_rows(db, 30).await, rows_at(1, 30));
    assert_eq!(failing(db, query(1)).await, Err((1, 1)));
}

#[tokio::test(start_paused = true)]
async fn set_gives_one_variant_its_value_and_removes_the_others() {
    let (_guard, db) = (isolate(), Table::new());
    all_rows(db, 2).await;
    db.edit();
    rows_key(query(1)).set((1, 7)).await.unwrap();
    assert_eq!(all_rows(db, 2).await, [(0, 1), (1, 7)]);
    invalidate_key("rows", (query(0),)).await.unwrap();
    assert_eq!(all_rows(db, 2).await, rows_at(1, 2));
}

#[tokio::test(start_paused = true)]
async fn only_the_first_clash_is_logged() {
    let (_guard, db) = (isolate(), Table::new());
    let (log, _capture) = harness::Log::capture(tracing::Level::INFO);
    join_all([1, 1, 2].map(|page| rows(db, Query { tenant: 0, page }))).await;
    assert_eq!(log.count("WARN"), 0);
    all_rows(db, 30).await;
    assert_eq!((log.count("WARN"), log.count("`key = ..`")), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_slice_keeps_its_order_whatever_it_holds() {
    #[stampede_cached(ttl = "1h")]
    async fn first_map(layers: &[HashMap<u32, u32>]) -> usize {
        layers[0].len()
    }
    #[derive(Clone, Serialize)]
    struct Layers<T>(Box<[T]>);
    type Sets = Layers<HashSet<u32>>;
    #[stampede_cached(ttl = "1h")]
    async fn first_set(layers: Sets) -> usize {
        layers.0[0].len()
    }
    #[stampede_cached(ttl = "1h")]
    async fn first_pair(layers: Layers<(u32, HashMap<u32, u32>)>) -> u32 {
        layers.0[0].0
    }
    let _guard = isolate();
    for sizes in [[1, 2], [2, 1]] {
        let maps = sizes.map(|size| HashMap::from_iter((0..size).zip(0..)));
        let sets = Layers(sizes.map(|size| HashSet::from_iter(0..size)).into());
        let pairs = Layers(sizes.map(|size| (size, HashMap::new())).into());
        assert_eq!(first_map(&maps).await, sizes[0] as usize);
        assert_eq!(first_set(sets).await, sizes[0] as usize);
        assert_eq!(first_pair(pairs).await, sizes[0]);
    }
}
