//! What a standalone server, a Cluster and a Sentinel set have in common.

use std::path::PathBuf;
use std::sync::Arc;

use crate::{Certificates, Redis};

/// The password of the default user, which the harness and the servers themselves use. It is set
/// along with [`Options::user`], so that a client that fails to log in gets nowhere.
pub(crate) const ADMIN_PASSWORD: &str = "harness-admin";

/// How the servers of a deployment are set up.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub(crate) tls: Option<Arc<Certificates>>,
    pub(crate) user: Option<User>,
    pub(crate) config: String,
}

#[derive(Clone, Debug)]
pub(crate) struct User {
    pub(crate) name: String,
    pub(crate) password: String,
    pub(crate) rules: String,
}

impl Options {
    /// No TLS, no password, no persistence.
    pub fn new() -> Self {
        Self::default()
    }

    /// Accepts only TLS, under a new private authority.
    #[must_use]
    pub fn tls(self) -> Self {
        self.tls_with(Certificates::generate())
    }

    /// Accepts only TLS, with these certificates.
    #[must_use]
    pub fn tls_with(mut self, certificates: Certificates) -> Self {
        self.tls = Some(Arc::new(certificates));
        self
    }

    /// Adds an ACL user, whom [`Deployment::url`] names, and locks the default user.
    /// `rules` is like `~app:* &app:* +get +set`.
    #[must_use]
    pub fn user(mut self, name: &str, password: &str, rules: &str) -> Self {
        self.user = Some(User {
            name: name.into(),
            password: password.into(),
            rules: rules.into(),
        });
        self
    }

    /// Adds a line of `redis.conf`, such as `maxmemory 4mb`, on every server that holds data.
    #[must_use]
    pub fn config(mut self, line: &str) -> Self {
        self.config += &format!("{line}\n");
        self
    }

    /// The scheme, with `suffix`, and the credentials, followed by each port's address.
    pub(crate) fn url(&self, suffix: &str, ports: impl IntoIterator<Item = u16>) -> String {
        let scheme = if self.tls.is_some() {
            "rediss"
        } else {
            "redis"
        };
        let login = self.user.as_ref().map_or_else(String::new, |user| {
            format!("{}:{}@", escape(&user.name), escape(&user.password))
        });
        let hosts: Vec<_> = ports
            .into_iter()
            .map(|port| format!("127.0.0.1:{port}"))
            .collect();
        format!("{scheme}{suffix}://{login}{}", hosts.join(","))
    }
}

/// Percent-encodes a part of a URL.
pub(crate) fn escape(text: &str) -> String {
    text.bytes()
        .map(|byte| match byte {
            b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'-' => char::from(byte).to_string(),
            _ => format!("%{byte:02X}"),
        })
        .collect()
}

/// One or more servers that a client reaches by one URL.
pub trait Deployment: Send + Sync {
    /// The URL for a client, with the credentials of [`Options::user`].
    fn url(&self) -> String;

    /// The servers that take writes now.
    fn masters(&self) -> Vec<&Redis>;

    /// The certificate that a client must trust, with [`Options::tls`].
    fn ca_file(&self) -> Option<PathBuf> {
        self.masters()[0]
            .options()
            .tls
            .as_ref()
            .map(|tls| tls.ca_file())
    }

    /// Runs a command on every master.
    fn run_everywhere(&self, command: &[&str]) {
        for master in self.masters() {
            master.run(command);
        }
    }

    /// The keys that match a glob pattern, sorted. Those that hold nothing but the mark of an
    /// invalidation are left out.
    fn keys(&self, pattern: &str) -> Vec<String> {
        const SCRIPT: &str = "#!lua flags=no-writes,allow-cross-slot-keys
            local found = {}
            for _, key in ipairs(redis.call('KEYS', ARGV[1])) do
                local is_emptied = redis.pcall('HLEN', key) == 1 and redis.call('HEXISTS', key, 'all:invalidated') == 1
                if not is_emptied and not string.find(key, ':#invalidated:') then found[#found + 1] = key end
            end
            return found";
        let of_master =
            |master: &Redis| master.query::<Vec<String>>(&["EVAL", SCRIPT, "0", pattern]);
        let mut keys: Vec<_> = self.masters().into_iter().flat_map(of_master).collect();
        keys.sort();
        keys
    }

    /// The keys that would stay for ever.
    fn keys_without_expiry(&self) -> Vec<String> {
        // One script sees one instant. The flags let it read any slot, on a full server too.
        const SCRIPT: &str = "#!lua flags=no-writes,allow-cross-slot-keys
            local found = {}
            for _, key in ipairs(redis.call('KEYS', '*')) do
                if redis.call('PTTL', key) == -1 then found[#found + 1] = key end
            end
            return found";
        let of_master = |master: &Redis| master.query::<Vec<String>>(&["EVAL", SCRIPT, "0"]);
        self.masters().into_iter().flat_map(of_master).collect()
    }
}
