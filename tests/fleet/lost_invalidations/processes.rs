//! A real process that is stopped, or forks. Each is this binary, running [`child`].

use std::collections::HashMap;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use fork::Fork;
use harness::{Deployment, Process, Redis, Scratch};
use stampede_cached::{
    Config, block_on, health, invalidate_function, invalidate_tag, stampede_cached,
};

use super::Simulated;

/// Long enough to count as a pause.
const PAUSE: Duration = Duration::from_millis(2200);

fn read_row() -> String {
    fs::read_to_string(env::var("ROW").unwrap()).unwrap()
}

#[stampede_cached(name = "row", ttl = "1h", distributed)]
async fn row() -> String {
    read_row()
}

#[stampede_cached(name = "blocking", ttl = "1h")]
fn blocking_row() -> String {
    read_row()
}

#[stampede_cached(name = "batch", ttl = "1h", batch = ids)]
async fn rows(ids: &[u32]) -> HashMap<u32, String> {
    ids.iter().map(|id| (*id, read_row())).collect()
}

#[test]
#[ignore = "it is the process that the other tests start"]
fn child() {
    if env::var("ROW").is_err() {
        return;
    }
    if let Ok(url) = env::var("URL") {
        let timeout = Duration::from_millis(env::var("TIMEOUT").unwrap().parse().unwrap());
        block_on(Config::new().redis(url).timeout(timeout).install()).unwrap();
    }
    for order in std::io::stdin().lines() {
        let answer = match &*order.unwrap() {
            "call" => block_on(row()),
            "peek" => block_on(row().peek()).unwrap_or_else(|| "new".into()),
            "blocking" => blocking_row(),
            "batch" => block_on(rows(&[1])).remove(&1).unwrap(),
            "invalidate" => format!("{:?}", block_on(row().invalidate())),
            "health" => format!("{:?}", health()),
            // The child takes over the orders.
            "fork" => match fork::fork().unwrap() {
                Fork::Child => "forked".into(),
                Fork::Parent(child) => return drop(fork::waitpid(child)),
            },
            order => panic!("{order}?"),
        };
        println!("\nanswer {answer}");
    }
}

struct Child(Process);

impl Child {
    fn start(source: &Scratch, redis: Option<(&Redis, u32)>) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args([
            "lost_invalidations::processes::child",
            "--exact",
            "--ignored",
            "--nocapture",
        ]);
        command.env("ROW", source.join("row"));
        if let Some((redis, timeout)) = redis {
            command
                .env("URL", redis.url())
                .env("TIMEOUT", timeout.to_string());
        }
        Self(Process::spawn(&mut command))
    }

    fn answer(&self) -> String {
        loop {
            if let Some(answer) = self.0.read_line().strip_prefix("answer ") {
                return answer.into();
            }
        }
    }

    fn ask(&self, order: &str) -> String {
        self.0.send_line(order);
        self.answer()
    }
}

fn write_row(source: &Scratch, text: &str) {
    fs::write(source.join("row"), text).unwrap();
}

#[test]
fn a_request_that_waited_for_a_stopped_process_gets_the_new_value() {
    let (redis, source) = (Redis::start(), Scratch::create());
    write_row(&source, "old");
    let orders = ["call", "peek", "blocking", "batch"];
    let children = orders.map(|order| (Child::start(&source, Some((&redis, 10_000))), order));
    for (child, order) in &children {
        assert_eq!([child.ask("call"), child.ask(order)], ["old"; 2]);
        child.0.pause();
    }
    let (paused, writer) = (Instant::now(), Simulated::on(&redis));
    write_row(&source, "new");
    // So that the one that matters is not in the reply which is already on its way.
    (0..50).for_each(|tag| {
        writer
            .run(async { invalidate_tag(tag.to_string()).await })
            .unwrap()
    });
    for function in ["row", "blocking", "batch"] {
        writer
            .run(async { invalidate_function(function).await })
            .unwrap();
    }
    thread::sleep(PAUSE.saturating_sub(paused.elapsed()));
    for (child, order) in &children {
        child.0.send_line(order);
        child.0.resume();
        assert_eq!(child.answer(), "new", "{order}");
    }
}

#[test]
fn a_process_that_is_stopped_again_while_it_catches_up_still_gets_the_new_value() {
    let (redis, source) = (Redis::start(), Scratch::create());
    write_row(&source, "old");
    let children = [(); 4].map(|()| Child::start(&source, Some((&redis, 2000))));
    for child in &children {
        assert_eq!(child.ask("blocking"), "old");
        child.0.pause();
    }
    thread::sleep(PAUSE);
    redis.pause();
    for child in &children {
        child.0.resume();
        child.ask("health");
        thread::sleep(Duration::from_millis(100));
        child.0.pause();
    }
    redis.resume();
    write_row(&source, "new");
    let invalidate = async { invalidate_function("blocking").await };
    Simulated::on(&redis).run(invalidate).unwrap();
    thread::sleep(2 * PAUSE);
    for child in &children {
        child.0.send_line("blocking");
        child.0.resume();
        assert_eq!(child.answer(), "new");
    }
}

#[test]
fn calls_after_a_pause_share_one_timeout_if_redis_is_silent() {
    let (redis, source) = (Redis::start(), Scratch::create());
    write_row(&source, "old");
    let child = Child::start(&source, Some((&redis, 1000)));
    assert_eq!(child.ask("blocking"), "old");
    child.0.pause();
    redis.pause();
    thread::sleep(PAUSE);
    let resumed = Instant::now();
    child.0.resume();
    (0..20).for_each(|_| assert_eq!(child.ask("blocking"), "old"));
    assert!(resumed.elapsed() < Duration::from_secs(5));
}

#[test]
fn a_child_forked_after_install_neither_hangs_nor_serves_old_values_and_says_why() {
    let (redis, source) = (Redis::start(), Scratch::create());
    write_row(&source, "old");
    let child = Child::start(&source, Some((&redis, 10_000)));
    assert_eq!([child.ask("call"), child.ask("blocking")], ["old"; 2]);
    assert_eq!(child.ask("fork"), "forked");
    assert!(child.ask("health").contains("forked after `install`"));
    assert!(child.ask("invalidate").contains("forked after `install`"));
    // Its parent's last sign of life is good for 150 ms.
    thread::sleep(Duration::from_millis(200));
    for text in ["new", "newer"] {
        write_row(&source, text);
        let answers = ["blocking", "call", "batch"].map(|order| child.ask(order));
        assert_eq!(answers, [text; 3]);
    }
}

#[test]
fn a_child_forked_after_the_library_started_its_thread_caches_as_usual() {
    let source = Scratch::create();
    write_row(&source, "old");
    let child = Child::start(&source, None);
    assert_eq!(child.ask("call"), "old");
    assert_eq!(child.ask("fork"), "forked");
    write_row(&source, "new");
    assert_eq!([child.ask("call"), child.ask("batch")], ["old", "new"]);
    assert_eq!(child.ask("invalidate"), "Ok(())");
    assert_eq!(child.ask("call"), "new");
}
