//! Process 1 of the Linux peer: a tiny shell whose `kexec` and `uname` look like Baton's.

mod kexec;
mod memfd;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Result, bail};
use baton_kho::abi::KexecMetadata;
use baton_kho::subtree::{memblock, metadata};
use baton_mem::Size;

use self::memfd::Keeper;

const HELP: &str = "\
kexec load FILE [--append \"ARGS\"], kexec exec, kexec FILE [--append \"ARGS\"]
memfd fill SIZE SEED    make a memfd that the Live Update Orchestrator keeps
memfd sum, memfd peek   its CRC-32; its first bytes
reserve                 the reserve_mem regions
log [WORD]              the kernel's messages that contain WORD
warnings                the kernel's warnings and errors
cpu FLAG                whether the kernel uses this feature of the CPU
uname, help, exit";
const KHO_VIEWS: &str = "/debug/kho";

fn main() -> Result<()> {
    if std::process::id() != 1 {
        bail!("this is the init program of a test machine, and runs only as process 1");
    }
    for (kind, dir) in [("devtmpfs", "/dev"), ("proc", "/proc"), ("debugfs", "/debug")] {
        fs::create_dir_all(dir)?;
        rustix::mount::mount(kind, dir, kind, rustix::mount::MountFlags::empty(), None)?;
    }
    let mut keeper = Keeper::retrieve();
    loop {
        print!("linux> ");
        io::stdout().flush()?;
        let mut line = String::new();
        io::stdin().read_line(&mut line)?;
        run(&line, &mut keeper).unwrap_or_else(|cause| println!("error: {cause:#}"));
    }
}

fn run(line: &str, keeper: &mut Keeper) -> Result<()> {
    let words = baton_console::split_words(line)?;
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => {}
        ["kexec", "exec"] => kexec::exec()?,
        ["kexec", "load", file, ref options @ ..] => kexec::load(file, options, keeper)?,
        ["kexec", file, ref options @ ..] => {
            kexec::load(file, options, keeper).and_then(|()| kexec::exec())?
        }
        ["memfd", "fill", size, seed] => keeper.fill(size.parse::<Size>()?.0, seed.parse()?)?,
        ["memfd", "sum"] => println!("{:08x}", keeper.crc()?),
        ["memfd", "peek"] => println!("{:02x?}", keeper.first_bytes()?),
        ["reserve"] => {
            for region in
                memblock::parse(&fs::read(format!("{KHO_VIEWS}/out/sub_fdts/{}", memblock::NAME))?)?
            {
                println!("{region}");
            }
        }
        ["log", ref word @ ..] => print_log(|_, text| text.contains(&word.join(" ")))?,
        ["warnings"] => print_log(|level, _| level <= libc::LOG_WARNING)?,
        ["cpu", flag] => {
            let has_flag =
                fs::read_to_string("/proc/cpuinfo")?.split_whitespace().any(|word| word == flag);
            println!("{}", if has_flag { "yes" } else { "no" });
        }
        ["uname"] => uname()?,
        ["help"] => println!("{HELP}"),
        ["exit"] => exit()?,
        _ => bail!("unknown command: `help` lists them"),
    }
    Ok(())
}

fn uname() -> Result<()> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?
        .lines()
        .filter(|line| line.starts_with("processor"))
        .count();
    print!("Linux {} cpus {cpus}", rustix::system::uname().release().to_string_lossy());
    match fs::read(format!("{KHO_VIEWS}/in/sub_fdts/{}", metadata::NAME)) {
        Ok(blob) => KexecMetadata::parse(&blob)
            .map(|came| println!(" hop {} from {}", came.kexec_count, came.release()))?,
        Err(_) => println!(" hop 0"),
    }
    Ok(())
}

fn print_log(wanted: impl Fn(i32, &str) -> bool) -> Result<()> {
    let mut log = File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/kmsg")?;
    let mut buffer = [0; 8192];
    while let Ok(count) = log.read(&mut buffer) {
        let record = String::from_utf8_lossy(&buffer[..count]);
        let level: i32 = record.split(',').next().unwrap_or("").parse()?;
        let text = record
            .lines()
            .next()
            .and_then(|line| line.split_once(';'))
            .map_or("", |(_, text)| text);
        if wanted(level & 7, text) {
            println!("{text}");
        }
    }
    Ok(())
}

/// Ends QEMU through its exit device, with status 0.
fn exit() -> Result<()> {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the port is the exit device, and process 1 may ask for it.
    unsafe {
        libc::ioperm(0xf4, 1, 1);
        std::arch::asm!("out 0xf4, al", in("al") 0u8);
    }
    bail!("this machine has no exit device")
}
