//! Each kind of write invalidates what it should, and nothing else.

use std::pin::pin;
use std::time::Duration;

use futures_util::SinkExt;
use harness::wait_until;
use stampede_cached::postgres::{SCHEMA, row, table};
use stampede_cached::{depends_on, just_invalidated, stampede_cached};

use crate::support::{App, CLIENTS, Db, PRODUCTS, ROWS, config};

const NOTHING: [&str; 0] = [];

#[test]
fn each_statement_invalidates_the_old_and_new_values_of_its_rows() {
    let db = Db::with(PRODUCTS);
    let app = App::on(&db.url);
    let tags = [
        "id/1",
        "id/2",
        "id/4",
        "shelf/hats",
        "shelf/shoes",
        "shelf/NULL",
    ];
    let tags = tags.map(|tag| format!("products/{tag}"));
    let tags = Vec::from_iter(tags.iter().map(String::as_str).chain(["products"]));
    for (statement, expected) in [
        (
            "INSERT INTO products VALUES (4, 'shoes')",
            "4 shoes products",
        ),
        (
            "UPDATE products SET price = 5 WHERE id = 1",
            "1 hats products",
        ),
        (
            "UPDATE products SET shelf = 'shoes' WHERE id = 2",
            "2 hats shoes products",
        ),
        (
            "UPDATE products SET shelf = NULL WHERE id = 2",
            "2 shoes NULL products",
        ),
        ("DELETE FROM products WHERE id = 4", "4 shoes products"),
        (
            "UPDATE products SET id = 4 WHERE id = 2",
            "2 4 NULL products",
        ),
        (
            "INSERT INTO products VALUES (1, 'x'), (2, 'x') ON CONFLICT (id) DO UPDATE SET price = 1",
            "1 2 hats products",
        ),
        (
            "MERGE INTO products USING (VALUES (2)) v(n) ON id = n WHEN MATCHED THEN DELETE",
            "2 products",
        ),
        (
            "WITH gone AS (DELETE FROM products WHERE id = 4 RETURNING 2) INSERT INTO products TABLE gone",
            "2 4 NULL products",
        ),
        // As logical replication and some restores write.
        (
            "BEGIN; SET LOCAL session_replication_role = replica; DELETE FROM products WHERE id = 2; COMMIT",
            "2 NULL products",
        ),
        ("UPDATE products SET price = 1 WHERE id = 99", ""),
        (
            "BEGIN; DELETE FROM products; TRUNCATE products; ROLLBACK",
            "",
        ),
        (
            "BEGIN; SAVEPOINT a; DELETE FROM products; ROLLBACK TO a; INSERT INTO products VALUES (4, 'x'); COMMIT",
            "4 products",
        ),
        ("VACUUM ANALYZE products", ""),
    ] {
        let lost = app.lost_to(&tags, || db.sql(statement));
        let lost = Vec::from_iter(lost.iter().flat_map(|tag| tag.rsplit('/').next()));
        assert_eq!(lost.join(" "), expected, "{statement}");
    }
    assert_eq!(app.health().postgres, Some(true));
}

#[test]
fn copy_is_followed() {
    let db = Db::with(PRODUCTS);
    let copy = async {
        let mut rows = pin!(db.client.copy_in("COPY products FROM STDIN").await?);
        rows.send(&b"7\tbags\t1\n"[..]).await?;
        rows.finish().await
    };
    let tags = ["products/id/1", "products/id/7", "products/shelf/bags"];
    let lost = App::on(&db.url).lost_to(&tags, || CLIENTS.block_on(copy).unwrap());
    assert_eq!(lost, tags[1..]);
}

#[test]
fn a_cascade_is_followed() {
    let db = Db::with(PRODUCTS);
    db.sql(
        "CREATE TABLE reviews (product bigint REFERENCES products ON DELETE CASCADE);
         INSERT INTO reviews VALUES (1), (2);
         SELECT stampede.watch('reviews', 'product')",
    );
    let (app, tags) = (App::on(&db.url), ["reviews/product/1", "reviews/product/2"]);
    let lost = app.lost_to(&tags, || db.sql("DELETE FROM products WHERE id = 1"));
    assert_eq!(lost, tags[..1]);
    assert_eq!(
        app.lost_to(&tags, || db.sql("TRUNCATE products CASCADE")),
        tags
    );
}

#[test]
fn a_bulk_statement_takes_all_that_names_its_table_and_nothing_else() {
    let db = Db::with(PRODUCTS);
    db.sql("CREATE TABLE other (id int); SELECT stampede.watch('other', 'id')");
    let app = App::on(&db.url);
    let tags = [
        "products",
        "products/id/1",
        "products/shelf/hats",
        "other",
        "other/id/1",
    ];
    for statement in [
        "INSERT INTO products SELECT generate_series(10, 100000)",
        "INSERT INTO products VALUES (4, repeat('long', 200000))",
        // Small statements, but more than are read one by one.
        "DO $$ BEGIN FOR n IN 1..30 LOOP UPDATE products SET price = 1 WHERE id BETWEEN 10 AND 500; END LOOP; END $$",
        "TRUNCATE products",
    ] {
        assert_eq!(app.lost_to(&tags, || db.sql(statement)), tags[..3]);
    }
    let thousand =
        "INSERT INTO products SELECT generate_series(2, 1001); UPDATE products SET price = 1";
    let tags = ["products/id/1", "products/id/1001"];
    assert_eq!(app.lost_to(&tags, || db.sql(thousand)), tags[1..]);
}

#[test]
fn partitions_are_followed_however_they_are_written() {
    let db = Db::with(
        "CREATE TABLE events (id int, day int) PARTITION BY LIST (day);
         CREATE TABLE first PARTITION OF events FOR VALUES IN (1);
         SELECT stampede.watch('events', 'id'), stampede.watch('first', 'id');
         CREATE TABLE later PARTITION OF events FOR VALUES IN (2) PARTITION BY LIST (id);
         CREATE TABLE leaf PARTITION OF later DEFAULT;",
    );
    let app = App::on(&db.url);
    let tags = ["events/id/1", "events/id/2", "first/id/1"];
    for (statement, expected) in [
        ("INSERT INTO events VALUES (1, 1)", &[tags[0], tags[2]][..]),
        ("INSERT INTO first VALUES (2, 1)", &tags[1..2]),
        ("UPDATE events SET day = 2 WHERE id = 2", &tags[1..2]),
        ("DELETE FROM leaf", &tags[1..2]),
        ("TRUNCATE first", &tags),
        // These fire no trigger.
        ("TRUNCATE leaf", &tags[..2]),
        ("ALTER TABLE events DETACH PARTITION later", &tags[..2]),
        (
            "ALTER TABLE events ATTACH PARTITION later DEFAULT",
            &tags[..2],
        ),
        ("DROP TABLE leaf", &tags[..2]),
    ] {
        assert_eq!(
            app.lost_to(&tags, || db.sql(statement)),
            expected,
            "{statement}"
        );
        assert_eq!(app.cause(), "");
    }
}

#[test]
fn a_write_to_an_inheriting_table_is_followed() {
    let db = Db::with(
        "CREATE TABLE parent (id int); CREATE TABLE child () INHERITS (parent);
         SELECT stampede.watch('parent', 'id')",
    );
    let tags = ["parent/id/1", "parent/id/2"];
    let lost = App::on(&db.url).lost_to(&tags, || db.sql("INSERT INTO child VALUES (1)"));
    assert_eq!(lost, tags[..1]);
}

#[test]
fn names_and_values_stay_data() {
    let db = Db::with(
        r#"CREATE SCHEMA "Odd; 's"; CREATE SCHEMA billing;
           CREATE TABLE items (id int); CREATE TABLE billing.items (id int);
           CREATE TABLE billing.invoices (id int);
           CREATE TABLE "Odd; 's"."a""b $$ %s\" ("Key'); -- %1$s" text, changed varchar(9));
           SELECT stampede.watch('items', 'id'), stampede.watch('billing.items', 'id');
           SELECT stampede.watch('billing.invoices', 'id');
           SELECT stampede.watch('"Odd; ''s"."a""b $$ %s\"', 'Key''); -- %1$s', 'changed')"#,
    );
    let app = App::on(&db.url);
    let tags = [
        "items/id/1",
        "PUBLIC.Items/ID/1",
        "billing.items/id/1",
        "invoices/id/1",
    ];
    let insert = |name| db.sql(&format!("INSERT INTO {name} VALUES (1)"));
    assert_eq!(app.lost_to(&tags, || insert("items")), tags[..2]);
    assert_eq!(app.lost_to(&tags, || insert("billing.items")), tags[2..3]);
    assert_eq!(app.lost_to(&tags, || insert("billing.invoices")), tags[3..]);

    let name = r#""Odd; 's"."a""b $$ %s\""#;
    let values = [
        "'); DROP TABLE items; --",
        "a\x1fb",
        "a",
        "{\"é\",\\}\n",
        "",
        "=",
    ];
    let tags = values.map(|value| format!("{name}/Key'); -- %1$s/{value}"));
    let tags = tags.each_ref().map(String::as_str);
    for (value, tag) in values.into_iter().zip(tags) {
        let insert = format!("INSERT INTO {name} VALUES ($1)");
        let insert = || {
            CLIENTS
                .block_on(db.client.execute(&insert, &[&value]))
                .unwrap()
        };
        assert_eq!(app.lost_to(&tags, insert), [tag]);
    }
    assert_eq!(app.cause(), "");
}

#[test]
fn a_uuid_or_an_integer_matches_in_each_spelling() {
    let db = Db::with(
        "CREATE DOMAIN small AS smallint; CREATE TABLE users (id uuid, age small);
         SELECT stampede.watch('users', 'id', 'age')",
    );
    let tags = [
        "users/id/a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
        "users/id/A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11",
        "users/id/a0eebc999c0b4ef8bb6d6bb9bd380a11",
        "users/age/-7",
        "users/age/-07",
        "users/age/7",
        "users/id/b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
    ];
    let insert = "INSERT INTO users VALUES ('A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11', -7)";
    assert_eq!(
        App::on(&db.url).lost_to(&tags, || db.sql(insert)),
        tags[..5]
    );
}

#[test]
fn a_row_on_a_column_that_is_not_watched_goes_with_its_table() {
    let db = Db::with(PRODUCTS);
    db.sql("CREATE TABLE plain (id int); SELECT stampede.watch('plain')");
    let (app, tags) = (
        App::on(&db.url),
        ["products/price/10.0", "plain/id/1", "plain"],
    );
    let lost = app.lost_to(&tags, || db.sql("DELETE FROM products WHERE id = 3"));
    assert_eq!(lost, tags[..1]);
    assert_eq!(
        app.lost_to(&tags, || db.sql("INSERT INTO plain VALUES (2)")),
        tags[1..]
    );
    assert_eq!(app.cause(), "");
}

#[test]
fn a_long_transaction_delays_no_other_and_is_followed_when_it_commits() {
    let db = Db::with(PRODUCTS);
    db.sql("CREATE TABLE other (id int); SELECT stampede.watch('other')");
    let (app, long) = (App::on(&db.url), Db::at(&db.url));
    let begin = "BEGIN; DELETE FROM products WHERE id = 1; TRUNCATE other";
    assert_eq!(app.lost_to(&ROWS, || long.sql(begin)), NOTHING);
    let lost = app.lost_to(&ROWS, || db.sql("DELETE FROM products WHERE id = 2"));
    assert_eq!(lost, ROWS[1..2]);
    assert_eq!(app.lost_to(&ROWS, || long.sql("COMMIT")), ROWS[..1]);
}

#[test]
fn a_write_arrives_unasked_and_after_the_handle_is_dropped() {
    let db = Db::with(PRODUCTS);
    let app = App::with(config());
    drop(
        app.run(stampede_cached::postgres::Feed::start(&db.url))
            .unwrap(),
    );
    app.keep(&ROWS);
    db.sql("DELETE FROM products WHERE id = 1");
    wait_until("the row is invalidated", || app.keep(&ROWS) == ROWS[..1]);
    assert!(app.health().feed_lag.unwrap() < Duration::from_secs(5));
}

#[stampede_cached(ttl = "1h")]
async fn list(rows: i64) -> u64 {
    (1..=rows).for_each(|id| depends_on(row("products", "id", id)));
    rand::random()
}

#[stampede_cached(ttl = "1h", tags = [table("other")])]
async fn page(rows: i64) -> u64 {
    list(rows).await
}

#[test]
fn depends_on_takes_rows_and_too_many_widen_only_to_their_table() {
    let db = Db::with(PRODUCTS);
    db.sql("CREATE TABLE other (id int); SELECT stampede.watch('other', 'id')");
    let app = App::on(&db.url);
    let read = || app.run(async { [page(2).await, page(11_000).await] });
    for (statement, expected) in [
        ("INSERT INTO other VALUES (1)", [false, false]),
        ("DELETE FROM products WHERE id = 3", [false, true]),
        ("DELETE FROM products WHERE id = 2", [true, true]),
        ("TRUNCATE products", [true, true]),
    ] {
        app.catch_up();
        let before = read();
        db.sql(statement);
        app.catch_up();
        let after = read();
        assert_eq!(
            [0, 1].map(|n| before[n] != after[n]),
            expected,
            "{statement}"
        );
    }
}

#[stampede_cached(ttl = "1h", tags = [row("products", "id", id)])]
async fn reads_the_primary(id: i64) -> bool {
    just_invalidated()
}

#[test]
fn a_followed_write_starts_the_replica_lag_and_the_feeds_start_does_not() {
    let db = Db::with(PRODUCTS);
    let app = App::with(config().replica_lag(Duration::from_secs(600)));
    let app = app.follow(&db.url).unwrap();
    let after = |statement, id| {
        db.sql(statement);
        app.catch_up();
        app.run(async { reads_the_primary(id).await })
    };
    assert!(!after("DELETE FROM products WHERE id = 3", 1));
    assert!(after("DELETE FROM products WHERE id = 2", 2));
    assert!(after("TRUNCATE products", 7));
}

#[test]
fn a_value_that_has_no_form_in_utf_8_counts_for_its_table_and_holds_nothing_up() {
    let db = Db::from_template("template0 ENCODING 'WIN1252' LOCALE 'C'");
    db.sql(SCHEMA);
    db.sql(PRODUCTS);
    let app = App::on(&db.url);
    let tags = ["products/shelf/b\u{e9}rets", "products/shelf/shoes"];
    let move_to = |shelf: &str| {
        let update = format!("UPDATE products SET shelf = {shelf} WHERE id = 1");
        app.lost_to(&tags, || db.sql(&update))
    };
    assert_eq!(move_to("'b\u{e9}rets'"), tags[..1]);
    assert_eq!(move_to(r"E'\x81'"), tags);
}
