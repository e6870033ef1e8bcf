//! Unpacking a package from Debian's backports, without installing it.
//!
//! It uses the mirror that this machine uses already, and apt state of its own.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{output, step};

const SUITE: &str = "trixie-backports";
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// Unpacks into `dir` the newest version of `package` that starts with `version`.
pub fn unpack(package: &str, version: &str, dir: &Path) -> Result<()> {
    ensure!(
        Path::new(KEYRING).exists(),
        "{package} comes from Debian's archive, and this machine is not Debian"
    );
    let work = tempfile::tempdir_in(dir)?;
    let work = work.path();
    fs::create_dir_all(work.join("lists/partial"))?;
    fs::write(
        work.join("sources.list"),
        format!("deb [signed-by={KEYRING}] {} {SUITE} main\n", mirror()?),
    )?;
    let user = output(Command::new("id").arg("-un"))?;
    let apt = |program: &str, args: &[&str]| {
        let mut command = Command::new(program);
        for (option, name) in [
            ("Dir::Etc::sourcelist", "sources.list"),
            ("Dir::State::lists", "lists"),
            ("Dir::Cache", ""),
        ] {
            command.arg(format!("-o{option}={}", work.join(name).display()));
        }
        command
            .args(["-oDir::Etc::sourceparts=-", &format!("-oAPT::Sandbox::User={user}")])
            .args(args)
            .current_dir(work);
        command
    };

    step(&format!("Reading the package list of Debian's {SUITE}"), apt("apt-get", &["update"]))?;
    let offers = output(&mut apt("apt-cache", &["madison", package]))?;
    let mut versions = offers.lines().filter_map(|line| line.split('|').nth(1)).map(str::trim);
    let found = versions
        .find(|found| found.starts_with(version))
        .with_context(|| format!("{SUITE} has no {package} {version}"))?;
    step(
        &format!("Downloading {package} {found}"),
        apt("apt-get", &["download", &format!("{package}={found}")]),
    )?;

    let mut files = fs::read_dir(work)?.flatten().map(|entry| entry.path());
    let deb = files
        .find(|path| path.extension().is_some_and(|extension| extension == "deb"))
        .context("apt-get left no package")?;
    output(Command::new("dpkg-deb").arg("--extract").arg(deb).arg(dir)).map(drop)
}

/// The address of Debian's main archive among this machine's sources.
fn mirror() -> Result<String> {
    let listing = output(Command::new("apt-get").args([
        "indextargets",
        "--no-release-info",
        "--format",
        "$(REPO_URI) $(RELEASE)",
    ]))?;
    let release = fs::read_to_string("/etc/os-release")?;
    let codename =
        release.lines().find_map(|line| line.strip_prefix("VERSION_CODENAME=")).unwrap_or("stable");
    let sources: Vec<(&str, &str)> =
        listing.lines().filter_map(|line| line.split_once(' ')).collect();
    let main = sources
        .iter()
        .find(|(_, suite)| [codename, "stable", "testing", "unstable", "sid"].contains(suite));
    Ok(main.context("apt has no source for Debian's main archive")?.0.to_owned())
}
