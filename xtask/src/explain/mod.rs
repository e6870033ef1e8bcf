//! The verb `explain`: one real hop, as a web page that steps through it.
//!
//! `record` makes the hop and stops the machine at each step, and `guest` reads a stopped kernel. `map`
//! and `bytes` describe what has been read, and `page` puts that into the page, whose text is in
//! `page.html`. The kernel has no code for any of this.

mod bytes;
mod guest;
mod map;
mod page;
mod record;

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::project::{self, Project};
use crate::qemu::Config;
use crate::{images, linux, run, shell};

const DEFAULT_SCRIPT: &str =
    "put greeting \"Hello from before the kexec\"\nfill photo 2M --seed 1\n";
const DEFAULT_LINUX_SCRIPT: &str = "memfd fill 4M 1\n";

#[derive(clap::Args)]
pub struct Options {
    /// Where to write the page [default: target/dist/explain.html]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Run these lines before the hop, in place of those that write the usual files
    #[arg(long, value_name = "FILE")]
    script: Option<PathBuf>,
    /// Show a hop from Linux to Baton
    #[arg(long, conflicts_with = "boot")]
    linux: bool,
    #[command(flatten)]
    peer: linux::Choice,
    #[command(flatten)]
    config: Config,
}

pub fn run(project: &Project, options: Options) -> Result<()> {
    let Options { out, script, linux, peer, mut config } = options;
    let out = out.unwrap_or_else(|| project.dist.join("explain.html"));
    ensure!(!out.is_dir(), "{} is a folder: --out takes the name of a file", out.display());
    let is_script = script.as_ref().and_then(|path| path.canonicalize().ok());
    ensure!(
        is_script.is_none() || is_script != out.canonicalize().ok(),
        "--out would overwrite the script"
    );
    let from_linux = linux || peer.is_given();
    let script = match script {
        Some(path) => String::from_utf8(run::read_script(&path)?)?,
        None if from_linux => DEFAULT_LINUX_SCRIPT.to_owned(),
        None => DEFAULT_SCRIPT.to_owned(),
    };
    let lines: Vec<&str> = script.lines().take_while(|line| !shell::is_exit(line)).collect();

    images::build_standard(project)?;
    config.gdb = true;
    let recording = if from_linux {
        linux::Peer::new(project, &peer.image(project)?)?.equip(&mut config, true);
        record::from_linux(project, config, &lines)?
    } else {
        record::from_baton(project, &config, &lines)?
    };
    project::write(&out, page::render(&recording).as_bytes())?;
    println!("{}", out.display());
    Ok(())
}
