//! Invalidations and dependencies by name, with no call at hand.

use serde::Serialize;

use super::invalidation::Invalidation;
use crate::base::Error;
use crate::base::key::{Key, KeyWriter, Part, text};
use crate::engine::{depend_on, is_just_invalidated};
use crate::process::Process;

/// Invalidates every value that carries `tag`, in every function. Their running loads store
/// nothing. It costs the same however many keys carry the tag.
///
/// # Errors
/// As for [`Call::invalidate`](crate::Call::invalidate).
pub fn invalidate_tag(tag: impl AsRef<str>) -> impl Future<Output = Result<(), Error>> + Send {
    Invalidation::new().tag(tag).into_future()
}

/// Invalidates one key of the function or the [`Cache`](crate::Cache) that has this `name`, here
/// and in the fleet. The calling program need not have that function.
///
/// `parts` is a tuple of what the key is made of, in order: `(7,)` for `price(db, 7)` with
/// `skip(db)`, `(k,)` for a `Cache`'s key `k`, and `()` for no arguments. It cannot name a `secret`
/// part, which is in the key only as a digest; use the function's `handle` for that.
///
/// ```
/// # use cached_runtime as stampede_cached;
/// # async fn edit() -> Result<(), stampede_cached::Error> {
/// stampede_cached::invalidate_key("price", (7,)).await?;
/// # Ok(())
/// # }
/// ```
///
/// # Errors
/// As for [`Call::invalidate`](crate::Call::invalidate), and [`Error::Key`] for an empty name, a
/// part whose `Serialize` fails, or parts that do not fit the key of a function that this process has
/// called.
pub fn invalidate_key<N: AsRef<str>, P: KeyParts>(
    name: N,
    parts: P,
) -> impl Future<Output = Result<(), Error>> + Send + use<N, P> {
    let (key, name) = (parts.key(), name.as_ref());
    let mut invalidation = Invalidation::new();
    if name.is_empty() {
        invalidation = without_a_name();
    } else if key.is_known() {
        if let Some(error) = mismatch(name, &parts.each()) {
            invalidation = Invalidation::failed(error);
        }
        // Even so, since another build's function of this name may have such a key.
        invalidation.add_keys_named(name, &[key]);
    } else {
        let cause = format!("the `Serialize` of a part of a key of `{name}` failed");
        invalidation = Invalidation::failed(Error::Key(cause));
    }
    invalidation.into_future()
}

/// The error if this process has functions of this name, and the parts fit the key of none of them.
fn mismatch(name: &str, given: &[Key]) -> Option<Error> {
    let refusal = |parts: &[Part]| {
        let (wanted, count) = (parts.len(), given.len());
        let fix = if wanted == count {
            let mut each = parts.iter().zip(given);
            each.find_map(|(part, given)| {
                Some(format!("`{}` {}", part.source, part.refuses(given)?))
            })?
        } else {
            format!("give `invalidate_key` a tuple of {wanted}, not of {count}")
        };
        let sources: Vec<_> = parts.iter().map(|part| part.source).collect();
        Some(format!(
            "the key is `{name}({})`; {fix}",
            sources.join(", ")
        ))
    };
    let family = Process::current().family(&text::name(name));
    let refusals = family.iter().map(|engine| refusal(&engine.spec.key_parts));
    refusals.collect::<Option<Vec<_>>>()?.pop().map(Error::Key)
}

/// Invalidates every key of the function or the [`Cache`](crate::Cache) that has this `name`, here
/// and in the fleet. The calling program need not have that function.
///
/// # Errors
/// As for [`invalidate_key`].
pub fn invalidate_function(
    name: impl AsRef<str>,
) -> impl Future<Output = Result<(), Error>> + Send {
    match name.as_ref() {
        "" => without_a_name(),
        name => Invalidation::of_function_named(name),
    }
    .into_future()
}

fn without_a_name() -> Invalidation {
    let fix = "the name is empty; give the function's `name`, as `stats()` shows it";
    Invalidation::failed(Error::Key(fix.into()))
}

/// Adds a tag to the running load, as if it had been in `tags` from the load's start.
///
/// It is for tags that a body learns from its rows. In a batch it covers every id of the run.
/// Outside a load, and in a task that the body has spawned, it does nothing.
pub fn depends_on(tag: impl AsRef<str>) {
    depend_on(tag.as_ref(), &Process::current().env.tags);
}

/// Whether the running load should read the primary, because a replica may still lack a write.
///
/// It is true if the load's key, function or `tags` were invalidated within
/// [`replica_lag`](crate::Config::replica_lag) of its start, and in a batch if those of any id were.
/// It knows nothing of what the body will call or give to [`depends_on`]. Outside a load, and in a
/// task that the body has spawned, it is false.
///
/// ```
/// # use cached_runtime as stampede_cached;
/// # let (primary, replica) = ((), ());
/// let db = if stampede_cached::just_invalidated() { &primary } else { &replica };
/// ```
pub fn just_invalidated() -> bool {
    is_just_invalidated()
}

/// The parts of a key: a tuple of up to twelve, each with `Serialize`.
#[diagnostic::on_unimplemented(
    message = "`invalidate_key` takes the parts of a key as a tuple, and `{Self}` is not a tuple of things with `Serialize`",
    note = "write a single part with a comma, as in `invalidate_key(\"price\", (7,))`"
)]
pub trait KeyParts {
    /// The whole key.
    fn key(&self) -> Key;

    /// Each part as a key of its own.
    fn each(&self) -> Vec<Key>;
}

macro_rules! tuples {
    ($($first:ident $($rest:ident)*)?) => {
        #[allow(non_snake_case, unused_mut, reason = "each part is named after its type, if there is one")]
        impl<$($first: Serialize, $($rest: Serialize),*)?> KeyParts for ($($first, $($rest,)*)?) {
            fn key(&self) -> Key {
                let mut writer = KeyWriter::open();
                $(let ($first, $($rest,)*) = self;
                writer.add($first);
                $(writer.add($rest);)*)?
                writer.close()
            }

            fn each(&self) -> Vec<Key> {
                let ($($first, $($rest,)*)?) = self;
                vec![$(($first,).key(), $(($rest,).key()),*)?]
            }
        }
        $(tuples!($($rest)*);)?
    };
}

tuples!(A B C D E F G H I J K L);
