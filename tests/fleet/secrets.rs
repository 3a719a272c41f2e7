//! A secret argument reaches neither Redis nor a log, and logs hold no keys or values at all.

use stampede_cached::stampede_cached;

use crate::support::*;

const TOKEN: &str = "bearer-7f3a9c";

#[test]
fn a_secret_argument_is_in_no_redis_command() {
    #[stampede_cached(name = "session", ttl = "1h", strategy = "lock", secret(token))]
    async fn session(user: u32, token: &str) -> usize {
        user as usize + token.len()
    }
    let redis = harness::Redis::start();
    let mut monitor = redis.monitor();
    let (a, b) = (Simulated::on(&redis), Simulated::on(&redis));
    let value = a.run(async { session(1, TOKEN).await });
    let shown = b.run(async {
        assert_eq!(session(1, TOKEN).peek().await, Some(value));
        assert_eq!(session(1, "another").peek().await, None);
        session(1, TOKEN).refresh().await;
        session(1, TOKEN).set(5).await.unwrap();
        assert!(
            session(1, TOKEN)
                .invalidate_if(|value| *value == 5)
                .await
                .unwrap()
        );
        session(1, TOKEN).await;
        session(1, TOKEN).invalidate().await.unwrap();
        session(1, TOKEN).invalidate_all().await.unwrap();
        format!("{} {:?}", session(1, TOKEN).key(), stampede_cached::stats())
    });
    let commands = monitor.commands().join("\n");
    assert!(commands.contains("session(1,"));
    assert!(!commands.contains("7f3a9c") && !shown.contains("7f3a9c"));
}

#[test]
fn logs_and_errors_hold_neither_keys_nor_values() {
    let fleet = Fleet::of(tagged_product);
    let [member] = fleet.members();
    fleet.origin.set(TOKEN);
    fleet
        .redis
        .run(&["SET", &redis_key(TOKEN), TOKEN, "EX", "600"]);
    assert_eq!(member.get(TOKEN), TOKEN);
    let mut told = Vec::new();
    // Redis names the key in this error.
    fleet.redis.run(&[
        "ACL",
        "SETUSER",
        "default",
        "resetkeys",
        "~*#log",
        "~*probe*",
    ]);
    told.push(member.set(TOKEN, TOKEN).unwrap_err());
    told.push(member.invalidate_tag(TOKEN).unwrap_err());
    fleet.redis.kill();
    told.push(member.invalidate(TOKEN).unwrap_err());
    told.extend(member.log());
    assert!(
        told.len() > 3 && !told.iter().any(|line| line.contains("7f3a9c")),
        "{told:#?}"
    );
}

#[test]
fn install_logs_the_redis_and_the_prefix_without_the_login() {
    let options = harness::Options::new().user("app", TOKEN, "~* &* +@all");
    let fleet = Fleet::on(
        || harness::Redis::start_with(&options),
        [Function::of(product)],
    );
    let [member] = fleet.members();
    let (log, server) = (member.log(), format!(":{}/0", fleet.redis.port()));
    let parts = ["INFO", &server, "prefix", "\"stampede\""];
    let names_the_fleet = |line: &String| parts.iter().all(|part| line.contains(part));
    assert!(log.iter().any(names_the_fleet), "{log:#?}");
    assert!(!log.concat().contains(TOKEN));
}
