//! Whether an expression reads an argument, or only has something else of the same name.
//!
//! [`mentions`] may say yes too often, which is harmless where it only brings a name into scope. A
//! `ttl` changes its meaning by the answer.

use proc_macro2::Span;
use quote::ToTokens;
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{Arm, Block, Expr, Ident, Item, Macro, Pat, PatIdent, Stmt, Token};

use crate::options::as_ident;
use crate::rename::mentions;

/// The first place where `expression` reads `name`. A name that is called, as in `config()`, is taken
/// for a function.
pub(crate) fn find_read(expression: &Expr, name: &Ident) -> Option<Span> {
    let mut search = Search { name, found: None };
    search.visit_expr(expression);
    search.found
}

struct Search<'a> {
    name: &'a Ident,
    found: Option<Span>,
}

impl Search<'_> {
    /// For tokens that are no more than a name, or that cannot be parsed.
    fn look_at(&mut self, tokens: impl ToTokens) {
        if mentions(tokens.to_token_stream(), self.name) {
            self.found.get_or_insert(tokens.span());
        }
    }

    fn is_bound_by(&self, pattern: &Pat) -> bool {
        Bindings::of(pattern).names().any(|it| it == *self.name)
    }

    /// Whether a `let` in this condition binds the name.
    fn is_bound_in(&self, condition: &Expr) -> bool {
        match condition {
            Expr::Let(binding) => self.is_bound_by(&binding.pat),
            Expr::Binary(both) => self.is_bound_in(&both.left) || self.is_bound_in(&both.right),
            _ => false,
        }
    }
}

impl Visit<'_> for Search<'_> {
    fn visit_expr(&mut self, expression: &Expr) {
        self.look_at(as_ident(expression));
        match expression {
            Expr::Call(call) if as_ident(&call.func).is_some() => {
                call.args
                    .iter()
                    .for_each(|argument| self.visit_expr(argument));
            }
            Expr::Closure(closure) if closure.inputs.iter().any(|p| self.is_bound_by(p)) => {}
            Expr::Binary(both) if self.is_bound_in(&both.left) => self.visit_expr(&both.left),
            Expr::While(repeat) if self.is_bound_in(&repeat.cond) => self.visit_expr(&repeat.cond),
            Expr::ForLoop(each) if self.is_bound_by(&each.pat) => self.visit_expr(&each.expr),
            Expr::If(choice) if self.is_bound_in(&choice.cond) => {
                self.visit_expr(&choice.cond);
                if let Some((_, otherwise)) = &choice.else_branch {
                    self.visit_expr(otherwise);
                }
            }
            _ => visit::visit_expr(self, expression),
        }
    }

    fn visit_arm(&mut self, arm: &Arm) {
        if !self.is_bound_by(&arm.pat) {
            visit::visit_arm(self, arm);
        }
    }

    fn visit_block(&mut self, block: &Block) {
        for statement in &block.stmts {
            self.visit_stmt(statement);
            if matches!(statement, Stmt::Local(local) if self.is_bound_by(&local.pat)) {
                break;
            }
        }
    }

    fn visit_item(&mut self, _: &Item) {}

    fn visit_macro(&mut self, invocation: &Macro) {
        match invocation.parse_body_with(Punctuated::<Expr, Token![,]>::parse_terminated) {
            Ok(arguments) => arguments.iter().for_each(|argument| match argument {
                Expr::Lit(text) => self.look_at(text),
                _ => self.visit_expr(argument),
            }),
            Err(_) => self.look_at(&invocation.tokens),
        }
    }
}

/// The names in a pattern, each once.
#[derive(Default)]
pub(crate) struct Bindings(pub(crate) Vec<PatIdent>);

impl Bindings {
    pub(crate) fn of(pattern: &Pat) -> Self {
        let mut bindings = Self::default();
        bindings.visit_pat(pattern);
        bindings
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = Ident> {
        self.0.iter().map(|binding| binding.ident.clone())
    }
}

impl Visit<'_> for Bindings {
    fn visit_pat_ident(&mut self, binding: &PatIdent) {
        if self.names().all(|name| name != binding.ident) {
            self.0.push(binding.clone());
        }
        visit::visit_pat_ident(self, binding);
    }
}
