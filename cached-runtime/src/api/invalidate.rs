//! Invalidations and dependencies by name, with no call at hand.

use serde::Serialize;

use super::invalidation::Invalidation;
use crate::base::Error;
use crate::base::key::{KeyWriter, text};
use crate::base::policy::KeyPart;
use crate::engine::depend_on;
use crate::process::Process;

/// Invalidates every value that carries `tag`, in every function, and overrules their running
/// loads. It costs the same however many keys carry the tag.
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
    let mut writer = KeyWriter::open();
    parts.write(&mut writer);
    let (key, name) = (writer.close(), name.as_ref());
    let mut invalidation = Invalidation::new();
    if name.is_empty() {
        invalidation = without_a_name();
    } else if key.is_known() {
        if let Some(error) = mismatch(name, P::COUNT) {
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

/// The error if this process has functions of this name, and so many parts are a key of none of them.
fn mismatch(name: &str, count: usize) -> Option<Error> {
    let family = Process::current().family(&text::name(name));
    let mut keys = family.iter().map(|engine| engine.spec.key_parts);
    let secret = |parts: &'static [KeyPart]| parts.iter().find(|(_, is_secret)| *is_secret);
    let parts = keys.clone().next()?;
    if keys.any(|parts| parts.len() == count && secret(parts).is_none()) {
        return None;
    }
    let fix = match secret(parts) {
        Some((part, _)) => {
            format!("`{part}` is secret, so invalidate through the function's `handle`")
        }
        None => format!(
            "give `invalidate_key` a tuple of {}, not of {count}",
            parts.len()
        ),
    };
    let parts: Vec<_> = parts.iter().map(|(part, _)| *part).collect();
    let parts = parts.join(", ");
    Some(Error::Key(format!("the key is `{name}({parts})`; {fix}")))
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

/// The parts of a key: a tuple of up to twelve, each with `Serialize`.
#[diagnostic::on_unimplemented(
    message = "`invalidate_key` takes the parts of a key as a tuple, and `{Self}` is not a tuple of things with `Serialize`",
    note = "write a single part with a comma, as in `invalidate_key(\"price\", (7,))`"
)]
pub trait KeyParts {
    const COUNT: usize;

    fn write(&self, key: &mut KeyWriter);
}

macro_rules! tuples {
    () => {
        impl KeyParts for () {
            const COUNT: usize = 0;

            fn write(&self, _: &mut KeyWriter) {}
        }
    };
    ($first:ident $($rest:ident)*) => {
        impl<$first: Serialize, $($rest: Serialize),*> KeyParts for ($first, $($rest,)*) {
            const COUNT: usize = 1 + <($($rest,)*)>::COUNT;

            #[expect(non_snake_case, reason = "each part is named after its type")]
            fn write(&self, key: &mut KeyWriter) {
                let ($first, $($rest,)*) = self;
                key.add($first);
                $(key.add($rest);)*
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J K L);
