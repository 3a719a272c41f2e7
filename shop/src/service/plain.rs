//! The cache that the attribute is compared with: GET from Redis, else query and SET with a ttl.

use redis::AsyncCommands;
use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use sqlx::PgPool;

use super::REDIS_TIMEOUT;
use super::database::{self, Lookup};

#[derive(Clone)]
pub struct PlainCache(ConnectionManager);

impl PlainCache {
    pub async fn connect(url: &str) -> redis::RedisResult<Self> {
        // No request waits out a back-off: the next one tries to connect again.
        let config = ConnectionManagerConfig::new()
            .set_number_of_retries(0)
            .set_connection_timeout(Some(REDIS_TIMEOUT))
            .set_response_timeout(Some(REDIS_TIMEOUT));
        let client = redis::Client::open(url)?;
        Ok(Self(
            ConnectionManager::new_with_config(client, config).await?,
        ))
    }

    /// A Redis that fails is a miss, never an error.
    pub async fn product(&self, db: &PgPool, id: i32) -> Lookup {
        let (mut redis, key) = (self.0.clone(), format!("product:{id}"));
        let stored: Option<String> = redis.get(&key).await.unwrap_or_default();
        if let Some(product) = stored.and_then(|json| serde_json::from_str(&json).ok()) {
            return Ok(product);
        }
        let product = database::product(db, id).await?;
        let json = serde_json::to_string(&product).expect("a product is text and numbers");
        let millis = super::ttl().as_millis() as u64;
        let _: redis::RedisResult<()> = redis.pset_ex(&key, json, millis).await;
        Ok(product)
    }
}
