//! Access traces: read from files, or generated.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::keys::zipf;

pub struct Trace {
    pub name: String,
    pub keys: Vec<u64>,
}

/// Every `.txt` and `.txt.xz` file of a folder, by name.
pub fn read_folder(folder: &Path) -> Result<Vec<Trace>> {
    let cannot_read = |path: &Path| format!("cannot read {}", path.display());
    let mut traces = Vec::new();
    for file in folder.read_dir().with_context(|| cannot_read(folder))? {
        let file = file?;
        let (path, name) = (file.path(), file.file_name().display().to_string());
        if let Some(stem) = name.strip_suffix(".txt.xz").or(name.strip_suffix(".txt")) {
            let keys = read(&path).with_context(|| cannot_read(&path))?;
            let name = stem.to_owned();
            traces.push(Trace { name, keys });
        }
    }
    ensure!(
        !traces.is_empty(),
        "{} holds no .txt or .txt.xz file",
        folder.display()
    );
    traces.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(traces)
}

fn read(path: &Path) -> Result<Vec<u64>> {
    let mut bytes = std::fs::read(path)?;
    if path.extension().is_some_and(|extension| extension == "xz") {
        lzma_rs::xz_decompress(&mut &std::mem::take(&mut bytes)[..], &mut bytes)?;
    }
    parse(&String::from_utf8_lossy(&bytes))
}

fn parse(text: &str) -> Result<Vec<u64>> {
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    let keys: Vec<u64> = (1..)
        .zip(lines)
        .filter(|(_, line)| !line.is_empty())
        .map(|(number, line)| {
            let key = line
                .parse()
                .or_else(|_| line.parse().map(i64::cast_unsigned));
            key.with_context(|| format!("line {number} is not a 64-bit integer"))
        })
        .collect::<Result<_>>()?;
    ensure!(!keys.is_empty(), "it holds no keys");
    Ok(keys)
}

/// Patterns that policies are known to differ on. Each has a working set of about `keys`.
pub fn synthetic(keys: u64) -> Vec<Trace> {
    const REQUESTS: u64 = 200_000;
    const PHASE: u64 = REQUESTS / 5;
    let trace = |name: &str, skew, key: &mut dyn FnMut(u64, u64) -> u64| Trace {
        name: name.to_owned(),
        keys: (0..REQUESTS)
            .zip(zipf(keys, skew, 1))
            .map(|(n, drawn)| key(n, drawn))
            .collect(),
    };
    let mut rng = StdRng::seed_from_u64(2);
    vec![
        trace("Zipf 0.7", 0.7, &mut |_, drawn| drawn),
        trace("Zipf 1.0", 1.0, &mut |_, drawn| drawn),
        trace("Zipf 1.2", 1.2, &mut |_, drawn| drawn),
        trace("Zipf with scans", 0.9, &mut |n, drawn| {
            if n % PHASE < PHASE / 4 {
                keys + n
            } else {
                drawn
            }
        }),
        trace("Zipf that shifts", 0.9, &mut |n, drawn| {
            drawn + n / PHASE * keys
        }),
        trace("a loop", 1.0, &mut |n, _| n % keys),
        trace("a sliding set", 1.0, &mut |n, _| {
            n / 10 + rng.random_range(0..keys / 4)
        }),
    ]
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn a_byte_order_mark_line_ends_and_blank_lines_change_nothing() {
        assert_eq!(parse("\u{feff}1\r\n\r\n-1\n").unwrap(), [1, u64::MAX]);
    }

    #[test]
    fn a_bad_line_is_named_by_its_number() {
        let error = parse("1\n\nx\n").unwrap_err().to_string();
        assert_eq!(error, "line 3 is not a 64-bit integer");
    }
}
