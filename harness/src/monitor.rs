//! A record of the commands that a server runs.

use redis::Connection;

use crate::Redis;

/// A `MONITOR` connection. The server keeps the lines until they are asked for.
pub struct Monitor<'a> {
    server: &'a Redis,
    connection: Connection,
}

impl<'a> Monitor<'a> {
    pub(crate) fn start(server: &'a Redis) -> Self {
        let mut connection = server.connect().expect("cannot connect to Redis");
        redis::cmd("MONITOR")
            .exec(&mut connection)
            .expect("MONITOR failed");
        Self { server, connection }
    }

    /// Every command since the last call, those inside scripts included, as `MONITOR` prints them.
    pub fn commands(&mut self) -> Vec<String> {
        const MARK: &str = "end of the harness's record";
        self.server.run(&["ECHO", MARK]);
        let mut next = || -> String {
            let reply = self.connection.recv_response().expect("MONITOR ended");
            redis::from_redis_value(reply).expect("MONITOR sends text")
        };
        std::iter::repeat_with(&mut next)
            .take_while(|line| !line.contains(MARK))
            .collect()
    }

    /// Like [`commands`](Self::commands), but only those that came over TCP: not those inside
    /// scripts, nor the harness's own.
    pub fn client_commands(&mut self) -> Vec<String> {
        let mut commands = self.commands();
        commands.retain(|line| {
            line.split(' ')
                .nth(2)
                .is_some_and(|client| client.starts_with("127.0.0.1:"))
        });
        commands
    }
}
