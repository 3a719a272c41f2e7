//! What to say when Redis holds no such key, tag or function.

use std::collections::BTreeMap;

use cached_runtime::__protocol::{Target, function_of, is_key};

use crate::admin::Admin;
use crate::failure::Failure;

/// A hint is not worth a scan of a large Redis. A page covers about 1,000 keys.
const SAMPLED_PAGES: usize = 100;

/// The kind of a target, and its name.
pub fn describe(target: &Target) -> (&'static str, &str) {
    match target {
        Target::Key(key) => ("key", key.as_str()),
        Target::Tag(tag) => ("tag", tag),
        Target::Function(name) => ("function", name),
    }
}

pub fn nothing_under_prefix(admin: &Admin) -> String {
    format!(
        "No keys were found under the prefix \"{}\". Check --prefix or STAMPEDE_PREFIX; only \
         distributed functions keep values in Redis.",
        admin.prefix()
    )
}

/// `more` is a last line of advice, if any.
pub async fn not_found(admin: &Admin, target: &Target, more: &str) -> Failure {
    let examples = match sample(admin).await {
        Ok(examples) => examples,
        Err(failure) => return failure,
    };
    let hint = match target {
        _ if examples.is_empty() => Some(nothing_under_prefix(admin)),
        Target::Tag(_) => Some("Spell it as the function's `tags` option does.".into()),
        Target::Key(key) => closest(&function_of(key), &examples).map(|(name, example)| {
            format!("Keys of {name} look like \"{example}\"; `stampede ls \"{name}\"` lists them.")
        }),
        Target::Function(name) if is_key(name) => {
            Some("That is a key; a function's name has no arguments.".into())
        }
        Target::Function(name) => {
            closest(name, &examples).map(|(name, _)| format!("Did you mean \"{name}\"?"))
        }
    };
    let hint = hint.unwrap_or_else(|| "`stampede ls` lists the functions.".into());
    let (kind, name) = describe(target);
    Failure::NotFound(format!("Redis holds no {kind} \"{name}\"\n{hint}\n{more}"))
}

/// Some functions, each with one of its keys.
pub async fn sample(admin: &Admin) -> Result<BTreeMap<String, String>, Failure> {
    let (mut examples, mut next_page) = (BTreeMap::new(), admin.scan(None)?);
    for _ in 0..SAMPLED_PAGES {
        let Some(keys) = next_page().await? else {
            break;
        };
        examples.extend(keys.into_iter().map(|key| (function_of(&key), key)));
    }
    Ok(examples)
}

/// The function that `typed` is a misspelling of, with its module path or without.
pub fn closest<'a, T>(typed: &str, known: &'a BTreeMap<String, T>) -> Option<(&'a String, &'a T)> {
    const LEAST_LIKENESS: f64 = 0.6;
    let likeness = |name: &str| {
        let [typed_end, end] = [typed, name].map(|path| path.rsplit(':').next().unwrap_or(path));
        let of = strsim::normalized_damerau_levenshtein;
        // A long shared path must not make any two functions alike, so it only breaks ties.
        (of(typed_end, end), of(typed, name))
    };
    let scored = known.iter().map(|entry| (likeness(entry.0), entry));
    let likely = scored.filter(|((end, _), _)| *end >= LEAST_LIKENESS);
    let best = likely.max_by(|(a, _), (b, _)| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
    best.map(|(_, entry)| entry)
}
