//! Refuses what cannot work, on the user's token and with the fix. The rules on options alone are
//! those of `Cache::builder`.

use proc_macro2::Span;
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Error, Expr, Ident, Lit, Result, Type};

use crate::function::{Argument, Function, Kind};
use crate::options::{Number, Options, Setting, Strategy, as_ident, literal, nearest};
use crate::types;

fn refuse(culprit: Option<impl ToTokens>, message: impl std::fmt::Display) -> Result<()> {
    culprit.map_or(Ok(()), |culprit| Err(Error::new_spanned(culprit, message)))
}

/// What no option can mend.
pub(crate) fn signature(function: &Function) -> Result<()> {
    let output = &function.output;
    refuse(
        types::find(output, types::is_impl_trait),
        "a cached function cannot return `impl Trait`; name the type, or return an `Arc<dyn Trait + Send + Sync>`",
    )?;
    refuse(
        types::find(output, types::borrows),
        "a cached value outlives the call, so it cannot borrow; return an owned type, such as `String`, `Vec<T>` or `Arc<T>`",
    )?;
    let mut parameters = function.item.sig.generics.type_params();
    refuse(
        parameters
            .any(
                |p| matches!(types::bare(output), Type::Path(path) if path.path.is_ident(&p.ident)),
            )
            .then_some(output),
        "this type parameter could be a `Result`, whose errors would then be cached; return `Result<T, E>` or `Option<T>`",
    )?;
    refuse(
        function.item.sig.constness,
        "a cache is read at run time, so this cannot be a `const fn`; remove `const`",
    )
}

pub(crate) fn options(options: &Options, function: &Function) -> Result<()> {
    if !options.ttl.is_given() {
        let message = r#"`ttl` is required; say how long a value stays fresh, like `ttl = "5m"` or `ttl = "forever"`"#;
        return Err(Error::new(Span::call_site(), message));
    }
    ranges(options)?;
    combinations(options)?;
    if function.kind == Kind::Synchronous {
        synchronous(options)?;
    }
    expressions(options, function)?;
    quoted_text(options, function)?;
    key(options, function)?;
    batch(options, function)?;
    handle(options, function)?;
    for argument in &function.arguments {
        mutable_argument(options, function, argument)?;
    }
    if options.is_inline(function) {
        return Ok(());
    }
    function.arguments.iter().try_for_each(can_be_owned)
}

/// Refuses an option, if it is given and `wrong`.
fn option<T>(setting: &Setting<T>, wrong: bool, message: &str) -> Result<()> {
    refuse(setting.name().filter(|_| wrong), message)
}

fn not_zero<T: Copy + Default + PartialEq>(setting: &Setting<Number<T>>, fix: &str) -> Result<()> {
    option(setting, setting.is_zero(), fix)
}

fn ranges(options: &Options) -> Result<()> {
    let (jitter, beta) = (options.jitter.literal(), options.beta.literal());
    option(
        &options.jitter,
        !jitter.is_none_or(|jitter| (0.0..1.0).contains(&jitter)),
        "`jitter` is a fraction from 0 up to, but not including, 1; for ±10% write `jitter = 0.1`",
    )?;
    option(
        &options.beta,
        !beta.is_none_or(|beta| beta > 0.0 && beta.is_finite()),
        "`beta` must be a finite number above 0; the default is `beta = 1.0`",
    )?;
    not_zero(
        &options.ttl,
        r#"a `ttl` of zero would store nothing; give a duration such as "1s", or use `capacity = 0` to only share loads"#,
    )?;
    not_zero(
        &options.max_loads,
        "`max_loads = 0` would never load; use 1 or more",
    )?;
    not_zero(
        &options.idle,
        r#"an `idle` of zero would keep nothing; give a duration such as "10m""#,
    )?;
    not_zero(
        &options.lease,
        r#"`lease` must be longer than zero; the default is "5s""#,
    )?;
    not_zero(
        &options.wait_timeout,
        r#"`wait_timeout` must be longer than zero; the default is "10s""#,
    )?;
    not_zero(
        &options.load_timeout,
        "`load_timeout` must be longer than zero; for no limit, remove it",
    )
}

fn combinations(options: &Options) -> Result<()> {
    let strategy = |strategy| options.strategy.is(strategy);
    option(
        &options.beta,
        !strategy(Strategy::XFetch),
        r#"`beta` tunes early refreshes; it needs `strategy = "xfetch"`, which can be combined with `stale`"#,
    )?;
    option(
        &options.distributed,
        strategy(Strategy::Lock) && !options.distributed.is_on(),
        r#"`strategy = "lock"` is always distributed; use `strategy = "singleflight"` for one process"#,
    )?;
    option(
        &options.lease,
        options.needs_serde().is_none(),
        "`lease` is the life of a lock in Redis; add `distributed`, or remove `lease`",
    )?;
    option(
        &options.ttl_for,
        strategy(Strategy::Swr) && !options.stale.is_given(),
        r#"with "swr" and `ttl_for`, add `stale = ".."`: its default, a whole `ttl`, could far outlast a short-lived value"#,
    )?;
    option(
        &options.stale,
        strategy(Strategy::Swr) && options.stale.is_zero(),
        r#""swr" with a `stale` of zero never serves a stale value; remove one of them"#,
    )?;
    option(
        &options.ttl,
        strategy(Strategy::Swr) && options.ttl_per_call().is_some() && !options.stale.is_given(),
        r#"with "swr" and a `ttl` that reads an argument, add `stale = ".."`: its default is the `ttl`, which is not known until a call"#,
    )?;
    option(
        &options.inline,
        options.not_send.is_on() && !options.inline.is_on(),
        "a load that is `not_send` cannot move to a task, so it is always `inline`; remove `inline = false`",
    )?;
    let Some(word) = options.error_word() else {
        return Ok(());
    };
    option(
        &options.error,
        word != "shared" && word != "unshared",
        r#"`error` is "shared", "unshared", or a way to copy the error, like `error = |error| error.duplicate()`"#,
    )?;
    refuse(
        options.needs_error_copy().filter(|_| word == "unshared"),
        r#"this option gives one error to several callers, which `error = "unshared"` forbids; remove one of them"#,
    )
}

/// What needs a task, or a future that can be dropped.
fn synchronous(options: &Options) -> Result<()> {
    refuse(
        options.load_timeout.name(),
        "a synchronous body cannot be interrupted; remove `load_timeout`, and give the body's own I/O a timeout",
    )?;
    refuse(
        options.origin.name(),
        "a synchronous call could block the thread of an async load that holds the permit it needs; use `max_loads` in place of `origin`",
    )?;
    refuse(
        options.merge.name(),
        "a merged run serves several callers, and a synchronous body runs in one of them; remove `merge`, or make the function `async`",
    )?;
    option(
        &options.inline,
        !options.inline.is_on(),
        "a synchronous body always runs in its caller; remove `inline = false`",
    )
}

/// A `&mut` is for a connection or the like, which the caller lends to its own load.
fn mutable_argument(options: &Options, function: &Function, argument: &Argument) -> Result<()> {
    let Some(reference) = types::find(&argument.ty, types::is_mutable_reference) else {
        return Ok(());
    };
    let is_skipped = options.key.is_given() || argument.is_among(options.skip.names());
    let name = argument.names.first().map_or("..".into(), Ident::to_string);
    let missing = match (options.is_inline(function), is_skipped) {
        (true, true) => None,
        (true, false) => Some(format!("skip({name})")),
        (false, true) => Some("inline".into()),
        (false, false) => Some(format!("inline, skip({name})")),
    };
    if let Some(missing) = missing {
        return refuse(
            Some(reference),
            format!(
                "a `&mut` stays with its caller and out of the key; add `{missing}` to the attribute, and mind that a hit skips whatever the body would change, and that a transaction's uncommitted rows would be cached"
            ),
        );
    }
    if !options.batch.is_given() {
        return Ok(());
    }
    let per_id = [
        options.tags.value(),
        options.fallback.value(),
        options.ttl_per_call(),
    ];
    refuse(
        per_id
            .into_iter()
            .flatten()
            .find(|code| argument.is_read_by(code)),
        format!(
            "the body of a batch may be using `{name}` when this is evaluated; pass what it reads as an argument of its own"
        ),
    )?;
    refuse(
        (options.max_loads.name().or(options.origin.name()))
            .filter(|_| function.kind != Kind::Synchronous),
        format!(
            "the runs of a batch take turns with `{name}`, and one could hold the permit that another needs; remove this option, or take a shared reference, such as `&Pool`"
        ),
    )
}

fn handle(options: &Options, function: &Function) -> Result<()> {
    let Some(handle) = options.handle.value() else {
        return Ok(());
    };
    refuse(
        as_ident(handle)
            .is_none_or(|name| *name == function.item.sig.ident)
            .then_some(handle),
        format!(
            "`handle` names a new function, without quotes, like `handle = {}_key`",
            function.item.sig.ident.unraw()
        ),
    )
}

fn expressions(options: &Options, function: &Function) -> Result<()> {
    let (tags, root) = (options.tags.value(), options.root.value());
    let name = options.name.value().map(|name| &name.0);
    refuse(
        tags.filter(|tags| !matches!(tags, Expr::Array(_))),
        r#"`tags` is a list in brackets, like `tags = ["catalogue", format!("user:{id}")]`"#,
    )?;
    refuse(
        root.filter(|path| !matches!(path, Expr::Path(_))),
        "`crate` is a path without quotes, like `crate = my_name_for_it`",
    )?;
    refuse(
        name.filter(|name| name.to_token_stream().to_string() == r#""""#),
        r#"`name` is empty; write one, like `name = "products"`"#,
    )?;
    for (name, expression) in options.fixed_expressions() {
        // A macro in a closure, such as `matches!`, may bind a name in a way that cannot be seen here.
        if !matches!(expression, Expr::Closure(_))
            && let Some(read) = function.find_read_in(expression)
        {
            let message =
                format!("`{name}` is evaluated once for all calls, so it cannot read an argument");
            return Err(Error::new(read, message));
        }
    }
    Ok(())
}

/// Other caches take a template or a type in quotes. Here it would be the same text for every call,
/// and one user would get another's value.
fn quoted_text(options: &Options, function: &Function) -> Result<()> {
    let text = |expression: &Expr| match literal(expression)? {
        (Lit::Str(text), _) => Some(text.value()),
        _ => None,
    };
    let names = || function.arguments.iter().flat_map(|a| &a.names);
    let is_template = |expression: &&Expr| {
        let text = text(expression).unwrap_or_default();
        let ends = |name| ['}', ':', '.'].map(|end| format!("{{{name}{end}"));
        names().flat_map(ends).any(|hole| text.contains(&hole))
    };
    let is_plain_word = |word: &str| {
        let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
        word.chars().all(is_plain)
            && !names().any(|name| name == word)
            && !types::is_primitive_name(word)
    };
    let is_code = |key: &&Expr| {
        let is_label = |text: String| text.split([':', '-', '.', ' ']).all(is_plain_word);
        names().next().is_some() && !text(key).is_none_or(is_label)
    };
    let mut parts = options.key_parts().into_iter().flatten();
    refuse(
        (options.key.value().filter(is_code)).or_else(|| parts.find(is_template)),
        r#"this text is the same for every call, so all would share one value; `key` is plain Rust, like `key = (tenant, id)` or `key = format!("user:{id}")`, and `key = ()` shares one value on purpose"#,
    )?;
    let Some(Expr::Array(tags)) = options.tags.value() else {
        return Ok(());
    };
    refuse(
        tags.elems.iter().find(is_template),
        "the braces in this tag are not filled in; wrap it in `format!(..)`",
    )
}

fn known<'a>(function: &'a Function, name: &Ident) -> Result<&'a Argument> {
    let namesakes = function
        .arguments
        .iter()
        .filter(|argument| argument.names.contains(name));
    refuse(
        (namesakes.count() > 1).then_some(name),
        format!(
            "a macro has given two arguments the name `{name}`, and this could mean either; rename one"
        ),
    )?;
    function.argument(name).ok_or_else(|| {
        let all = function
            .arguments
            .iter()
            .flat_map(|argument| &argument.names);
        let all: Vec<_> = all.map(Ident::to_string).collect();
        let help = match nearest(&name.to_string(), all.iter().map(String::as_str)) {
            Some(guess) => format!("did you mean `{guess}`?"),
            None if all.is_empty() => "it has none".into(),
            None => format!("it has `{}`", all.join("`, `")),
        };
        Error::new(
            name.span(),
            format!("the function has no argument `{name}`; {help}"),
        )
    })
}

fn key(options: &Options, function: &Function) -> Result<()> {
    let (skipped, secret) = (options.skip.names(), options.secret.names());
    let reads = |option: &Setting<Expr>, name: &Ident| {
        option
            .value()
            .is_some_and(|e| crate::rename::mentions(e.to_token_stream(), name))
    };
    for names in [skipped, secret] {
        for (place, name) in names.iter().enumerate() {
            known(function, name)?;
            refuse(
                names[..place].contains(name).then_some(name),
                format!("`{name}` is named twice; keep one"),
            )?;
        }
    }
    refuse(
        secret.iter().find(|name| skipped.contains(name)),
        "this argument is both skipped and secret; `skip` leaves it out of the key and `secret` puts its digest in, so keep one",
    )?;
    refuse(
        skipped.iter().find(|name| reads(&options.key, name)),
        "this argument is skipped, but `key` reads it; `key` alone says what the key is, so remove `skip`",
    )?;
    refuse(
        secret.iter().find(|name| reads(&options.tags, name)),
        "`tags` reads this secret argument, and tags are sent to Redis as they are; tag by something else",
    )?;
    refuse(
        secret.iter().find(|name| {
            options.key.is_given()
                && !reads(&options.key, name)
                && options.batch_argument() != Some(name)
        }),
        "`key` does not read this argument, so its values would all share one entry; add it to `key`, or remove it from `secret`",
    )?;
    let in_key = |argument: &&Argument| match options.key_parts() {
        Some(parts) => parts
            .into_iter()
            .filter_map(as_ident)
            .any(|name| argument.names.contains(name)),
        None => !argument.is_among(skipped),
    };
    let mut in_key = function.arguments.iter().filter(in_key);
    refuse(
        in_key.find_map(|argument| types::find(&argument.ty, types::is_hash_set)),
        "a `HashSet` has no fixed order, so equal sets could get different keys; use a `BTreeSet`",
    )
}

fn batch(options: &Options, function: &Function) -> Result<()> {
    let Some(expression) = options.batch.value() else {
        return option(
            &options.merge,
            true,
            "`merge` joins the ids of separate calls, so it needs a list of ids; add `batch = ids`",
        );
    };
    let Some(name) = options.batch_argument() else {
        return refuse(
            Some(expression),
            "`batch` names an argument, like `batch = ids`",
        );
    };
    not_zero(
        &options.merge,
        "`merge` is the most ids in one run of the body; use 1 or more, like `merge = 500`",
    )?;
    option(
        &options.merge,
        options.is_inline(function),
        "a merged run serves several callers, so none of them can run it `inline`; remove one of the two",
    )?;
    let ids = known(function, name)?;
    refuse(
        types::item_of_list(&ids.ty).is_none().then_some(&ids.ty),
        "the `batch` argument is a list of ids: `&[Id]` or `Vec<Id>`",
    )?;
    let list = types::referent(&ids.ty).unwrap_or(&ids.ty);
    refuse(
        types::find(list, types::borrows),
        "the ids of a batch are keys of the map that it returns, so they cannot borrow; use an owned id, such as `String`",
    )?;
    refuse(
        options.skip.names().iter().find(|skipped| *skipped == name),
        "each id of a batch is part of its own key; remove it from `skip`",
    )?;
    let mut parts = options.key_parts().into_iter().flatten();
    refuse(
        parts.find(|part| as_ident(part).is_none() && ids.is_read_by(part)),
        format!(
            "each id is added to `key` by itself, so `key` cannot compute with `{name}`; leave it out"
        ),
    )
}

/// A load copies `&T` and `Option<&T>`. Any other borrow cannot follow it into its task.
fn can_be_owned(argument: &Argument) -> Result<()> {
    let optional = types::inside("Option", &argument.ty);
    let copied = types::referent(optional.unwrap_or(&argument.ty));
    refuse(
        copied.filter(|ty| matches!(types::bare(ty), Type::TraitObject(_))),
        "a load runs in a task that outlives callers who give up, and it cannot copy a `&dyn Trait`; take an `&Arc<dyn Trait>`, or add `inline` to the attribute to run the load in the caller",
    )?;
    refuse(
        types::find(copied.unwrap_or(&argument.ty), types::borrows),
        "a load runs in a task that outlives callers who give up, and it cannot take its own copy of this borrow; pass an owned value, or add `inline` to the attribute to run the load in the caller",
    )
}
