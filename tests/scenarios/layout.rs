//! The shape of the source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::PROJECT;

/// All code of the module or the crate at `path`, without its comments.
fn code(path: &Path) -> Result<String> {
    if path.is_dir() {
        return fs::read_dir(path)?.map(|entry| code(&entry?.path())).collect();
    }
    Ok(fs::read_to_string(path)?
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect())
}

/// The first word of each path that starts with `crate::`, also inside braces.
fn named_modules(code: &str) -> BTreeSet<String> {
    let first_word = |path: &str| {
        path.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().map(String::from)
    };
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split(';').next().unwrap_or("").split(',').collect(),
        None => vec![rest],
    });
    paths.filter_map(first_word).collect()
}

#[test]
fn no_two_modules_of_a_crate_import_each_other() -> Result<()> {
    let root = PROJECT.root()?;
    let libraries = fs::read_dir(root.join("crates"))?.flatten().map(|entry| entry.path());
    for source in
        libraries.chain(["kernel", "xtask"].map(|name| root.join(name))).map(|dir| dir.join("src"))
    {
        let mut imports = BTreeMap::new();
        for path in fs::read_dir(&source)?.flatten().map(|entry| entry.path()) {
            let name = path.file_stem().unwrap().to_string_lossy().into_owned();
            imports.insert(name, named_modules(&code(&path)?));
        }
        // These two add to the other modules, which re-export their items at the released paths.
        imports.retain(|name, _| name != "extras" && name != "deprecated");
        assert!(imports.len() > 1);
        for (one, others) in &imports {
            let mutual = others.iter().find(|other| {
                *other != one && imports.get(*other).is_some_and(|back| back.contains(one))
            });
            assert_eq!(mutual, None, "and {one} in {}", source.display());
        }
    }
    Ok(())
}

/// The compiler keeps the core from using an addition, since it has to build without them. This
/// keeps it from getting round that.
#[test]
fn only_one_file_of_the_kernel_knows_which_additions_there_are() -> Result<()> {
    let source = PROJECT.root()?.join("kernel/src");
    let list = code(&source.join("additions/mod.rs"))?;
    assert_eq!(code(&source)?.matches("feature =").count(), list.matches("feature =").count());
    for path in fs::read_dir(&source)?.flatten().map(|entry| entry.path()) {
        if !path.ends_with("additions") && !path.ends_with("lib.rs") {
            assert!(!code(&path)?.contains("additions::"), "{}", path.display());
        }
    }
    let manifest = fs::read_to_string(source.with_file_name("Cargo.toml"))?;
    assert!(manifest.contains(&format!("default = {:?}", baton::check::ADDITIONS)));
    Ok(())
}

#[test]
fn the_path_to_one_handover_has_at_most_2000_lines_of_code() -> Result<()> {
    let root = PROJECT.root()?;
    let page = fs::read_to_string(root.join("docs/architecture.md"))?;
    let (_, order) = page.split_once("## Reading order").unwrap();
    let (path, _) = order.split_once("The rest of the core").unwrap();
    let mut lines = 0;
    for name in path.split('`').filter(|word| word.ends_with(".rs")) {
        let folder = if name.starts_with("kernel/") { "" } else { "crates" };
        let source = fs::read_to_string(root.join(folder).join(name))?;
        let is_code = |line: &&str| !line.is_empty() && !line.starts_with("//");
        lines += source.lines().map(str::trim).filter(is_code).count();
    }
    assert!((1000..=2000).contains(&lines), "{lines}");
    Ok(())
}
