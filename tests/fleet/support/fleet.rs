//! Redis, an origin, and the means to start members.

use std::cell::Cell;
use std::time::{Duration, Instant};
use std::{env, thread};

use harness::{Deployment, Proxy, Redis, wait_until};
use stampede_cached::{Call, Load};

use super::member::{Pending, unique};
use super::protocol::SETUP;
use super::{Answer, Function, Member, Origin, Served, Setup, ms, puppet, redis_key};

/// When it is dropped, no key in Redis may be without an expiry, whatever the test has done.
pub struct Fleet<D: Deployment = Redis> {
    pub redis: D,
    pub origin: Origin,
    /// How members are set up from now on. At first their timeout is so long that only a fault
    /// reaches it.
    pub setup: Setup,
    started: Cell<usize>,
}

impl Fleet {
    /// A fleet on a standalone server. This must be the first thing that the test does.
    pub fn of<L: Load<Output = Answer> + Send + 'static>(function: fn(String) -> Call<L>) -> Self {
        Self::on(Redis::start, [Function::of(function)])
    }

    /// A member whose link to Redis takes faults.
    pub fn proxied(&self) -> (Member, Proxy) {
        let proxy = Proxy::start(self.redis.port());
        let url = Some(self.redis.url_through(&proxy));
        let member = self.member_with(Setup {
            url,
            ..self.setup.clone()
        });
        member.wait_until_sharing(&self.redis);
        (member, proxy)
    }
}

impl<D: Deployment> Fleet<D> {
    /// A fleet on any deployment, with a function for each [`Setup::build`].
    pub fn on(start: impl FnOnce() -> D, builds: impl IntoIterator<Item = Function>) -> Self {
        if let Ok(setup) = env::var(SETUP) {
            let setup: Setup = serde_json::from_str(&setup).unwrap();
            puppet::serve(builds.into_iter().nth(setup.build).unwrap(), &setup);
        }
        let redis = start();
        let timeout = Some(Duration::from_secs(5));
        let setup = Setup {
            url: Some(redis.url()),
            ca_file: redis.ca_file(),
            timeout,
            ..Setup::default()
        };
        Self {
            redis,
            origin: Origin::new(),
            setup,
            started: Cell::new(0),
        }
    }

    /// Gives later members the library's own, short timeout.
    pub fn impatient(mut self) -> Self {
        self.setup.timeout = None;
        self
    }

    /// Members that are all connected to Redis. They are numbered from 0, as they are started.
    pub fn members<const N: usize>(&self) -> [Member; N] {
        let members = std::array::from_fn(|_| self.spawn(&self.setup));
        for member in &members {
            member.wait_until_sharing(&self.redis);
        }
        members
    }

    /// A member that has installed its `Config`, whether or not Redis answered.
    pub fn member_with(&self, setup: Setup) -> Member {
        let member = self.spawn(&setup);
        member.stats();
        member
    }

    fn spawn(&self, setup: &Setup) -> Member {
        Member::spawn(
            self.started.replace(self.started.get() + 1),
            setup,
            &self.origin,
        )
    }

    /// Waits until exactly so many processes listen for the end of a key's load.
    #[track_caller]
    pub fn wait_for_listeners(&self, key: &str, processes: usize) {
        let channel = redis_key(key);
        let on = |master: &Redis| {
            master
                .try_query::<(String, usize)>(&["PUBSUB", "SHARDNUMSUB", &channel])
                .map_or(0, |(_, count)| count)
        };
        wait_until(&format!("{processes} processes wait for {key}"), || {
            self.redis.masters().into_iter().map(on).sum::<usize>() == processes
        });
    }

    /// Waits until one member loads a key, the others listen, and each has so many callers waiting.
    #[track_caller]
    pub fn wait_for_waiters(&self, key: &str, members: &[Member], callers: usize) {
        self.wait_for_listeners(key, members.len() - 1);
        wait_until("all callers wait", || {
            members
                .iter()
                .all(|member| member.stats().waiters >= callers)
        });
    }

    #[track_caller]
    pub fn assert_woken_by_push(&self, holder: &Member, waiter: &Member) {
        assert_no_wait_for_the_next_look(|key| {
            let (_call, load) = self.origin.catch(|| holder.call(key));
            let call = waiter.call(key);
            self.wait_for_listeners(key, 1);
            // By now the look that follows the subscription is over.
            thread::sleep(ms(30));
            load.finish();
            call
        });
    }
}

/// A waiter also looks once a second, which would hide a lost wake-up. `release` frees a waiter of
/// a new key that has only just begun to wait; most of them must end well before that look.
#[track_caller]
pub fn assert_no_wait_for_the_next_look(mut release: impl FnMut(&str) -> Pending<Vec<Served>>) {
    let mut waits = [(); 5].map(|()| {
        let call = release(&format!("awaited-{}", unique()));
        let released = Instant::now();
        assert!(call.served().result.is_ok());
        released.elapsed()
    });
    waits.sort();
    assert!(waits[2] < ms(400), "waiters were not woken: {waits:?}");
}

impl<D: Deployment> Drop for Fleet<D> {
    fn drop(&mut self) {
        if !thread::panicking() {
            for master in self
                .redis
                .masters()
                .into_iter()
                .filter(|master| master.is_running())
            {
                master.resume();
                assert_eq!(
                    master.keys_without_expiry(),
                    [""; 0],
                    "keys without an expiry"
                );
            }
        }
    }
}
