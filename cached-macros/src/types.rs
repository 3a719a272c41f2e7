//! What can be told from the spelling of a type.

use proc_macro2::Span;
use syn::visit::{self, Visit};
use syn::visit_mut::{self, VisitMut};
use syn::{
    GenericArgument, Lifetime, Path, PathArguments, Signature, Type, TypeImplTrait, TypeParamBound,
    TypeReference,
};

/// A type without parentheses, or the invisible group of a `macro_rules!`.
pub(crate) fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        _ => ty,
    }
}

/// The `T` of `Wrapper<T>`.
pub(crate) fn inside<'a>(wrapper: &str, ty: &'a Type) -> Option<&'a Type> {
    let Type::Path(path) = bare(ty) else {
        return None;
    };
    let last = path
        .path
        .segments
        .last()
        .filter(|last| last.ident == wrapper)?;
    let PathArguments::AngleBracketed(arguments) = &last.arguments else {
        return None;
    };
    match arguments.args.first()? {
        GenericArgument::Type(inner) => Some(inner),
        _ => None,
    }
}

fn is_static(lifetime: &Lifetime) -> bool {
    lifetime.ident == "static"
}

fn is_temporary(reference: &TypeReference) -> bool {
    !reference.lifetime.as_ref().is_some_and(is_static)
}

/// The `T` of `&T`, unless the reference is `'static`.
pub(crate) fn referent(ty: &Type) -> Option<&Type> {
    match bare(ty) {
        Type::Reference(reference) if is_temporary(reference) => Some(&reference.elem),
        _ => None,
    }
}

/// The `T` of `&[T]`, `Vec<T>` or `&Vec<T>`.
pub(crate) fn item_of_list(ty: &Type) -> Option<&Type> {
    match bare(referent(ty).unwrap_or(ty)) {
        Type::Slice(slice) => Some(&slice.elem),
        list => inside("Vec", list),
    }
}

/// Whether this type is sure to be `Serialize`, so that no error needs wording for it.
pub(crate) fn is_primitive(ty: &Type) -> bool {
    let Type::Path(path) = bare(referent(ty).unwrap_or(ty)) else {
        return false;
    };
    let name = path.path.get_ident();
    name.is_some_and(|name| is_primitive_name(&name.to_string()))
}

pub(crate) fn is_primitive_name(word: &str) -> bool {
    const NAMES: &str = "u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize bool char str String";
    NAMES.split(' ').any(|name| name == word)
}

/// The first part of a type that `test` picks out. Function types are skipped: their borrows are
/// their own.
pub(crate) fn find(ty: &Type, test: fn(&Type) -> bool) -> Option<&Type> {
    struct Finder<'a>(fn(&Type) -> bool, Option<&'a Type>);

    impl<'a> Visit<'a> for Finder<'a> {
        fn visit_type(&mut self, ty: &'a Type) {
            if self.1.is_none() && (self.0)(ty) {
                self.1 = Some(ty);
            } else if !matches!(ty, Type::FnPtr(_)) {
                visit::visit_type(self, ty);
            }
        }

        fn visit_path_arguments(&mut self, arguments: &'a PathArguments) {
            if !matches!(arguments, PathArguments::Parenthesized(_)) {
                visit::visit_path_arguments(self, arguments);
            }
        }
    }

    let mut finder = Finder(test, None);
    finder.visit_type(ty);
    finder.1
}

/// Whether the outermost layer of a type borrows.
pub(crate) fn borrows(ty: &Type) -> bool {
    let borrowing =
        |a: &GenericArgument| matches!(a, GenericArgument::Lifetime(l) if !is_static(l));
    let has_lifetime = |path: &Path| {
        path.segments.iter().any(|segment| {
            matches!(&segment.arguments, PathArguments::AngleBracketed(list) if list.args.iter().any(borrowing))
        })
    };
    match ty {
        Type::Reference(reference) => is_temporary(reference),
        Type::Path(path) => has_lifetime(&path.path),
        Type::ImplTrait(TypeImplTrait { bounds, .. }) => {
            let outlives = |bound: &TypeParamBound| matches!(bound, TypeParamBound::Lifetime(l) if is_static(l));
            let borrows = |bound: &TypeParamBound| matches!(bound, TypeParamBound::Trait(it) if it.lifetimes.is_none() && has_lifetime(&it.path));
            bounds.iter().any(borrows) && !bounds.iter().any(outlives)
        }
        _ => false,
    }
}

/// Whether a pattern can meet a reference in this type without passing a named type.
pub(crate) fn holds_reference(ty: &Type) -> bool {
    match bare(ty) {
        Type::Reference(_) => true,
        Type::Tuple(tuple) => tuple.elems.iter().any(holds_reference),
        Type::Array(array) => holds_reference(&array.elem),
        _ => false,
    }
}

/// An argument's type as a body may write it, with `_` for each `impl Trait`.
pub(crate) fn nameable(ty: &Type) -> Type {
    struct Infer;

    impl VisitMut for Infer {
        fn visit_type_mut(&mut self, ty: &mut Type) {
            match ty {
                Type::ImplTrait(_) => *ty = syn::parse_quote!(_),
                _ => visit_mut::visit_type_mut(self, ty),
            }
        }
    }

    let mut ty = ty.clone();
    Infer.visit_type_mut(&mut ty);
    ty
}

/// Names the lifetimes that are left out inside an `impl Trait` argument. Only an `async fn` may
/// leave them out, and the attribute makes it a plain `fn`.
///
/// ```text
/// before:  fn price(db: impl PgExecutor<'_>)
/// after:   fn price<'__impl0>(db: impl PgExecutor<'__impl0>)
/// ```
pub(crate) fn name_lifetimes_in_impl_trait(signature: &mut Signature) {
    #[derive(Default)]
    struct Namer {
        is_inside: bool,
        names: Vec<Lifetime>,
    }

    impl VisitMut for Namer {
        fn visit_type_mut(&mut self, ty: &mut Type) {
            let was_inside = self.is_inside;
            self.is_inside |= is_impl_trait(ty);
            match ty {
                // The borrows of a function type are its own.
                Type::FnPtr(_) => return,
                Type::Reference(reference) if self.is_inside => {
                    let elided = Lifetime::new("'_", reference.and_token.span);
                    reference.lifetime.get_or_insert(elided);
                }
                _ => {}
            }
            visit_mut::visit_type_mut(self, ty);
            self.is_inside = was_inside;
        }

        fn visit_path_arguments_mut(&mut self, arguments: &mut PathArguments) {
            if !matches!(arguments, PathArguments::Parenthesized(_)) {
                visit_mut::visit_path_arguments_mut(self, arguments);
            }
        }

        fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
            if self.is_inside && lifetime.ident == "_" {
                let span = lifetime.span().resolved_at(Span::mixed_site());
                *lifetime = Lifetime::new(&format!("'__impl{}", self.names.len()), span);
                self.names.push(lifetime.clone());
            }
        }
    }

    let mut namer = Namer::default();
    (signature.inputs.iter_mut()).for_each(|input| namer.visit_fn_arg_mut(input));
    let parameters = &mut signature.generics.params;
    for name in namer.names {
        parameters.insert(0, syn::parse_quote!(#name));
    }
}

pub(crate) fn is_mutable_reference(ty: &Type) -> bool {
    matches!(ty, Type::Reference(reference) if reference.mutability.is_some())
}

pub(crate) fn is_impl_trait(ty: &Type) -> bool {
    matches!(ty, Type::ImplTrait(_))
}

pub(crate) fn is_hash_set(ty: &Type) -> bool {
    let Type::Path(path) = ty else { return false };
    path.path
        .segments
        .last()
        .is_some_and(|last| last.ident.to_string().ends_with("HashSet"))
}
