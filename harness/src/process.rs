//! Child processes that take signals and never outlive their parent.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

pub use rustix::process::Signal;
use rustix::process::{Pid, WaitId, WaitIdOptions, kill_process, waitid};

use crate::{PATIENCE, wait_for};

/// A shell that runs a script when it is dropped, or when this process dies in any way.
///
/// It waits for the end of a pipe that only this process holds. It leads a process group of its
/// own, which keeps it out of reach of Ctrl-C.
#[derive(Debug)]
pub(crate) struct Watchdog(Child);

impl Watchdog {
    pub(crate) fn start(script: &str, argument: impl AsRef<OsStr>) -> Self {
        let shell = Command::new("sh")
            .args([
                "-c",
                &format!("trap '' HUP QUIT; read _; {script}"),
                "watchdog",
            ])
            .arg(argument)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn();
        Self(shell.expect("cannot start sh"))
    }

    fn run(&mut self) {
        // `wait` closes the pipe first.
        let _ = self.0.wait();
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.run();
    }
}

/// A child process. It and its own children are killed when this is dropped.
#[derive(Debug)]
pub struct Process {
    id: u32,
    child: Mutex<Child>,
    input: Mutex<Option<ChildStdin>>,
    watchdog: Watchdog,
    lines: Option<Mutex<Receiver<String>>>,
}

impl Process {
    /// Starts a process to talk to by lines, on its standard input and output.
    pub fn spawn(command: &mut Command) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process =
            Self::start(command, "KILL").unwrap_or_else(|error| cannot_start(command, &error));
        let stdout = BufReader::new(process.child().stdout.take().expect("stdout is piped"));
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            stdout
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        process.lines = Some(Mutex::new(lines));
        process
    }

    /// Starts a process whose output is appended to the file `log`.
    pub fn spawn_logged(command: &mut Command, log: &Path) -> Self {
        Self::start_logged(command, log, "KILL")
            .unwrap_or_else(|error| cannot_start(command, &error))
    }

    pub(crate) fn start_logged(
        command: &mut Command,
        log: &Path,
        last_signal: &str,
    ) -> io::Result<Self> {
        let log = File::options().create(true).append(true).open(log)?;
        command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        Self::start(command, last_signal)
    }

    fn start(command: &mut Command, last_signal: &str) -> io::Result<Self> {
        // The child is born into the watchdog's group, so it is never unwatched, and the signal
        // cannot reach a stranger that has inherited its id.
        let watchdog = Watchdog::start(r#"kill -s "$1" 0; kill -s CONT 0"#, last_signal);
        let mut child = command
            .process_group(Pid::from_child(&watchdog.0).as_raw_pid())
            .spawn()?;
        Ok(Self {
            id: child.id(),
            input: Mutex::new(child.stdin.take()),
            child: Mutex::new(child),
            watchdog,
            lines: None,
        })
    }

    /// The operating system's id of the process.
    pub fn id(&self) -> u32 {
        self.id
    }

    fn child(&self) -> MutexGuard<'_, Child> {
        self.child.lock().unwrap()
    }

    /// Writes a line to its standard input. If it has ended, the line is lost.
    pub fn send_line(&self, line: &str) {
        let mut input = self.input.lock().unwrap();
        let input = input.as_mut().expect("its standard input is not open");
        let _ = input.write_all(format!("{line}\n").as_bytes());
    }

    /// Closes its standard input.
    pub fn close_input(&self) {
        *self.input.lock().unwrap() = None;
    }

    /// The lines of its standard output, until that ends.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        std::iter::from_fn(|| self.read_line_within(Duration::MAX).ok())
    }

    /// The next line of its standard output. Panics if none comes.
    #[track_caller]
    pub fn read_line(&self) -> String {
        match self.read_line_within(PATIENCE) {
            Ok(line) => line,
            Err(error) => panic!("no line from process {}: {error}", self.id()),
        }
    }

    /// The next line of its standard output. `Disconnected` means that there will be no more.
    pub fn read_line_within(&self, limit: Duration) -> Result<String, RecvTimeoutError> {
        let lines = self.lines.as_ref().expect("its output goes to a log");
        lines.lock().unwrap().recv_timeout(limit)
    }

    /// Sends a signal, unless the process has ended.
    pub fn signal(&self, signal: Signal) {
        // The lock keeps another thread from reaping it, and so freeing its id, in between.
        let mut child = self.child();
        if matches!(child.try_wait(), Ok(None)) {
            kill_process(Pid::from_child(&child), signal).expect("cannot signal the child");
        }
    }

    /// Freezes it with SIGSTOP, and returns once it has stopped.
    pub fn pause(&self) {
        self.signal(Signal::STOP);
        let states = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let id = Pid::from_child(&self.child());
        let _ = waitid(WaitId::Pid(id), states);
    }

    /// Lets it go on after [`pause`](Self::pause).
    pub fn resume(&self) {
        self.signal(Signal::CONT);
    }

    /// `kill -9`; returns once it is gone.
    pub fn kill(&self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    /// Whether it has not ended. A paused process has not.
    pub fn is_running(&self) -> bool {
        matches!(self.child().try_wait(), Ok(None))
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn wait(&self) -> ExitStatus {
        wait_for("the child process ends", || {
            self.child().try_wait().expect("cannot wait for the child")
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.watchdog.run();
        let _ = self.child().wait();
    }
}

/// Runs a command to its end, and gives its standard output.
pub(crate) fn output(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| cannot_start(command, &error));
    assert!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout)
        .trim_end()
        .to_owned()
}

fn cannot_start(command: &Command, error: &io::Error) -> ! {
    panic!("cannot start {}: {error}", command.get_program().display())
}
