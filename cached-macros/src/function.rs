//! The annotated function, as the later stages need it.

use proc_macro2::{Delimiter, Group, Span, TokenStream, TokenTree};
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::visit::Visit;
use syn::visit_mut::{self, VisitMut};
use syn::{
    Attribute, Block, Error, Expr, FnArg, Ident, ItemFn, Meta, Pat, PatIdent, PatStruct, Receiver,
    ReceiverKind, Result, ReturnType, Signature, Stmt, TraitItemFn, Type, parse_quote,
    parse_quote_spanned,
};

use crate::reads::{Bindings, find_read};
use crate::{cfg, neighbours, rename, types};

pub(crate) struct Function {
    /// Without what a `cfg` has turned off.
    pub(crate) item: ItemFn,
    /// The names of the arguments that a `cfg` has turned off.
    pub(crate) absent: Vec<Ident>,
    /// `self` is the first, if there is one.
    pub(crate) arguments: Vec<Argument>,
    /// What awaiting the function gives.
    pub(crate) output: Type,
    pub(crate) body: Block,
    pub(crate) kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Async,
    /// Another attribute has already made it a function that returns a boxed future.
    Boxed,
    Synchronous,
}

#[derive(Clone)]
pub(crate) struct Argument {
    /// Its place among the inputs of the signature.
    pub(crate) position: usize,
    pub(crate) attributes: Vec<Attribute>,
    /// For `self`, the name that stands for it in the body.
    pub(crate) pattern: Pat,
    pub(crate) ty: Type,
    /// The names that options know it by: one, or those inside its pattern.
    pub(crate) names: Vec<Ident>,
    /// How its pattern binds each of `names`.
    pub(crate) bindings: Vec<PatIdent>,
    /// Its name in generated code, which the user's tokens cannot see.
    pub(crate) hidden: Ident,
    pub(crate) is_self: bool,
    pub(crate) span: Span,
}

/// Parses a function, even one whose body is half typed: that stays as tokens, so that the compiler
/// reports it and the function's callers still compile. `None` for a syntax error in the signature.
pub(crate) fn parse_item(tokens: &TokenStream) -> Result<Option<ItemFn>> {
    if let Some(item) = syn::parse2(tokens.clone())
        .ok()
        .or_else(|| with_unparsed_body(tokens))
    {
        return Ok(Some(item));
    }
    let is_fn = |token| matches!(token, TokenTree::Ident(word) if word == "fn");
    let message = match syn::parse2::<TraitItemFn>(tokens.clone()) {
        Ok(_) => "this method has no body to cache; put the attribute on its implementation",
        Err(_) if tokens.clone().into_iter().any(is_fn) => return Ok(None),
        Err(_) => "`#[stampede_cached]` goes on a function",
    };
    Err(Error::new(Span::call_site(), message))
}

fn with_unparsed_body(tokens: &TokenStream) -> Option<ItemFn> {
    let tokens: Vec<_> = tokens.clone().into_iter().collect();
    let (TokenTree::Group(body), head) = tokens.split_last()? else {
        return None;
    };
    let mut empty = Group::new(Delimiter::Brace, TokenStream::new());
    empty.set_span(body.span());
    let mut item: ItemFn = syn::parse2(quote!(#(#head)* #empty)).ok()?;
    let body = closing_spans(body.to_token_stream());
    // As the arm of a `match`, the block draws no warning about needless braces.
    item.block.stmts = vec![Stmt::Expr(
        Expr::Verbatim(quote!(match () { () => #body })),
        None,
    )];
    Some(item)
}

/// Gives each group the span of its closing delimiter. A group that is made anew has one span for
/// both ends, and the compiler merges its two reports of `text.}` only if their spans are equal.
fn closing_spans(tokens: TokenStream) -> TokenStream {
    let respan = |token| match token {
        TokenTree::Group(group) => {
            let mut new = Group::new(group.delimiter(), closing_spans(group.stream()));
            new.set_span(group.span_close());
            new.into()
        }
        other => other,
    };
    tokens.into_iter().map(respan).collect()
}

impl Function {
    pub(crate) fn new(mut item: ItemFn) -> Result<Self> {
        item.modifiers.require_empty()?;
        let declared = match &item.sig.output {
            ReturnType::Default => parse_quote!(()),
            ReturnType::Type(_, ty) => Type::clone(ty),
        };
        let boxed = neighbours::boxed_future(&declared, &item.block);
        let (kind, (output, mut body)) = match (item.sig.asyncness, boxed) {
            (Some(_), _) => (Kind::Async, (declared, Block::clone(&item.block))),
            (None, Some(boxed)) => (Kind::Boxed, boxed),
            (None, None) => (Kind::Synchronous, (declared, Block::clone(&item.block))),
        };
        if kind == Kind::Boxed {
            neighbours::restore_patterns(&mut item.sig, &mut body);
        }
        let absent = remove_off(&mut item.sig);
        types::name_lifetimes_in_impl_trait(&mut item.sig);
        let mut arguments = Vec::new();
        for (position, input) in item.sig.inputs.iter().enumerate() {
            if !neighbours::is_unread_context(input) {
                arguments.push(Argument::new(position, input, &arguments));
            }
        }
        Ok(Self {
            item,
            absent,
            arguments,
            output,
            body,
            kind,
        })
    }

    pub(crate) fn argument(&self, name: &Ident) -> Option<&Argument> {
        self.arguments
            .iter()
            .find(|argument| argument.names.contains(name))
    }

    /// Where `expression` reads an argument.
    pub(crate) fn find_read_in(&self, expression: &Expr) -> Option<Span> {
        (self.arguments.iter()).find_map(|argument| argument.find_read_in(expression))
    }
}

/// Removes what a `cfg` has turned off, and gives the names that it would have bound.
fn remove_off(signature: &mut Signature) -> Vec<Ident> {
    struct Fields(Bindings);

    impl VisitMut for Fields {
        fn visit_pat_struct_mut(&mut self, pattern: &mut PatStruct) {
            for field in cfg::remove_off(&mut pattern.fields) {
                self.0.visit_pat(&field.pat);
            }
            visit_mut::visit_pat_struct_mut(self, pattern);
        }
    }

    let (mut fields, mut receiver) = (Fields(Bindings::default()), None);
    cfg::remove_off(&mut signature.generics.params);
    for input in cfg::remove_off(&mut signature.inputs) {
        match input {
            FnArg::Receiver(this) => receiver = Some(Ident::from(this.self_token)),
            FnArg::Typed(typed) => fields.0.visit_pat(&typed.pat),
        }
    }
    fields.visit_signature_mut(signature);
    fields.0.names().chain(receiver).collect()
}

impl Argument {
    fn new(position: usize, input: &FnArg, earlier: &[Self]) -> Self {
        let hide = |span: Span| span.resolved_at(Span::mixed_site());
        match input {
            FnArg::Receiver(receiver) => {
                let (mutability, span) = (&receiver.mutability, receiver.self_token.span);
                let name = rename::stand_in(span);
                let pattern = parse_quote!(#mutability #name);
                Self {
                    position,
                    attributes: receiver.attrs.clone(),
                    bindings: Bindings::of(&pattern).0,
                    pattern,
                    ty: receiver_type(receiver),
                    names: vec![Ident::new("self", span)],
                    hidden: Ident::new("__receiver", hide(span)),
                    is_self: true,
                    span: receiver.span(),
                }
            }
            FnArg::Typed(typed) => {
                let bindings = Bindings::of(&typed.pat);
                // The same spelling, so that docs and editors show the user's name.
                let mut hidden = match &*typed.pat {
                    Pat::Ident(plain) => plain.ident.clone(),
                    _ => format_ident!("arg{position}"),
                };
                // Generated locals begin with two underscores, and a `macro_rules!` can give two
                // arguments one spelling.
                if hidden.to_string().starts_with("__")
                    || earlier
                        .iter()
                        .any(|other| other.hidden.unraw() == hidden.unraw())
                {
                    hidden = format_ident!("__argument{position}");
                }
                hidden.set_span(hide(typed.pat.span()));
                Self {
                    position,
                    attributes: typed.attrs.clone(),
                    pattern: Pat::clone(&typed.pat),
                    ty: Type::clone(&typed.ty),
                    names: bindings.names().collect(),
                    bindings: bindings.0,
                    hidden,
                    is_self: false,
                    span: typed.pat.span(),
                }
            }
        }
    }

    /// The name that the body uses, unless the pattern takes the argument apart.
    pub(crate) fn plain_name(&self) -> Option<&Ident> {
        match &self.pattern {
            Pat::Ident(PatIdent {
                ident,
                by_ref: None,
                subpat: None,
                ..
            }) => Some(ident),
            _ => None,
        }
    }

    /// The lints that the user has allowed or expects on it, for where an option binds its names.
    pub(crate) fn allowances(&self) -> TokenStream {
        let lints = self
            .attributes
            .iter()
            .filter_map(|attribute| match &attribute.meta {
                Meta::List(list) if list.path.is_ident("allow") || list.path.is_ident("expect") => {
                    Some(&list.tokens)
                }
                _ => None,
            });
        quote!(#(#[allow(#lints)])*)
    }

    pub(crate) fn is_among(&self, names: &[Ident]) -> bool {
        self.names.iter().any(|name| names.contains(name))
    }

    /// Stricter than [`Self::is_read_by`]: a function or an inner binding of the same name is no read.
    pub(crate) fn find_read_in(&self, expression: &Expr) -> Option<Span> {
        self.names
            .iter()
            .find_map(|name| find_read(expression, name))
    }

    pub(crate) fn is_read_by(&self, expression: &impl ToTokens) -> bool {
        self.names
            .iter()
            .any(|name| rename::mentions(expression.to_token_stream(), name))
    }
}

fn receiver_type(receiver: &Receiver) -> Type {
    let span = receiver.self_token.span;
    match &receiver.kind {
        ReceiverKind::Reference(and, lifetime, mutability) => {
            parse_quote_spanned!(span=> #and #lifetime #mutability Self)
        }
        ReceiverKind::Typed(_, ty) => Type::clone(ty),
        _ => parse_quote_spanned!(span=> Self),
    }
}
