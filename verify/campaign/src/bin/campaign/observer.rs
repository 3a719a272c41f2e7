//! Watches a server from outside: its commits and leases through `MONITOR`, its stalls by `PING`.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::history::{Event, Heartbeat, Id, Journal, Time, micros, now};
use crate::policy::{Key, ms};
use crate::worker::maker_in;

/// Marks the connections that a fault must leave alone.
pub const CLIENT_NAME: &str = "observer";

pub struct Observer<'a> {
    pub port: u16,
    pub journal: &'a Journal,
    pub stop: &'a AtomicBool,
}

impl Observer<'_> {
    /// Runs `watch` on a connection, and on a new one whenever the server has been restarted.
    fn connected(&self, watch: impl Fn(&mut BufReader<TcpStream>) -> io::Result<()>) {
        let attempt = || {
            let mut stream = BufReader::new(TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?);
            stream.get_ref().set_read_timeout(Some(ms(100)))?;
            self.ask(&mut stream, &format!("CLIENT SETNAME {CLIENT_NAME}"))?;
            watch(&mut stream)
        };
        while !self.stop.load(Relaxed) {
            let _ = attempt();
            sleep(ms(5));
        }
    }

    fn ask(&self, stream: &mut BufReader<TcpStream>, command: &str) -> io::Result<()> {
        stream
            .get_mut()
            .write_all(format!("{command}\r\n").as_bytes())?;
        self.line(stream).map(drop)
    }

    /// Fails when the connection or the round ends.
    fn line(&self, stream: &mut BufReader<TcpStream>) -> io::Result<String> {
        let mut line = String::new();
        while !self.stop.load(Relaxed) {
            match stream.read_line(&mut line) {
                Ok(_) if line.ends_with('\n') => return Ok(line),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => break,
            }
        }
        Err(ErrorKind::ConnectionAborted.into())
    }

    /// This thread shares its process with the proxies, so it notices their stalls too.
    pub fn ping(&self) {
        self.connected(|stream| {
            let mut heartbeat = Heartbeat::new(None);
            loop {
                self.ask(stream, "PING")?;
                heartbeat.beat(self.journal);
                sleep(Heartbeat::PERIOD);
            }
        });
    }

    pub fn monitor(&self) {
        self.connected(|stream| {
            self.ask(stream, "MONITOR")?;
            let mut commit = None;
            loop {
                if stream.buffer().is_empty() {
                    // Lines pile up meanwhile, which spares a wake-up for each.
                    sleep(ms(10));
                }
                if let Some(event) = interpret(&self.line(stream)?, &mut commit) {
                    self.journal.note(&event);
                }
            }
        });
    }
}

/// Reads a line such as `+1700000000.000001 [0 lua] "HSET" "key" "field" "value"`.
///
/// A commit is a script that is handed a value. It has landed if it writes that value, and was
/// refused if it gets to waking the waiters without. `commit` is the one that is running.
fn interpret(line: &str, commit: &mut Option<Id>) -> Option<Event> {
    let (head, command) = line.split_once(']')?;
    if !head.ends_with("lua") {
        *commit = command
            .starts_with(" \"EVAL")
            .then(|| maker_in(command))
            .flatten();
        return None;
    }
    let mut words = command.split('"').skip(1).step_by(2);
    let at = || monotonic(head);
    match words.next()? {
        "SPUBLISH" => Some(Event::Commit {
            id: commit.take()?,
            at: at()?,
            landed: false,
        }),
        "HSET" if commit.is_some() && maker_in(command) == *commit => Some(Event::Commit {
            id: commit.take()?,
            at: at()?,
            landed: true,
        }),
        verb @ ("HSET" | "HDEL" | "DEL") => {
            let key = Key::from_redis(words.next()?)?;
            if words.next().is_some_and(|field| field != "v0:lease") {
                return None;
            }
            if verb != "HSET" {
                return Some(Event::Released { key, at: at()? });
            }
            // A lease ends with its holder: host/pid/random.
            let holder = words.next()?.rsplit('/').nth(1)?.parse().ok()?;
            Some(Event::Leased {
                key,
                holder,
                at: at()?,
            })
        }
        _ => None,
    }
}

fn monotonic(head: &str) -> Option<Time> {
    let stamp = head.strip_prefix('+')?.split_once(' ')?.0;
    let wall: u64 = stamp.replace('.', "").parse().ok()?;
    // A thread that is descheduled between the two clocks would shift the event.
    loop {
        let (before, wall_now, after) = (now(), SystemTime::now(), now());
        if after - before < 1000 {
            return (after + wall).checked_sub(micros(wall_now.duration_since(UNIX_EPOCH).ok()?));
        }
    }
}
