//! The contenders: a ttl cache as one writes it by hand, and the attribute under each strategy.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use stampede_cached::stampede_cached;

use crate::catalogue::{Catalogue, Page, Query};

type Answer = Result<Page, Arc<sqlx::Error>>;

#[stampede_cached(ttl = ttl(), skip(db))]
async fn singleflight(db: &Catalogue, query: Query) -> Answer {
    Ok(db.run(query).await?)
}

#[stampede_cached(ttl = ttl(), strategy = "lock", skip(db))]
async fn lock(db: &Catalogue, query: Query) -> Answer {
    Ok(db.run(query).await?)
}

#[stampede_cached(ttl = ttl(), strategy = "xfetch", skip(db))]
async fn xfetch(db: &Catalogue, query: Query) -> Answer {
    Ok(db.run(query).await?)
}

#[stampede_cached(ttl = ttl(), strategy = "swr", skip(db))]
async fn swr(db: &Catalogue, query: Query) -> Answer {
    Ok(db.run(query).await?)
}

type Pages = Mutex<HashMap<Query, (Instant, Page)>>;

/// Look, query, store: every caller that looks before the first one stores runs the query too.
async fn plain(pages: &Pages, db: &Catalogue, query: Query) -> Answer {
    if let Some((stored, page)) = pages.lock().unwrap().get(&query)
        && stored.elapsed() < ttl()
    {
        return Ok(page.clone());
    }
    let page = db.run(query).await?;
    pages
        .lock()
        .unwrap()
        .insert(query, (Instant::now(), page.clone()));
    Ok(page)
}

static TTL: OnceLock<Duration> = OnceLock::new();

pub fn set_ttl(ttl: Duration) {
    TTL.set(ttl).expect("a run has one ttl");
}

fn ttl() -> Duration {
    *TTL.get().expect("the ttl is set before the first request")
}

#[derive(Clone)]
pub enum Cache {
    Plain(Arc<Pages>),
    Singleflight,
    Lock,
    Xfetch,
    Swr,
}

impl Cache {
    pub fn all() -> [Self; 5] {
        [
            Self::Plain(Arc::default()),
            Self::Singleflight,
            Self::Lock,
            Self::Xfetch,
            Self::Swr,
        ]
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Plain(_) => "plain ttl",
            Self::Singleflight => "singleflight",
            Self::Lock => "lock",
            Self::Xfetch => "xfetch",
            Self::Swr => "swr",
        }
    }

    pub async fn get(&self, db: &Catalogue, query: Query) -> Answer {
        match self {
            Self::Plain(pages) => plain(pages, db, query).await,
            Self::Singleflight => singleflight(db, query).await,
            Self::Lock => lock(db, query).await,
            Self::Xfetch => xfetch(db, query).await,
            Self::Swr => swr(db, query).await,
        }
    }
}
