//! The options that are evaluated once.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::Ident;
use syn::spanned::Spanned;

use super::{Expansion, at, local};
use crate::options::Fixed;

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
        let (data, hooks) = (self.data(&plan), self.hooks(shape, &plan));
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
                #data
                #hooks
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

    /// Statements that set the options that are plain data.
    fn data(&self, plan: &Ident) -> TokenStream {
        let (helpers, is_ttl_per_call) = (self.helpers(), self.options.ttl_per_call().is_some());
        let has_fallback = self.options.fallback.is_given();
        let fixed = (self.options.data()).filter(|(name, _)| !(is_ttl_per_call && *name == "ttl"));
        let fields = fixed.map(|(option, value)| {
            let ([name, plan], value) = (located(option, [option, plan]), value.tokens(&helpers));
            quote_spanned!(name.span()=> #plan.options.#name = ::core::option::Option::Some(#value);)
        });
        quote! {
            #plan.options.has_ttl_per_call = #is_ttl_per_call;
            #plan.options.has_fallback = #has_fallback;
            #(#fields)*
        }
    }

    /// Statements for the options that take code, or that ask something of the return type.
    fn hooks(&self, shape: &Ident, plan: &Ident) -> TokenStream {
        let options = self.options;
        let methods = [&options.ttl_for, &options.weigher].map(|setting| {
            let (option, Fixed(code)) = setting.given()?;
            let [name, plan] = located(option, [option, plan]);
            Some(quote_spanned!(name.span()=> #plan.#name(#code);))
        });
        // Calls one of the runtime's helpers, if there is an option to blame for it.
        let call = |option: Option<&Ident>, helper: &str, code: Option<&Fixed>| {
            let (span, code) = (at(option?.span()), code.map(|Fixed(code)| code));
            let [shape, plan] = located(option?, [shape, plan]);
            let (helpers, helper) = (self.helpers_at(span), Ident::new(helper, span));
            Some(quote_spanned!(span=> #helpers::#helper(#shape, &mut #plan, #code);))
        };
        let origin = options.origin.given().map(|(option, Fixed(origin))| {
            let [plan] = located(option, [plan]);
            let helpers = self.helpers_at(plan.span());
            quote_spanned!(plan.span()=> #helpers::origin(&mut #plan.options, &#origin);)
        });
        let error = match options.error_word() {
            Some(_) => call(options.error.name(), "can_fail", None),
            None => call(options.error.name(), "error", options.error.value()),
        };
        let transient = &options.transient;
        let calls = [
            call(transient.name(), "transient", transient.value()),
            error,
            call(options.none_ttl.name(), "detect_none", None),
            origin,
            call(options.needs_serde(), "use_serde", None),
            call(options.needs_timeout_error(), "timeout_error", None),
        ];
        methods.into_iter().chain(calls).flatten().collect()
    }
}

/// The names, located at an option, since that is where an unmet bound belongs.
fn located<const N: usize>(option: &Ident, names: [&Ident; N]) -> [Ident; N] {
    names.map(|name| Ident::new(&name.to_string(), at(option.span())))
}
