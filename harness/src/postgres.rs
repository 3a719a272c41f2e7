//! A PostgreSQL server.

use std::fs::Permissions;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::{env, fs};

use crate::process::output;
use crate::{Certificates, Port, Process, Scratch, Signal, wait_until};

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
        let instance = Instance::reserve();
        let options = [
            "--username=postgres",
            "--auth=trust",
            "--encoding=UTF8",
            "--no-locale",
            "--no-sync",
        ];
        output(instance.command("initdb").args(options));
        Self::launch(instance, settings)
    }

    /// Starts a streaming standby of this server, with more lines of `postgresql.conf`, such as
    /// `recovery_min_apply_delay = '1s'`.
    pub fn start_standby(&self, settings: &[&str]) -> Self {
        let instance = Instance::reserve();
        let options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"];
        let mut copy = instance.command("pg_basebackup");
        output(copy.args(options).args(["--dbname", &self.url()]));
        Self::launch(instance, settings)
    }

    /// Makes a standby a primary, and returns once it takes writes.
    pub fn promote(&self) {
        // `SELECT pg_promote()` holds a snapshot, which can block the recovery that it waits for.
        output(self.instance.command("pg_ctl").args(["promote", "--wait"]));
    }

    /// Starts a server that offers TLS, and checks a client's certificate if `pg_hba.conf` says so.
    pub fn start_with_tls(certificates: &Certificates) -> Self {
        let server = Self::start();
        for (name, source) in [
            ("ca.pem", certificates.ca_file()),
            ("server.crt", certificates.certificate_file()),
            ("server.key", certificates.key_file()),
        ] {
            let pem = fs::read_to_string(source).expect("cannot read a certificate");
            server.instance.write(&format!("data/{name}"), &pem);
        }
        server
            .instance
            .configure(&["ssl = on", "ssl_ca_file = 'ca.pem'"]);
        server.restart();
        server
    }

    /// Restarts it with these lines of `pg_hba.conf` for every user but `postgres`.
    pub fn authenticate(&self, rules: &str) {
        let rules = format!("host all postgres 127.0.0.1/32 trust\n{rules}\n");
        self.instance.write("data/pg_hba.conf", &rules);
        self.restart();
    }

    /// Starts PgBouncer in front of it, in transaction mode, with two connections to the server.
    pub fn start_pooler(&self) -> Pooler {
        let instance = Instance::reserve();
        let config = format!(
            "[databases]\n* = host=127.0.0.1 port={} user=postgres\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nunix_socket_dir =\n\
             auth_type = any\npool_mode = transaction\ndefault_pool_size = 2\n\
             server_round_robin = 1\n",
            self.port(),
            instance.port,
        );
        instance.write("pgbouncer.ini", &config);
        // Debian keeps it off an ordinary user's PATH.
        let debian = Some("/usr/sbin/pgbouncer").filter(|path| Path::new(path).exists());
        let mut command = instance.as_owner(debian.unwrap_or("pgbouncer").as_ref());
        let log = instance.folder.join("log");
        let process = Process::spawn_logged(command.arg("pgbouncer.ini"), &log);
        wait_until("PgBouncer listens", || {
            let log = fs::read_to_string(&log).unwrap_or_default();
            assert!(process.is_running(), "PgBouncer ended at start:\n{log}");
            log.contains("process up")
        });
        Pooler {
            _process: process,
            instance,
        }
    }

    fn launch(instance: Instance, settings: &[&str]) -> Self {
        instance.configure(settings);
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
        self.instance.url()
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

    /// Ends it with no checkpoint, so that the next start must recover.
    pub fn crash(&self) {
        let process = self.process.lock().unwrap();
        process.signal(Signal::QUIT);
        process.wait();
    }

    /// Stops it if it runs, and starts it again on the same data.
    pub fn restart(&self) {
        self.stop();
        *self.process.lock().unwrap() = self.instance.launch();
        self.wait_until_ready();
    }
}

/// PgBouncer, from [`Postgres::start_pooler`].
#[derive(Debug)]
pub struct Pooler {
    _process: Process,
    instance: Instance,
}

impl Pooler {
    /// The URL for a client.
    pub fn url(&self) -> String {
        self.instance.url()
    }
}

impl Instance {
    fn reserve() -> Self {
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
        instance.hand_over(instance.folder.path());
        instance
    }

    fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    fn hand_over(&self, path: &Path) {
        if let Some((user, group)) = self.owner {
            chown(path, Some(user), Some(group)).expect("cannot hand a file over");
        }
    }

    /// Writes a file that only the server can read, as it demands of a key.
    fn write(&self, name: &str, contents: &str) {
        let path = self.folder.join(name);
        fs::write(&path, contents).expect("cannot write the server's file");
        fs::set_permissions(&path, Permissions::from_mode(0o600)).expect("cannot set its mode");
        self.hand_over(&path);
    }

    fn configure(&self, settings: &[&str]) {
        let config = format!(
            "listen_addresses = '127.0.0.1'\nport = {}\nunix_socket_directories = ''\nfsync = off\n{}\n",
            self.port,
            settings.join("\n"),
        );
        self.write("data/postgresql.conf", &config);
    }

    fn command(&self, program: &str) -> Command {
        let mut command = self.as_owner(&self.binaries.join(program));
        command.args(["-D", "data"]);
        command
    }

    fn as_owner(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path());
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
