//! Packs the project's source into a release build of the tool, which is what `cargo install`
//! makes, so that it works with no checkout. `cargo xtask` builds pack nothing.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

const PACKED: [&str; 14] = [
    "Cargo.toml",
    "Cargo.lock",
    "rust-toolchain.toml",
    ".cargo",
    "benches",
    "boot",
    "crates",
    "demos",
    "fuzz",
    "kernel",
    "linux",
    "programs",
    "tests",
    "xtask",
];

fn list(root: &Path, name: &str, table: &mut String) {
    let path = root.join(name);
    if path.is_file() {
        writeln!(table, "({name:?}, include_bytes!({path:?})),").unwrap();
    } else if !name.ends_with("/target") {
        let mut children: Vec<_> =
            fs::read_dir(path).unwrap().map(|child| child.unwrap().file_name()).collect();
        children.sort();
        for child in children {
            list(root, &format!("{name}/{}", child.display()), table);
        }
    }
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let mut table = String::new();
    if env::var("PROFILE").unwrap() == "release" {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
        for name in PACKED {
            println!("cargo::rerun-if-changed=../{name}");
            list(root, name, &mut table);
        }
    }
    fs::write(Path::new(&env::var("OUT_DIR").unwrap()).join("source.rs"), format!("&[{table}]"))
        .unwrap();
}
