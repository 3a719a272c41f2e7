//! The annotated function, as the later stages need it.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{ToTokens, format_ident};
use syn::spanned::Spanned;
use syn::visit::Visit;
use syn::{
    Attribute, Block, Error, Expr, FnArg, GenericArgument, Ident, ItemFn, Pat, PatIdent, Receiver,
    ReceiverKind, Result, ReturnType, Stmt, TraitItemFn, Type, parse_quote, parse_quote_spanned,
};

use crate::{rename, types};

pub(crate) struct Function {
    pub(crate) item: ItemFn,
    /// `self` is the first, if there is one.
    pub(crate) arguments: Vec<Argument>,
    /// What awaiting the function gives.
    pub(crate) output: Type,
    pub(crate) body: Block,
    /// `#[async_trait]` has already made this a function that returns a boxed future.
    pub(crate) boxed: bool,
}

pub(crate) struct Argument {
    pub(crate) attributes: Vec<Attribute>,
    /// For `self`, the name that stands for it in the body.
    pub(crate) pattern: Pat,
    pub(crate) ty: Type,
    /// The names that options know it by: one, or those inside its pattern.
    pub(crate) names: Vec<Ident>,
    /// Its name in generated code, which the user's tokens cannot see.
    pub(crate) hidden: Ident,
    pub(crate) is_self: bool,
    pub(crate) span: Span,
}

impl Function {
    /// `None` for a function with a syntax error.
    pub(crate) fn parse(tokens: TokenStream) -> Result<Option<Self>> {
        let Ok(item) = syn::parse2::<ItemFn>(tokens.clone()) else {
            let is_fn = |token| matches!(token, TokenTree::Ident(word) if word == "fn");
            let message = match syn::parse2::<TraitItemFn>(tokens.clone()) {
                Ok(_) => {
                    "this method has no body to cache; put the attribute on its implementation"
                }
                Err(_) if tokens.into_iter().any(is_fn) => return Ok(None),
                Err(_) => "`#[stampede_cached]` goes on an `async fn`",
            };
            return Err(Error::new(Span::call_site(), message));
        };
        item.modifiers.require_empty()?;
        let declared = match &item.sig.output {
            ReturnType::Default => parse_quote!(()),
            ReturnType::Type(_, ty) => Type::clone(ty),
        };
        let (boxed, (output, body)) = match item.sig.asyncness {
            Some(_) => (false, (declared, Block::clone(&item.block))),
            None => (true, boxed_future(&declared, &item.block).ok_or_else(|| {
                let message = "only an `async fn` can be cached, since its callers wait for one another; add `async`";
                Error::new(item.sig.fn_token.span, message)
            })?),
        };
        let arguments = item
            .sig
            .inputs
            .iter()
            .enumerate()
            .map(Argument::new)
            .collect();
        Ok(Some(Self {
            item,
            arguments,
            output,
            body,
            boxed,
        }))
    }

    pub(crate) fn argument(&self, name: &Ident) -> Option<&Argument> {
        self.arguments
            .iter()
            .find(|argument| argument.names.contains(name))
    }

    /// Whether an `#[instrument]` below ours has yet to run.
    pub(crate) fn is_instrumented(&self) -> bool {
        let mut paths = self.item.attrs.iter().map(Attribute::path);
        paths.any(|path| {
            path.segments
                .last()
                .is_some_and(|last| last.ident == "instrument")
        })
    }
}

/// The output and the body of `-> Pin<Box<dyn Future<Output = R>>> { Box::pin(async move { .. }) }`.
fn boxed_future(declared: &Type, block: &Block) -> Option<(Type, Block)> {
    struct Output(Option<Type>);

    impl Visit<'_> for Output {
        fn visit_generic_argument(&mut self, argument: &GenericArgument) {
            if let GenericArgument::AssocType(binding) = argument {
                self.0 = (binding.ident == "Output").then(|| binding.ty.clone());
            }
        }
    }

    let mut output = Output(None);
    output.visit_type(types::inside("Box", types::inside("Pin", declared)?)?);
    let (Stmt::Expr(Expr::Call(pin), None), before) = block.stmts.split_last()? else {
        return None;
    };
    let Expr::Async(future) = pin.args.first()? else {
        return None;
    };
    let mut body = future.block.clone();
    body.stmts.splice(..0, before.iter().cloned());
    Some((output.0?, body))
}

impl Argument {
    fn new((position, input): (usize, &FnArg)) -> Self {
        let hide = |span: Span| span.resolved_at(Span::mixed_site());
        match input {
            FnArg::Receiver(receiver) => {
                let (mutability, span) = (&receiver.mutability, receiver.self_token.span);
                let name = rename::stand_in(span);
                Self {
                    attributes: receiver.attrs.clone(),
                    pattern: parse_quote!(#mutability #name),
                    ty: receiver_type(receiver),
                    names: vec![Ident::new("self", span)],
                    hidden: Ident::new("__receiver", hide(span)),
                    is_self: true,
                    span: receiver.span(),
                }
            }
            FnArg::Typed(typed) => {
                let mut names = Names(Vec::new());
                names.visit_pat(&typed.pat);
                // The same spelling, so that docs and editors show the user's name.
                let mut hidden = match &*typed.pat {
                    Pat::Ident(plain) => plain.ident.clone(),
                    _ => format_ident!("arg{position}"),
                };
                hidden.set_span(hide(typed.pat.span()));
                Self {
                    attributes: typed.attrs.clone(),
                    pattern: Pat::clone(&typed.pat),
                    ty: Type::clone(&typed.ty),
                    names: names.0,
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

    pub(crate) fn is_among(&self, names: &[Ident]) -> bool {
        self.names.iter().any(|name| names.contains(name))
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

struct Names(Vec<Ident>);

impl Visit<'_> for Names {
    fn visit_pat_ident(&mut self, pattern: &PatIdent) {
        self.0.push(pattern.ident.clone());
        syn::visit::visit_pat_ident(self, pattern);
    }
}
