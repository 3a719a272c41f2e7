//! The options that are evaluated once.

use std::time::Duration;

use proc_macro2::{Literal, Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::Ident;
use syn::spanned::Spanned;

use super::{Expansion, at, local};
use crate::options::{Capacity, Choice, Fixed, Number, OnTimeout, Options, Setting, Strategy};

impl Expansion<'_> {
    /// An expression for the function's cache, which the first call creates.
    pub(super) fn slot(&self, shape: &Ident) -> TokenStream {
        let (helpers, plan) = (self.helpers(), local("__plan"));
        let output = at(self.function.output.span());
        let start = if self.ids().is_some() {
            "batch_blueprint"
        } else {
            "blueprint"
        };
        let start = Ident::new(start, output);
        let settings = self.settings(shape, &plan);
        let (copy_errors, name) = (self.copy_errors(shape, &plan), self.given_name());
        let traits = local("__traits");
        let (here, key_parts, size) = (self.here(), self.describe_key(), self.size());
        let is_handle = self.is_handle;
        quote!({
            static __SITE: #helpers::Callsite =
                #helpers::Callsite::new(
                    ::core::concat!(::core::file!(), ":", ::core::line!()),
                    ::core::module_path!(),
                    ::core::option_env!("CARGO_PKG_VERSION"),
                    #is_handle,
                );
            #helpers::Callsite::handle(&__SITE, #here, #helpers::Probed::output_type(#shape), move || {
                let mut #plan = #shape.#start();
                #plan.options.key_parts = #key_parts;
                #plan.estimate_sizes(#size);
                #settings
                #copy_errors
                let #traits = #helpers::probe_traits(&#plan);
                #helpers::use_traits(
                    &mut #plan,
                    #traits.__stampede_eq(),
                    #traits.__stampede_debug(),
                    #traits.__stampede_has_error(),
                );
                (#name, #helpers::draft(#plan))
            })
        })
    }

    /// A closure that estimates the size of a value, with one probe for each layer of its type.
    fn size(&self) -> TokenStream {
        /// Enough for `Option<Arc<Vec<Arc<T>>>>`. A `T` with `Serialize` is followed to its end.
        const LAYERS: usize = 5;
        let (helpers, value) = (self.helpers(), local("__value"));
        (0..LAYERS).fold(quote!(#helpers::shallow_size), |inside, _| {
            quote!(|#value| #helpers::Probe::of(#value).__stampede_size(#value, #inside))
        })
    }

    /// A nested `fn`, whose type's name holds the path of the cached function.
    pub(super) fn here(&self) -> TokenStream {
        let mut name = match self.is_handle {
            true => self.function.item.sig.ident.clone(),
            false => local("__here"),
        };
        name.set_span(Span::mixed_site());
        quote!({ fn #name() {} #name })
    }

    pub(super) fn given_name(&self) -> TokenStream {
        let helpers = self.helpers();
        match self.options.name.value() {
            Some(Fixed(name)) => quote!(::core::option::Option::Some(#helpers::text(#name))),
            None => quote!(::core::option::Option::None),
        }
    }

    /// Statements that find a way to copy the error, unless `error` says what to do.
    fn copy_errors(&self, shape: &Ident, plan: &Ident) -> Option<TokenStream> {
        let shared = self.options.error_word().filter(|word| word == "shared");
        let is_always_shared = shared.is_some();
        if self.options.error.is_given() && !is_always_shared {
            return None;
        }
        let shared = shared.and(self.options.error.name());
        let required = self.options.needs_error_copy().or(shared).map(|option| {
            let (helpers, span) = (self.helpers_at(option.span()), at(option.span()));
            let found = Ident::new("__found", span);
            quote_spanned!(span=> #helpers::require_copy(&#found, &#found);)
        });
        let output = at(self.function.output.span());
        let (helpers, found) = (self.helpers_at(output), local("__found"));
        Some(quote_spanned! {output=>
            let #found = #shape.copier().__stampede_find();
            #helpers::copy_errors(&mut #plan, &#found, #is_always_shared);
            #required
        })
    }

    /// Statements that put the options into the blueprint `plan`.
    fn settings(&self, shape: &Ident, plan: &Ident) -> TokenStream {
        // No `..`, so that a new option does not compile until it has its place.
        let Options {
            ttl,
            jitter,
            strategy,
            beta,
            stale,
            distributed,
            lease,
            none_ttl,
            ttl_for,
            wait_timeout,
            on_timeout,
            load_timeout,
            stale_if_error,
            fallback,
            transient,
            error_ttl,
            error,
            capacity,
            idle,
            weigher,
            max_loads,
            origin,
            merge,
            version,
            skip: _,
            key: _,
            secret: _,
            name: _,
            tags: _,
            batch: _,
            inline: _,
            not_send: _,
            handle: _,
            root: _,
        } = self.options;
        let mut out = Statements {
            expansion: self,
            shape,
            plan,
            tokens: TokenStream::new(),
        };
        match self.options.ttl_per_call() {
            Some(_) => out.flag("has_ttl_per_call"),
            None => out.field(ttl),
        }
        out.field(jitter);
        out.field(strategy);
        out.field(beta);
        out.field(stale);
        out.field(distributed);
        out.field(lease);
        out.field(none_ttl);
        out.field(wait_timeout);
        out.field(on_timeout);
        out.field(load_timeout);
        out.field(stale_if_error);
        out.field(error_ttl);
        out.field(capacity);
        out.field(idle);
        out.field(max_loads);
        out.field(merge);
        out.field(version);
        out.method(ttl_for);
        out.method(weigher);
        out.error_hook(transient);
        match self.options.error_word() {
            Some(_) => out.can_fail(error),
            None => out.error_hook(error),
        }

        out.push(
            none_ttl,
            |Located {
                 helpers,
                 plan,
                 span,
                 ..
             },
             _| { quote_spanned!(span=> #helpers::detect_none(&mut #plan);) },
        );
        out.push(
            origin,
            |Located {
                 helpers,
                 plan,
                 span,
                 ..
             },
             Fixed(origin)| {
                quote_spanned!(span=> #helpers::origin(&mut #plan.options, &#origin);)
            },
        );
        if strategy.is(Strategy::Lock) {
            out.use_serde(strategy);
        } else if distributed.is_on() {
            out.use_serde(distributed);
        }
        if fallback.is_given() {
            out.flag("has_fallback");
        } else if load_timeout.is_given() {
            out.timeout_error(load_timeout);
        } else if on_timeout.is(OnTimeout::Error) {
            out.timeout_error(on_timeout);
        }
        out.tokens
    }
}

/// Collects a statement for each option that is given.
struct Statements<'a> {
    expansion: &'a Expansion<'a>,
    shape: &'a Ident,
    plan: &'a Ident,
    tokens: TokenStream,
}

/// The names in a statement, located at its option, since that is where an unmet bound belongs.
struct Located {
    span: Span,
    name: Ident,
    helpers: TokenStream,
    shape: Ident,
    plan: Ident,
}

impl Statements<'_> {
    fn push<T>(&mut self, setting: &Setting<T>, write: impl FnOnce(Located, &T) -> TokenStream) {
        let Some((name, value)) = setting.name().zip(setting.value()) else {
            return;
        };
        let span = at(name.span());
        let [name, shape, plan] =
            [name, self.shape, self.plan].map(|ident| Ident::new(&ident.to_string(), span));
        let helpers = self.expansion.helpers_at(span);
        self.tokens.extend(write(
            Located {
                span,
                name,
                helpers,
                shape,
                plan,
            },
            value,
        ));
    }

    /// Sets the runtime's option of the same name.
    fn field(&mut self, setting: &Setting<impl Data>) {
        let helpers = self.expansion.helpers();
        self.push(
            setting,
            |Located {
                 span, name, plan, ..
             },
             value| {
                let value = value.tokens(&helpers);
                quote_spanned!(span=> #plan.options.#name = ::core::option::Option::Some(#value);)
            },
        );
    }

    /// Turns on the runtime's option of this name.
    fn flag(&mut self, name: &str) {
        let (plan, name) = (self.plan, Ident::new(name, Span::call_site()));
        self.tokens.extend(quote!(#plan.options.#name = true;));
    }

    fn can_fail<T>(&mut self, cause: &Setting<T>) {
        self.push(
            cause,
            |Located {
                 span,
                 helpers,
                 shape,
                 ..
             },
             _| quote_spanned!(span=> #helpers::can_fail(#shape);),
        );
    }

    /// Calls the blueprint's method of the same name.
    fn method(&mut self, setting: &Setting<Fixed>) {
        self.push(
            setting,
            |Located {
                 span, name, plan, ..
             },
             Fixed(value)| { quote_spanned!(span=> #plan.#name(#value);) },
        );
    }

    /// Calls the helper of the same name, which requires a `Result`.
    fn error_hook(&mut self, setting: &Setting<Fixed>) {
        self.push(
            setting,
            |Located {
                 span,
                 name,
                 helpers,
                 shape,
                 plan,
             },
             Fixed(value)| {
                quote_spanned!(span=> #helpers::#name(#shape, &mut #plan, #value);)
            },
        );
    }

    fn use_serde<T>(&mut self, cause: &Setting<T>) {
        self.push(
            cause,
            |Located {
                 span,
                 helpers,
                 plan,
                 ..
             },
             _| { quote_spanned!(span=> #helpers::use_serde(&mut #plan);) },
        );
    }

    fn timeout_error<T>(&mut self, cause: &Setting<T>) {
        self.push(
            cause,
            |Located {
                 span,
                 helpers,
                 shape,
                 plan,
                 ..
             },
             _| { quote_spanned!(span=> #helpers::timeout_error(#shape, &mut #plan);) },
        );
    }
}

/// A value that the runtime keeps as plain data.
trait Data {
    fn tokens(&self, helpers: &TokenStream) -> TokenStream;
}

impl<T: Data> Data for Number<T> {
    fn tokens(&self, helpers: &TokenStream) -> TokenStream {
        match self {
            Self::Literal(number) => number.tokens(helpers),
            Self::Computed(expression) | Self::PerCall(expression) => quote!(#expression),
        }
    }
}

/// An expression is always a number, so that its type is inferred.
impl Data for Number<Capacity> {
    fn tokens(&self, helpers: &TokenStream) -> TokenStream {
        let count = match self {
            Self::Literal(Capacity::Size(size)) => {
                return quote!(#helpers::CapacityOption::Size(#helpers::text(#size)));
            }
            Self::Literal(Capacity::Count(count)) => count.tokens(helpers),
            Self::Computed(expression) | Self::PerCall(expression) => quote!(#expression),
        };
        quote!(#helpers::CapacityOption::Count(#count))
    }
}

impl Data for Duration {
    fn tokens(&self, helpers: &TokenStream) -> TokenStream {
        let (seconds, nanos) = (self.as_secs(), self.subsec_nanos());
        quote!(#helpers::Duration::new(#seconds, #nanos))
    }
}

impl Data for f64 {
    fn tokens(&self, _: &TokenStream) -> TokenStream {
        quote!(#self)
    }
}

impl Data for u64 {
    fn tokens(&self, _: &TokenStream) -> TokenStream {
        let count = Literal::u64_unsuffixed(*self);
        quote!(#count)
    }
}

impl Data for bool {
    fn tokens(&self, _: &TokenStream) -> TokenStream {
        quote!(#self)
    }
}

impl<T: Choice> Data for T {
    fn tokens(&self, helpers: &TokenStream) -> TokenStream {
        let word = self.word();
        quote!(#helpers::text(#word))
    }
}
