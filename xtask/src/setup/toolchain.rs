//! A Rust toolchain that can build for bare metal.
//!
//! Most machines have one. Otherwise this makes a private copy of the installed toolchain in the
//! cache, and builds the missing libraries from source. The installed one is never changed.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use super::{STATIC_LIBC, debian, output, step};
use crate::project::{self, Project};

pub const BARE_METAL: &str = "x86_64-unknown-none";
/// Its build folder, in the project's root.
pub const BARE_METAL_FOLDER: &str = "target/bare";
pub const STATIC_TARGET: &str = "x86_64-unknown-linux-gnu";
/// Backtraces follow frame pointers.
const BARE_METAL_FLAGS: &str = "-Cforce-frame-pointers=yes";
const LIBRARY_SOURCE: &str = "lib/rustlib/src/rust/library";

/// Refuses to build `what` on a host for whose CPU it is not written.
pub fn ensure_x86_64_host(what: &str) -> Result<()> {
    ensure!(
        cfg!(target_arch = "x86_64"),
        "building {what} needs an x86_64 host; run, build, push, pull and inspect work on this one"
    );
    Ok(())
}

/// `cargo`, in the project's root.
pub fn cargo(project: &Project) -> Result<Command> {
    let mut cargo = Command::new("cargo");
    cargo.current_dir(project.root()?);
    Ok(cargo)
}

/// `cargo VERB` for the bare-metal target, with a build folder of its own.
pub fn bare_metal_cargo(project: &Project, verb: &str) -> Result<Command> {
    let libraries =
        PathBuf::from(rustc(project, &["--print", "target-libdir", "--target", BARE_METAL])?);
    let mut cargo = if libraries.exists() { cargo(project)? } else { private_cargo(project)? };
    cargo.args([verb, "--target", BARE_METAL, "--features", "image", "--target-dir"]);
    cargo.arg(project.root()?.join(BARE_METAL_FOLDER));
    cargo.env("CARGO_ENCODED_RUSTFLAGS", BARE_METAL_FLAGS);
    Ok(cargo)
}

/// Builds the program of `package` so that it needs no shared library, and returns its path.
pub fn build_static(project: &Project, package: &str) -> Result<PathBuf> {
    ensure_x86_64_host("static programs")?;
    super::ensure_installed(project, &[STATIC_LIBC])?;
    let mut cargo = cargo(project)?;
    cargo.args([
        "build",
        "--release",
        "--package",
        package,
        "--target",
        STATIC_TARGET,
        "--target-dir",
        "target/static",
    ]);
    super::run(
        cargo.env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-feature=+crt-static\x1f-Cstrip=symbols"),
    )?;
    Ok(project.root()?.join("target/static").join(STATIC_TARGET).join("release").join(package))
}

/// `cargo` of the private toolchain, which also has the library's source and LLVM's tools.
pub fn private_cargo(project: &Project) -> Result<Command> {
    let version = rustc(project, &["--version"])?;
    let version = version.split(' ').nth(1).context("rustc gave no version")?;
    let sysroot = project::cached(&format!("rust-{version}"), |dir| {
        let advice = format!(
            "cannot set up Rust for {BARE_METAL}; with rustup, run `rustup target add {BARE_METAL}` and `rustup component add rust-src`"
        );
        make_private(project, version, dir).context(advice)
    })?;
    cargo_in(&sysroot, project.root()?)
}

fn rustc(project: &Project, args: &[&str]) -> Result<String> {
    output(Command::new("rustc").args(args).current_dir(project.root()?))
}

fn cargo_in(sysroot: &Path, dir: &Path) -> Result<Command> {
    let inherited = env::var_os("PATH").unwrap_or_default();
    let path =
        env::join_paths([sysroot.join("bin")].into_iter().chain(env::split_paths(&inherited)))?;
    let mut cargo = Command::new(sysroot.join("bin/cargo"));
    cargo
        .env("PATH", path)
        .env("LD_LIBRARY_PATH", sysroot.join("lib"))
        .env("CARGO", sysroot.join("bin/cargo"));
    cargo.env("RUSTC", sysroot.join("bin/rustc")).env_remove("CARGO_TARGET_DIR").current_dir(dir);
    Ok(cargo)
}

fn make_private(project: &Project, version: &str, sysroot: &Path) -> Result<()> {
    let installed = PathBuf::from(rustc(project, &["--print", "sysroot"])?);
    ensure!(
        installed.join("lib/rustlib/components").exists(),
        "the Rust in {} is a distribution's, and cannot be copied: install its package for {BARE_METAL} \
         (Fedora: rust-std-static-{BARE_METAL}), or use the package rustup, which the BIOS and UEFI disks need in any case",
        installed.display()
    );
    eprintln!("Setting up a private Rust toolchain in {} (once)", sysroot.display());
    for part in ["bin", "lib"].iter() {
        link_tree(&installed.join(part), &sysroot.join(part))?;
    }

    if !sysroot.join(LIBRARY_SOURCE).exists() {
        let unpacked = tempfile::tempdir_in(sysroot)?;
        debian::unpack("rust-src", version, unpacked.path())?;
        link_tree(
            &unpacked.path().join(format!("usr/src/rustc-{version}/library")),
            &sysroot.join(LIBRARY_SOURCE),
        )?;
    }
    // The `bootloader` crate looks for these two names, and uses only objcopy.
    let tools =
        sysroot.join("lib/rustlib").join(rustc(project, &["--print", "host-tuple"])?).join("bin");
    for name in
        ["llvm-objcopy", "llvm-objdump"].into_iter().filter(|name| !tools.join(name).exists())
    {
        symlink("rust-objcopy", tools.join(name))?;
    }
    let libraries = sysroot.join("lib/rustlib").join(BARE_METAL).join("lib");
    if libraries.exists() { Ok(()) } else { build_libraries(sysroot, &libraries) }
}

/// Builds `core` and `alloc` once and installs them, so that the kernel builds as stable Rust.
fn build_libraries(sysroot: &Path, libraries: &Path) -> Result<()> {
    let work = tempfile::tempdir_in(sysroot)?;
    let manifest = "[package]\nname = \"empty\"\nedition = \"2024\"\n[lib]\npath = \"lib.rs\"\n[profile.release]\ndebug = 1\n[workspace]\n";
    fs::write(work.path().join("Cargo.toml"), manifest)?;
    fs::write(work.path().join("lib.rs"), "#![no_std]\n")?;
    let mut cargo = cargo_in(sysroot, work.path())?;
    cargo.args(["build", "--release", "--target", BARE_METAL, "--target-dir", "target"]);
    cargo.args(["-Zbuild-std=core,alloc", "-Zbuild-std-features=compiler-builtins-mem"]);
    cargo
        .env("RUSTC_BOOTSTRAP", "1")
        .env("CARGO_ENCODED_RUSTFLAGS", format!("{BARE_METAL_FLAGS}\x1f-Cembed-bitcode=yes"));
    step(&format!("Building Rust's libraries for {BARE_METAL}"), cargo)?;
    link_tree(&work.path().join("target").join(BARE_METAL).join("release/deps"), libraries)
}

/// Copies a tree, with hard links where the file system allows.
fn link_tree(from: &Path, to: &Path) -> Result<()> {
    if from.is_dir() {
        fs::create_dir_all(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            link_tree(&from.join(&name), &to.join(&name))?;
        }
    } else if let Ok(real) = from.canonicalize()
        && fs::hard_link(&real, to).is_err()
    {
        fs::copy(&real, to).with_context(|| format!("cannot copy {}", real.display()))?;
    }
    Ok(())
}
