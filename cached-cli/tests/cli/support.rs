//! A fleet's processes, and the binary that looks at them.

use std::process::Command;
use std::time::Duration;

use harness::{Deployment, PATIENCE, Process};
use serde_json::{Value, json};
use stampede_cached::testing::{Isolation, isolate};
use stampede_cached::{Cache, Config};
use tokio::runtime::{Builder, Runtime};

/// One process of a fleet: a runtime with caches and connections of its own.
pub struct Member {
    _caches: Isolation,
    pub runtime: Runtime,
}

impl Member {
    pub fn of(redis: &impl Deployment) -> Self {
        let mut runtime = Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
        let _caches = runtime.block_on(async { isolate() });
        let mut config = Config::new().redis(redis.url()).timeout(PATIENCE);
        if let Some(ca) = redis.ca_file() {
            config = config.tls_ca(std::fs::read(ca).unwrap());
        }
        runtime.block_on(config.install()).unwrap();
        Self { _caches, runtime }
    }

    pub fn run<F: IntoFuture>(&self, call: impl FnOnce() -> F) -> F::Output {
        let limited = async { tokio::time::timeout(PATIENCE, call()).await };
        self.runtime.block_on(limited).expect("the call is stuck")
    }

    /// Stores a value under the key `<name>(1)`.
    pub fn store<V>(&self, name: &str, version: u64, value: V)
    where
        V: Clone
            + PartialEq
            + std::fmt::Debug
            + serde::Serialize
            + serde::de::DeserializeOwned
            + Send
            + Sync
            + 'static,
    {
        self.run(async || {
            let cache = Cache::<u8, V, ()>::builder(name).ttl(Duration::from_secs(3600));
            let cache = cache.version(version).distributed(true).build().unwrap();
            cache.get_or_load(1, || async { Ok(value) }).await.ok();
        });
    }
}

/// The binary, with the settings of one fleet in its environment.
pub struct Cli(pub Vec<(&'static str, String)>);

impl Cli {
    pub fn on(redis: &impl Deployment) -> Self {
        let mut settings = vec![("STAMPEDE_REDIS_URL", redis.url())];
        let ca = redis.ca_file().map(|path| path.display().to_string());
        settings.extend(ca.map(|ca| ("STAMPEDE_REDIS_CA_FILE", ca)));
        Self(settings)
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_stampede"));
        command.env_clear().envs(self.0.clone()).args(arguments);
        command
    }

    #[track_caller]
    pub fn text(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "{arguments:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Vec<Value> {
        let text = self.text(&[arguments, &["--json"]].concat());
        text.lines().map(|line| line.parse().unwrap()).collect()
    }

    /// Expects this exit code, no output, and a message with `advice` in it.
    #[track_caller]
    pub fn fails(&self, arguments: &[&str], code: i32, advice: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(code), "{arguments:?}: {message}");
        assert!(output.stdout.is_empty());
        assert!(message.contains(advice), "{arguments:?}: {message}");
        message
    }

    /// Starts `watch`, and gives a reader of each event and its target.
    pub fn watch(&self) -> impl Fn() -> Value + use<> {
        let process = Process::spawn(&mut self.command(&["watch", "--json"]));
        let next = move || {
            let line: Value = process.read_line().parse().unwrap();
            json!([line["event"], line["target"]])
        };
        assert_eq!(next(), json!(["connected", null]));
        next
    }
}
