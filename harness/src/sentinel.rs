//! A master and its replica, watched by Sentinels.

use std::collections::HashMap;

use crate::deployment::{ADMIN_PASSWORD, User, escape};
use crate::{Deployment, Options, Redis, wait_for, wait_until};

const NAME: &str = "main";

/// Two servers and three Sentinels, which replace a master that is silent for a second.
#[derive(Debug)]
pub struct Sentinel {
    sentinels: Vec<Redis>,
    servers: [Redis; 2],
    options: Options,
}

impl Sentinel {
    /// Starts a plain set, and returns once it is able to fail over.
    pub fn start() -> Self {
        Self::start_with(&Options::new())
    }

    /// Starts a set with TLS, an ACL user or other settings. The Sentinels get a user of the same
    /// name with another password, and all rights.
    pub fn start_with(options: &Options) -> Self {
        let master = Redis::start_with(options);
        let replica = Redis::start_node(
            options,
            &format!("replicaof 127.0.0.1 {}\n", master.port()),
            &[],
        );
        wait_until("the replica is in sync", || replica.is_synced_replica());

        let mut config = format!(
            "sentinel announce-ip 127.0.0.1\nsentinel monitor {NAME} 127.0.0.1 {} 2\n\
             sentinel down-after-milliseconds {NAME} 1000\nsentinel failover-timeout {NAME} 3000\n",
            master.port()
        );
        if options.user.is_some() {
            config += &format!("sentinel auth-pass {NAME} {ADMIN_PASSWORD}\n");
        }
        let user = options.user.as_ref().map(|user| User {
            name: user.name.clone(),
            password: format!("{}-sentinel", user.password),
            rules: "&* +@all".into(),
        });
        let own_options = Options {
            tls: options.tls.clone(),
            user,
            config: String::new(),
        };
        let start = |_| {
            let sentinel = Redis::start_node(&own_options, &config, &["--sentinel"]);
            // At their usual pace, finding each other and demoting an old master take 2 s and 10 s,
            // and a new master may be found silent for a second before its first ping.
            sentinel.run(&[
                "SENTINEL",
                "DEBUG",
                "publish-period",
                "250",
                "info-period",
                "500",
                "ping-period",
                "500",
            ]);
            sentinel
        };
        let set = Self {
            sentinels: (0..3).map(start).collect(),
            servers: [master, replica],
            options: options.clone(),
        };
        set.wait_until_settled();
        set
    }

    /// The Sentinels.
    pub fn sentinels(&self) -> &[Redis] {
        &self.sentinels
    }

    /// Makes one Sentinel name another port as the master's and lose touch with its peers, like one
    /// that a partition has kept from a failover.
    pub fn mislead(&self, sentinel: usize, port: u16) {
        let sentinel = &self.sentinels[sentinel];
        sentinel.run(&["SENTINEL", "REMOVE", NAME]);
        let port = port.to_string();
        sentinel.run(&["SENTINEL", "MONITOR", NAME, "127.0.0.1", &port, "2"]);
    }

    /// The two servers, of which the first began as the master.
    pub fn servers(&self) -> &[Redis] {
        &self.servers
    }

    /// The server that all running Sentinels name as the master, once they agree.
    pub fn master(&self) -> &Redis {
        let port = wait_for("the Sentinels agree", || {
            let ask = |sentinel: &Redis| {
                sentinel
                    .query::<(String, u16)>(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", NAME])
                    .1
            };
            let mut ports = self.running_sentinels().map(ask);
            let first = ports.next().expect("no Sentinel is running");
            ports.all(|port| port == first).then_some(first)
        });
        self.servers
            .iter()
            .find(|server| server.port() == port)
            .expect("the master is one of the servers")
    }

    /// The server that is not the [`master`](Self::master).
    pub fn replica(&self) -> &Redis {
        &self.servers[usize::from(self.master().port() == self.servers[0].port())]
    }

    /// Promotes the replica while the old master runs, and returns once the Sentinels agree.
    /// The old master takes writes for a moment longer, and then loses them.
    pub fn failover(&self) {
        self.wait_until_settled();
        let heir = self.replica();
        let leader = self
            .running_sentinels()
            .next()
            .expect("no Sentinel is running");
        wait_until("a failover starts", || {
            leader
                .try_query::<()>(&["SENTINEL", "FAILOVER", NAME])
                .is_ok()
        });
        self.wait_until_promoted(heir);
    }

    /// Kills the master, and returns it once the replica has taken over. After its
    /// [`restart`](Redis::restart), the Sentinels make it the new replica.
    pub fn kill_master(&self) -> &Redis {
        self.wait_until_settled();
        let (old, heir) = (self.master(), self.replica());
        old.kill();
        self.wait_until_promoted(heir);
        old
    }

    /// Waits until the replica follows the master, and the Sentinels know it and each other.
    pub fn wait_until_settled(&self) {
        type Fields = HashMap<String, String>;
        wait_until("the Sentinel set has settled", || {
            self.replica().is_synced_replica()
                && self.running_sentinels().all(|sentinel| {
                    let master: Fields = sentinel.query(&["SENTINEL", "MASTER", NAME]);
                    let replicas: Vec<Fields> = sentinel.query(&["SENTINEL", "REPLICAS", NAME]);
                    master["flags"] == "master"
                        && master["num-other-sentinels"] == "2"
                        && replicas.iter().any(|replica| {
                            replica["flags"] == "slave" && replica["master-link-status"] == "ok"
                        })
                })
        });
    }

    fn wait_until_promoted(&self, heir: &Redis) {
        wait_until("the replica is promoted", || {
            self.master().port() == heir.port() && heir.is_master()
        });
    }

    fn running_sentinels(&self) -> impl Iterator<Item = &Redis> {
        self.sentinels
            .iter()
            .filter(|sentinel| sentinel.is_running())
    }
}

impl Deployment for Sentinel {
    fn url(&self) -> String {
        let hosts = self
            .options
            .url("+sentinel", self.sentinels.iter().map(Redis::port));
        let login = self.sentinels[0]
            .options()
            .user
            .as_ref()
            .map_or_else(String::new, |user| {
                format!(
                    "?sentinel_username={}&sentinel_password={}",
                    escape(&user.name),
                    escape(&user.password)
                )
            });
        format!("{hosts}/{NAME}{login}")
    }

    fn masters(&self) -> Vec<&Redis> {
        vec![self.master()]
    }
}
