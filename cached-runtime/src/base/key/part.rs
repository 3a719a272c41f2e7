//! What a function's key is made of, so that one which is given by hand can be checked.

use super::Key;

/// One part of a key, as the source has it.
#[derive(Clone, Copy)]
pub struct Part {
    /// The argument's name, or the expression.
    pub source: &'static str,
    /// Its type, with no spaces. It is empty for an expression.
    pub type_name: &'static str,
    /// Whether only its digest is in the key.
    pub is_secret: bool,
}

impl Part {
    /// Why no call could have `given` for this part, if that is sure. `given` is a key of one part.
    pub(crate) fn refuses(&self, given: &Key) -> Option<&'static str> {
        if self.is_secret {
            return Some("is secret, so invalidate through the function's `handle`");
        }
        let text = given.text();
        let text = text.strip_prefix("(~").unwrap_or(&text[1..]);
        let path = self.type_name.split(['<', '(', '[']).next()?;
        let (fits, refusal) = match path.rsplit([':', '&']).next()? {
            "str" | "String" => (text.starts_with('\''), "is a string"),
            "Option" => (text.starts_with(['N', 'S']), "is an `Option`"),
            name if is_integer(name) => (
                text.starts_with(|c: char| c == '-' || c.is_ascii_digit()),
                "is an integer",
            ),
            _ => return None,
        };
        (!fits).then_some(refusal)
    }
}

fn is_integer(type_name: &str) -> bool {
    let width = type_name.strip_prefix(['u', 'i']);
    matches!(width, Some("8" | "16" | "32" | "64" | "128" | "size"))
}
