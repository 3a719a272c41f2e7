//! The sibling function that `handle` names.
//!
//! ```text
//! before:  #[cached(skip(db), handle = price_key)] async fn price(db: &Pool, id: u64) -> R
//! beside:  fn price_key(id: u64) -> Handle<R>
//! ```

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::punctuated::Punctuated;
use syn::{Attribute, GenericParam, Generics, Ident, Meta, WherePredicate};

use super::{Expansion, local, root};
use crate::function::{Argument, Function};
use crate::options::as_ident;
use crate::types;

pub(super) fn sibling(whole: &Expansion<'_>) -> Option<TokenStream> {
    let options = whole.options;
    let name = as_ident(options.handle.value()?)?;
    let (kept, left_out): (Vec<_>, Vec<_>) =
        (whole.function.arguments.iter()).partition(|a| is_needed(whole, a));
    let (function, lacks_a_type) = reduced(whole, &kept, &left_out);
    let expansion = Expansion {
        function: &function,
        options,
        is_handle: true,
    };

    let (item, receiver) = expansion.hide_arguments();
    let (root, helpers) = (root(options, Span::call_site()), expansion.helpers());
    let (shape, slot, key) = (local("__shape"), local("__slot"), local("__key"));
    let (make_key, arguments) = (expansion.key(&key), expansion.tuple());
    let (output, body) = if lacks_a_type || expansion.ids().is_some() {
        let (here, given) = (expansion.here(), expansion.given_name());
        let make = expansion
            .ids()
            .map_or(quote!(invalidator), |_| quote!(batch_invalidator));
        let body = quote! {
            static __NAME: #helpers::OnceLock<#helpers::String> = #helpers::OnceLock::new();
            #receiver
            #make_key
            #helpers::#make(#helpers::name(&__NAME, #here, || #given), #key, #arguments)
        };
        (quote!(#helpers::Invalidator), body)
    } else {
        let (output, find_slot) = (&function.output, expansion.slot(&shape));
        let is_out_of_reach = |ttl| left_out.iter().any(|a| a.find_read_in(ttl).is_some());
        let ttl = match options.ttl_per_call().is_some_and(is_out_of_reach) {
            true => quote!(#helpers::unknown_ttl),
            false => expansion.ttl(),
        };
        let tags = expansion.tags();
        let body = quote! {
            #receiver
            let #shape = #helpers::Probe::<#output>::NEW.return_kind();
            let #slot = #find_slot;
            #make_key
            #helpers::handle(#slot, #shape, #key, #arguments, #tags, #ttl)
        };
        (quote!(#root::Handle<#output>), body)
    };

    let about = format!(
        "Acts on the cached values of `{}`, and never runs it.",
        item.sig.ident
    );
    let attributes = item.attrs.iter().filter_map(inherited);
    let (vis, generics, inputs) = (&item.vis, &item.sig.generics, &item.sig.inputs);
    let bounds = &generics.where_clause;
    // With the user's span, so that `dead_code` reports a handle that nothing uses.
    Some(quote_spanned! {name.span()=>
        #[doc = #about]
        #(#attributes)*
        #vis fn #name #generics(#inputs) -> #output #bounds { #body }
    })
}

/// Whether the key or `tags` reads an argument.
fn is_needed(whole: &Expansion<'_>, argument: &Argument) -> bool {
    let options = whole.options;
    let skipped = options.skip.names();
    let in_key = match options.key.value() {
        Some(key) => argument.is_read_by(key) || whole.is_ids(argument),
        None => {
            !argument.is_among(skipped) || argument.names.iter().any(|name| !skipped.contains(name))
        }
    };
    in_key
        || options
            .tags
            .value()
            .is_some_and(|tags| argument.is_read_by(tags))
}

/// What the function's attribute means for its handle.
fn inherited(attribute: &Attribute) -> Option<TokenStream> {
    let Meta::List(list) = &attribute.meta else {
        return None;
    };
    let tokens = &list.tokens;
    match list.path.get_ident()?.to_string().as_str() {
        "allow" | "expect" => Some(quote!(#[allow(#tokens)])),
        "doc" if tokens.to_string() == "hidden" => Some(quote!(#[doc(hidden)])),
        _ => None,
    }
}

/// The function with only the `kept` arguments, and whether that leaves a type of it unknown.
fn reduced(whole: &Expansion<'_>, kept: &[&Argument], left_out: &[&Argument]) -> (Function, bool) {
    let Function {
        item,
        output,
        body,
        kind,
        ..
    } = whole.function;
    let mut item = item.clone();
    let input = |argument: &&Argument| item.sig.inputs[argument.position].clone();
    item.sig.inputs = kept.iter().map(input).collect();

    let (inputs, key) = (&item.sig.inputs, whole.options.key.value());
    let generics = &item.sig.generics;
    let is_needed = |parameter: &GenericParam| is_named(quote!(#inputs #key), parameter);
    let is_fixed_by_left_out = |parameter: &GenericParam| {
        !matches!(parameter, GenericParam::Lifetime(_))
            && !is_named(quote!(#inputs), parameter)
            && left_out
                .iter()
                .any(|a| is_named(a.ty.to_token_stream(), parameter))
    };
    let lacks_a_type = generics.params.iter().any(is_fixed_by_left_out)
        || left_out
            .iter()
            .any(|a| types::find(&a.ty, types::is_impl_trait).is_some());
    let keeps_types = !lacks_a_type && whole.ids().is_none();
    item.sig.generics = retain(generics, |parameter| {
        is_needed(parameter) || (keeps_types && !matches!(parameter, GenericParam::Lifetime(_)))
    });

    let renumbered = |(position, argument): (usize, &&Argument)| Argument {
        position,
        ..Argument::clone(argument)
    };
    let function = Function {
        item,
        absent: Vec::new(),
        arguments: kept.iter().enumerate().map(renumbered).collect(),
        output: output.clone(),
        body: body.clone(),
        kind: *kind,
    };
    (function, lacks_a_type)
}

/// The parameters that `keep` picks, and the bounds that name no other.
fn retain(generics: &Generics, keep: impl Fn(&GenericParam) -> bool) -> Generics {
    let (mut kept, gone): (Vec<_>, Vec<_>) = generics.params.iter().cloned().partition(keep);
    let stays = |node: &dyn ToTokens| {
        !gone
            .iter()
            .any(|parameter| is_named(node.to_token_stream(), parameter))
    };
    for parameter in &mut kept {
        match parameter {
            GenericParam::Type(ty) => keep_if(&mut ty.bounds, |bound| stays(bound)),
            GenericParam::Lifetime(lifetime) => keep_if(&mut lifetime.bounds, |bound| stays(bound)),
            GenericParam::Const(_) => {}
        }
    }
    let mut generics = Generics {
        params: kept.into_iter().collect(),
        ..generics.clone()
    };
    if let Some(clause) = &mut generics.where_clause {
        for predicate in &mut clause.predicates {
            if let WherePredicate::Type(ty) = predicate {
                keep_if(&mut ty.bounds, |bound| stays(bound));
            }
        }
        keep_if(&mut clause.predicates, |predicate| stays(predicate));
    }
    generics
}

fn keep_if<T, P: Default>(list: &mut Punctuated<T, P>, keep: impl Fn(&T) -> bool) {
    *list = std::mem::take(list).into_iter().filter(keep).collect();
}

/// Whether `tokens` name a generic parameter.
fn is_named(tokens: TokenStream, parameter: &GenericParam) -> bool {
    let (name, is_lifetime): (&Ident, _) = match parameter {
        GenericParam::Type(ty) => (&ty.ident, false),
        GenericParam::Const(constant) => (&constant.ident, false),
        GenericParam::Lifetime(lifetime) => (&lifetime.lifetime.ident, true),
    };
    let mut after_tick = false;
    tokens.into_iter().any(|token| {
        let found = match &token {
            TokenTree::Group(group) => is_named(group.stream(), parameter),
            TokenTree::Ident(word) => word == name && after_tick == is_lifetime,
            _ => false,
        };
        after_tick = matches!(token, TokenTree::Punct(tick) if tick.as_char() == '\'');
        found
    })
}
