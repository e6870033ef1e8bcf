//! A second PC, which shares no code with QEMU.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, ensure};
use baton::images::{INITRD, KERNEL};
use baton::machine::TIME_OUT;
use baton::setup::{self, BOCHS};
use baton::shell::pattern_crc;

use crate::{MIB, PROJECT, assert_has};

struct Bochs(Child);

impl Drop for Bochs {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Console(TcpStream);

impl Console {
    fn read_until(&mut self, mark: &str) -> Result<String> {
        let (mut bytes, mut byte, start) = (Vec::new(), [0], Instant::now());
        while !bytes.ends_with(mark.as_bytes()) {
            let has_byte = self.0.read_exact(&mut byte).is_ok() && start.elapsed() < TIME_OUT;
            ensure!(has_byte, "no {mark:?} after:\n{}", String::from_utf8_lossy(&bytes));
            bytes.extend(byte);
        }
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// The UART of Bochs has no flow control, so each key waits for its echo.
    fn run(&mut self, line: &str) -> Result<String> {
        for key in line.chars().map(String::from) {
            self.0.write_all(key.as_bytes())?;
            self.read_until(&key)?;
        }
        self.0.write_all(b"\r")?;
        self.read_until("baton> ")
    }
}

pub fn boots_hops_and_rolls_back() -> Result<()> {
    setup::ensure_installed(&PROJECT, &BOCHS)?;
    let (folder, listener) = (tempfile::tempdir()?, TcpListener::bind("127.0.0.1:0")?);
    let [kernel, initrd] = [KERNEL, INITRD].map(|name| fs::read(PROJECT.dist.join(name)));
    baton::grub::make_iso(&PROJECT, &kernel?, &initrd?, "", &folder.path().join("baton.iso"))?;
    let settings = format!(
        "memory: guest=96, host=96
cpu: count=2, ips=50000000
display_library: term
speaker: enabled=0
sound: driver=dummy
ata0-master: type=cdrom, path=baton.iso, status=inserted
boot: cdrom
com1: enabled=1, mode=socket-client, dev={}
log: log
panic: action=fatal
",
        listener.local_addr()?
    );
    fs::write(folder.path().join("bochsrc"), settings)?;
    // Debian's Bochs starts in its debugger.
    fs::write(folder.path().join("continue"), "c\n")?;
    let mut command = Command::new(BOCHS[0].provides[0]);
    command
        .args(["-q", "-f", "bochsrc", "-rc", "continue"])
        .env("TERM", "vt100")
        .current_dir(&folder);
    let _bochs =
        Bochs(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);

    listener.set_nonblocking(true)?;
    let deadline = Instant::now() + Duration::from_secs(60);
    let stream = loop {
        match listener.accept() {
            Ok((stream, _)) => break stream,
            Err(_) => ensure!(
                Instant::now() < deadline,
                "{:?}",
                fs::read_to_string(folder.path().join("log"))
            ),
        }
        thread::sleep(Duration::from_millis(50));
    };
    stream.set_read_timeout(Some(TIME_OUT))?;
    let mut console = Console(stream);
    assert!(!console.read_until("baton> ")?.contains("warning"));

    console.run("fill data 1M --seed 3")?;
    console.run("start pause 100000000")?;
    for (line, flavour) in [("kexec teal.bzImage", "teal build"), ("rollback", "amber build")] {
        assert_has(&console.run(line)?, flavour);
        let free: u64 = baton::shell::number_after(&console.run("mem")?, "free ")?;
        for line in [&format!("fill poison {}K --seed 666", free - 128), "rm poison"] {
            assert!(!console.run(line)?.contains("error"));
        }
        assert_has(&console.run("sum data")?, &format!("{:08x}", pattern_crc(MIB, 3)));
        let programs = console.run("ps")?;
        let row: Vec<&str> =
            programs.lines().find(|it| it.contains("pause")).unwrap().split_whitespace().collect();
        assert_eq!(row[1..3], ["running", "1"], "{programs}");
    }
    Ok(())
}
