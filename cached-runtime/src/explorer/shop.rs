//! Caches in front of a source. Every read is checked against guarantees 2 and 9.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures_util::FutureExt;
use shuttle::future::block_on;

use super::source::{Source, Value};
use crate::__private::{KeyWriter, no_fallback, no_tags, no_ttl};
use crate::api::typed::{Batch, EngineHandle, Inline, Keyed, Plain, Single, TaskRounds};
use crate::base::sync::let_time_run;
use crate::model::spec::Blueprint;
use crate::{BatchCall, Cache, CacheBuilder, Call, Load, Stats};

const TTL: Duration = Duration::from_secs(3600);
/// Short of the time after which a load that nobody awaits is dropped, which would hide a leak.
const END_OF_TIME: Duration = Duration::from_secs(290);
pub(super) const MERGE: usize = 2;

pub(super) type Builder = CacheBuilder<u8, Value, ()>;
type Answer = Result<Value, ()>;

shuttle::lazy_static! {
    static ref MERGED: EngineHandle = {
        let mut blueprint = Blueprint::<u64, (), Option<u64>>::batch();
        let options = &mut blueprint.options;
        (options.ttl, options.merge, options.max_loads) = (Some(TTL), Some(MERGE), Some(1));
        blueprint.set_copy_error(|()| ());
        EngineHandle::new(blueprint.erase().finish("merged", None).unwrap())
    };
}

pub(super) struct Shop {
    pub(super) cache: Cache<u8, Value, ()>,
    /// It has the same options, and no tag. Its key `n` is made from `n - 1`, and 0 from key 1 above.
    pub(super) pages: Cache<u8, Value, ()>,
    inline: EngineHandle,
    pub(super) source: Arc<Source>,
    /// The newest version of key 1 whose invalidation has returned.
    promised: AtomicU64,
}

fn page(caches: [Cache<u8, Value, ()>; 2], source: Arc<Source>, depth: u8) -> BoxedAnswer {
    let pages = caches[1].clone();
    let body = move || async move {
        let part = match depth.checked_sub(1) {
            Some(depth) => page(caches, source.clone(), depth).await,
            None => price(&caches[0], source.clone(), 1).await,
        };
        source.load().await;
        part
    };
    async move { pages.get_or_load(depth, body).await }.boxed()
}

type BoxedAnswer = futures_util::future::BoxFuture<'static, Answer>;

fn price(
    cache: &Cache<u8, Value, ()>,
    source: Arc<Source>,
    key: u8,
) -> Call<impl Load<Output = Answer> + Send> {
    cache.get_or_load(key, || async move {
        let value = source.load().await;
        let left = &source.failures;
        match left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)) {
            Ok(_) => Err(()),
            Err(_) => Ok(value),
        }
    })
}

impl Shop {
    pub(super) fn new(options: fn(Builder) -> Builder) -> Self {
        let cache = Cache::builder("shop").ttl(TTL).tags(|_| vec!["all".into()]);
        let mut inline = Blueprint::<u8, ()>::single();
        inline.options.ttl = Some(TTL);
        Self {
            cache: options(cache).build().unwrap(),
            pages: options(Cache::builder("pages").ttl(TTL)).build().unwrap(),
            inline: EngineHandle::new(inline.erase().finish("inline", None).unwrap()),
            source: Arc::default(),
            promised: AtomicU64::new(0),
        }
    }

    pub(super) fn plain() -> Self {
        Self::new(|cache| cache)
    }

    /// Its first loads fail with an error that counts as one that cannot be copied.
    pub(super) fn with_unshared_errors(count: u64, options: fn(Builder) -> Builder) -> Self {
        let mut shop = Self::plain();
        let cache = Cache::builder_unshared("unshared").ttl(TTL);
        shop.cache = options(cache).build().unwrap();
        shop.source.failures.store(count, SeqCst);
        shop
    }

    pub(super) fn panicking_once(self) -> Self {
        self.source.panics.store(true, SeqCst);
        self
    }

    pub(super) fn hanging_once(self) -> Self {
        self.source.hangs.store(true, SeqCst);
        self
    }

    pub(super) fn with_time_running(self) -> Self {
        let_time_run(END_OF_TIME);
        self
    }

    pub(super) fn call(&self, key: u8) -> Call<impl Load<Output = Answer>> {
        price(&self.cache, self.source.clone(), key)
    }

    /// It has the version of key 1 that it was made from, through `depth` other pages.
    pub(super) fn page(&self, depth: u8) -> BoxedAnswer {
        let caches = [self.cache.clone(), self.pages.clone()];
        page(caches, self.source.clone(), depth)
    }

    /// What the attribute makes of an `inline` function that gives 7.
    pub(super) fn inline_call(&self) -> Call<impl Load<Output = u8>> {
        Call::new(Single::<Plain<u8>, &Source, _, _, _, _>::new(
            &self.inline,
            KeyWriter::open().close(),
            &self.source,
            |source| {
                Inline::<_, false>(Box::pin(
                    async move { source.load().await.version() as u8 + 7 },
                ))
            },
            (no_tags, no_ttl),
            no_fallback,
        ))
    }

    /// What it makes of a batch with `merge` and one permit, which gives each id the version.
    pub(super) fn merged_call(
        &self,
        ids: &[u8],
    ) -> BatchCall<impl Load<Output = HashMap<u8, u64>> + use<>> {
        let key = |id: &u8| {
            let mut writer = KeyWriter::open();
            writer.add(id);
            writer.close()
        };
        let rounds = |source: Arc<Source>| -> TaskRounds<u8, HashMap<u8, u64>> {
            Box::new(move |ids| {
                let source = source.clone();
                Box::pin(async move {
                    source.runs.lock().unwrap().push(ids.clone());
                    let version = source.load().await.version();
                    ids.into_iter().map(|id| (id, version)).collect()
                })
            })
        };
        BatchCall::new(Batch::<Plain<HashMap<u8, u64>>, _, _, _, _>::new(
            &MERGED,
            Keyed::new(ids, Some(KeyWriter::open().close()), key),
            self.source.clone(),
            rounds,
            |_, _| Vec::new(),
            None,
            |_, _| unreachable!("it has no fallback"),
        ))
    }

    /// Checks that `read` gives no version of key 1 that was invalidated before it began.
    pub(super) fn expect_current(&self, read: impl FnOnce() -> u64) {
        let promised = self.promised.load(SeqCst);
        let version = read();
        assert!(
            version >= promised,
            "got version {version} after {promised} was promised"
        );
    }

    pub(super) fn read(&self, key: u8) {
        let read = || block_on(self.call(key)).unwrap().version();
        match key {
            1 => self.expect_current(read),
            _ => _ = read(),
        }
    }

    /// Changes the source, and tells the cache.
    pub(super) fn edit(&self, tell: impl FnOnce(Value)) {
        let version = self.source.version.fetch_add(1, SeqCst) + 1;
        tell(Value::new(version));
        self.promised.fetch_max(version, SeqCst);
    }

    /// The same, and reads.
    pub(super) fn change(&self, tell: impl FnOnce(Value)) {
        self.edit(tell);
        self.read(1);
    }

    pub(super) fn loads(&self) -> u64 {
        self.source.loads.load(SeqCst)
    }

    pub(super) fn most_at_once(&self) -> u64 {
        self.source.most_at_once.load(SeqCst)
    }

    pub(super) fn stats(&self) -> Stats {
        let mut all = crate::stats().into_iter();
        all.find(|stats| stats.name == "shop").unwrap()
    }
}
