//! The attribute's arguments. Each option is read alone here, and checked against the others in
//! `validate`.
//!
//! To add one, give it a line in the table below. One under `data` sets the runtime's option of the
//! same name, and needs nothing else.

mod data;
mod values;

use std::time::Duration;

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::{Error, Expr, Ident, Lit, Result, Token};

use data::Data;
use values::{Capacity, OnTimeout, Value, Written};
pub(crate) use values::{Fixed, Names, Number, Strategy, as_ident, literal, nearest};

use crate::cfg;
use crate::function::{Function, Kind};

/// Declares each option as `field: Value = "an example"`, and `as "name"` where they differ.
macro_rules! options {
    (data { $($field:ident: $value:ty $(= $example:literal)?,)* } $($others:tt)*) => {
        options!($($field: $value $(= $example)?,)* $($others)*);

        impl Options {
            /// The options that are given, of those that the runtime keeps as plain data.
            pub(crate) fn data(&self) -> impl Iterator<Item = (&Ident, &dyn Data)> {
                [$(self.$field.given().map(|(name, value)| (name, value as &dyn Data))),*]
                    .into_iter()
                    .flatten()
            }
        }
    };
    ($($field:ident $(as $name:literal)?: $value:ty $(= $example:literal)?,)*) => {
        #[derive(Default)]
        pub(crate) struct Options {
            $(pub(crate) $field: Setting<$value>,)*
        }

        const NAMES: &[&str] = &[$([$($name,)? stringify!($field)][0]),*];

        impl Options {
            fn add(&mut self, name: Ident, written: Written) -> Result<()> {
                $(if name == [$($name,)? stringify!($field)][0] {
                    return self.$field.set(name, written, concat!($($example)?));
                })*
                Err(unknown(&name))
            }

            /// The expressions that are evaluated once for all calls, each with its option.
            pub(crate) fn fixed_expressions(&self) -> impl Iterator<Item = (&Ident, &Expr)> {
                [$(self.$field.fixed_expression()),*].into_iter().flatten()
            }
        }
    };
}

options! {
    data {
        ttl: Number<Duration>,
        jitter: Number<f64> = "0.1",
        strategy: Strategy,
        beta: Number<f64> = "1.0",
        stale: Number<Duration>,
        distributed: bool,
        lease: Number<Duration>,
        none_ttl: Number<Duration>,
        wait_timeout: Number<Duration>,
        on_timeout: OnTimeout,
        load_timeout: Number<Duration>,
        stale_if_error: Number<Duration>,
        stale_if_invalidated: Number<Duration>,
        error_ttl: Number<Duration>,
        capacity: Number<Capacity>,
        replica_lag: Number<Duration>,
        idle: Number<Duration>,
        max_loads: Number<u64> = "16",
        merge: Number<u64> = "500",
        version: Number<u64> = "2",
    }
    ttl_for: Fixed = "|value| value.expires_in",
    fallback: Expr = "Vec::new()",
    transient: Fixed = "|error| error.is_timeout()",
    error: Fixed = "|error| error.duplicate()",
    weigher: Fixed = "|value| value.len()",
    origin: Fixed = "DB",
    skip: Names,
    key: Expr = "(tenant, id)",
    secret: Names,
    name: Fixed = r#""products""#,
    tags: Expr = r#"[format!("user:{id}")]"#,
    batch: Expr = "ids",
    inline: bool,
    not_send: bool,
    handle: Expr = "price_key",
    root as "crate": Expr = "my_name_for_it",
}

/// What other caches call our options.
const SYNONYMS: &[(&str, &str)] = &[
    ("time", "ttl"),
    ("ttl_secs", "ttl"),
    ("time_to_live", "ttl"),
    ("time_to_idle", "idle"),
    ("size", "capacity"),
    ("max_size", "capacity"),
    ("max_capacity", "capacity"),
    ("convert", "key"),
    ("tag", "tags"),
    ("timeout", "load_timeout"),
    ("redis", "distributed"),
];

/// Options of other caches that have no counterpart, each with what to do instead.
const FOREIGN: &[(&str, &str)] = &[
    ("result", "remove it: an `Err` is never cached"),
    (
        "sync_writes",
        "remove it: the callers of one key always share a load",
    ),
    ("option", r#"to cache only `Some`, write `none_ttl = "0s"`"#),
    ("result_fallback", r#"write `stale_if_error = "1h"`"#),
    (
        "with_cached_flag",
        "remove it, and await `.detailed()` on the call",
    ),
];

/// One option: if it is given, its name as the user wrote it and its value.
pub(crate) struct Setting<T>(Option<(Ident, T)>);

impl<T> Default for Setting<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Value> Setting<T> {
    fn set(&mut self, name: Ident, written: Written, example: &str) -> Result<()> {
        if self.is_given() {
            let message = format!("`{name}` is given twice; keep one");
            return Err(Error::new(name.span(), message));
        }
        let value = written.read(&name, example)?;
        self.0 = Some((name, value));
        Ok(())
    }

    fn fixed_expression(&self) -> Option<(&Ident, &Expr)> {
        Some((self.name()?, self.value()?.fixed_expression()?))
    }
}

impl<T> Setting<T> {
    pub(crate) fn is_given(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn given(&self) -> Option<(&Ident, &T)> {
        self.0.as_ref().map(|(name, value)| (name, value))
    }

    pub(crate) fn name(&self) -> Option<&Ident> {
        Some(&self.0.as_ref()?.0)
    }

    pub(crate) fn value(&self) -> Option<&T> {
        Some(&self.0.as_ref()?.1)
    }

    pub(crate) fn is(&self, value: T) -> bool
    where
        T: PartialEq,
    {
        self.value() == Some(&value)
    }
}

impl Setting<bool> {
    pub(crate) fn is_on(&self) -> bool {
        self.is(true)
    }
}

impl Setting<Names> {
    pub(crate) fn names(&self) -> &[Ident] {
        self.value().map_or(&[], |Names(names)| names)
    }
}

impl<T: Copy + Default + PartialEq> Setting<Number<T>> {
    pub(crate) fn literal(&self) -> Option<T> {
        match self.value()? {
            Number::Literal(number) => Some(*number),
            Number::Computed(_) | Number::PerCall(_) => None,
        }
    }

    pub(crate) fn is_zero(&self) -> bool {
        self.literal() == Some(T::default())
    }
}

impl Options {
    /// The options that parse, and the first error.
    pub(crate) fn parse(tokens: TokenStream) -> (Self, Result<()>) {
        let (mut options, mut first_error) = (Self::default(), Ok(()));
        let parser = |input: ParseStream<'_>| {
            while !input.is_empty() {
                let (name, written) = (input.call(Ident::parse_any)?, Written::parse(input)?);
                let added = options.add(name, written);
                first_error = first_error.clone().and(added);
                if !input.is_empty() {
                    input.parse::<Token![,]>()?;
                }
            }
            Ok(())
        };
        let syntax = parser.parse2(tokens).map_err(|error| {
            let hint = r#"options look like `ttl = "5m", distributed, skip(db)`"#;
            Error::new(error.span(), format!("{error}; {hint}"))
        });
        (options, first_error.and(syntax))
    }

    /// Leaves out the parts of `key` and the tags that a `cfg` has turned off, and the names of the
    /// arguments that it has.
    pub(crate) fn remove_off(&mut self, function: &Function) {
        for (_, Names(names)) in [&mut self.skip.0, &mut self.secret.0].into_iter().flatten() {
            names.retain(|name| {
                function.argument(name).is_some() || !function.absent.contains(name)
            });
        }
        if let Some((_, Expr::Tuple(parts))) = &mut self.key.0 {
            cfg::remove_off(&mut parts.elems);
        }
        if let Some((_, Expr::Array(tags))) = &mut self.tags.0 {
            cfg::remove_off(&mut tags.elems);
        }
    }

    /// Has a `ttl` that reads an argument evaluated for each load.
    pub(crate) fn find_ttl_per_call(&mut self, function: &Function) {
        if let Some((_, ttl)) = &mut self.ttl.0
            && let Number::Computed(expression) = ttl
            && function.find_read_in(expression).is_some()
        {
            *ttl = Number::PerCall(expression.clone());
        }
    }

    pub(crate) fn ttl_per_call(&self) -> Option<&Expr> {
        match self.ttl.value()? {
            Number::PerCall(expression) => Some(expression),
            _ => None,
        }
    }

    /// Whether the caller runs the body.
    pub(crate) fn is_inline(&self, function: &Function) -> bool {
        self.inline.is_on() || self.not_send.is_on() || function.kind == Kind::Synchronous
    }

    /// The text of `error`, if it is a word and not a way to copy.
    pub(crate) fn error_word(&self) -> Option<String> {
        match literal(&self.error.value()?.0)? {
            (Lit::Str(word), _) => Some(word.value()),
            _ => None,
        }
    }

    /// The option, if any, that gives one error to several callers.
    pub(crate) fn needs_error_copy(&self) -> Option<&Ident> {
        let error_ttl = self.error_ttl.name().filter(|_| !self.error_ttl.is_zero());
        error_ttl.or(self.merge.name())
    }

    /// The expressions that may read the arguments of a call.
    pub(crate) fn per_call(&self) -> impl Iterator<Item = &Expr> {
        [&self.key, &self.tags, &self.fallback]
            .into_iter()
            .filter_map(Setting::value)
            .chain(self.ttl_per_call())
    }

    /// The option, if any, that shares values through Redis.
    pub(crate) fn needs_serde(&self) -> Option<&Ident> {
        let lock = (self.strategy.name()).filter(|_| self.strategy.is(Strategy::Lock));
        lock.or(self.distributed.name().filter(|_| self.distributed.is_on()))
    }

    /// The option, if any, that can end a call with no result, unless there is a `fallback`.
    pub(crate) fn needs_timeout_error(&self) -> Option<&Ident> {
        let error = (self.on_timeout.name()).filter(|_| self.on_timeout.is(OnTimeout::Error));
        (self.load_timeout.name().or(error)).filter(|_| !self.fallback.is_given())
    }

    /// The argument that `batch` names.
    pub(crate) fn batch_argument(&self) -> Option<&Ident> {
        as_ident(self.batch.value()?)
    }

    /// The parts of `key`: the elements of a tuple, or else the one expression.
    pub(crate) fn key_parts(&self) -> Option<Vec<&Expr>> {
        Some(match self.key.value()? {
            Expr::Tuple(tuple) => tuple.elems.iter().collect(),
            single => vec![single],
        })
    }
}

fn unknown(name: &Ident) -> Error {
    let text = name.to_string();
    let synonym = SYNONYMS.iter().find(|(theirs, _)| *theirs == text);
    if let Some((_, fix)) = FOREIGN.iter().find(|(theirs, _)| *theirs == text) {
        return Error::new(name.span(), format!("unknown option `{name}`; {fix}"));
    }
    let help = match synonym
        .map(|(_, ours)| *ours)
        .or_else(|| nearest(&text, NAMES.iter().copied()))
    {
        Some(guess) => format!("did you mean `{guess}`?"),
        None => format!("the options are {}", NAMES.join(", ")),
    };
    Error::new(name.span(), format!("unknown option `{name}`; {help}"))
}
