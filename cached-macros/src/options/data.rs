//! The options that the runtime keeps as plain data, as expressions.

use std::time::Duration;

use proc_macro2::{Literal, TokenStream};
use quote::quote;

use super::values::{Capacity, Choice, Number};

pub(crate) trait Data {
    /// `helpers` is the path of the runtime's hidden module.
    fn tokens(&self, helpers: &TokenStream) -> TokenStream;
}

impl<T: Data> Data for Number<T> {
    fn tokens(&self, helpers: &TokenStream) -> TokenStream {
        match self {
            Self::Literal(number) => number.tokens(helpers),
            Self::Computed(expression) | Self::PerCall(expression) => quote!(#expression),
        }
    }
}

/// An expression is always a number, so that its type is inferred.
impl Data for Number<Capacity> {
    fn tokens(&self, helpers: &TokenStream) -> TokenStream {
        let count = match self {
            Self::Literal(Capacity::Size(size)) => {
                return quote!(#helpers::CapacityOption::Size(#helpers::text(#size)));
            }
            Self::Literal(Capacity::Count(count)) => count.tokens(helpers),
            Self::Computed(expression) | Self::PerCall(expression) => quote!(#expression),
        };
        quote!(#helpers::CapacityOption::Count(#count))
    }
}

impl Data for Duration {
    fn tokens(&self, helpers: &TokenStream) -> TokenStream {
        let (seconds, nanos) = (self.as_secs(), self.subsec_nanos());
        quote!(#helpers::Duration::new(#seconds, #nanos))
    }
}

impl Data for f64 {
    fn tokens(&self, _: &TokenStream) -> TokenStream {
        quote!(#self)
    }
}

impl Data for u64 {
    fn tokens(&self, _: &TokenStream) -> TokenStream {
        let count = Literal::u64_unsuffixed(*self);
        quote!(#count)
    }
}

impl Data for bool {
    fn tokens(&self, _: &TokenStream) -> TokenStream {
        quote!(#self)
    }
}

impl<T: Choice> Data for T {
    fn tokens(&self, helpers: &TokenStream) -> TokenStream {
        let word = self.word();
        quote!(#helpers::text(#word))
    }
}
