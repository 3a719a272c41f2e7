//! Writes the new function.
//!
//! ```text
//! before:  async fn product(db: &Pool, id: u64) -> R { BODY }
//!
//! after:   fn product(db: &Pool, id: u64) -> Call<impl Load<Output = R> + Send> {
//!              let shape = Probe::<R>::NEW.return_kind(); // is R a Result?
//!              let slot = SITE.slot(|| POLICY);           // built once
//!              let key = KEY;
//!              call(slot, shape, key, (db, id), |(db, id)| {
//!                  let db = own(db);                      // only on a miss
//!                  task(async move { let db = lend(&db); BODY })
//!              }, TAGS, TTL, FALLBACK)
//!          }
//! ```

mod bindings;
mod body;
mod handle;
mod key;
mod policy;

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{FnArg, Ident, ItemFn, parse_quote, parse_quote_spanned};

use crate::cfg;
use crate::function::{Argument, Function, Kind};
use crate::options::Options;

/// What the parts of one expansion share.
struct Expansion<'a> {
    function: &'a Function,
    options: &'a Options,
    /// It writes the function that `handle` names.
    is_handle: bool,
}

/// A span that points at the user's token but resolves, and is linted, as generated code.
fn at(span: Span) -> Span {
    span.resolved_at(Span::mixed_site())
}

fn local(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

/// The path of the library.
fn root(options: &Options, span: Span) -> TokenStream {
    match options.root.value() {
        Some(path @ syn::Expr::Path(_)) => path.to_token_stream(),
        _ => quote_spanned!(span=> ::stampede_cached),
    }
}

impl<'a> Expansion<'a> {
    fn of(function: &'a Function, options: &'a Options) -> Self {
        Self {
            function,
            options,
            is_handle: false,
        }
    }

    /// The runtime's module of helpers, such that an unmet bound is reported at `span`.
    fn helpers_at(&self, span: Span) -> TokenStream {
        let root = root(self.options, at(span));
        quote_spanned!(at(span)=> #root::__private)
    }

    fn helpers(&self) -> TokenStream {
        self.helpers_at(Span::call_site())
    }

    /// The argument that `batch` names.
    fn ids(&self) -> Option<&Argument> {
        self.function.argument(self.options.batch_argument()?)
    }

    fn is_ids(&self, argument: &Argument) -> bool {
        self.ids().is_some_and(|ids| std::ptr::eq(ids, argument))
    }

    /// The arguments that a call carries as a tuple: all but a batch's ids.
    fn carried(&self) -> impl Iterator<Item = &Argument> {
        let arguments = self.function.arguments.iter();
        arguments.filter(|argument| !self.is_ids(argument))
    }

    /// The carried arguments, as an expression or a pattern.
    fn tuple(&self) -> TokenStream {
        let names = self.carried().map(|argument| &argument.hidden);
        quote!((#(#names,)*))
    }

    /// `Call` or `BatchCall`.
    fn call_type(&self, span: Span) -> TokenStream {
        let root = root(self.options, span);
        match self.options.batch.value() {
            Some(_) => quote_spanned!(span=> #root::BatchCall),
            None => quote_spanned!(span=> #root::Call),
        }
    }

    /// The function, with `body` for a body: statements that end in a call.
    fn wrap(&self, mut item: ItemFn, mut body: TokenStream) -> TokenStream {
        let helpers = self.helpers();
        match self.function.kind {
            Kind::Boxed => body = quote!(#helpers::Box::pin({ #body })),
            Kind::Synchronous if self.ids().is_some() => {
                body = quote!(#helpers::wait_for_batch({ #body }))
            }
            Kind::Synchronous => body = quote!(#helpers::wait({ #body })),
            Kind::Async => {
                // Where the helpers report an unmet bound too, so that the compiler shows it once.
                let (output, span) = (&self.function.output, at(self.function.output.span()));
                let (root, call) = (root(self.options, span), self.call_type(span));
                let send = (!self.options.not_send.is_on())
                    .then(|| quote_spanned!(span=> + ::core::marker::Send));
                item.sig.asyncness = None;
                // It only builds a call, whose key should reach the lookup in registers.
                if !item.attrs.iter().any(|a| a.path().is_ident("inline")) {
                    item.attrs
                        .push(parse_quote!(#[cfg_attr(not(debug_assertions), inline(always))]));
                }
                item.sig.output =
                    parse_quote_spanned!(span=> -> #call<impl #root::Load<Output = #output> #send>);
            }
        }
        let ItemFn {
            attrs,
            vis,
            sig,
            block,
            ..
        } = &item;
        let (inner, outer): (Vec<_>, Vec<_>) = attrs
            .iter()
            .partition(|a| matches!(a.style, syn::AttrStyle::Inner(_)));
        let mut tokens = quote!(#(#outer)* #vis #sig);
        // The user's braces keep the item the user's, for lints such as `dead_code`.
        block.brace_token.surround(&mut tokens, |tokens| {
            tokens.extend(quote!(#(#inner)* #body))
        });
        tokens
    }

    /// The item with hidden names for its arguments, and a statement that gives one to `self`.
    fn hide_arguments(&self) -> (ItemFn, TokenStream) {
        let (mut item, mut receiver) = (self.function.item.clone(), TokenStream::new());
        for Argument {
            position, hidden, ..
        } in &self.function.arguments
        {
            match &mut item.sig.inputs[*position] {
                FnArg::Typed(typed) => {
                    // They follow the pattern into the body.
                    typed.attrs.clear();
                    *typed.pat = parse_quote!(#hidden);
                }
                FnArg::Receiver(this) => {
                    let token = this.self_token;
                    this.mutability = None;
                    receiver = quote!(let #hidden = #token;);
                }
            }
        }
        (item, receiver)
    }
}

pub(crate) fn function(function: &Function, options: &Options) -> TokenStream {
    let expansion = Expansion::of(function, options);
    let (item, receiver) = expansion.hide_arguments();
    let handle = handle::sibling(&expansion);

    let output = &function.output;
    let helpers = expansion.helpers_at(output.span());
    let (shape, slot, key) = (local("__shape"), local("__slot"), local("__key"));
    let (find_slot, make_key) = (expansion.slot(&shape), expansion.key(&key));
    let (share, arguments, start) = (
        expansion.share_exclusive(),
        expansion.tuple(),
        expansion.start(),
    );
    let (tags, ttl, fallback) = (expansion.tags(), expansion.ttl(), expansion.fallback());
    let call = if expansion.ids().is_some() {
        "batch_call"
    } else {
        "call"
    };
    let call = Ident::new(call, at(output.span()));
    let shape_at_output = Ident::new("__shape", shape.span().located_at(output.span()));
    let call = quote_spanned! {at(output.span())=>
        #receiver
        let #shape = #helpers::Probe::<#output>::NEW.return_kind();
        let #slot = #find_slot;
        #make_key
        #share
        #helpers::#call(#slot, #shape_at_output, #key, #arguments, #start, #tags, #ttl, #fallback)
    };
    let mut tokens = expansion.wrap(item, call);
    tokens.extend(handle);
    tokens
}

/// The error, and a function that its callers can still compile against.
pub(crate) fn refused(function: &Function, options: &Options, error: syn::Error) -> TokenStream {
    let mut tokens = error.into_compile_error();
    if function.kind == Kind::Synchronous {
        function.item.to_tokens(&mut tokens);
        return tokens;
    }
    let expansion = Expansion::of(function, options);
    let (helpers, output) = (expansion.helpers(), &function.output);
    let body = expansion.typed_body(&function.body);
    let call = expansion.call_type(Span::call_site());
    let call = quote!(#helpers::refused::<#call<#helpers::Refused<#output>>>(async { #body }));
    tokens.extend(expansion.wrap(function.item.clone(), call));
    tokens
}

/// Moves this attribute below the others, so that they meet the `async fn` that the user wrote. The
/// span of an `#[instrument]` then covers the body.
pub(crate) fn after_other_attributes(
    mut item: ItemFn,
    options: &Options,
    arguments: &TokenStream,
) -> TokenStream {
    item.attrs.push(attribute(options, arguments));
    item.into_token_stream()
}

/// The function under this attribute again, once for each answer to `predicate`. See [`cfg`].
pub(crate) fn for_each_answer(
    item: &ItemFn,
    options: &Options,
    arguments: &TokenStream,
    predicate: &TokenStream,
) -> TokenStream {
    let [yes, no] = [true, false].map(|holds| {
        let attribute = attribute(options, &cfg::decide(arguments.clone(), predicate, holds));
        let signature = cfg::decide(item.sig.to_token_stream(), predicate, holds);
        match syn::parse2(signature) {
            Ok(sig) => {
                let item = ItemFn {
                    sig,
                    ..item.clone()
                };
                quote!(#attribute #item)
            }
            Err(error) => error.into_compile_error(),
        }
    });
    quote!(#[cfg(#predicate)] #yes #[cfg(not(#predicate))] #no)
}

fn attribute(options: &Options, arguments: &TokenStream) -> syn::Attribute {
    let root = root(options, Span::call_site());
    parse_quote!(#[#root::stampede_cached(#arguments)])
}
