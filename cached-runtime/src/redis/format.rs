//! What is written to Redis. `docs/reference/redis-format.md` describes it, and released formats never change.

use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use sha2::{Digest, Sha256};

use crate::base::key::text;
use crate::model::codec::FieldsDigest;
use crate::model::tokens::Name;
use crate::tier::Notice;

/// The names of one fleet's keys.
pub(super) struct Names {
    /// The prefix and the format's version.
    pub(super) base: String,
}

impl Names {
    pub(super) fn new(prefix: &str) -> Self {
        Self {
            base: format!("{}:v1:", text::name(prefix)),
        }
    }

    /// `key` is a function's label and its arguments.
    pub(super) fn hash(&self, key: &str) -> String {
        [&self.base, key].concat()
    }

    pub(super) fn tag(&self, tag: &str) -> String {
        const LONGEST: usize = 200;
        let mut name = text::name(tag);
        if name.len() > LONGEST {
            name = format!("~{}~{}", &name[..48], digest([tag]));
        }
        format!("{}#tag:{name}", self.base)
    }

    pub(super) fn dependency(&self, name: &Name) -> String {
        format!("{}#dep:{}", self.base, digest([name.as_str()]))
    }

    /// The key of the dependencies that the ids of one run share.
    pub(super) fn shared_list(&self, id: u64) -> String {
        format!("{}#deps:{}", self.base, hex(id))
    }

    /// The key of the mark that a wide notice leaves.
    pub(super) fn wide_mark(&self, notice: &Notice) -> String {
        format!("{}#invalidated:{}", self.base, notice_fields(notice).1)
    }

    pub(super) fn origin(&self, name: &str) -> String {
        format!("{}#origin:{}", self.base, text::name(name))
    }

    pub(super) fn feed(&self, name: &str) -> String {
        format!("{}#feed:{}", self.base, text::name(name))
    }

    pub(super) fn log(&self) -> String {
        self.hash("#log")
    }

    pub(super) fn function_pattern(&self, name: &str) -> String {
        format!("{}{name}[(@]*", self.base)
    }

    /// The key that a notice deletes, or for a wide one the pattern of the keys.
    pub(super) fn target(&self, notice: &Notice) -> String {
        match notice {
            Notice::Key(key)
            | Notice::Set(key, _)
            | Notice::Refreshed(key)
            | Notice::Value(key, _) => self.hash(key),
            Notice::Tag(tag) => self.tag(tag),
            Notice::Function(name) => self.function_pattern(name),
            Notice::AllTags => self.hash("#tag:*"),
        }
    }
}

/// What starts the fields of one `version`.
pub(super) fn fields_of(version: u64) -> String {
    format!("v{version}:")
}

/// A witness as Redis holds it. It is a digest, because the witness may be made from a `secret`.
pub(super) fn witness_text(witness: u64) -> String {
    digest([&*hex(witness)])[..16].into()
}

/// The hash of a variant, when its key's hash has this token and belongs to another variant.
pub(super) fn variant_hash(hash: &str, token: &[u8], witness: &str) -> String {
    format!(
        "{hash}#{}",
        digest([&*String::from_utf8_lossy(token), witness])
    )
}

/// Whole milliseconds, within what Redis and Lua take exactly.
pub(super) fn millis(span: Duration) -> u64 {
    span.min(CENTURY).as_millis() as u64
}

const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// The life of the few keys that a whole fleet depends on, in milliseconds: a thousand years. Redis's
/// `volatile-ttl` evicts what expires first, so it takes these last. `log.lua` has the same figure.
pub(super) const OUTLASTS_VALUES: u64 = 10 * CENTURY.as_millis() as u64;

/// A value's ttl and grace in Redis, in milliseconds. A ttl of "forever" is 30 days there, so that
/// the keys of a function that has been renamed or removed go away.
pub(super) fn life_in_redis(ttl: Duration, grace: Duration) -> (u64, u64) {
    const FOREVER: Duration = Duration::from_secs(30 * 24 * 3600);
    match ttl < CENTURY {
        true => (millis(ttl), millis(grace)),
        false if grace < CENTURY => (millis(FOREVER), millis(grace)),
        false => (millis(FOREVER), 0),
    }
}

/// An id, a token or an owner as Redis holds it.
pub(super) fn hex(id: u64) -> String {
    format!("{id:016x}")
}

/// 128 bits of the SHA-256 of some texts, each after its length and a colon.
fn digest<'a>(texts: impl IntoIterator<Item = &'a str>) -> String {
    let mut hasher = Sha256::new();
    for text in texts {
        hasher.update(format!("{}:{text}", text.len()));
    }
    let digest = hasher.finalize();
    let first = digest.first_chunk().expect("SHA-256 has 32 bytes");
    format!("{:032x}", u128::from_be_bytes(*first))
}

/// The time in the mark that an invalidation has left: in a hash's field, or as a token.
pub(super) fn marked_at(mark: &[u8]) -> Option<u64> {
    str::from_utf8(mark).ok()?.split_once('@')?.1.parse().ok()
}

/// The tags of a load and the tokens that they had before it.
pub(super) struct Stamp {
    pub(super) text: String,
    /// For each tag, when the invalidation came that made its token.
    pub(super) marks: Vec<Option<u64>>,
}

impl Stamp {
    pub(super) const UNTAGGED: &str = "-";

    pub(super) fn new(tags: &[String], tokens: &[String]) -> Self {
        let marks = tokens.iter().map(|token| marked_at(token.as_bytes()));
        let marks = marks.collect();
        let [tags, tokens] = [tags, tokens].map(|texts| digest(texts.iter().map(String::as_str)));
        let text = format!("{}.{tokens}", &tags[..8]);
        Self { text, marks }
    }

    /// Whether `other` is of the same tags, whatever their tokens.
    pub(super) fn has_tags_of(&self, other: &str) -> bool {
        self.text.split('.').next() == other.split('.').next()
    }
}

/// A `meta` field. Times are milliseconds by Redis's clock.
pub(crate) struct Meta<'a> {
    pub(super) id: u64,
    pub(super) born: u64,
    pub(super) expires: u64,
    pub(super) load_time: Duration,
    pub(super) stamp: &'a str,
    /// Its early end, if it has one.
    pub(super) end: Option<u64>,
    /// Its own ttl, which `expires` does not show if that end comes first.
    pub(super) ttl: Option<u64>,
    /// That of the key that it was loaded for. Earlier releases write none.
    pub(super) witness: Option<&'a str>,
    /// The first two releases wrote none.
    pub(super) fields: Option<FieldsDigest>,
}

impl<'a> Meta<'a> {
    pub(crate) fn parse(field: &'a [u8]) -> Option<Self> {
        // The first word is when the value may be dropped, which only the scripts need.
        let mut rest = Some(str::from_utf8(field).ok()?);
        // `split` is slow on words this short, and every hit comes here.
        let words = std::iter::from_fn(move || {
            let text = rest?;
            let end = text.bytes().position(|byte| byte == b' ');
            rest = end.map(|end| &text[end + 1..]);
            Some(&text[..end.unwrap_or(text.len())])
        });
        let mut words = words.skip(1);
        let mut meta = Self {
            id: u64::from_str_radix(words.next().filter(|id| id.len() == 16)?, 16).ok()?,
            born: words.next()?.parse().ok()?,
            expires: words.next()?.parse().ok()?,
            load_time: Duration::from_micros(words.next()?.parse().ok()?),
            stamp: words.next()?,
            end: None,
            ttl: None,
            witness: None,
            fields: None,
        };
        for word in words {
            if let Some(time) = word.strip_prefix("end=") {
                meta.end = time.parse().ok();
            } else if let Some(ttl) = word.strip_prefix("ttl=") {
                meta.ttl = ttl.parse().ok();
            } else if let Some(witness) = word.strip_prefix("witness=") {
                meta.witness = Some(witness);
            } else if let Some(digest) = word.strip_prefix("fields=") {
                meta.fields = u64::from_str_radix(digest, 16).ok();
            }
        }
        Some(meta)
    }
}

/// A `deps` field: the value's id and how many loads in a row were provisional, and then a line with
/// each name's token and the name. A shared list has the same form, with its own id.
pub(crate) struct DependencyList {
    pub(crate) provisional: u8,
    pub(crate) tokens: Vec<(String, Name)>,
    /// The id of a shared list, which has the rest.
    pub(crate) shared: Option<u64>,
}

/// Follows a shared list's id, on a line of its own. An earlier release takes it for a name whose
/// token is dead, and so does not accept the value.
const SHARED_LIST: &str = "a#list";

impl DependencyList {
    /// The lines for these tokens and names, each after a newline.
    pub(crate) fn lines<'a>(tokens: impl Iterator<Item = (&'a String, &'a Name)>) -> String {
        const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
        let lines = tokens.map(|(token, name)| {
            format!("\n{token} {}", utf8_percent_encode(name.as_str(), ESCAPED))
        });
        lines.collect()
    }

    pub(crate) fn line_for_shared(id: u64) -> String {
        format!("\n{} {SHARED_LIST}", hex(id))
    }

    /// Whether a field belongs to the value with this id. An earlier release leaves others' behind.
    pub(super) fn is_of(field: &[u8], id: u64) -> bool {
        field.starts_with(hex(id).as_bytes())
    }

    pub(crate) fn parse(field: &[u8]) -> Option<Self> {
        let mut lines = str::from_utf8(field).ok()?.split('\n');
        let provisional = lines.next()?.split(' ').nth(1)?.parse().ok()?;
        let (mut tokens, mut shared) = (Vec::new(), None);
        for line in lines {
            let (token, name) = line.split_once(' ')?;
            let name = percent_decode_str(name).decode_utf8().ok()?;
            if name != SHARED_LIST {
                tokens.push((token.into(), Name::parse(&name)?));
            } else if shared
                .replace(u64::from_str_radix(token, 16).ok()?)
                .is_some()
            {
                return None;
            }
        }
        Some(Self {
            provisional,
            tokens,
            shared,
        })
    }
}

/// A notice as the fields `op`, `what` and `id` of a log entry. With `key`, an earlier release
/// ignores `id`, and drops just that key.
pub(super) fn notice_fields(notice: &Notice) -> (&'static str, &str, String) {
    match notice {
        Notice::Key(key) => ("key", key, String::new()),
        Notice::Set(key, value_type) => ("key", key, format!("@{value_type}")),
        Notice::Refreshed(key) => ("key", key, "own".into()),
        Notice::Value(key, id) => ("value", key, id.map(hex).unwrap_or_default()),
        Notice::Function(name) => ("function", name, String::new()),
        Notice::Tag(tag) => ("tag", tag, String::new()),
        Notice::AllTags => ("tags", "", String::new()),
    }
}

pub(super) fn parse_notice(op: &str, what: String, id: &str) -> Option<Notice> {
    Some(match (op, id.strip_prefix('@')) {
        ("key", Some(value_type)) => Notice::Set(what, value_type.into()),
        ("key", None) if id == "own" => Notice::Refreshed(what),
        ("key", None) => Notice::Key(what),
        ("value", _) => Notice::Value(what, u64::from_str_radix(id, 16).ok()),
        ("function", _) => Notice::Function(what),
        ("tag", _) => Notice::Tag(what),
        ("tags", _) => Notice::AllTags,
        _ => return None,
    })
}
