//! Setting up what is missing on the host, and running other programs.

pub mod debian;
pub mod toolchain;

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use crate::project::Project;

/// Something that a system package provides.
pub struct Need {
    /// A program on `PATH`, or an absolute path. Any one of them will do.
    pub provides: &'static [&'static str],
    /// Its package for apt, dnf and pacman.
    pub packages: [&'static str; 3],
}

const INSTALLERS: [&str; 3] = [
    "apt-get install -y --no-install-recommends",
    "dnf install -y",
    "pacman -S --noconfirm --needed",
];

pub const QEMU: Need = Need {
    provides: &["qemu-system-x86_64"],
    packages: ["qemu-system-x86", "qemu-system-x86-core", "qemu-system-x86"],
};
/// A second emulator, with its display for terminals and its firmware.
pub const BOCHS: [Need; 4] = [
    Need { provides: &["bochs"], packages: ["bochs"; 3] },
    Need {
        provides: &[
            "/usr/lib/x86_64-linux-gnu/bochs/plugins/libbx_term_gui.so",
            "/usr/lib64/bochs/plugins/libbx_term_gui.so",
        ],
        packages: ["bochs-term", "bochs", "bochs"],
    },
    Need {
        provides: &["/usr/share/bochs/BIOS-bochs-latest"],
        packages: ["bochsbios", "bochs-bios", "bochs"],
    },
    Need {
        provides: &["/usr/share/vgabios/vgabios.bin", "/usr/share/bochs/VGABIOS-lgpl-latest"],
        packages: ["vgabios", "vgabios", "bochs"],
    },
];
pub const GDB: Need = Need { provides: &["gdb"], packages: ["gdb"; 3] };
pub const NPM: Need = Need { provides: &["npm"], packages: ["npm"; 3] };
pub const CHROMIUM: Need =
    Need { provides: &["chromium", "chromium-browser"], packages: ["chromium"; 3] };
pub const COMPRESSORS: [Need; 2] = [
    Need { provides: &["gzip"], packages: ["gzip"; 3] },
    Need { provides: &["zstd"], packages: ["zstd"; 3] },
];
/// What the scenarios build and run programs with.
pub const PROGRAM_TOOLS: [Need; 3] = [
    STATIC_LIBC,
    Need { provides: &["musl-gcc"], packages: ["musl-tools", "musl-gcc", "musl"] },
    BUSYBOX,
];
/// SQLite and Lua, of which a long scenario makes static programs.
pub const LIBRARIES: [Need; 2] = [
    Need {
        provides: &["/usr/lib/x86_64-linux-gnu/libsqlite3.a", "/usr/lib64/libsqlite3.a"],
        packages: ["libsqlite3-dev", "sqlite-devel", "sqlite"],
    },
    Need {
        provides: &["/usr/lib/x86_64-linux-gnu/liblua5.4.a", "/usr/lib64/liblua.a"],
        packages: ["liblua5.4-dev", "lua-static", "lua"],
    },
];
pub const STATIC_LIBC: Need = Need {
    provides: &["/usr/lib/x86_64-linux-gnu/libc.a", "/usr/lib64/libc.a", "/usr/lib/libc.a"],
    packages: ["libc6-dev", "glibc-static", "glibc"],
};
/// On Debian the package `busybox` has one too, which is linked dynamically and does not do.
pub const BUSYBOX: Need =
    Need { provides: &["busybox"], packages: ["busybox-static", "busybox", "busybox"] };
pub const OVMF: Need = Need {
    provides: &[
        "/usr/share/ovmf/OVMF.fd",
        "/usr/share/edk2/ovmf/OVMF_CODE.fd",
        "/usr/share/edk2/x64/OVMF.4m.fd",
    ],
    packages: ["ovmf", "edk2-ovmf", "edk2-ovmf"],
};

impl Need {
    pub fn find(&self) -> Option<PathBuf> {
        self.provides.iter().find_map(|name| find(name))
    }
}

fn find(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|dir| dir.join(name)).find(|path| path.exists())
}

/// Installs the packages of those `needs` that are missing, after asking unless this is root or
/// `--yes` was given.
pub fn ensure_installed(project: &Project, needs: &[Need]) -> Result<()> {
    let missing: Vec<&Need> = needs.iter().filter(|need| need.find().is_none()).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let what = missing.iter().map(|need| need.provides[0]).collect::<Vec<_>>().join(", ");
    let packages = |installer: usize| {
        missing.iter().map(|need| need.packages[installer]).collect::<Vec<_>>().join(" ")
    };
    let Some(installer) =
        INSTALLERS.iter().position(|line| line.split(' ').next().and_then(find).is_some())
    else {
        bail!(
            "{what} is missing: install it with your package manager (Debian calls it {})",
            packages(0)
        );
    };
    let is_root = rustix::process::geteuid().is_root();
    let sudo = if is_root { "" } else { "sudo " };
    let refresh = if installer == 0 { format!("{sudo}apt-get update; ") } else { String::new() };
    let line = format!("{refresh}{sudo}{} {}", INSTALLERS[installer], packages(installer));
    eprintln!("{what} is missing. This installs it:\n    {line}");
    ensure!(
        is_root || project.yes || confirm()?,
        "{what} is missing: run the command above, or pass --yes"
    );
    let mut install = Command::new("sh");
    install
        .args(["-c", &line])
        .env("DEBIAN_FRONTEND", "noninteractive")
        .stdin(Stdio::null())
        .stdout(io::stderr());
    ensure!(
        install.status()?.success() && missing.iter().all(|need| need.find().is_some()),
        "{what} is still missing: `{line}` failed"
    );
    Ok(())
}

fn confirm() -> Result<bool> {
    if !io::stdin().is_terminal() {
        return Ok(false);
    }
    eprint!("Run it now? [y/N] ");
    let answer = io::stdin().lines().next().transpose()?.unwrap_or_default();
    Ok(answer.trim().to_lowercase().starts_with('y'))
}

fn name_of(command: &Command) -> String {
    Path::new(command.get_program()).file_name().unwrap_or_default().display().to_string()
}

/// Runs `command`, letting it print. Its output goes to standard error: ours may be data.
pub fn run(command: &mut Command) -> Result<()> {
    let status = command.stdin(Stdio::null()).stdout(io::stderr()).status();
    let status = status.with_context(|| format!("cannot run {}", name_of(command)))?;
    ensure!(status.success(), "{} failed ({status})", name_of(command));
    Ok(())
}

/// Runs `command`, and returns what it prints.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run {}", name_of(command)))?;
    ensure!(
        output.status.success(),
        "{} failed: {}",
        name_of(command),
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Runs a slow `command` behind a progress line. Its last output is shown if it fails.
pub fn step(title: &str, mut command: Command) -> Result<()> {
    const KEPT_LINES: usize = 30;
    const REPORT_EVERY: Duration = Duration::from_secs(20);
    eprintln!("{title}");
    let (reader, writer) = io::pipe()?;
    let name = name_of(&command);
    let child = command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer).spawn();
    let mut child = child.with_context(|| format!("cannot run {name}"))?;
    drop(command);

    let bar = ProgressBar::new_spinner()
        .with_style(ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}")?);
    bar.enable_steady_tick(Duration::from_millis(200));
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || {
        BufReader::new(reader).split(b'\n').try_for_each(|line| sender.send(line))
    });
    let (mut last, mut reported) = (VecDeque::new(), Instant::now());
    loop {
        match lines.recv_timeout(Duration::from_secs(1)) {
            Ok(line) => {
                let line = String::from_utf8_lossy(&line?).trim().to_owned();
                bar.set_message(line.clone());
                last.drain(..last.len().saturating_sub(KEPT_LINES));
                last.push_back(line);
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
        // Without a terminal there is no spinner, and the command may be silent for minutes.
        if bar.is_hidden() && reported.elapsed() > REPORT_EVERY {
            eprintln!("    {:>4} s  {:.80}", bar.elapsed().as_secs(), bar.message());
            reported = Instant::now();
        }
    }
    bar.finish_and_clear();
    ensure!(child.wait()?.success(), "{name} failed:\n{}", Vec::from(last).join("\n"));
    Ok(())
}
