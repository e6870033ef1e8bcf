//! An image with GRUB that boots on BIOS and UEFI, from a CD or a USB stick.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::images::{self, Boot, INITRD, KERNEL};
use crate::project::{self, Project};
use crate::setup::{self, Need};

/// What GRUB prints last. All before it is the firmware's clearing of the screen.
pub const GREETING: &str = "baton-grub:";

const MAKER: Need = Need {
    provides: &["grub-mkrescue", "grub2-mkrescue"],
    packages: ["grub-common", "grub2-tools-extra", "grub"],
};
pub const NEEDS: [Need; 5] = [
    MAKER,
    Need {
        provides: &["/usr/lib/grub/i386-pc/cdboot.img"],
        packages: ["grub-pc-bin", "grub2-pc-modules", "grub"],
    },
    Need {
        provides: &["/usr/lib/grub/x86_64-efi/linux.mod"],
        packages: ["grub-efi-amd64-bin", "grub2-efi-x64-modules", "grub"],
    },
    Need { provides: &["xorriso"], packages: ["xorriso", "xorriso", "libisoburn"] },
    Need { provides: &["mformat"], packages: ["mtools"; 3] },
];

/// `build --iso`.
pub fn build(project: &Project) -> Result<()> {
    images::build_standard(project)?;
    let [kernel, initrd] = [KERNEL, INITRD].map(|name| project::read(&project.dist.join(name)));
    make_iso(project, &kernel?, &initrd?, "", &project.dist.join(Boot::Grub.disk_name()))
}

/// Writes an image that boots `kernel` with `initrd` and `cmdline`.
pub fn make_iso(
    project: &Project,
    kernel: &[u8],
    initrd: &[u8],
    cmdline: &str,
    iso: &Path,
) -> Result<()> {
    setup::ensure_installed(project, &NEEDS)?;
    let tree = tempfile::tempdir()?;
    fs::create_dir_all(tree.path().join("boot/grub"))?;
    let script = script(cmdline, !initrd.is_empty());
    for (name, bytes) in
        [(KERNEL, kernel), (INITRD, initrd), ("boot/grub/grub.cfg", script.as_bytes())]
    {
        fs::write(tree.path().join(name), bytes)?;
    }
    let mut maker = Command::new(MAKER.find().context("grub-mkrescue is missing")?);
    maker.args(["--fonts=", "--locales=", "--themes=", "--output"]).arg(iso).arg(tree.path());
    setup::output(&mut maker).map(drop)
}

fn script(cmdline: &str, has_initrd: bool) -> String {
    // GRUB puts double quotes around a word that has a space, which reads the same.
    let mut quoted = false;
    let words = cmdline.split(|c: char| {
        quoted ^= c == '"';
        !quoted && c.is_ascii_whitespace()
    });
    let words = words.filter(|word| !word.is_empty());
    let args: String =
        words.map(|word| format!(" '{}'", word.replace('"', "").replace('\'', r"'\''"))).collect();
    let initrd = if has_initrd { format!("initrd /{INITRD}") } else { String::new() };
    // UEFI's console is on the serial port already.
    format!(
        "if [ $grub_platform = pc ]; then
  serial --speed=115200
  terminfo serial dumb
  terminal_output --append serial
else
  insmod efi_gop
fi
linux /{KERNEL}{args}
{initrd}
echo '{GREETING} starting the kernel'
boot
"
    )
}
