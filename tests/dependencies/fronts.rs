//! Every front inside every front, for every way to invalidate.

use std::collections::HashMap;
use std::convert::Infallible;

use stampede_cached::{Cache, Error};

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Front {
    Plain,
    Inline,
    Batch,
    Merged,
    Cache,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Removal {
    Key,
    Tag,
    Function,
    Set,
}

/// One function of each front, all distributed or all local.
#[derive(Clone)]
pub struct Level {
    front: Front,
    is_shared: bool,
    cache: Cache<u32, u32, Infallible>,
}

/// What an outer function's body calls.
#[derive(Clone)]
pub struct Inner(pub Db, pub Level);

impl Level {
    /// It belongs to the process that is current.
    pub fn new(name: &str, front: Front, is_shared: bool) -> Self {
        let is_inner = name == "inner";
        let cache = Cache::builder(format!("{name}-{is_shared}")).ttl(Duration::from_secs(3600));
        let cache = cache.tags(move |id| Vec::from_iter(is_inner.then(|| row_tag(*id))));
        #[cfg(feature = "redis")]
        let cache = cache.distributed(is_shared);
        Self {
            front,
            is_shared,
            cache: cache.build().unwrap(),
        }
    }
}

macro_rules! functions {
    ($module:ident, $state:ty, $body:ident, [$($tag:ident)?] $(, $option:ident)?) => {
        mod $module {
            use super::*;

            #[stampede_cached(ttl = "1h", skip(state) $(, tags = [$tag(id)])? $(, $option)?)]
            pub async fn plain(state: $state, id: u32) -> u32 {
                $body(&state, id).await
            }

            #[stampede_cached(ttl = "1h", skip(state), inline $(, tags = [$tag(id)])? $(, $option)?)]
            pub async fn inline(state: $state, id: u32) -> u32 {
                $body(&state, id).await
            }

            async fn each(state: $state, ids: &[u32]) -> HashMap<u32, u32> {
                let mut values = HashMap::new();
                for id in ids {
                    values.insert(*id, $body(&state, *id).await);
                }
                values
            }

            #[stampede_cached(ttl = "1h", skip(state), batch = ids $(, tags = [$tag(ids[0])])? $(, $option)?)]
            pub async fn batch(state: $state, ids: &[u32]) -> HashMap<u32, u32> {
                each(state, ids).await
            }

            #[stampede_cached(ttl = "1h", skip(state), batch = ids, merge = 100 $(, tags = [$tag(ids[0])])? $(, $option)?)]
            pub async fn merged(state: $state, ids: &[u32]) -> HashMap<u32, u32> {
                each(state, ids).await
            }

            pub async fn get(level: &Level, state: $state, id: u32) -> u32 {
                match level.front {
                    Front::Plain => plain(state, id).await,
                    Front::Inline => inline(state, id).await,
                    Front::Batch => batch(state, &[id]).await[&id],
                    Front::Merged => merged(state, &[id]).await[&id],
                    Front::Cache => {
                        let load = move || async move { Ok($body(&state, id).await) };
                        level.cache.get_or_load(id, load).await.unwrap()
                    }
                }
            }
        }
    };
}

async fn read(db: &Db, id: u32) -> u32 {
    db.read(id).await
}

async fn compose(inner: &Inner, id: u32) -> u32 {
    let value = Box::pin(inner.get(id)).await;
    inner.0.pass("page").await;
    value
}

functions!(local_inner, Db, read, [row_tag]);
functions!(local_outer, Inner, compose, []);
#[cfg(feature = "redis")]
functions!(shared_inner, Db, read, [row_tag], distributed);
#[cfg(feature = "redis")]
functions!(shared_outer, Inner, compose, [], distributed);
#[cfg(not(feature = "redis"))]
use {local_inner as shared_inner, local_outer as shared_outer};

impl Inner {
    pub async fn get(&self, id: u32) -> u32 {
        match self.1.is_shared {
            true => shared_inner::get(&self.1, self.0, id).await,
            false => local_inner::get(&self.1, self.0, id).await,
        }
    }

    /// A batch has no `set`, so there it stands for a removal by key.
    pub async fn remove(&self, removal: Removal, id: u32) -> Result<(), Error> {
        let (Self(db, level), ids) = (self, [id]);
        macro_rules! of {
            ($module:ident) => {
                match (level.front, removal) {
                    (_, Removal::Tag) => invalidate_tag(row_tag(id)).await,
                    (Front::Plain, Removal::Key) => $module::plain(*db, id).invalidate().await,
                    (Front::Plain, Removal::Set) => $module::plain(*db, id).set(db.row(id)).await,
                    (Front::Plain, _) => $module::plain(*db, id).invalidate_all().await,
                    (Front::Inline, Removal::Key) => $module::inline(*db, id).invalidate().await,
                    (Front::Inline, Removal::Set) => $module::inline(*db, id).set(db.row(id)).await,
                    (Front::Inline, _) => $module::inline(*db, id).invalidate_all().await,
                    (Front::Batch, Removal::Function) => {
                        $module::batch(*db, &ids).invalidate_all().await
                    }
                    (Front::Batch, _) => $module::batch(*db, &ids).invalidate().await,
                    (Front::Merged, Removal::Function) => {
                        $module::merged(*db, &ids).invalidate_all().await
                    }
                    (Front::Merged, _) => $module::merged(*db, &ids).invalidate().await,
                    (Front::Cache, Removal::Key) => level.cache.invalidate(&id).await,
                    (Front::Cache, Removal::Set) => level.cache.set(id, db.row(id)).await,
                    (Front::Cache, _) => level.cache.invalidate_all().await,
                }
            };
        }
        match level.is_shared {
            true => of!(shared_inner),
            false => of!(local_inner),
        }
    }

    pub async fn through(&self, outer: &Level, id: u32) -> u32 {
        match outer.is_shared {
            true => shared_outer::get(outer, self.clone(), id).await,
            false => local_outer::get(outer, self.clone(), id).await,
        }
    }
}

/// Each inner front, outer front and removal.
pub fn cases() -> impl Iterator<Item = (Front, Front, Removal)> {
    let fronts = [
        Front::Plain,
        Front::Inline,
        Front::Batch,
        Front::Merged,
        Front::Cache,
    ];
    let removals = [Removal::Key, Removal::Tag, Removal::Function, Removal::Set];
    let pairs = fronts
        .into_iter()
        .flat_map(move |inner| fronts.map(|outer| (inner, outer)));
    pairs.flat_map(move |(inner, outer)| removals.map(|removal| (inner, outer, removal)))
}

fn levels(inner: Front, outer: Front) -> (Db, Inner, Level) {
    let db = Db::new();
    let inner = Inner(db, Level::new("inner", inner, false));
    (db, inner, Level::new("outer", outer, false))
}

#[tokio::test(start_paused = true)]
async fn a_stored_value_is_invalidated_with_one_that_it_loaded_or_hit_and_others_stay() {
    for case @ (inner, outer, removal) in cases() {
        for is_hit in [false, true] {
            let _caches = isolate();
            let (db, inner, outer) = levels(inner, outer);
            if is_hit {
                inner.get(1).await;
            }
            inner.through(&outer, 1).await;
            inner.through(&outer, 2).await;
            db.edit(1);
            assert_eq!(inner.through(&outer, 1).await, 1, "{case:?}");

            inner.remove(removal, 1).await.unwrap();
            for _ in 0..2 {
                assert_eq!(inner.through(&outer, 1).await, 2, "{case:?}");
                inner.through(&outer, 2).await;
            }
            let reloads = if removal == Removal::Function { 2 } else { 1 };
            assert_eq!(db.passes("page"), 2 + reloads, "{case:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_running_load_is_invalidated_and_a_later_call_does_not_get_its_result() {
    for case @ (inner, outer, removal) in cases() {
        for point in ["row", "page"] {
            let _caches = isolate();
            let (db, inner, outer) = levels(inner, outer);
            db.hold_next(point);
            let edit = async {
                db.until_held(point).await;
                db.edit(1);
                inner.remove(removal, 1).await.unwrap();
                let release = async {
                    sleep(ms(10)).await;
                    db.release(point);
                };
                tokio::join!(inner.through(&outer, 1), release).0
            };
            let results = tokio::join!(inner.through(&outer, 1), edit);
            assert_eq!(results, (1, 2), "{case:?} at {point}");
            assert_eq!(inner.through(&outer, 1).await, 2, "{case:?} at {point}");
            assert_eq!(db.passes("page"), 2, "{case:?} at {point}");
        }
    }
}
