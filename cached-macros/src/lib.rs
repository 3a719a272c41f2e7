//! The attribute of `stampede-cached`. Depend on that crate, which re-exports and documents it.
//!
//! The stages are `options` and `function` (parse), `validate`, and `expand`. There is no caching
//! logic here: the expansion hands a policy, a key and a body to `cached-runtime`.

mod duration;
mod expand;
mod function;
mod options;
mod rename;
mod types;
mod validate;

use proc_macro2::TokenStream;
use quote::quote;

use function::Function;
use options::Options;

/// Caches an async function.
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
    let function = match Function::parse(item.clone()) {
        Ok(Some(function)) => function,
        // The compiler reports a body that does not parse, and editors keep working on it.
        Ok(None) => return item,
        Err(error) => return unchanged(error),
    };
    if let Err(error) = validate::signature(&function) {
        return unchanged(error);
    }
    let (options, parsed) = Options::parse(arguments.clone());
    if function.is_instrumented() {
        return expand::after_other_attributes(&function, &options, &arguments);
    }
    match parsed.and_then(|()| validate::options(&options, &function)) {
        Ok(()) => expand::function(&function, &options),
        Err(error) => expand::refused(&function, &options, error),
    }
}
