//! Gives the user's code the names of the arguments, which generated code holds under hidden ones.
//!
//! A name that is bound here is the user's token, so lints apply to it. None is silenced with an
//! `allow`, which a `forbid` would refuse: the code is written so that none fires.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::visit_mut::{self, VisitMut};
use syn::{FieldPat, Ident, Pat, PatIdent, PatReference, Token};

use super::{Expansion, at};
use crate::function::Argument;
use crate::rename::mentions;
use crate::types;

/// What an option needs of a name inside a pattern.
#[derive(Clone, Copy)]
pub(super) enum Access {
    /// A reference, which costs nothing.
    Borrow,
    /// The declared type if that is `Clone`, and else a reference.
    Read,
    /// A copy to keep.
    Keep,
}

impl Expansion<'_> {
    /// Moves an argument into the body, which drops it at its end, and binds the user's pattern.
    pub(super) fn bind(&self, argument: &Argument, lend: Option<TokenStream>) -> TokenStream {
        let Argument {
            attributes,
            pattern,
            hidden,
            ..
        } = argument;
        let mut value = lend.unwrap_or_else(|| quote!(#hidden));
        let is_unused = |name: &Ident| name.to_string().starts_with('_');
        let mut capture = None;
        match argument.plain_name() {
            // Or clippy finds a binding with no effect.
            Some(name) if is_unused(name) => value = quote!(::core::convert::identity(#value)),
            Some(_) => {}
            None => capture = Some(quote!(let mut #hidden = #hidden;)),
        }
        // What only an option reads is not unused, unless the user expects it to be.
        let expects = attributes.iter().any(|a| a.path().is_ident("expect"));
        let is_read = |name| {
            self.options
                .per_call()
                .any(|code| mentions(code.to_token_stream(), name))
        };
        let read = argument.bindings.iter().map(|binding| &binding.ident);
        let read = read.filter(|name| !expects && !is_unused(name) && is_read(name));
        let helpers = self.helpers();
        quote!(#capture #(#attributes)* let #pattern = #value; #(#helpers::used(&#read);)*)
    }

    /// A batch's ids, which arrive as a `Vec`, with their declared type.
    pub(super) fn declared_ids(Argument { hidden, ty, .. }: &Argument) -> TokenStream {
        let ty = types::nameable(ty);
        match types::referent(&ty) {
            Some(list) => quote!(::core::convert::identity::<&#list>(&#hidden)),
            None => quote!(::core::convert::identity::<#ty>(#hidden)),
        }
    }

    /// Statements that bind `result` to `value`, in which the arguments that `reader` reads have the
    /// user's names. The arguments are left as they were.
    pub(super) fn evaluate(
        &self,
        result: &Ident,
        value: &TokenStream,
        reader: &impl ToTokens,
        access: impl Fn(&Ident) -> Access,
    ) -> TokenStream {
        let (mut show, mut names, mut hidden) = (TokenStream::new(), Vec::new(), Vec::new());
        for argument in self
            .carried()
            .filter(|argument| argument.is_read_by(reader))
        {
            let Some(name) = argument.plain_name() else {
                show.extend(self.parts(argument, reader, &access));
                continue;
            };
            let (allowances, value) = (argument.allowances(), &argument.hidden);
            show.extend(quote!(#allowances let #name = #value;));
            names.push(name);
            hidden.push(value);
        }
        quote!(let (#result, #(#hidden),*) = { #show let #result = #value; (#result, #(#names),*) };)
    }

    /// Statements that bind the names that `reader` reads to copies.
    pub(super) fn copies(&self, reader: &impl ToTokens) -> TokenStream {
        let read = self
            .carried()
            .filter(|argument| argument.is_read_by(reader));
        read.map(|argument| match argument.plain_name() {
            Some(_) => self.name(argument, &argument.bindings[0], &self.copy(argument)),
            None => self.parts(argument, reader, |_| Access::Keep),
        })
        .collect()
    }

    pub(super) fn copy(&self, Argument { hidden, span, .. }: &Argument) -> TokenStream {
        let helpers = self.helpers_at(*span);
        quote_spanned!(at(*span)=> #helpers::copy(&#hidden))
    }

    /// Binds one of an argument's names for an option, which may not use it, or not change it.
    pub(super) fn name(
        &self,
        argument: &Argument,
        binding: &PatIdent,
        value: &TokenStream,
    ) -> TokenStream {
        let (helpers, allowances, name) = (self.helpers(), argument.allowances(), &binding.ident);
        let mutability = binding.mutability.filter(|_| binding.by_ref.is_none());
        quote!(#allowances let #mutability #name = #value; #helpers::used(&#mutability #name);)
    }

    /// Binds the names that `reader` reads inside an argument's pattern. The argument stays whole,
    /// and need not be `Clone`.
    ///
    /// ```text
    /// before:  Path((id, _)): Path<(u32, Token)>
    /// after:   let Path((part, _)) = &argument; let id = copy(part);
    /// ```
    fn parts(
        &self,
        argument: &Argument,
        reader: &impl ToTokens,
        access: impl Fn(&Ident) -> Access,
    ) -> TokenStream {
        // Matching through one more reference would change the types of the names.
        let by_value = types::holds_reference(&argument.ty) || has_reference(&argument.pattern);
        let (mut pattern, hidden) = (argument.pattern.clone(), &argument.hidden);
        // An or-pattern needs its parentheses in a signature, and is warned of them below.
        if let Pat::Paren(inner) = pattern {
            pattern = *inner.pat;
        }
        HideNames { by_value }.visit_pat_mut(&mut pattern);
        let whole = if by_value {
            self.copy(argument)
        } else {
            quote!(&#hidden)
        };
        let read = argument
            .bindings
            .iter()
            .filter(|binding| mentions(reader.to_token_stream(), &binding.ident));
        let names = read.map(|binding| {
            let (part, span) = (part(&binding.ident), at(binding.ident.span()));
            let helpers = self.helpers_at(span);
            let value = match (access(&binding.ident), binding.by_ref) {
                _ if by_value => quote!(#part),
                (Access::Keep, _) => quote_spanned!(span=> #helpers::copy(#part)),
                (Access::Read, None) => {
                    quote!(#helpers::Probe::of(#part).__stampede_copy_or_borrow(#part))
                }
                _ => quote!(#part),
            };
            self.name(argument, binding, &value)
        });
        // Inside a generated tuple, clippy does not take this for a pattern of the user's.
        quote!(let (#pattern,) = (#whole,); #(#names)*)
    }
}

fn part(name: &Ident) -> Ident {
    format_ident!("__part_{}", name, span = at(name.span()))
}

fn has_reference(pattern: &Pat) -> bool {
    struct Finder(bool);

    impl syn::visit::Visit<'_> for Finder {
        fn visit_pat_reference(&mut self, _: &PatReference) {
            self.0 = true;
        }
    }

    let mut finder = Finder(false);
    syn::visit::Visit::visit_pat(&mut finder, pattern);
    finder.0
}

/// Renames each binding of a pattern to its [`part`].
struct HideNames {
    by_value: bool,
}

impl VisitMut for HideNames {
    fn visit_pat_ident_mut(&mut self, binding: &mut PatIdent) {
        binding.ident = part(&binding.ident);
        binding.mutability = None;
        binding.by_ref = binding.by_ref.filter(|_| self.by_value);
        visit_mut::visit_pat_ident_mut(self, binding);
    }

    fn visit_field_pat_mut(&mut self, field: &mut FieldPat) {
        field.attrs.clear();
        field.colon_token = Some(Token![:](Span::call_site()));
        visit_mut::visit_field_pat_mut(self, field);
    }
}
