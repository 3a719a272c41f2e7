//! The kinds of value that options take, and how each is written.

use std::time::Duration;

use bytesize::ByteSize;
use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::punctuated::Punctuated;
use syn::{Error, Expr, ExprLit, Ident, Lit, Result, Token, UnOp, parenthesized, token};

/// What follows an option's name.
pub(crate) enum Written {
    Nothing,
    List(Vec<Ident>),
    Value(Expr),
}

impl Written {
    pub(super) fn parse(input: ParseStream<'_>) -> Result<Self> {
        if input.peek(token::Paren) {
            let list;
            parenthesized!(list in input);
            let names = Punctuated::<_, Token![,]>::parse_terminated_with(&list, Ident::parse_any)?;
            return Ok(Self::List(names.into_iter().collect()));
        }
        if input.parse::<Option<Token![=]>>()?.is_none() {
            return Ok(Self::Nothing);
        }
        let mut value: Expr = input.parse()?;
        // A `macro_rules!` wraps what it passes on.
        while let Expr::Group(group) = value {
            value = *group.expr;
        }
        Ok(Self::Value(value))
    }

    pub(super) fn read<T: Value>(self, name: &Ident, example: &str) -> Result<T> {
        T::read(name, &self)?.ok_or_else(|| {
            let message = format!("`{name}` is written like {}", T::usage(name, example));
            match self {
                Self::Value(expression) if T::FOLLOWS_EQUALS => {
                    Error::new_spanned(expression, message)
                }
                _ => Error::new(name.span(), message),
            }
        })
    }

    fn expression(&self) -> Option<&Expr> {
        match self {
            Self::Value(expression) => Some(expression),
            _ => None,
        }
    }
}

/// The value of an option.
pub(crate) trait Value: Sized {
    /// If not, an `=` is the mistake, rather than what follows it.
    const FOLLOWS_EQUALS: bool = true;

    /// `None` if it is written in another form than [`usage`](Self::usage) shows.
    fn read(name: &Ident, written: &Written) -> Result<Option<Self>>;

    fn usage(name: &Ident, example: &str) -> String {
        format!("`{name} = {example}`")
    }

    /// The user's code, if it runs once for all calls and so cannot read an argument.
    fn fixed_expression(&self) -> Option<&Expr> {
        None
    }
}

/// An expression that may read the arguments of a call.
impl Value for Expr {
    fn read(_: &Ident, written: &Written) -> Result<Option<Self>> {
        Ok(written.expression().cloned())
    }
}

/// An expression that is evaluated once for all calls.
pub(crate) struct Fixed(pub(crate) Expr);

impl Value for Fixed {
    fn read(_: &Ident, written: &Written) -> Result<Option<Self>> {
        Ok(written.expression().cloned().map(Self))
    }

    fn fixed_expression(&self) -> Option<&Expr> {
        Some(&self.0)
    }
}

impl Value for bool {
    fn read(_: &Ident, written: &Written) -> Result<Option<Self>> {
        Ok(match (written, written.expression().and_then(literal)) {
            (Written::Nothing, _) => Some(true),
            (_, Some((Lit::Bool(flag), _))) => Some(flag.value),
            _ => None,
        })
    }

    fn usage(name: &Ident, _: &str) -> String {
        format!("`{name}`, or `{name} = false`")
    }
}

/// Names of arguments.
pub(crate) struct Names(pub(super) Vec<Ident>);

impl Value for Names {
    const FOLLOWS_EQUALS: bool = false;

    fn read(_: &Ident, written: &Written) -> Result<Option<Self>> {
        Ok(match written {
            Written::List(names) if !names.is_empty() => Some(Self(names.clone())),
            _ => None,
        })
    }

    fn usage(name: &Ident, _: &str) -> String {
        format!("`{name}(first, second)`, with the names of arguments")
    }
}

/// A duration, a fraction or a count.
pub(crate) enum Number<T> {
    Literal(T),
    /// Evaluated once, and checked at first use.
    Computed(Expr),
    /// Reads an argument, which only `ttl` may.
    PerCall(Expr),
}

/// What a [`Number`] holds.
pub(crate) trait Quantity: Sized {
    /// `None` for a literal of another kind. The error says what to type.
    fn of(name: &Ident, literal: &Lit, sign: f64) -> Option<std::result::Result<Self, String>>;

    fn usage(name: &Ident, example: &str) -> String {
        format!("`{name} = {example}`")
    }
}

impl<T: Quantity> Value for Number<T> {
    fn read(name: &Ident, written: &Written) -> Result<Option<Self>> {
        let Some(expression) = written.expression() else {
            return Ok(None);
        };
        let Some((literal, sign)) = literal(expression) else {
            return Ok(Some(Self::Computed(expression.clone())));
        };
        let number = T::of(name, literal, sign).transpose();
        let number = number.map_err(|fix| Error::new_spanned(expression, fix))?;
        Ok(number.map(Self::Literal))
    }

    fn usage(name: &Ident, example: &str) -> String {
        T::usage(name, example)
    }

    fn fixed_expression(&self) -> Option<&Expr> {
        match self {
            Self::Literal(_) | Self::PerCall(_) => None,
            Self::Computed(expression) => Some(expression),
        }
    }
}

impl Quantity for Duration {
    fn of(name: &Ident, literal: &Lit, _: f64) -> Option<std::result::Result<Self, String>> {
        match literal {
            Lit::Str(text) => Some(crate::duration::parse(&text.value())),
            Lit::Int(number) => Some(Err(format!(
                r#"a duration is a string with a unit; write `{name} = "{}s"` for seconds"#,
                number.base10_digits()
            ))),
            _ => None,
        }
    }

    fn usage(name: &Ident, _: &str) -> String {
        format!(r#"`{name} = "5m"`, or a `Duration` expression"#)
    }
}

impl Quantity for f64 {
    fn of(_: &Ident, literal: &Lit, sign: f64) -> Option<std::result::Result<Self, String>> {
        let number = match literal {
            Lit::Float(number) => number.base10_parse::<f64>(),
            Lit::Int(number) => number.base10_parse(),
            _ => return None,
        };
        Some(
            number
                .map(|number| sign * number)
                .map_err(|error| error.to_string()),
        )
    }
}

impl Quantity for u64 {
    fn of(_: &Ident, literal: &Lit, sign: f64) -> Option<std::result::Result<Self, String>> {
        match (literal, sign) {
            (Lit::Int(number), 1.0) => {
                Some(number.base10_parse().map_err(|error| error.to_string()))
            }
            _ => None,
        }
    }
}

/// A number, or a size such as `"64MiB"`.
pub(crate) enum Capacity {
    Count(u64),
    Size(String),
}

impl Quantity for Capacity {
    fn of(name: &Ident, literal: &Lit, sign: f64) -> Option<std::result::Result<Self, String>> {
        let Lit::Str(size) = literal else {
            return Some(u64::of(name, literal, sign)?.map(Self::Count));
        };
        let size = size.value().trim().to_owned();
        // Without a unit, it could mean entries as well as bytes.
        let is_size = size.ends_with(char::is_alphabetic) && size.parse::<ByteSize>().is_ok();
        is_size.then_some(Ok(Self::Size(size)))
    }

    fn usage(name: &Ident, _: &str) -> String {
        format!(r#"`{name} = 10_000` for entries, or `{name} = "64MiB"` for bytes"#)
    }
}

/// One of a few words in quotes.
pub(crate) trait Choice: Copy + 'static {
    const ALL: &[Self];

    fn word(self) -> &'static str;
}

macro_rules! choice {
    ($name:ident { $($variant:ident = $word:literal),* }) => {
        #[derive(Clone, Copy, PartialEq)]
        pub(crate) enum $name {
            $($variant),*
        }

        impl Choice for $name {
            const ALL: &[Self] = &[$(Self::$variant),*];

            fn word(self) -> &'static str {
                match self {
                    $(Self::$variant => $word),*
                }
            }
        }
    };
}

choice! { Strategy { Singleflight = "singleflight", Lock = "lock", XFetch = "xfetch", Swr = "swr" } }
choice! { OnTimeout { Load = "load", Error = "error", Wait = "wait" } }

impl<T: Choice> Value for T {
    fn read(name: &Ident, written: &Written) -> Result<Option<Self>> {
        let Some((Lit::Str(text), _)) = written.expression().and_then(literal) else {
            return Ok(None);
        };
        let word = text.value();
        if let Some(choice) = T::ALL.iter().find(|choice| choice.word() == word) {
            return Ok(Some(*choice));
        }
        let guess = nearest(&word, T::ALL.iter().map(|choice| choice.word()));
        let guess = guess.map_or(String::new(), |guess| format!("; did you mean {guess:?}?"));
        let message = format!("`{name}` is one of {}{guess}", quoted(T::ALL));
        Err(Error::new_spanned(text, message))
    }

    fn usage(name: &Ident, _: &str) -> String {
        let (first, all) = (T::ALL[0].word(), quoted(T::ALL));
        format!("`{name} = {first:?}`, with one of {all}")
    }
}

pub(crate) fn as_ident(expression: &Expr) -> Option<&Ident> {
    match expression {
        Expr::Path(path) => path.path.get_ident(),
        Expr::Group(group) => as_ident(&group.expr),
        _ => None,
    }
}

/// A literal, and 1 or -1 for its sign.
pub(crate) fn literal(expression: &Expr) -> Option<(&Lit, f64)> {
    match expression {
        Expr::Lit(ExprLit { lit, .. }) => Some((lit, 1.0)),
        Expr::Group(group) => literal(&group.expr),
        Expr::Unary(unary) if matches!(unary.op, UnOp::Neg(_)) => {
            literal(&unary.expr).map(|(literal, sign)| (literal, -sign))
        }
        _ => None,
    }
}

fn quoted(choices: &[impl Choice]) -> String {
    let quoted: Vec<_> = choices
        .iter()
        .map(|choice| format!("{:?}", choice.word()))
        .collect();
    quoted.join(", ")
}

/// The candidate that `text` is probably a typo of.
pub(crate) fn nearest<'a>(
    text: &str,
    candidates: impl Iterator<Item = &'a str>,
) -> Option<&'a str> {
    let text = text.to_lowercase();
    let scored =
        candidates.map(|candidate| (strsim::damerau_levenshtein(&text, candidate), candidate));
    let (distance, best) = scored.min_by_key(|(distance, _)| *distance)?;
    (distance <= (best.len() / 3).max(1)).then_some(best)
}
