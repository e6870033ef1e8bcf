//! Making the site that `serve` hosts equal to a folder of the host.
//!
//! The store has no folders, but a name may contain slashes. The site is the files whose names
//! start with `site/`.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use baton_console::Escaped;
use baton_store::format::MAX_NAME;
use walkdir::WalkDir;

use super::{Ending, Link, quoted};
use crate::project;
use crate::shell::Listed;

const PREFIX: &str = "site/";
/// At these paths the server answers with a page of its own.
const OWN_PAGES: [&str; 4] = ["count", "files", "server-status", "status"];
const OWN_FOLDER: &str = "files/";

/// The files of a folder, by their names in the store.
pub struct Site(BTreeMap<String, PathBuf>);

/// How many files a push has treated in each way.
#[derive(Default)]
pub struct Changes {
    sent: usize,
    unchanged: usize,
    removed: usize,
}

impl Site {
    /// Finds the files in `folder`, and warns of those that the server would not send.
    pub fn read(folder: &Path) -> Result<Self> {
        ensure!(folder.is_dir(), "{} is not a folder", folder.display());
        let mut files = BTreeMap::new();
        for entry in WalkDir::new(folder).follow_links(true).sort_by_file_name() {
            let entry = entry.with_context(|| format!("cannot read {}", folder.display()))?;
            if entry.file_type().is_dir() {
                continue;
            }
            let shown = Escaped(entry.path().as_os_str().as_encoded_bytes());
            ensure!(entry.file_type().is_file(), "{shown} is not a regular file");
            let path = entry.path().strip_prefix(folder)?.to_str();
            let Some(path) = path.filter(|path| !path.contains(char::is_control)) else {
                bail!("the name of {shown} is not printable UTF-8");
            };
            let longest = MAX_NAME - PREFIX.len();
            ensure!(
                path.len() <= longest,
                "the path of {shown} in the site has over {longest} bytes"
            );
            if OWN_PAGES.contains(&path) || path.starts_with(OWN_FOLDER) {
                eprintln!(
                    "warning: {shown} will not be served, since the server has its own /{path}"
                );
            }
            files.insert(format!("{PREFIX}{path}"), entry.path().to_owned());
        }
        Ok(Self(files))
    }

    /// Sends the files that differ, and then removes those that the folder does not have. A file
    /// that is left alone keeps its entity tag, so browsers need not fetch it again.
    pub fn push(&self, link: &mut Link) -> Result<Changes> {
        let mut stored = BTreeMap::new();
        for file in ask(link, "ls")?.lines().filter_map(Listed::parse) {
            if file.name.starts_with(PREFIX) {
                stored.insert(file.name, file.size);
            }
        }
        let mut changes = Changes::default();
        for (name, path) in &self.0 {
            let bytes = project::read(path)?;
            let sum = || format!("{:08x}  {name}\n", crc32fast::hash(&bytes));
            let is_same_size = stored.remove(name) == Some(bytes.len() as u64);
            if is_same_size && ask(link, &format!("sum {}", quoted(name)))?.contains(&sum()) {
                changes.unchanged += 1;
            } else {
                let sent = link.put(name, bytes.len() as u64, &mut &bytes[..]);
                sent.with_context(|| format!("cannot push {}", path.display()))?;
                changes.sent += 1;
            }
        }
        for name in stored.keys() {
            ask(link, &format!("rm {}", quoted(name)))?;
            changes.removed += 1;
        }
        Ok(changes)
    }
}

impl fmt::Display for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sent, unchanged, removed } = self;
        write!(f, "{sent} file(s) sent, {unchanged} unchanged, {removed} removed")
    }
}

fn ask(link: &mut Link, line: &str) -> Result<String> {
    let mut output = Vec::new();
    let ending = link.run_line(line, &mut output)?;
    ensure!(
        matches!(ending, Ending::Done),
        "the kernel has changed meanwhile: push the site again"
    );
    Ok(String::from_utf8_lossy(&output).into_owned())
}
