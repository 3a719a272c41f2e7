//! The shop's reads and writes, through whichever cache the instance was started with.

use anyhow::Context;
use sqlx::PgPool;
use stampede_cached::Invalidation;
use stampede_cached::postgres::Feed;

use super::database::{self, Lookup, Product};
use super::plain::PlainCache;
use super::{DEAL, REDIS_TIMEOUT, cached};

/// A real shop would have only the first.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum CacheKind {
    Attribute,
    /// Product pages use the attribute with its defaults.
    Defaults,
    /// Product pages use the attribute with an `Origin` and nothing else.
    Limited,
    /// Product pages use the attribute, and the feed from PostgreSQL invalidates them.
    Followed,
    Plain,
    None,
}

#[derive(Clone)]
pub struct Catalogue {
    pub db: PgPool,
    kind: CacheKind,
    plain: Option<PlainCache>,
}

impl Catalogue {
    pub async fn connect(kind: CacheKind, database: &str, redis: &str) -> anyhow::Result<Self> {
        let db = database::connect(database).await;
        let db = db.context("cannot connect to PostgreSQL")?;
        let mut plain = None;
        match kind {
            CacheKind::None => {}
            CacheKind::Plain => {
                let cache = PlainCache::connect(redis).await;
                plain = Some(cache.context("cannot connect to Redis")?);
            }
            _ => {
                let config = stampede_cached::Config::new().redis(redis).prefix("shop");
                config.timeout(REDIS_TIMEOUT).install().await?;
            }
        }
        if kind == CacheKind::Followed {
            Feed::start(database).await?;
        }
        Ok(Self { db, kind, plain })
    }

    pub async fn deal(&self) -> Lookup<Option<Product>> {
        match self.kind {
            CacheKind::Plain | CacheKind::None => self.product(DEAL).await,
            _ => cached::deal(&self.db).await,
        }
    }

    pub async fn product(&self, id: i32) -> Lookup<Option<Product>> {
        let db = &self.db;
        match (self.kind, &self.plain) {
            (CacheKind::Attribute, _) => Ok(cached::products(db, &[id]).await?.remove(&id)),
            (CacheKind::Defaults, _) => cached::product_by_default(db, id).await,
            (CacheKind::Limited, _) => cached::product_limited(db, id).await,
            (CacheKind::Followed, _) => cached::product_followed(db, id).await,
            (_, Some(plain)) => Ok(plain.products(db, &[id]).await?.remove(&id)),
            (_, None) => database::product(db, id).await,
        }
    }

    /// Only the attribute caches this page: a plain cache would not know when to drop it.
    pub async fn category(&self, id: i32) -> Lookup<Vec<Product>> {
        if self.kind == CacheKind::Attribute {
            return cached::category(&self.db, id).await;
        }
        let ids = database::members(&self.db, id).await?;
        Ok(database::by_price(match &self.plain {
            Some(plain) => plain.products(&self.db, &ids).await?,
            None => database::products(&self.db, &ids).await?,
        }))
    }

    /// Commits, and then invalidates, even if the client hangs up between the two. Says whether there
    /// is such a product.
    pub async fn set_price(&self, id: i32, cents: i32) -> Lookup<bool> {
        let Self { db, plain, .. } = self.clone();
        let write = async move {
            let written = database::set_price(&db, id, cents).await;
            if let Some(plain) = plain
                && let Err(error) = plain.delete(id).await
            {
                eprintln!("the old price of {id} may be shown until it expires: {error}");
            }
            written
        };
        self.outdated_by(id).after(write).await
    }

    fn outdated_by(&self, id: i32) -> Invalidation {
        let (db, outdated) = (&self.db, || cached::outdated_by(&self.db, id));
        match self.kind {
            CacheKind::Attribute => outdated(),
            CacheKind::Defaults => outdated().key(cached::product_by_default(db, id)),
            CacheKind::Limited => outdated().key(cached::product_limited(db, id)),
            CacheKind::Followed | CacheKind::Plain | CacheKind::None => Invalidation::new(),
        }
    }
}
