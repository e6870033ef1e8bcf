//! Boots the BIOS disk in QEMU, which gets any arguments. With `--disks` it only names the disks.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

const BIOS_DISK: &str = concat!(env!("OUT_DIR"), "/bios.img");
const UEFI_DISK: &str = concat!(env!("OUT_DIR"), "/uefi.img");

fn main() -> ExitCode {
    if env::args().any(|argument| argument == "--disks") {
        println!("{BIOS_DISK}\n{UEFI_DISK}");
        return ExitCode::SUCCESS;
    }
    let error = Command::new("qemu-system-x86_64")
        .args(["-serial", "stdio", "-nic", "none", "-drive"])
        .arg(format!("format=raw,file={}", BIOS_DISK.replace(',', ",,")))
        .args(env::args_os().skip(1))
        .exec();
    eprintln!("cannot start QEMU: {error}");
    ExitCode::FAILURE
}
