//! URLs, logins, rights, TLS and PgBouncer.

use harness::{Certificates, Postgres};
use stampede_cached::Error;
use stampede_cached::postgres::SCHEMA;

use crate::support::{App, Db, PRODUCTS, ROWS, config, server};

/// Expects `start` to fail with `fix` in its error, and no password.
#[track_caller]
fn refused(url: &str, fix: &str) {
    let Err(Error::Config(error)) = App::with(config()).follow(url) else {
        panic!("{url} was not refused");
    };
    assert!(
        error.contains(fix) && !error.contains("hunter"),
        "{url}: {error}"
    );
}

#[track_caller]
fn follows(url: &str, server: &Postgres) {
    let update = || server.sql("UPDATE products SET price = 1 WHERE id = 1");
    assert_eq!(App::on(url).lost_to(&ROWS, update), ROWS[..1], "{url}");
}

#[test]
fn a_bad_url_is_refused_without_its_password() {
    let port = harness::Port::reserve();
    for (url, fix) in [
        ("", "does not start with postgres://"),
        (
            "mysql://app:hunter2@HOST/db",
            "does not start with postgres://",
        ),
        ("postgres://app:hunter2/x@HOST/db", "percent-encoded"),
        ("postgres://app:x?hunter2@HOST/db", "percent-encoded"),
        ("postgres://app:hunter2@HOSTx/db", "`port`"),
        ("postgres://app:%ffhunter2@HOST/db", "not UTF-8"),
        ("postgres://app@HOST/db?pasword=hunter2", "does not know"),
        ("postgres://app@HOST/db?sslmode=hunter2", "`sslmode`"),
        (
            "postgres://app@HOST/db?sslmode=verify-ca&sslrootcert=hunter2",
            "check its path",
        ),
        (
            "postgres://app@HOST/db?sslmode=require&sslrootcert=system",
            "verify-full",
        ),
        (
            "postgres://app@HOST/db?sslkey=hunter2",
            "both `sslcert` and `sslkey`",
        ),
    ] {
        refused(&url.replace("HOST", &format!("127.0.0.1:{port}")), fix);
    }
}

#[test]
fn a_missing_schema_or_database_is_named() {
    let db = Db::empty();
    refused(&db.url, "`stampede postgres schema`");
    refused(&format!("{}x", db.url), "check the name of the database");
}

#[test]
fn plain_roles_can_install_write_and_follow() {
    let server = Postgres::start();
    server.sql(
        "CREATE ROLE owner LOGIN PASSWORD 'hunter2'; CREATE ROLE writer LOGIN PASSWORD 'hunter2';
         CREATE ROLE reader LOGIN PASSWORD 'hunter@2 ''/';
         ALTER ROLE reader SET default_transaction_isolation = serializable;
         ALTER DATABASE postgres OWNER TO owner",
    );
    server.authenticate("host all all 127.0.0.1/32 scram-sha-256");
    let url = |login: &str| format!("postgres://{login}@127.0.0.1:{}/postgres", server.port());
    let owner = Db::at(&url("owner:hunter2"));
    owner.sql(SCHEMA);
    owner.sql(PRODUCTS);
    owner.sql("GRANT SELECT, DELETE ON products TO writer");

    let reader = url("reader:hunter@2%20'%2F");
    refused(&url("reader:hunter3"), "check the URL's user, password");
    refused(&url("reader"), "password");
    refused(&reader, "GRANT USAGE ON SCHEMA stampede TO \"reader\"");
    owner.sql("GRANT USAGE ON SCHEMA stampede TO reader");
    let writer = Db::at(&url("writer:hunter2"));
    let lost = App::on(&reader).lost_to(&ROWS, || writer.sql("DELETE FROM products WHERE id = 1"));
    assert_eq!(lost, ROWS[..1]);
    // The outbox holds values of the table.
    let peek = writer.try_sql("SELECT stampede.changes('1:1:')");
    assert!(peek.unwrap_err().contains("permission denied"));
}

#[test]
fn writes_need_no_rights_of_the_role_that_called_watch() {
    let server = Postgres::start();
    server.sql(
        "CREATE ROLE owner; CREATE ROLE person IN ROLE owner; CREATE ROLE app;
         ALTER DATABASE postgres OWNER TO owner; GRANT CREATE ON SCHEMA public TO app;
         ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC",
    );
    let db = Db::at(&server.url());
    db.sql("SET ROLE owner");
    db.sql(SCHEMA);
    db.sql(
        "GRANT USAGE ON SCHEMA stampede TO app; CREATE TABLE t (id int); GRANT INSERT ON t TO app;
         SET ROLE person; SELECT stampede.watch('t'); RESET ROLE; REVOKE owner FROM person;
         SET ROLE app; INSERT INTO t VALUES (1); CREATE TABLE parts (id int) PARTITION BY LIST (id)",
    );
    let error = db.try_sql("SELECT stampede.watch('parts')").unwrap_err();
    assert!(error.contains("both the table and the schema"), "{error}");
    db.sql(
        "RESET ROLE; SELECT stampede.watch('parts');
         SET ROLE app; CREATE TABLE part PARTITION OF parts DEFAULT; INSERT INTO parts VALUES (1)",
    );
}

#[test]
fn tls_is_used_and_checked_as_the_url_says() {
    let certificates = Certificates::generate();
    let server = Postgres::start_with_tls(&certificates);
    server.sql(SCHEMA);
    server.sql(PRODUCTS);
    server.sql(
        "CREATE ROLE app LOGIN PASSWORD 'hunter2'; CREATE ROLE server LOGIN;
         GRANT USAGE ON SCHEMA stampede TO app, server",
    );
    server.authenticate(
        "hostssl all app 127.0.0.1/32 scram-sha-256\nhostssl all server 127.0.0.1/32 cert",
    );
    let stranger = Certificates::generate();
    let [ca, other, certificate, key] = [
        certificates.ca_file(),
        stranger.ca_file(),
        certificates.certificate_file(),
        certificates.key_file(),
    ]
    .map(|path| path.display().to_string());
    let url = |query: &str| {
        format!(
            "postgres://app:hunter2@127.0.0.1:{}/postgres?{query}",
            server.port()
        )
    };
    let misnamed = format!("host=elsewhere&hostaddr=127.0.0.1&sslrootcert={ca}");
    for query in [
        "",
        "sslmode=require&channel_binding=require",
        &format!("ssl-mode=verify-full&ssl-root-cert={ca}"),
        &format!("sslmode=verify-ca&{misnamed}"),
        &format!("user=server&sslcert={certificate}&sslkey={key}"),
    ] {
        follows(&url(query), &server);
    }
    refused(&url("sslmode=disable"), "`sslmode`");
    for query in [
        "sslmode=verify-full",
        "sslrootcert=system",
        &format!("sslmode=verify-full&{misnamed}"),
        &format!("sslmode=verify-ca&sslrootcert={other}"),
        &format!("sslmode=require&sslrootcert={other}"),
    ] {
        refused(&url(query), "`sslrootcert`");
    }
    refused(
        &format!("{}?sslmode=require", Db::empty().url),
        "does not support TLS",
    );
}

#[test]
fn a_self_signed_certificate_can_be_trusted() {
    let certificates = Certificates::self_signed(Some("IP:127.0.0.1"));
    let server = Postgres::start_with_tls(&certificates);
    server.sql(SCHEMA);
    server.sql(PRODUCTS);
    let ca = certificates.ca_file();
    follows(
        &format!(
            "{}?sslmode=verify-full&sslrootcert={}",
            server.url(),
            ca.display()
        ),
        &server,
    );
}

#[test]
fn feeds_share_two_connections_of_pgbouncer_in_transaction_mode() {
    let server = server();
    let pooler = server.start_pooler();
    let apps = [(); 4].map(|()| App::on(&pooler.url()));
    let db = Db::at(&pooler.url());
    for app in &apps {
        let lost = app.lost_to(&ROWS, || {
            db.sql("UPDATE products SET price = 1 WHERE id = 1")
        });
        assert_eq!((lost, app.cause()), (ROWS[..1].into(), String::new()));
        assert_eq!(db.sql("SHOW statement_timeout"), "0");
    }
}

#[test]
fn a_standby_is_refused_and_passed_over() {
    let primary = server();
    let standby = primary.start_standby(&[]);
    refused(&standby.url(), "give the feed the URL of the primary");
    let [first, second] = [standby.port(), primary.port()];
    follows(
        &format!("postgres://postgres@127.0.0.1:{first},127.0.0.1:{second}/postgres"),
        &primary,
    );
}
