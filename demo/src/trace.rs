//! Reads a trace: one key a line, as a whole number.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};

pub fn read(file: &Path) -> anyhow::Result<Vec<u64>> {
    let keys = std::fs::read(file)
        .map_err(Into::into)
        .and_then(|bytes| parse(&bytes));
    keys.with_context(|| format!("cannot replay {}", file.display()))
}

fn parse(bytes: &[u8]) -> anyhow::Result<Vec<u64>> {
    let text = decode(bytes).replace("\r\n", "\n");
    let keys = (1..)
        .zip(text.split(['\n', '\r']).map(str::trim))
        .filter(|(_, line)| !line.is_empty())
        .map(|(number, line)| line.parse().map_err(|_| bad_line(number, line)))
        .collect::<Result<Vec<_>, _>>()?;
    ensure!(
        !keys.is_empty(),
        "it holds no keys; write one whole number a line"
    );
    Ok(keys)
}

/// Follows a byte-order mark. What does not decode becomes U+FFFD, and so a bad line.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units = bytes
            .chunks(2)
            .map(|pair| pair.try_into().map_or(0xFFFD, unit));
        String::from_utf16_lossy(&units.collect::<Vec<_>>())
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}

fn bad_line(number: usize, line: &str) -> anyhow::Error {
    let start: String = line.chars().take(40).collect();
    let more = if start.len() < line.len() { "..." } else { "" };
    anyhow!(
        "line {number}: {start:?}{more} is not a key; write one whole number a line, from 0 to {}",
        u64::MAX
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(bytes: &[u8]) -> String {
        parse(bytes).unwrap_err().to_string()
    }

    #[test]
    fn line_ends_blank_lines_and_byte_order_marks_change_nothing() {
        for text in [
            "7\n0\n7\n",
            "7\n0\n7",
            "7\r\n0\r\n7\r\n",
            "7\r0\r7",
            "\n7\n \t\r\n\n 0 \n7\n\n",
        ] {
            let marked = format!("\u{feff}{text}");
            let utf16 = |bytes: fn(u16) -> [u8; 2]| {
                marked.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
            };
            for bytes in [
                text.as_bytes(),
                marked.as_bytes(),
                &utf16(u16::to_le_bytes),
                &utf16(u16::to_be_bytes),
            ] {
                assert_eq!(parse(bytes).unwrap(), [7, 0, 7], "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_bad_line_is_reported_with_its_number_which_counts_blank_lines() {
        for bad in [
            "key",
            "1 2",
            "1,000",
            "1.0",
            "-1",
            "# note",
            "18446744073709551616",
        ] {
            let message = error(format!("1\r\n\r\n{bad}\r\n2").as_bytes());
            assert!(
                message.starts_with(&format!("line 3: \"{bad}\" is not a key")),
                "{message}"
            );
        }
    }

    #[test]
    fn bytes_that_are_not_text_make_a_bad_line() {
        assert!(error(b"1\n2\xFF\n").starts_with("line 2:"));
        assert!(error(b"\xFF\xFE1\0\n\x002").starts_with("line 2:"));
    }

    #[test]
    fn a_bad_line_is_shown_short_and_escaped() {
        let message = error("\x1b[2Jé".repeat(1000).as_bytes());
        assert!(
            message.len() < 200 && !message.contains('\x1b'),
            "{message}"
        );
    }

    #[test]
    fn a_trace_without_keys_is_an_error() {
        assert!(error(b"\xEF\xBB\xBF\r\n").contains("no keys"));
    }

    #[test]
    fn a_missing_file_is_named() {
        let message = format!("{:#}", read(Path::new("no-such-trace")).unwrap_err());
        assert!(
            message.starts_with("cannot replay no-such-trace: "),
            "{message}"
        );
    }
}
