//! A PostgreSQL server.

use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::{env, fs};

use crate::process::output;
use crate::{Port, Process, Scratch, Signal, wait_until};

/// A PostgreSQL server on a new database, whose superuser `postgres` needs no password.
#[derive(Debug)]
pub struct Postgres {
    process: Mutex<Process>,
    instance: Instance,
}

#[derive(Debug)]
struct Instance {
    binaries: PathBuf,
    port: Port,
    folder: Scratch,
    /// PostgreSQL refuses to run as root, so root runs it as this user and group.
    owner: Option<(u32, u32)>,
}

impl Postgres {
    /// Starts a server, and returns once it answers.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Starts a server with more lines of `postgresql.conf`, such as `max_connections = 200`.
    pub fn start_with(settings: &[&str]) -> Self {
        let instance = Instance::create(settings);
        let server = Self {
            process: Mutex::new(instance.launch()),
            instance,
        };
        server.wait_until_ready();
        server
    }

    fn wait_until_ready(&self) {
        wait_until("PostgreSQL answers", || {
            let running = self.process.lock().unwrap().is_running();
            assert!(running, "PostgreSQL ended at start:\n{}", self.log());
            self.psql("SELECT 1")
                .output()
                .expect("cannot start psql")
                .status
                .success()
        });
    }

    /// The TCP port, which a restart keeps.
    pub fn port(&self) -> u16 {
        self.instance.port.number()
    }

    /// The URL for a client.
    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port())
    }

    /// What the server has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.instance.folder.join("log")).unwrap_or_default()
    }

    /// Runs statements, and gives their rows: one a line, with `|` between columns.
    pub fn sql(&self, statements: &str) -> String {
        output(&mut self.psql(statements))
    }

    fn psql(&self, statements: &str) -> Command {
        let mut command = Command::new(self.instance.binaries.join("psql"));
        command.args(["--no-psqlrc", "--quiet", "--no-align", "--tuples-only"]);
        command.args(["--dbname", &self.url(), "--command", statements]);
        command
    }

    /// Ends every session and shuts the server down. Its data and statistics stay.
    pub fn stop(&self) {
        let process = self.process.lock().unwrap();
        process.signal(Signal::INT);
        process.wait();
    }

    /// Stops it if it runs, and starts it again on the same data.
    pub fn restart(&self) {
        self.stop();
        *self.process.lock().unwrap() = self.instance.launch();
        self.wait_until_ready();
    }
}

impl Instance {
    fn create(settings: &[&str]) -> Self {
        let id = |flag| {
            output(Command::new("id").args([flag, "nobody"]))
                .parse()
                .expect("an id is a number")
        };
        let owner = rustix::process::geteuid()
            .is_root()
            .then(|| (id("-u"), id("-g")));
        let instance = Self {
            binaries: find_binaries(),
            port: Port::reserve(),
            folder: Scratch::create(),
            owner,
        };
        if let Some((user, group)) = owner {
            chown(instance.folder.path(), Some(user), Some(group))
                .expect("cannot hand the folder over");
        }
        let options = [
            "--username=postgres",
            "--auth=trust",
            "--encoding=UTF8",
            "--no-locale",
            "--no-sync",
        ];
        output(instance.command("initdb").args(options));
        let config = format!(
            "listen_addresses = '127.0.0.1'\nport = {}\nunix_socket_directories = ''\nfsync = off\n{}\n",
            instance.port,
            settings.join("\n"),
        );
        fs::write(instance.folder.join("data/postgresql.conf"), config)
            .expect("cannot write postgresql.conf");
        instance
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.binaries.join(program));
        command.args(["-D", "data"]).current_dir(self.folder.path());
        if let Some((user, group)) = self.owner {
            command.uid(user).gid(group);
        }
        command
    }

    fn launch(&self) -> Process {
        // SIGKILL would leave its shared memory behind.
        Process::start_logged(
            &mut self.command("postgres"),
            &self.folder.join("log"),
            "QUIT",
        )
        .expect("cannot start postgres")
    }
}

fn find_binaries() -> PathBuf {
    if let Some(folder) = env::var_os("POSTGRES_BIN") {
        return folder.into();
    }
    let path = env::var_os("PATH").unwrap_or_default();
    // Debian and Homebrew keep the server off the PATH, in a folder for each version.
    let mut versions: Vec<_> = ["/usr/lib/postgresql", "/opt/homebrew/opt", "/usr/local/opt"]
        .into_iter()
        .flat_map(|parent| fs::read_dir(parent).into_iter().flatten().flatten())
        .map(|version| version.path().join("bin"))
        .collect();
    versions.sort();
    let complete = |folder: &Path| {
        ["initdb", "postgres", "psql"]
            .iter()
            .all(|name| folder.join(name).exists())
    };
    env::split_paths(&path).chain(versions.into_iter().rev()).find(|folder| complete(folder)).expect(
        "cannot find PostgreSQL's initdb, postgres and psql. Install the server (scripts/test does), \
         or set POSTGRES_BIN to their folder.",
    )
}
