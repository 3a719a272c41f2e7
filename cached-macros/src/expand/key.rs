//! The key of a call.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Expr, Ident};

use super::bindings::Access;
use super::body::renamed;
use super::{Expansion, at, local};
use crate::function::Argument;
use crate::options::{Names, Setting, as_ident};
use crate::rename::mentions;
use crate::types;

impl Expansion<'_> {
    /// Statements that bind `key` to the call's key, or in a batch to each id with its key.
    pub(super) fn key(&self, key: &Ident) -> TokenStream {
        let (helpers, writer) = (self.helpers(), local("__writer"));
        // Each part with whether it is a batch's id.
        let is_ids = |argument| self.ids().is_some_and(|ids| std::ptr::eq(ids, argument));
        let (parts, read): (Vec<(_, bool)>, _) = match self.options.key_parts() {
            Some(parts) => {
                let is_id = |part: &Expr| self.ids().is_some_and(|ids| ids.is_read_by(part));
                let lacks_id = self.ids().filter(|_| !parts.iter().any(|part| is_id(part)));
                let id = lacks_id.map(|ids| (self.whole_argument(ids, &writer), true));
                let written = parts
                    .iter()
                    .map(|part| (self.expression(part, &writer), is_id(part)));
                (written.chain(id).collect(), quote!(#(#parts),*))
            }
            None => {
                let arguments = &self.function.arguments;
                let split = arguments.iter().filter(|argument| self.is_split(argument));
                let names = split.flat_map(|argument| &argument.names);
                let written = arguments
                    .iter()
                    .map(|a| (self.argument(a, &writer), is_ids(a)));
                (written.collect(), quote!(#(#names),*))
            }
        };
        let write = |with_id: bool| {
            let parts = parts
                .iter()
                .filter(|(_, is_id)| with_id || !is_id)
                .map(|(part, _)| part);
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
        self.evaluate(key, &write, &read, |name| {
            let mut parts = self.options.key_parts().into_iter().flatten();
            match parts.any(|part| !is_place(part) && mentions(quote!(#part), name)) {
                true => Access::Read,
                false => Access::Borrow,
            }
        })
    }

    /// Whether options treat the names inside an argument's pattern differently.
    fn is_split(&self, argument: &Argument) -> bool {
        let named = |option: &Setting<Names>| argument.is_among(option.names());
        argument.plain_name().is_none()
            && (named(&self.options.skip) || named(&self.options.secret))
    }

    fn argument(&self, argument: &Argument, writer: &Ident) -> TokenStream {
        let skipped = self.options.skip.names();
        if self.is_split(argument) {
            let kept = argument.names.iter().filter(|name| !skipped.contains(name));
            kept.map(|name| self.expression(&syn::parse_quote!(#name), writer))
                .collect()
        } else if argument.is_among(skipped) {
            quote!()
        } else {
            self.whole_argument(argument, writer)
        }
    }

    fn whole_argument(&self, argument: &Argument, writer: &Ident) -> TokenStream {
        let Argument { hidden, ty, .. } = argument;
        let span = at(argument.span);
        let helpers = self.helpers_at(span);
        let secret = argument.is_among(self.options.secret.names());
        let is_id = self.ids().is_some_and(|ids| std::ptr::eq(ids, argument));
        let part = match is_id || types::referent(ty).is_some() {
            true => quote!(#hidden),
            false => quote_spanned!(span=> &#hidden),
        };
        if argument.is_self {
            quote_spanned!(span=> #helpers::key_self::<Self>(&mut #writer, #part, #secret);)
        } else if types::is_primitive(ty) || is_id || argument.plain_name().is_none() {
            quote_spanned!(span=> #helpers::key_part(&mut #writer, #part, #secret);)
        } else {
            // A type with the argument's name lets the error spell out `skip(name)`.
            quote_spanned!(span=> {
                struct #hidden {}
                #helpers::key_argument::<#hidden, _>(&mut #writer, #part, #secret);
            })
        }
    }

    fn expression(&self, part: &Expr, writer: &Ident) -> TokenStream {
        if let Some(ids) = self
            .ids()
            .filter(|ids| as_ident(part).is_some_and(|n| ids.names.contains(n)))
        {
            return self.whole_argument(ids, writer);
        }
        let span = at(part.span());
        let helpers = self.helpers_at(span);
        let mut secrets = self.options.secret.names().iter();
        let secret = secrets.any(|name| mentions(quote!(#part), name));
        let part = renamed(part);
        quote_spanned!(span=> #helpers::key_part(&mut #writer, &(#part), #secret);)
    }
}

/// Whether this is a name or a field of one, which gives the same key through a reference.
fn is_place(part: &Expr) -> bool {
    match part {
        Expr::Field(field) => is_place(&field.base),
        _ => as_ident(part).is_some(),
    }
}
