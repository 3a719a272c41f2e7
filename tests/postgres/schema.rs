//! `SCHEMA`, `watch` and `unwatch`, and later changes to a watched table.

use std::thread;

use harness::Log;
use stampede_cached::postgres::{Feed, SCHEMA, table};
use stampede_cached::testing::isolate;
use tracing::Level;

use crate::support::{App, CLIENTS, Db, PRODUCTS, ROWS};

const DELETE_1: &str = "DELETE FROM products WHERE id = 1";

#[test]
fn the_schema_and_watch_can_be_run_again_and_at_once() {
    let db = Db::empty();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| Db::at(&db.url).sql(SCHEMA));
        }
    });
    db.sql(PRODUCTS);
    let app = App::on(&db.url);
    // Neither waits for a writer.
    let writer = Db::at(&db.url);
    writer.sql(&format!("BEGIN; {DELETE_1}"));
    let lost = app.lost_to(&ROWS, || {
        CLIENTS.block_on(db.client.execute(SCHEMA, &[])).unwrap();
        db.sql("SELECT stampede.watch('products', 'id', 'shelf')");
        writer.sql("COMMIT");
    });
    assert_eq!(lost, ROWS[..1]);
}

#[test]
fn the_schema_leaves_a_later_version_alone() {
    let later =
        "CREATE OR REPLACE FUNCTION stampede.version() RETURNS int LANGUAGE sql AS 'SELECT 2'";
    let db = Db::with(later);
    db.sql(SCHEMA);
    assert_eq!(db.sql("SELECT stampede.version()"), "2");
}

#[test]
fn watch_refuses_what_it_could_not_follow_and_says_why() {
    let db = Db::with(
        "CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
         CREATE DOMAIN money2 AS numeric;
         CREATE TABLE t (a float8, b timestamptz, c money2, d char(3), e int[], f text COLLATE loose);
         CREATE VIEW v AS TABLE t",
    );
    let differs = "could differ between SQL and Rust";
    for (arguments, why) in [
        ("'t', 'a'", "double precision, whose text could differ"),
        ("'t', 'b'", differs),
        ("'t', 'c'", differs),
        ("'t', 'd'", differs),
        ("'t', 'e'", differs),
        ("'t', 'f'", "nondeterministic collation"),
        ("'t', 'z'", "does not exist"),
        ("'t', 'ctid'", "does not exist"),
        ("'v'", "watch the tables that it reads"),
        ("'stampede.outbox'", "cannot be watched"),
    ] {
        let error = db.try_sql(&format!("SELECT stampede.watch({arguments})"));
        assert!(error.as_ref().unwrap_err().contains(why), "{error:?}");
    }
}

#[test]
fn watch_gives_up_rather_than_hold_up_writers() {
    let db = Db::with("CREATE TABLE t (id int)");
    let writer = Db::at(&db.url);
    writer.sql("BEGIN; INSERT INTO t VALUES (1)");
    let error = db.try_sql("SELECT stampede.watch('t')").unwrap_err();
    assert!(error.contains("Try again"), "{error}");
}

#[test]
fn watching_other_columns_does_not_deadlock_with_a_transaction_that_reads_and_then_writes() {
    let db = Db::with(PRODUCTS);
    let (writer, observer) = (Db::at(&db.url), Db::at(&db.url));
    writer.sql("BEGIN; TABLE products");
    thread::scope(|scope| {
        scope.spawn(|| db.sql("SELECT stampede.watch('products', 'id')"));
        let waits =
            "SELECT count(*) FROM pg_locks WHERE relation = 'products'::regclass AND NOT granted";
        harness::wait_until("watch waits", || observer.sql(waits) == "1");
        writer.sql(&format!("{DELETE_1}; COMMIT"));
    });
}

#[test]
fn after_enable_trigger_all_a_subscriber_is_reported_and_watch_mends_it() {
    let db = Db::with(PRODUCTS);
    let app = App::on(&db.url);
    db.sql("ALTER TABLE products DISABLE TRIGGER ALL; ALTER TABLE products ENABLE TRIGGER ALL");
    app.catch_up();
    assert_eq!(app.cause(), "");
    // What a subscription adds to the catalogue.
    db.sql("INSERT INTO pg_subscription_rel VALUES (1, 'products'::regclass, 'r')");
    app.catch_up();
    assert!(app.cause().contains("triggers of the watched table"));
    db.sql("DELETE FROM pg_subscription_rel; SELECT stampede.watch('products', 'id', 'shelf')");
    let replicated = format!("SET session_replication_role = replica; {DELETE_1}");
    assert_eq!(app.lost_to(&ROWS, || db.sql(&replicated)), ROWS[..1]);
}

#[test]
fn no_later_change_to_a_table_fails_a_write_or_hides_one() {
    for (change, cause) in [
        (
            "ALTER TABLE products RENAME shelf TO rack",
            "column shelf of public.products does not exist",
        ),
        (
            "ALTER TABLE products DROP shelf",
            "column shelf of public.products does not exist",
        ),
        (
            "ALTER TABLE products ALTER id TYPE numeric(9, 2)",
            "could differ",
        ),
        ("ALTER TABLE products ALTER id TYPE int", ""),
        ("ALTER TABLE products ADD colour text", ""),
        (
            "ALTER TABLE products DISABLE TRIGGER ALL",
            "run SELECT stampede.watch('public.products', 'id', 'shelf')",
        ),
        (
            "CREATE TABLE parent (LIKE products) PARTITION BY LIST (id); ALTER TABLE parent ATTACH PARTITION products DEFAULT",
            "triggers of the watched table",
        ),
        (
            "ALTER TABLE products RENAME TO old; CREATE TABLE products AS TABLE old",
            "triggers of the watched table",
        ),
    ] {
        let db = Db::with(PRODUCTS);
        // So that this session has planned the trigger's statements.
        db.sql("DELETE FROM products WHERE id = 3");
        let app = App::on(&db.url);
        assert_eq!(app.lost_to(&ROWS, || db.sql(change)), ROWS, "{change}");
        assert!(
            app.lost_to(&ROWS, || db.sql(DELETE_1)).contains(&ROWS[0]),
            "{change}"
        );
        assert!(app.cause().contains(cause), "{change}: {}", app.cause());
        assert_eq!(app.health().postgres, Some(cause.is_empty()), "{change}");

        db.sql("TRUNCATE products");
        if change.contains("numeric") {
            db.sql("ALTER TABLE products ALTER id TYPE int");
        }
        db.sql("SELECT stampede.watch('products', 'id')");
        let lost = app.lost_to(&ROWS, || db.sql("INSERT INTO products (id) VALUES (1)"));
        assert_eq!(
            (lost, app.cause()),
            (ROWS[..1].into(), String::new()),
            "{change}"
        );
    }
}

#[test]
fn a_write_while_the_triggers_were_disabled_is_noticed() {
    let db = Db::with(PRODUCTS);
    let hidden = format!(
        "DO $$ DECLARE name text := (SELECT tgname FROM pg_trigger WHERE tgname LIKE '%delete'); BEGIN
            EXECUTE 'ALTER TABLE products DISABLE TRIGGER ' || name;
            {DELETE_1};
            EXECUTE 'ALTER TABLE products ENABLE TRIGGER ' || name;
        END $$"
    );
    assert_eq!(App::on(&db.url).lost_to(&ROWS, || db.sql(&hidden)), ROWS);
}

#[test]
fn unwatch_keeps_the_writes_before_it_and_leaves_no_trigger() {
    let db = Db::with(PRODUCTS);
    let app = App::on(&db.url);
    let both = format!("{DELETE_1}; SELECT stampede.unwatch('products')");
    assert_eq!(app.lost_to(&ROWS, || db.sql(&both)), ROWS[..1]);
    assert_eq!(db.sql("SELECT count(*) FROM pg_trigger"), "0");
    assert!(app.cause().contains("\"products\", which is not watched"));
    // What was cached meanwhile may be old.
    assert_eq!(
        app.lost_to(&ROWS, || db.sql("SELECT stampede.watch('products')")),
        ROWS
    );

    assert_eq!(app.lost_to(&ROWS, || db.sql("DROP TABLE products")), ROWS);
    assert!(
        app.cause()
            .contains("run SELECT stampede.unwatch('public.products')")
    );
    db.sql("SELECT stampede.unwatch('products')");
    app.catch_up();
    assert!(!app.cause().contains("is gone"));
}

#[test]
fn a_misspelt_column_is_reported_and_never_goes_stale() {
    let db = Db::with(PRODUCTS);
    let (app, tags) = (App::on(&db.url), ["products/idd/1"]);
    assert_eq!(app.lost_to(&tags, || db.sql(DELETE_1)), tags);
    assert!(
        app.cause().contains("the column \"idd\""),
        "{}",
        app.cause()
    );
}

#[test]
fn naming_a_table_that_is_not_watched_is_logged_once() {
    let db = Db::with(PRODUCTS);
    let (log, _logging) = Log::capture(Level::INFO);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build().unwrap().block_on(async {
        let _caches = isolate();
        let feed = Feed::start(&db.url).await.unwrap();
        table("products");
        assert_eq!(stampede_cached::health().postgres, Some(true));
        table("prodcts");
        assert_eq!(stampede_cached::health().postgres, Some(false));
        feed.catch_up().await.unwrap();
        feed.catch_up().await.unwrap();
    });
    let errors = log.lines_with("ERROR");
    assert!(
        matches!(&errors[..], [line] if line.contains("prodcts")),
        "{}",
        log.text()
    );
}

#[test]
fn two_databases_are_followed_side_by_side() {
    let first = Db::with(PRODUCTS);
    let second = Db::with("CREATE TABLE users (id int); SELECT stampede.watch('users', 'id')");
    let app = App::on(&first.url).follow(&second.url).unwrap();
    let tags = [ROWS[0], "users/id/1"];
    let lost = app.lost_to(&tags, || second.sql("INSERT INTO users VALUES (1)"));
    assert_eq!((lost, app.cause()), (tags[1..].into(), String::new()));
    first.sql(DELETE_1);
    harness::wait_until("the first is followed too", || app.keep(&tags) == tags[..1]);
}

const AGE: &str = "UPDATE stampede.outbox SET at = at - interval '1 hour'";
const LISTED: &str = "SELECT count(changes) FROM stampede.outbox";

#[test]
fn the_feed_prunes_old_rows_at_no_cost_to_those_who_have_read_them() {
    let db = Db::with(PRODUCTS);
    let (app, long) = (App::on(&db.url), Db::at(&db.url));
    long.sql("BEGIN; SELECT pg_current_xact_id()");
    db.sql(DELETE_1);
    let lost = app.lost_to(&ROWS, || db.sql(AGE));
    assert_eq!((lost.len(), &*db.sql(LISTED)), (0, "0"));
}

#[test]
fn with_no_feed_the_writers_prune() {
    let db = Db::with(PRODUCTS);
    let update = "UPDATE products SET price = 1 WHERE id = 1";
    db.sql(&format!("{update}; {AGE}"));
    let old = "SELECT count(*) FROM stampede.outbox WHERE at < now() - interval '30 minutes'";
    let hundred = format!("DO $$ BEGIN FOR n IN 1..100 LOOP {update}; COMMIT; END LOOP; END $$");
    harness::wait_until("a writer has pruned", || {
        db.sql(&hundred);
        db.sql(old) == "0"
    });
}

#[test]
fn a_column_may_be_named_as_sql_names_it() {
    let db = Db::with(
        r#"CREATE TABLE items (id int, "Item Id" int, "A" int, a int);
        SELECT stampede.watch('items', 'ID', '"Item Id"', 'A')"#,
    );
    let columns = db.sql("SELECT array_to_string(columns, '/') FROM stampede.watched");
    assert_eq!(columns, "id/Item Id/A");
}
