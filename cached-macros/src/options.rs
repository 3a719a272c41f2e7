//! Parses the attribute's arguments. Each option is checked alone here, and against the others in
//! `validate`.

use std::time::Duration;

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::{Error, Expr, ExprLit, Ident, Lit, Result, Token, UnOp, parenthesized, token};

/// How an option is written, with an example.
#[derive(Clone, Copy)]
enum Form {
    Duration,
    Float(&'static str),
    Count(&'static str),
    Choice(&'static [&'static str]),
    Flag,
    Names,
    Expression(&'static str),
}

const FORMS: &[(&str, Form)] = &[
    ("ttl", Form::Duration),
    ("jitter", Form::Float("0.1")),
    (
        "strategy",
        Form::Choice(&["singleflight", "lock", "xfetch", "swr"]),
    ),
    ("beta", Form::Float("1.0")),
    ("stale", Form::Duration),
    ("distributed", Form::Flag),
    ("lease", Form::Duration),
    ("none_ttl", Form::Duration),
    ("ttl_for", Form::Expression("|value| value.expires_in")),
    ("wait_timeout", Form::Duration),
    ("on_timeout", Form::Choice(&["load", "error", "wait"])),
    ("load_timeout", Form::Duration),
    ("stale_if_error", Form::Duration),
    ("fallback", Form::Expression("Vec::new()")),
    ("transient", Form::Expression("|error| error.is_timeout()")),
    ("error_ttl", Form::Duration),
    ("error", Form::Expression("|error| error.duplicate()")),
    ("capacity", Form::Count("10_000")),
    ("weigher", Form::Expression("|value| value.len()")),
    ("max_loads", Form::Count("16")),
    ("skip", Form::Names),
    ("key", Form::Expression("(tenant, id)")),
    ("secret", Form::Names),
    ("name", Form::Expression("\"products\"")),
    ("version", Form::Count("2")),
    ("tags", Form::Expression("[format!(\"user:{id}\")]")),
    ("batch", Form::Expression("ids")),
    ("inline", Form::Flag),
    ("crate", Form::Expression("my_name_for_it")),
];

/// What other caches call our options.
const SYNONYMS: &[(&str, &str)] = &[
    ("time", "ttl"),
    ("ttl_secs", "ttl"),
    ("time_to_live", "ttl"),
    ("size", "capacity"),
    ("max_size", "capacity"),
    ("max_capacity", "capacity"),
    ("convert", "key"),
    ("tag", "tags"),
    ("timeout", "load_timeout"),
    ("redis", "distributed"),
];

pub(crate) enum Value {
    Duration(Duration),
    Float(f64),
    Count(u64),
    Choice(String),
    Flag(bool),
    Names(Vec<Ident>),
    /// Also a duration or a number that is not a literal, and is checked at first use.
    Expression(Expr),
}

pub(crate) struct Setting {
    pub(crate) name: Ident,
    pub(crate) value: Value,
}

#[derive(Default)]
pub(crate) struct Options(Vec<Setting>);

impl Options {
    /// The options that parse, and the first error.
    pub(crate) fn parse(tokens: TokenStream) -> (Self, Result<()>) {
        let (mut options, mut first_error) = (Self::default(), Ok(()));
        let parser = |input: ParseStream<'_>| {
            while !input.is_empty() {
                let (name, written) = (input.call(Ident::parse_any)?, Written::parse(input)?);
                let added = options.add(name, written);
                first_error = first_error.clone().and(added);
                if !input.is_empty() {
                    input.parse::<Token![,]>()?;
                }
            }
            Ok(())
        };
        let syntax = parser.parse2(tokens).map_err(|error| {
            let hint = r#"options look like `ttl = "5m", distributed, skip(db)`"#;
            Error::new(error.span(), format!("{error}; {hint}"))
        });
        (options, first_error.and(syntax))
    }

    fn add(&mut self, name: Ident, written: Written) -> Result<()> {
        let text = name.to_string();
        let Some((_, form)) = FORMS.iter().find(|(known, _)| *known == text) else {
            return Err(unknown(&name));
        };
        if self.get(&text).is_some() {
            return Err(Error::new(
                name.span(),
                format!("`{name}` is given twice; keep one"),
            ));
        }
        let value = form.read(&name, written)?;
        self.0.push(Setting { name, value });
        Ok(())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Setting> {
        self.0.iter()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Setting> {
        self.iter().find(|setting| setting.name == name)
    }

    pub(crate) fn value(&self, name: &str) -> Option<&Value> {
        Some(&self.get(name)?.value)
    }

    pub(crate) fn expression(&self, name: &str) -> Option<&Expr> {
        match self.value(name)? {
            Value::Expression(expression) => Some(expression),
            _ => None,
        }
    }

    pub(crate) fn names(&self, name: &str) -> &[Ident] {
        match self.value(name) {
            Some(Value::Names(names)) => names,
            _ => &[],
        }
    }

    pub(crate) fn is(&self, name: &str, choice: &str) -> bool {
        matches!(self.value(name), Some(Value::Choice(chosen)) if chosen == choice)
    }

    pub(crate) fn is_on(&self, flag: &str) -> bool {
        matches!(self.value(flag), Some(Value::Flag(true)))
    }

    pub(crate) fn is_zero(&self, name: &str) -> bool {
        matches!(
            self.value(name),
            Some(Value::Duration(Duration::ZERO) | Value::Count(0))
        )
    }

    pub(crate) fn is_distributed(&self) -> bool {
        self.is_on("distributed") || self.is("strategy", "lock")
    }

    /// The argument that `batch` names.
    pub(crate) fn batch(&self) -> Option<&Ident> {
        as_ident(self.expression("batch")?)
    }

    /// The parts of `key`: the elements of a tuple, or else the one expression.
    pub(crate) fn key_parts(&self) -> Option<Vec<&Expr>> {
        Some(match self.expression("key")? {
            Expr::Tuple(tuple) => tuple.elems.iter().collect(),
            single => vec![single],
        })
    }
}

pub(crate) fn as_ident(expression: &Expr) -> Option<&Ident> {
    match expression {
        Expr::Path(path) => path.path.get_ident(),
        _ => None,
    }
}

/// What follows an option's name.
enum Written {
    Nothing,
    List(Vec<Ident>),
    Value(Expr),
}

impl Written {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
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
}

impl Form {
    fn example(self, name: &Ident) -> String {
        match self {
            Self::Duration => format!(r#"`{name} = "5m"`, or a `Duration` expression"#),
            Self::Float(example) | Self::Count(example) | Self::Expression(example) => {
                format!("`{name} = {example}`")
            }
            Self::Choice(choices) => format!(
                "`{name} = {:?}`, with one of {}",
                choices[0],
                quoted(choices)
            ),
            Self::Flag => format!("`{name}`, or `{name} = false`"),
            Self::Names => format!("`{name}(first, second)`, with the names of arguments"),
        }
    }

    fn read(self, name: &Ident, written: Written) -> Result<Value> {
        let misspelt = || format!("`{name}` is written like {}", self.example(name));
        let expression = match (self, written) {
            (Self::Flag, Written::Nothing) => return Ok(Value::Flag(true)),
            (Self::Names, Written::List(names)) if !names.is_empty() => {
                return Ok(Value::Names(names));
            }
            (Self::Names, _) | (_, Written::Nothing | Written::List(_)) => {
                return Err(Error::new(name.span(), misspelt()));
            }
            (_, Written::Value(expression)) => expression,
        };
        let refuse = |message: String| Error::new_spanned(&expression, message);
        Ok(match (self, literal(&expression)) {
            (Self::Expression(_), _) | (Self::Duration | Self::Float(_) | Self::Count(_), None) => {
                Value::Expression(expression)
            }
            (Self::Duration, Some((Lit::Str(text), _))) => {
                Value::Duration(crate::duration::parse(&text.value()).map_err(refuse)?)
            }
            (Self::Duration, Some((Lit::Int(number), _))) => {
                let number = number.base10_digits();
                return Err(refuse(format!(
                    r#"a duration is a string with a unit; write `{name} = "{number}s"` for seconds"#
                )));
            }
            (Self::Float(_), Some((Lit::Float(number), sign))) => {
                Value::Float(sign * number.base10_parse::<f64>()?)
            }
            (Self::Float(_), Some((Lit::Int(number), sign))) => {
                Value::Float(sign * number.base10_parse::<f64>()?)
            }
            (Self::Count(_), Some((Lit::Int(number), 1.0))) => Value::Count(number.base10_parse()?),
            (Self::Flag, Some((Lit::Bool(flag), _))) => Value::Flag(flag.value),
            (Self::Choice(choices), Some((Lit::Str(text), _))) => {
                let choice = text.value();
                if !choices.contains(&&*choice) {
                    let guess = nearest(&choice, choices.iter().copied());
                    let guess = guess.map(|guess| format!("; did you mean {guess:?}?"));
                    let all = quoted(choices);
                    return Err(refuse(format!(
                        "`{name}` is one of {all}{}",
                        guess.unwrap_or_default()
                    )));
                }
                Value::Choice(choice)
            }
            _ => return Err(refuse(misspelt())),
        })
    }
}

/// A literal, and 1 or -1 for its sign.
pub(crate) fn literal(expression: &Expr) -> Option<(&Lit, f64)> {
    match expression {
        Expr::Lit(ExprLit { lit, .. }) => Some((lit, 1.0)),
        Expr::Unary(unary) if matches!(unary.op, UnOp::Neg(_)) => {
            literal(&unary.expr).map(|(literal, sign)| (literal, -sign))
        }
        _ => None,
    }
}

fn quoted(choices: &[&str]) -> String {
    let quoted: Vec<_> = choices.iter().map(|choice| format!("{choice:?}")).collect();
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

fn unknown(name: &Ident) -> Error {
    let text = name.to_string();
    let names = || FORMS.iter().map(|(name, _)| *name);
    let synonym = SYNONYMS.iter().find(|(theirs, _)| *theirs == text);
    let help = match synonym
        .map(|(_, ours)| *ours)
        .or_else(|| nearest(&text, names()))
    {
        Some(guess) => format!("did you mean `{guess}`?"),
        None => format!("the options are {}", names().collect::<Vec<_>>().join(", ")),
    };
    Error::new(name.span(), format!("unknown option `{name}`; {help}"))
}
