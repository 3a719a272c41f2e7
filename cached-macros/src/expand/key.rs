//! The key of a call.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Expr, Ident};

use super::bindings::Access;
use super::body::renamed;
use super::{Expansion, at, local};
use crate::function::Argument;
use crate::options::as_ident;
use crate::rename::mentions;
use crate::types;

/// One part of a key.
enum Part<'a> {
    Argument(&'a Argument),
    Expression(Expr),
}

impl Expansion<'_> {
    /// Statements that bind `key` to the call's key, or in a batch to each id with its key.
    pub(super) fn key(&self, key: &Ident) -> TokenStream {
        let (helpers, writer) = (self.helpers(), local("__writer"));
        let parts = self.key_parts();
        let write = |with_id: bool| {
            let is_id = |part: &Part<'_>| matches!(part, Part::Argument(it) if self.is_ids(it));
            let parts = parts.iter().filter(|part| with_id || !is_id(part));
            let parts = parts.map(|part| self.write(part, &writer));
            quote!({
                let mut #writer = #helpers::KeyWriter::open();
                #(#parts)*
                #helpers::KeyWriter::close(&mut #writer)
            })
        };
        let whole = write(true);
        let write = match self.ids() {
            Some(Argument { hidden, .. }) => {
                let rest = write(false);
                let rest = match self.options.merge.is_given() {
                    true => quote!(::core::option::Option::Some(#rest)),
                    false => quote!(::core::option::Option::None),
                };
                // Moved first, or clippy would advise against taking a `Vec` by value.
                quote!({ let #hidden = #hidden; #helpers::Keyed::new(&#hidden, #rest, |#hidden| #whole) })
            }
            None => whole,
        };
        let expressions = parts.iter().filter_map(|part| match part {
            Part::Argument(_) => None,
            Part::Expression(expression) => Some(expression),
        });
        let read = expressions.clone();
        self.evaluate(key, &write, &quote!(#(#read),*), |name| {
            let computes = |part: &Expr| !is_place(part) && mentions(quote!(#part), name);
            match expressions.clone().any(computes) {
                true => Access::Read,
                false => Access::Borrow,
            }
        })
    }

    /// The runtime's `key_parts`.
    pub(super) fn describe_key(&self) -> TokenStream {
        let helpers = self.helpers();
        let parts = self.key_parts().into_iter().map(|part| {
            let source = match &part {
                Part::Argument(Argument { names, .. }) if names.len() == 1 => quote!(#(#names)*),
                Part::Argument(Argument { pattern, .. }) => quote!(#pattern),
                Part::Expression(expression) => quote!(#expression),
            };
            let argument = match &part {
                Part::Argument(argument) => Some(*argument),
                Part::Expression(it) => as_ident(it)
                    .and_then(|it| self.function.argument(it))
                    .filter(|it| it.plain_name().is_some()),
            };
            let ty = argument.and_then(|it| match self.is_ids(it) {
                true => types::item_of_list(&it.ty),
                false => Some(&it.ty),
            });
            let (source, ty) = (source.to_string(), quote!(#ty).to_string().replace(' ', ""));
            let is_secret = self.is_secret(&part);
            quote!(#helpers::Part { source: #source, type_name: #ty, is_secret: #is_secret })
        });
        quote!(::core::convert::From::from([#(#parts),*]))
    }

    fn key_parts(&self) -> Vec<Part<'_>> {
        let Some(written) = self.options.key_parts() else {
            let arguments = self.function.arguments.iter();
            return arguments.flat_map(|it| self.parts_of(it)).collect();
        };
        let ids_in = |part: &Expr| self.ids().filter(|ids| ids.is_read_by(part));
        let lacking = (self.ids()).filter(|_| written.iter().all(|part| ids_in(part).is_none()));
        let part = |part: &&Expr| match ids_in(part) {
            Some(ids) => Part::Argument(ids),
            None => Part::Expression(Expr::clone(part)),
        };
        let written = written.iter().map(part);
        written.chain(lacking.map(Part::Argument)).collect()
    }

    /// A pattern is taken apart if `skip` or `secret` names something inside it.
    fn parts_of<'a>(&self, argument: &'a Argument) -> Vec<Part<'a>> {
        let (skipped, secret) = (self.options.skip.names(), self.options.secret.names());
        let is_whole = argument.plain_name().is_some() || !argument.is_among(secret);
        if is_whole && !argument.is_among(skipped) {
            return vec![Part::Argument(argument)];
        }
        let kept = argument.names.iter().filter(|name| !skipped.contains(name));
        kept.map(|name| Part::Expression(syn::parse_quote!(#name)))
            .collect()
    }

    fn is_secret(&self, part: &Part<'_>) -> bool {
        let secret = self.options.secret.names();
        match part {
            Part::Argument(argument) => argument.is_among(secret),
            Part::Expression(part) => secret.iter().any(|name| mentions(quote!(#part), name)),
        }
    }

    /// A statement that adds a part, and its witness if its type has one.
    fn write(&self, part: &Part<'_>, writer: &Ident) -> TokenStream {
        let (helpers, secret, it) = (self.helpers(), self.is_secret(part), local("__part"));
        let witness = quote!(|#it| #helpers::Probe::of(#it).__stampede_witness(#it));
        let argument = match part {
            Part::Argument(argument) => argument,
            Part::Expression(expression) => {
                let (span, part) = (at(expression.span()), renamed(expression));
                let helpers = self.helpers_at(span);
                return quote_spanned!(span=> #helpers::key_part(&mut #writer, &(#part), #secret, #witness););
            }
        };
        let (Argument { hidden, ty, .. }, span) = (argument, at(argument.span));
        let (helpers, is_id) = (self.helpers_at(span), self.is_ids(argument));
        let part = match is_id || types::referent(ty).is_some() {
            true => quote!(#hidden),
            false => quote_spanned!(span=> &#hidden),
        };
        let rest = quote_spanned!(span=> (&mut #writer, #part, #secret, #witness));
        if argument.is_self {
            quote_spanned!(span=> #helpers::key_self::<Self> #rest;)
        } else if types::is_primitive(ty) || is_id || argument.plain_name().is_none() {
            quote_spanned!(span=> #helpers::key_part #rest;)
        } else {
            // A type with the argument's name lets the error spell out `skip(name)`.
            quote_spanned!(span=> {
                struct #hidden {}
                #helpers::key_argument::<#hidden, _> #rest;
            })
        }
    }
}

/// Whether this is a name or a field of one, which gives the same key through a reference.
fn is_place(part: &Expr) -> bool {
    match part {
        Expr::Field(field) => is_place(&field.base),
        _ => as_ident(part).is_some(),
    }
}
