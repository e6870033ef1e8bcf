//! Process 1 of the Linux peer: a tiny shell whose `kexec` and `uname` look like Baton's.

mod exhaust;
mod keeper;
mod kexec;
mod memfd;
mod options;
mod session;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};
use baton_console::{Escaped, write_escaped};
use baton_kho::subtree::memblock;
use baton_mem::Size;
use rustix::mount::MountFlags;
use rustix::process::{Resource, Rlimit, setrlimit};

use self::keeper::Keeper;
use self::session::Session;

const HELP: &str = "\
kexec load FILE [--append \"ARGS\"], kexec exec, kexec FILE [--append \"ARGS\"]
ls, get NAME, sum NAME  Baton's files, which are memfds here
put NAME TEXT, rm NAME  write one; remove one
patch NAME OFFSET TEXT  change one where it lies
fill NAME SIZE [--seed N]
stale                   how many bytes after the files' ends are not zero
memfd fill SIZE SEED    make a memfd in a session of its own
memfd sum, memfd peek   its CRC-32; its first bytes
memfd copy FILE         make that memfd from a file of the initrd
session NAME COUNT      retrieve a session, and sum its tokens below COUNT
exhaust                 overwrite all free memory
options                 which of the options that `conform` asks for this kernel has
run FILE [ARG...]       run a program of the initrd
spawn FILE [ARG...]     start one, and do not wait for it
reserve                 the reserve_mem regions
log [WORD]              the kernel's messages that contain WORD
warnings                the kernel's warnings and errors
cpu FLAG                whether the kernel uses this feature of the CPU
mem                     free memory, and the subtrees that came in
firmware                what the kernel knows of UEFI, DMI and the screen
uname, help, exit";
const KHO_VIEWS: &str = "/debug/kho";

fn main() -> Result<()> {
    if exhaust::is_hog() {
        return exhaust::hog();
    } else if std::process::id() != 1 {
        bail!("this is the init program of a test machine, and runs only as process 1");
    }
    for (kind, dir) in
        [("devtmpfs", "/dev"), ("proc", "/proc"), ("sysfs", "/sys"), ("debugfs", "/debug")]
    {
        fs::create_dir_all(dir)?;
        if let Err(cause) = rustix::mount::mount(kind, dir, kind, MountFlags::empty(), None) {
            println!("warning: cannot mount {kind}: {cause}");
        }
    }
    // Each file takes a descriptor.
    setrlimit(Resource::Nofile, Rlimit { current: Some(1 << 20), maximum: Some(1 << 20) })?;
    // UEFI leaves the console in the middle of a line.
    println!();
    let mut keeper = Keeper::default();
    keeper.retrieve().unwrap_or_else(|cause| println!("error: {cause:#}"));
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
        ["kexec", "exec"] => kexec::exec(keeper)?,
        ["kexec", "load", file, ref options @ ..] => kexec::load(file, options, keeper)?,
        ["kexec", file, ref options @ ..] => {
            kexec::load(file, options, keeper).and_then(|()| kexec::exec(keeper))?
        }
        ["ls"] => {
            for (name, file) in keeper.files() {
                println!("{:>12}  {}", file.metadata()?.len(), Escaped(name));
            }
        }
        ["get", name] => {
            let (bytes, mut text) = (memfd::read(keeper.file(name)?, 1 << 20)?, String::new());
            write_escaped(&mut text, &mut bytes.into_iter(), "\n\t")?;
            for line in text.lines() {
                println!("{line}");
            }
        }
        ["sum", name] => println!("{:08x}  {}", memfd::crc(keeper.file(name)?)?, Escaped(name)),
        ["put", name, ref text @ ..] => {
            keeper.insert(name, memfd::with(text.join(" ").as_bytes())?)?
        }
        ["rm", name] => drop(keeper.take(name).context("no such file")?),
        ["patch", name, offset, text] => {
            let (offset, file) = (size(offset)?, keeper.take(name).context("no such file")?);
            let written = file.write_all_at(text.as_bytes(), offset);
            keeper.insert(name, file)?;
            written?
        }
        ["fill", name, bytes] => keeper.insert(name, memfd::filled(size(bytes)?, 0)?)?,
        ["fill", name, bytes, "--seed", seed] => {
            keeper.insert(name, memfd::filled(size(bytes)?, seed.parse()?)?)?
        }
        ["stale"] => {
            println!("{}", keeper.files().values().map(memfd::stale_bytes).sum::<Result<usize>>()?)
        }
        ["memfd", "fill", bytes, seed] => {
            keeper.set_peer_file(memfd::filled(size(bytes)?, seed.parse()?)?)
        }
        ["memfd", "copy", file] => keeper.set_peer_file(memfd::with(&fs::read(file)?)?),
        ["session", name, count] => sum_session(name, count.parse()?)?,
        ["exhaust"] => exhaust::run()?,
        ["options"] => options::print(),
        ["memfd", "sum"] => println!("{:08x}", memfd::crc(keeper.peer_file()?)?),
        ["memfd", "peek"] => println!("{:02x?}", memfd::read(keeper.peer_file()?, 8)?),
        ["mem"] => mem()?,
        ["firmware"] => firmware()?,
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
        ["run", file, ref args @ ..] => {
            println!("{}", Command::new(Path::new("/").join(file)).args(args).status()?)
        }
        ["spawn", file, ref args @ ..] => {
            println!("{}", Command::new(Path::new("/").join(file)).args(args).spawn()?.id())
        }
        ["uname"] => uname()?,
        ["help"] => println!("{HELP}"),
        ["exit"] => exit()?,
        _ => bail!("unknown command: `help` lists them"),
    }
    Ok(())
}

fn size(word: &str) -> Result<u64> {
    Ok(word.parse::<Size>()?.0)
}

fn sum_session(name: &str, count: u64) -> Result<()> {
    let session = Session::retrieve(name).context("it cannot be retrieved")?;
    for token in 0..count {
        let file = session.file(token)?;
        println!("token {token}: {} bytes, crc {:08x}", file.metadata()?.len(), memfd::crc(&file)?);
    }
    Ok(())
}

fn mem() -> Result<()> {
    // Each CPU keeps pages that were freed lately, and MemFree leaves those out.
    let zones = fs::read_to_string("/proc/zoneinfo")?;
    let lists = zones.lines().filter_map(|line| line.trim().strip_prefix("count:"));
    let pages: u64 = lists.map(|count| count.trim().parse::<u64>()).sum::<Result<_, _>>()?;
    println!("FreeOnCpus: {:12} kB", 4 * pages);
    let counts = fs::read_to_string("/proc/meminfo")?;
    for line in counts.lines().filter(|line| line.starts_with("Mem") || line.starts_with("Shmem")) {
        println!("{line}");
    }
    // Not every Linux shows the blobs that came in, but each shows the root FDT.
    if let Ok(fdt) = fs::read(format!("{KHO_VIEWS}/in/fdt")) {
        let dts = baton_kho::DeviceTree::parse(&fdt)?.to_string();
        for name in dts.lines().skip(1).filter_map(|line| line.trim().strip_suffix(" {")) {
            println!("subtree {name}");
        }
    }
    Ok(())
}

fn firmware() -> Result<()> {
    match fs::read_dir("/sys/firmware/efi/runtime-map") {
        Ok(ranges) => println!("efi runtime ranges: {}", ranges.count()),
        Err(_) => println!("efi: none"),
    }
    let vendor = fs::read_to_string("/sys/class/dmi/id/sys_vendor");
    println!("dmi: {}", vendor.as_deref().map_or("none", str::trim));
    // From the kind of screen on: each kexec writes some of the fields before it anew.
    println!("screen: {:02x?}", &fs::read("/sys/kernel/boot_params/data")?[0x0f..0x40]);
    Ok(())
}

fn uname() -> Result<()> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?
        .lines()
        .filter(|line| line.starts_with("processor"))
        .count();
    print!("Linux {} cpus {cpus}", rustix::system::uname().release().to_string_lossy());
    // Not every Linux shows the blob `kexec-metadata` that came in, but each logs what it says.
    let log = read_log()?;
    let came = log.iter().find_map(|record| record.text.strip_prefix("KHO: exec from: "));
    match came.and_then(|text| text.strip_suffix(')')?.rsplit_once(" (count ")) {
        Some((release, count)) => println!(" hop {count} from {release}"),
        None => println!(" hop 0"),
    }
    Ok(())
}

/// One message of the kernel's log.
struct LogRecord {
    level: i32,
    text: String,
}

fn read_log() -> Result<Vec<LogRecord>> {
    let mut log = File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/kmsg")?;
    let (mut buffer, mut records) = ([0; 8192], Vec::new());
    while let Ok(count) = log.read(&mut buffer) {
        let record = String::from_utf8_lossy(&buffer[..count]);
        let level: i32 = record.split(',').next().unwrap_or("").parse()?;
        let text = record
            .lines()
            .next()
            .and_then(|line| line.split_once(';'))
            .map_or("", |(_, text)| text);
        records.push(LogRecord { level: level & 7, text: text.into() });
    }
    Ok(records)
}

fn print_log(wanted: impl Fn(i32, &str) -> bool) -> Result<()> {
    for LogRecord { level, text } in read_log()? {
        if wanted(level, &text) {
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
