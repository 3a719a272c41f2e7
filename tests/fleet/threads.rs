//! The thread that talks to Redis runs none of the application's code, and no caller depends on it.

use std::pin::pin;
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Wake, Waker};
use std::thread;
use std::time::Instant;

use harness::{Deployment, Direction, PATIENCE, Proxy, Redis, wait_until};
use stampede_cached::stampede_cached;

use crate::service::Service;
use crate::support::*;

#[stampede_cached(name = "note", ttl = "1h", distributed, capacity = 0)]
async fn note(id: u32) -> u32 {
    id
}

#[test]
fn values_are_not_dropped_on_the_redis_thread_after_a_notice_reaches_an_empty_cache() {
    static DROPPED_ON: Mutex<Vec<String>> = Mutex::new(Vec::new());
    struct Value;
    impl Drop for Value {
        fn drop(&mut self) {
            let thread = thread::current().name().unwrap_or_default().to_owned();
            DROPPED_ON.lock().unwrap().push(thread);
        }
    }
    #[stampede_cached(name = "brief", ttl = "50ms")]
    async fn brief() -> Arc<Value> {
        Arc::new(Value)
    }
    #[stampede_cached(name = "marker", ttl = "1h")]
    async fn marker() {}
    let redis = Redis::start();
    let [sender, hearer] = [(); 2].map(|()| Service::patient(&redis.url()));
    hearer.run(async { (brief().peek().await, marker().await) });
    sender
        .run(async { brief().invalidate_all().await })
        .unwrap();
    sender.run(async { marker().invalidate().await }).unwrap();
    wait_until("it has heard", || {
        hearer.run(async { marker().peek().await }).is_none()
    });

    hearer.run(async { drop(brief().await) });
    wait_until("the value is swept", || {
        !DROPPED_ON.lock().unwrap().is_empty()
    });
    assert_ne!(*DROPPED_ON.lock().unwrap(), ["stampede-redis"]);
}

#[test]
fn a_blocked_subscriber_holds_up_neither_calls_nor_the_return_to_redis() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let service = Service::patient(&redis.url_through(&proxy));
    let blocked = service.raw_log().block();
    proxy.cut();
    wait_until("the breaker opens", || {
        service.health().redis == Some(false)
    });
    assert_eq!(service.run(async { note(1).await }), 1);
    proxy.heal();
    service.wait_until_well();
    service.run(async { note(2).await });
    assert_eq!(redis.keys("*note*"), ["stampede:v1:note(2)"]);
    drop(blocked);
    wait_until("the lines arrive", || {
        service.log().contains("Redis is back")
    });
}

#[test]
fn a_blocked_redis_thread_costs_a_caller_one_timeout() {
    /// A waker is the only code of the application's that the thread does run.
    struct Blocking(mpsc::Sender<()>, Mutex<mpsc::Receiver<()>>);
    impl Wake for Blocking {
        fn wake(self: Arc<Self>) {
            let _ = self.0.send(());
            let _ = self.1.lock().unwrap().recv_timeout(PATIENCE);
        }
    }
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let service = Service::with(|config| config.redis(redis.url_through(&proxy)));
    let ((enter, entered), (unblock, unblocked)) = (mpsc::channel(), mpsc::channel());
    let waker = Waker::from(Arc::new(Blocking(enter, Mutex::new(unblocked))));
    service.run(async {
        proxy.hold(Direction::ToClient);
        let mut peek = pin!(note(0).peek());
        assert!(
            peek.as_mut()
                .poll(&mut Context::from_waker(&waker))
                .is_pending()
        );
        proxy.heal();
        entered.recv_timeout(PATIENCE).unwrap();

        let start = Instant::now();
        for id in 1..20 {
            assert_eq!(note(id).await, id);
        }
        assert!(note(1).invalidate().await.is_err());
        assert!(start.elapsed() < ms(250) + SLACK, "{:?}", start.elapsed());
    });
    assert!(service.health().cause.unwrap().contains("blocked"));
    drop(unblock);
    service.wait_until_well();
}
