//! `stampede postgres schema`, and what `stampede doctor` says of a database.

use harness::{Postgres, Redis};
use stampede_cached::postgres::{Feed, SCHEMA};

use crate::support::{Cli, Member};

/// Doctor's exit code, and its lines about the database.
fn examine(cli: &Cli, url: &str) -> (i32, String) {
    let output = cli
        .command(&["doctor", "--database", url])
        .output()
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(!text.contains("hunter"), "{text}");
    let lines = text.lines().filter(|line| line.contains("PostgreSQL"));
    let words = Vec::from_iter(lines.flat_map(str::split_whitespace));
    (output.status.code().unwrap(), words.join(" "))
}

#[test]
fn doctor_finds_a_missing_schema_a_stopped_feed_and_lost_triggers() {
    let (postgres, redis) = (Postgres::start(), Redis::start());
    let (alone, cli) = (Cli(Vec::new()), Cli::on(&redis));
    let url = postgres.url().replace("postgres@", "postgres:hunter2@");
    let expect = |cli, code, text| {
        let found = examine(cli, &url);
        assert!(found.0 == code && found.1.contains(text), "{found:?}");
    };
    expect(&alone, 3, "`stampede postgres schema`");
    assert!(
        !alone
            .fails(&["doctor", &url], 2, "unexpected")
            .contains("hunter")
    );
    let misplaced = alone.fails(&["doctor", "valkey://:hunter2@host"], 2, "unexpected");
    assert!(!misplaced.contains("hunter"));

    let schema = alone.text(&["postgres", "schema"]);
    assert_eq!(schema, SCHEMA);
    postgres.sql(&schema);
    expect(&alone, 0, "none is watched");
    postgres.sql("CREATE TABLE t (id int); SELECT stampede.watch('t', 'id')");
    expect(&cli, 0, "ok table PostgreSQL public.t (id) warn feed");

    let member = Member::of(&redis);
    member.run(|| Feed::start(&url)).unwrap();
    expect(&cli, 0, "ok feed PostgreSQL the fleet is 0.0 s behind");
    drop(member);
    postgres
        .sql("INSERT INTO t VALUES (1); UPDATE stampede.outbox SET at = at - interval '1 hour'");
    expect(&cli, 3, "fail feed PostgreSQL the fleet is 36");
    expect(&alone, 3, "none has pruned for 36");

    let name = postgres.sql("SELECT tgname FROM pg_trigger WHERE tgname LIKE '%update'");
    postgres.sql(&format!("DROP TRIGGER {name} ON t"));
    expect(&alone, 3, "run SELECT stampede.watch('public.t', 'id')");
}
