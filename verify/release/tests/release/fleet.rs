//! Processes of either build on one Redis.

use std::process::Command;

use harness::{Deployment, Process, Redis, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Build {
    Today,
    Released,
}

impl Build {
    /// Whether it records what a value was made from. The first release does not.
    pub fn has_dependencies(self) -> bool {
        !self.program().ends_with("21c55b7")
    }

    fn program(self) -> String {
        match self {
            Self::Today => env!("CARGO_BIN_EXE_todays_member").into(),
            Self::Released => std::env::var("RELEASED_MEMBER")
                .expect("RELEASED_MEMBER is not set; run scripts/beside-release"),
        }
    }
}

/// Runs a test twice, with a member of each build, in each order. Neither may warn or find a bad
/// entry, and every key in Redis must have an expiry.
pub fn both_ways(test: impl Fn(&Redis, &Member, &Member)) {
    for builds in [
        [Build::Today, Build::Released],
        [Build::Released, Build::Today],
    ] {
        println!("with {builds:?}");
        let redis = Redis::start();
        let members = builds.map(|build| Member::start(build, &redis));
        test(&redis, &members[0], &members[1]);
        for member in members.iter().filter(|member| member.process.is_running()) {
            assert_eq!(member.ask("bad_entries"), "0");
        }
        assert_eq!(redis.keys_without_expiry(), [""; 0]);
    }
}

/// Waits until a process listens for the end of a load, such as that of `price('k')`.
#[track_caller]
pub fn wait_for_listener(redis: &Redis, key: &str) {
    let command = ["PUBSUB", "SHARDNUMSUB", &format!("stampede:v1:{key}")];
    wait_until("a process waits for the load", || {
        redis.query::<(String, usize)>(&command).1 == 1
    });
}

/// A process that obeys the orders of `src/main.rs`.
pub struct Member {
    pub process: Process,
    pub build: Build,
}

impl Member {
    pub fn start(build: Build, redis: &Redis) -> Self {
        let process = Process::spawn(Command::new(build.program()).arg(redis.url()));
        let member = Self { process, build };
        assert_eq!(member.answer(), "ready");
        member
    }

    pub fn send(&self, order: &str) {
        self.process.send_line(order);
    }

    #[track_caller]
    pub fn answer(&self) -> String {
        let line = self.process.read_line();
        match line.strip_prefix("= ") {
            Some(answer) => answer.into(),
            None => panic!("{:?} warned: {line}", self.build),
        }
    }

    #[track_caller]
    pub fn ask(&self, order: &str) -> String {
        self.send(order);
        self.answer()
    }

    #[track_caller]
    pub fn tell(&self, order: &str) {
        assert_eq!(self.ask(order), "ok", "{order}");
    }

    /// Starts a call whose first load reads the origin, and then waits for [`finish`](Self::finish).
    #[track_caller]
    pub fn hold(&self, call: &str) {
        self.send("hold");
        assert_eq!(self.ask(call), "held");
    }

    /// Ends the held load, and gives the answer to its call.
    #[track_caller]
    pub fn finish(&self) -> String {
        self.ask("finish")
    }

    /// Waits until it has heard all that `sender` has broadcast, since notices keep their order.
    #[track_caller]
    pub fn hear_from(&self, sender: &Self) {
        self.ask("local marker call");
        sender.tell("local marker invalidate");
        wait_until("the marker arrives", || {
            self.ask("local marker call").ends_with("Loaded")
        });
    }
}
