//! The workers' user on the standalone server, with the documented rights and a password that changes.

use std::fs;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use harness::{Options, Redis, Scratch};

use crate::history::now;

pub const USER: &str = "stampede";
const FIRST_PASSWORD: &str = "password";

pub struct Login(Scratch);

impl Login {
    pub fn new() -> Self {
        let login = Self(Scratch::create());
        login.reset();
        login
    }

    /// Sets a server up with the user of the manual.
    pub fn options() -> Options {
        let mut lines = include_str!("../../../../../docs/reference/redis.md").lines();
        let prefix = format!("ACL SETUSER {USER} on >{FIRST_PASSWORD} ");
        let rights = lines.find_map(|line| line.strip_prefix(&prefix));
        let rights = rights.expect("docs/reference/redis.md has the user's rights");
        Options::new().config(&format!("user {USER} on >{FIRST_PASSWORD} {rights}"))
    }

    pub fn file(&self) -> PathBuf {
        self.0.join("password")
    }

    /// Goes back to the password that a server starts with.
    pub fn reset(&self) {
        self.write(FIRST_PASSWORD);
    }

    /// Changes the password. The old one works for `overlap` longer.
    pub fn rotate(&self, server: &Redis, overlap: Duration) {
        let password = format!("p{}", now());
        let add = format!(">{password}");
        server.run(&["ACL", "SETUSER", USER, &add]);
        self.write(&password);
        sleep(overlap);
        server.run(&["ACL", "SETUSER", USER, "resetpass", &add]);
    }

    fn write(&self, password: &str) {
        let draft = self.0.join("draft");
        let written = fs::write(&draft, password).and_then(|()| fs::rename(draft, self.file()));
        written.expect("cannot write the password");
    }
}
