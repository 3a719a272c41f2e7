//! One Redis server.

use std::process::Command;
use std::sync::Mutex;
use std::{env, fs};

use redis::{Connection, FromRedisValue, RedisResult, Value};

use crate::deployment::ADMIN_PASSWORD;
use crate::{Deployment, Monitor, Options, PATIENCE, Port, Process, Proxy, Scratch, wait_until};

/// A Redis server: standalone, or one node of a [`Cluster`](crate::Cluster) or
/// [`Sentinel`](crate::Sentinel) set.
///
/// The harness's own commands go through a Unix socket, with full rights.
#[derive(Debug)]
pub struct Redis {
    process: Mutex<Process>,
    port: Port,
    folder: Scratch,
    options: Options,
    arguments: &'static [&'static str],
}

impl Redis {
    /// Starts a plain server, and returns once it answers.
    pub fn start() -> Self {
        Self::start_with(&Options::new())
    }

    /// Starts a server with TLS, an ACL user or other settings.
    pub fn start_with(options: &Options) -> Self {
        Self::start_node(options, "", &[])
    }

    pub(crate) fn start_node(
        options: &Options,
        config: &str,
        arguments: &'static [&'static str],
    ) -> Self {
        let (port, folder) = (Port::reserve(), Scratch::create());
        let config = base_config(options, &port, &folder) + config + &options.config;
        fs::write(folder.join("redis.conf"), config).expect("cannot write redis.conf");
        let process = Mutex::new(launch(&folder, arguments));
        let server = Self {
            process,
            port,
            folder,
            options: options.clone(),
            arguments,
        };
        server.wait_until_ready();
        server
    }

    fn wait_until_ready(&self) {
        wait_until("Redis answers", || {
            assert!(self.is_running(), "Redis ended at start:\n{}", self.log());
            self.try_query::<()>(&["PING"]).is_ok()
        });
    }

    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    /// The TCP port, which a restart keeps.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Like [`Deployment::url`], by way of a proxy.
    pub fn url_through(&self, proxy: &Proxy) -> String {
        self.options.url("", [proxy.port()])
    }

    /// What the server has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.join("log")).unwrap_or_default()
    }

    /// Opens a connection with full rights.
    pub fn connect(&self) -> RedisResult<Connection> {
        let url = format!("redis+unix://{}", self.folder.join("socket").display());
        let mut connection = redis::Client::open(url)?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        if self.options.user.is_some() {
            redis::cmd("AUTH")
                .arg(ADMIN_PASSWORD)
                .exec(&mut connection)?;
        }
        Ok(connection)
    }

    /// Runs a command, and gives its reply or its error.
    pub fn try_query<T: FromRedisValue>(&self, command: &[&str]) -> RedisResult<T> {
        redis::Cmd::new().arg(command).query(&mut self.connect()?)
    }

    /// Runs a command, and gives its reply.
    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, command: &[&str]) -> T {
        match self.try_query(command) {
            Ok(reply) => reply,
            Err(error) => panic!("{command:?} failed on port {}: {error}", self.port),
        }
    }

    /// Runs a command for its effect.
    #[track_caller]
    pub fn run(&self, command: &[&str]) {
        self.query::<Value>(command);
    }

    /// One field of `INFO`, such as `connected_clients`; `None` if it or the server is missing.
    pub fn info(&self, field: &str) -> Option<String> {
        let info: String = self.try_query(&["INFO", "everything"]).ok()?;
        info.lines()
            .find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned()))
    }

    /// Whether it runs, and is not a replica.
    pub fn is_master(&self) -> bool {
        self.info("role").is_some_and(|role| role == "master")
    }

    pub(crate) fn is_synced_replica(&self) -> bool {
        self.info("master_link_status")
            .is_some_and(|status| status == "up")
    }

    /// Starts to record every command that the server runs.
    pub fn monitor(&self) -> Monitor<'_> {
        Monitor::start(self)
    }

    /// Whether its process exists, paused or not.
    pub fn is_running(&self) -> bool {
        self.process.lock().unwrap().is_running()
    }

    /// `kill -9`. Connections to its port are refused until it is restarted.
    pub fn kill(&self) {
        self.process.lock().unwrap().kill();
    }

    /// SIGSTOP. The kernel still accepts connections, and nothing answers them.
    pub fn pause(&self) {
        self.process.lock().unwrap().pause();
    }

    /// SIGCONT.
    pub fn resume(&self) {
        self.process.lock().unwrap().resume();
    }

    /// Kills it if it runs, and starts it empty.
    pub fn restart(&self) {
        self.kill();
        let _ = fs::remove_file(self.folder.join("dump.rdb"));
        self.restart_from_snapshot();
    }

    /// Kills it if it runs, and starts it with the data of its last `SAVE`.
    pub fn restart_from_snapshot(&self) {
        self.kill();
        *self.process.lock().unwrap() = launch(&self.folder, self.arguments);
        self.wait_until_ready();
    }

    /// Makes it refuse writes with READONLY, as a demoted master does, or take them again.
    pub fn set_read_only(&self, read_only: bool) {
        if read_only {
            // Its own replica never syncs, so it keeps its data, and it calls no other server.
            self.run(&["REPLICAOF", "127.0.0.1", &self.port.to_string()]);
        } else {
            self.run(&["REPLICAOF", "NO", "ONE"]);
        }
    }

    /// Makes it refuse writes with OOM, or lifts its memory limit.
    pub fn set_full(&self, full: bool) {
        let limit = if full { "1" } else { "0" };
        self.run(&[
            "CONFIG",
            "SET",
            "maxmemory-policy",
            "noeviction",
            "maxmemory",
            limit,
        ]);
    }
}

impl Deployment for Redis {
    fn url(&self) -> String {
        self.options.url("", [self.port()])
    }

    fn masters(&self) -> Vec<&Redis> {
        vec![self]
    }
}

fn base_config(options: &Options, port: &Port, folder: &Scratch) -> String {
    let mut config = format!(
        "bind 127.0.0.1\nbind-source-addr 127.0.0.1\nreplica-announce-ip 127.0.0.1\n\
         dir {:?}\nunixsocket {:?}\nsave \"\"\nrepl-diskless-sync-delay 0\n",
        folder.path(),
        folder.join("socket"),
    );
    config += &match &options.tls {
        Some(tls) => format!("port 0\ntls-port {port}\n{}", tls.redis_config()),
        None => format!("port {port}\n"),
    };
    if let Some(user) = &options.user {
        config += &format!("requirepass {ADMIN_PASSWORD}\nmasterauth {ADMIN_PASSWORD}\n");
        config += &format!(
            "user {} on \">{}\" {}\n",
            user.name, user.password, user.rules
        );
    }
    config
}

fn launch(folder: &Scratch, arguments: &[&str]) -> Process {
    let binary = env::var_os("REDIS_SERVER").unwrap_or_else(|| "redis-server".into());
    let mut command = Command::new(&binary);
    command.arg(folder.join("redis.conf")).args(arguments);
    Process::start_logged(&mut command, &folder.join("log"), "KILL").unwrap_or_else(|error| {
        panic!(
            "cannot start {}: {error}. Install Redis 7 or later (scripts/test does), or set \
             REDIS_SERVER to its binary.",
            binary.display()
        )
    })
}
