//! The `static` inside an annotated function.

use std::any::{TypeId, type_name};
use std::sync::OnceLock;

use parking_lot::Mutex;

use crate::api::typed::EngineHandle;
use crate::model::spec::Draft;

/// The caches of one annotated function. A `static` is shared by all instantiations of a generic
/// function, so there is a list of them.
pub struct Callsite {
    location: &'static str,
    module: &'static str,
    version: Option<&'static str>,
    /// A function and its `handle` each have a [`Callsite`]. They cannot share one: a macro on a
    /// method cannot tell that it is in an `impl`, so neither can name the other.
    is_handle: bool,
    first: Link,
}

type Link = OnceLock<Instance>;

struct Instance {
    id: TypeId,
    handle: EngineHandle,
    next: Box<Link>,
}

/// Every cache that a callsite has made.
static CACHES: Mutex<Vec<(Instantiation, EngineHandle)>> = Mutex::new(Vec::new());

/// What a function and its `handle` both know of one of their caches.
struct Instantiation {
    site: &'static Callsite,
    path: String,
    /// The type arguments, as the compiler spells them.
    types: String,
    output: TypeId,
    /// Both have found it. Different types may be spelled alike, so no third may.
    is_paired: bool,
}

impl Callsite {
    /// `location` is the function's file and line, and `version` that of its package.
    pub const fn new(
        location: &'static str,
        module: &'static str,
        version: Option<&'static str>,
        is_handle: bool,
    ) -> Self {
        Self {
            location,
            module,
            version,
            is_handle,
            first: OnceLock::new(),
        }
    }

    /// The cache of the calling instantiation.
    ///
    /// Both type parameters come from inside the function. `Item`, a nested `fn`, has its path.
    /// `F`, a closure, also has its type arguments, those of an enclosing `impl` included.
    #[inline(always)]
    pub fn handle<Item, F>(
        &'static self,
        _: Item,
        output: fn() -> TypeId,
        options: F,
    ) -> &'static EngineHandle
    where
        F: Fn() -> (Option<String>, Draft),
    {
        let id = typeid::of::<F>();
        match self.first.get() {
            Some(first) if first.id == id => &first.handle,
            _ => self.find(id, type_name::<Item>(), type_name::<F>(), output, &options),
        }
    }

    #[cold]
    fn find(
        &'static self,
        id: TypeId,
        item: &str,
        closure: &str,
        output: fn() -> TypeId,
        options: &dyn Fn() -> (Option<String>, Draft),
    ) -> &'static EngineHandle {
        let create = || {
            let (path, instantiated) = (enclosing_path(item), enclosing_path(closure));
            let types = if path == instantiated {
                String::new()
            } else {
                type_arguments(&instantiated)
            };
            let wanted = Instantiation {
                site: self,
                path: function_path(item, self.is_handle),
                types,
                output: output(),
                is_paired: false,
            };
            let handle = wanted.cache(options);
            Instance {
                id,
                handle,
                next: Box::default(),
            }
        };
        let mut instance = self.first.get_or_init(create);
        while instance.id != id {
            instance = instance.next.get_or_init(create);
        }
        &instance.handle
    }

    /// Whether the two are in different copies of one crate: two versions, or one version from two
    /// sources. Neither the program nor the library's author could rename just one of them.
    fn is_in_another_copy(&self, other: &Self) -> bool {
        let same_crate = self.module.split("::").next() == other.module.split("::").next();
        let two_sources = match (self.source_root(), other.source_root()) {
            (Some((root, file)), Some((other_root, other_file))) => {
                root != other_root && file == other_file && self.module == other.module
            }
            _ => false,
        };
        same_crate && (self.version != other.version || two_sources)
    }

    /// The folder of the package, and the file within its `src`.
    fn source_root(&self) -> Option<(&str, &str)> {
        let (file, _line) = self.location.rsplit_once(':')?;
        file.rsplit_once("src/")
            .or_else(|| file.rsplit_once("src\\"))
    }
}

impl Instantiation {
    /// The cache that the function or its `handle` has made already, or else a new one.
    fn cache(self, options: &dyn Fn() -> (Option<String>, Draft)) -> EngineHandle {
        if let Some(handle) = self.pair(&mut CACHES.lock()) {
            return handle;
        }
        // Outside the lock, since the options are the user's code.
        let (name, draft) = options();
        let spec = draft.finish(name.as_deref().unwrap_or(&self.path), Some(&self.types));
        let spec = spec.unwrap_or_else(|error| panic!("{error} (at {})", self.site.location));
        let mut caches = CACHES.lock();
        self.pair(&mut caches).unwrap_or_else(|| {
            let namesakes = caches.iter().filter(|(_, it)| it.spec().name == spec.name);
            namesakes.for_each(|(other, _)| self.assert_may_share(&spec.name, other));
            let handle = EngineHandle::new(spec);
            caches.push((self, handle.clone()));
            handle
        })
    }

    fn pair(&self, caches: &mut [(Self, EngineHandle)]) -> Option<EngineHandle> {
        let (other, handle) = caches.iter_mut().find(|(other, _)| {
            !other.is_paired
                && self.is_counterpart_of(other)
                && (&self.types, self.output) == (&other.types, other.output)
        })?;
        other.is_paired = true;
        Some(handle.clone())
    }

    /// Whether one is of a function, and the other of its `handle`.
    fn is_counterpart_of(&self, other: &Self) -> bool {
        self.site.is_handle != other.site.is_handle
            && (self.site.location, self.site.version) == (other.site.location, other.site.version)
            && self.path == other.path
    }

    /// A name belongs to one function, in each copy of its crate that is linked.
    fn assert_may_share(&self, name: &str, other: &Self) {
        assert!(
            std::ptr::eq(self.site, other.site)
                || self.is_counterpart_of(other)
                || self.site.is_in_another_copy(other.site),
            "two cached functions are named `{name}`: `{}` at {} and `{}` at {}; give one of them \
             another `name`",
            other.path,
            other.site.location,
            self.path,
            self.site.location,
        );
    }
}

/// The path of the cached function, given that of an `item` inside it or inside its handle.
/// In a handle, the item has the name of the function.
pub(super) fn function_path(item: &str, is_handle: bool) -> String {
    let path = enclosing_path(item);
    match (is_handle, path.rsplit_once("::"), item.rsplit_once("::")) {
        (true, Some((parent, _)), Some((_, function))) => format!("{parent}::{function}"),
        _ => path,
    }
}

/// The path of the function around an item or a closure, without what varies between compilers or
/// tells nothing: lifetimes, and the closures that `async` bodies become.
fn enclosing_path(nested: &str) -> String {
    let path = nested.rsplit_once("::").map_or(nested, |(path, _)| path);
    let noise = ["::{{closure}}", "'_, ", "<'_>", "'_ "];
    noise
        .iter()
        .fold(path.to_owned(), |path, noise| path.replace(noise, ""))
}

/// What stands between the outermost angle brackets of a path.
fn type_arguments(path: &str) -> String {
    let path = path.replace("->", "-");
    let mut groups = Vec::new();
    let (mut depth, mut start) = (0, 0);
    for (at, bracket) in path.match_indices(['<', '>']) {
        depth += if bracket == "<" { 1 } else { -1 };
        match (bracket, depth) {
            ("<", 1) => start = at + 1,
            (">", 0) => groups.push(&path[start..at]),
            _ => {}
        }
    }
    groups.join(",")
}

#[cfg(test)]
mod tests {
    use super::Callsite;

    #[test]
    fn only_another_version_or_source_of_the_same_crate_is_a_copy() {
        let ours = Callsite::new("git/shop/src/lib.rs:9", "shop", Some("1.0.0"), false);
        for (location, module, version, is_copy) in [
            ("shop-2/src/prices.rs:1", "shop::prices", "2.0.0", true),
            ("vendor/shop/src/lib.rs:12", "shop", "1.0.0", true),
            ("git/shop/src/lib.rs:12", "shop", "1.0.0", false),
            ("git/shop/src/main.rs:9", "shop", "1.0.0", false),
            ("bank/src/lib.rs:9", "bank", "2.0.0", false),
        ] {
            let theirs = Callsite::new(location, module, Some(version), false);
            assert_eq!(ours.is_in_another_copy(&theirs), is_copy, "{location}");
        }
    }
}
