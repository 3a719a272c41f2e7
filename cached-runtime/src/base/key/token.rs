//! What the binary form is made of. It is ASCII text, but for three markers and what follows them.

/// Marks a `u64`, in eight bytes.
pub(super) const UNSIGNED: u8 = 0x80;
/// Marks the magnitude of a negative integer, in eight bytes.
pub(super) const NEGATIVE: u8 = 0x81;
/// Marks a string: its length in one byte, then its bytes. A longer one is written as text.
pub(super) const STRING: u8 = 0x82;

pub(super) enum Token<'a> {
    Integer {
        negative: bool,
        magnitude: u64,
    },
    String(&'a [u8]),
    /// The same in both forms.
    Text(&'a [u8]),
}

#[inline]
pub(super) fn tokens(mut binary: &[u8]) -> impl Iterator<Item = Token<'_>> {
    std::iter::from_fn(move || {
        let (&first, rest) = binary.split_first()?;
        let token;
        (token, binary) = match first {
            0 => return None,
            UNSIGNED | NEGATIVE => {
                let (number, rest) = rest.split_first_chunk()?;
                let token = Token::Integer {
                    negative: first == NEGATIVE,
                    magnitude: u64::from_le_bytes(*number),
                };
                (token, rest)
            }
            STRING => {
                let (&len, rest) = rest.split_first()?;
                let (string, rest) = rest.split_at_checked(len.into())?;
                (Token::String(string), rest)
            }
            _ => {
                let more = rest
                    .iter()
                    .take_while(|byte| (1..0x80).contains(*byte))
                    .count();
                let (text, rest) = binary.split_at(1 + more);
                (Token::Text(text), rest)
            }
        };
        Some(token)
    })
}
