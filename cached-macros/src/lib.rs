//! The attribute of `stampede-cached`. Depend on that crate, which re-exports and documents it.
//!
//! The stages are `cfg`, `options` and `function` (parse), `validate`, and `expand`. There is no caching
//! logic here: the expansion hands a policy, a key and a body to `cached-runtime`.

#![forbid(unsafe_code)]

mod cfg;
mod duration;
mod expand;
mod function;
mod neighbours;
mod options;
mod reads;
mod rename;
mod types;
mod validate;

use proc_macro2::TokenStream;
use quote::quote;

use function::Function;
use options::Options;

/// Caches a function.
#[proc_macro_attribute]
pub fn stampede_cached(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    rewrite(options.into(), item.into()).into()
}

fn rewrite(arguments: TokenStream, item: TokenStream) -> TokenStream {
    let unchanged = |error: syn::Error| {
        let error = error.into_compile_error();
        quote!(#error #item)
    };
    if let Some(item) = neighbours::in_a_mock(&item) {
        return item;
    }
    let written = match function::parse_item(&item) {
        Ok(Some(written)) => written,
        // The compiler reports it, and editors keep working.
        Ok(None) => return item,
        Err(error) => return unchanged(error),
    };
    let (mut options, parsed) = Options::parse(arguments.clone());
    let signature = &written.sig;
    if let Some(predicate) = cfg::open_predicate(quote!(#signature #arguments)) {
        return expand::for_each_answer(&written, &options, &arguments, &predicate);
    }
    let function = match Function::new(written.clone()) {
        Ok(function) => function,
        Err(error) => return unchanged(error),
    };
    if let Err(error) = validate::signature(&function) {
        return unchanged(error);
    }
    if written.attrs.iter().any(neighbours::goes_first) {
        return expand::after_other_attributes(written, &options, &arguments);
    }
    options.remove_off(&function);
    options.find_ttl_per_call(&function);
    match parsed.and_then(|()| validate::options(&options, &function)) {
        Ok(()) => expand::function(&function, &options),
        Err(error) => expand::refused(&function, &options, error),
    }
}
