//! What a `Call` and a `Handle` can both do to the value of one key.

use std::any::TypeId;
use std::sync::Arc;

use crate::base::key::Key;
use crate::engine::Engine;

/// One key of one cache.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) engine: Arc<Engine>,
    pub(super) key: Key,
    pub(super) tags: Vec<String>,
}

impl Target {
    /// Checks that the caller has the right type for the value.
    pub(super) fn of_type<V: 'static>(self) -> (Arc<Engine>, Key, Vec<String>) {
        assert!(
            self.engine.spec.value_type == TypeId::of::<V>(),
            "`{}` returns a `Result`, which a type parameter hides here; bound the call by `Load<Output = Result<T, E>>`",
            self.engine.spec.name
        );
        (self.engine, self.key, self.tags)
    }
}

/// Defines the methods that name the value's type, which differs between `Result` and the rest. The
/// type that gets them has the methods `target` and `ttl`.
macro_rules! value_methods {
    ($value:ty, use<$($parameter:ident),*>) => {
        /// The fresh value, if memory or Redis has one. Never loads.
        pub fn peek(&self) -> impl Future<Output = Option<$value>> + Send + use<$($parameter),*> {
            let (engine, key, tags) = self.target().of_type::<$value>();
            let found = engine.peek(key, tags, self.ttl());
            async move { Some(found.await?.value::<$value>().clone()) }
        }

        /// Stores `value`. A load that is running cannot replace it.
        ///
        /// # Errors
        /// As for [`Call::invalidate`](crate::Call::invalidate). What is sent later is a removal, and
        /// until then another `set` of that key stores its value only in this process.
        pub fn set(&self, value: $value) -> impl Future<Output = Result<(), Error>> + Send + use<$($parameter),*> {
            let (engine, key, tags) = self.target().of_type::<$value>();
            engine.set(key, tags, $crate::model::Entry::new(value), self.ttl())
        }

        /// Removes the value if `rejects` holds for it, and says whether this call removed one.
        /// Running loads go on, so many callers who all found one token rejected cause one load.
        ///
        /// # Errors
        /// As for [`Call::invalidate`](crate::Call::invalidate).
        pub fn invalidate_if<P>(&self, mut rejects: P) -> impl Future<Output = Result<bool, Error>> + Send + use<$($parameter,)* P>
        where
            P: FnMut(&$value) -> bool + Send,
        {
            let (engine, key, tags) = self.target().of_type::<$value>();
            async move { engine.invalidate_if(key, tags, &mut |entry| rejects(entry.value())).await }
        }
    };
}

pub(super) use value_methods;
