//! A client for QEMU's gdb stub.
//!
//! Tests have to plant faults in the shipped kernel, and to stop it between two kernels, though it
//! has no code for either. QEMU lets a debugger do both from outside. This module speaks just
//! enough of gdb's remote protocol for that.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use baton_boot::Manifest;
use baton_programs::format::ADDRESS;

use crate::instance::GDB_SOCKET;
use crate::machine::TIME_OUT;

/// The page with the code that runs programs.
const RUNNER: Range<u64> = ADDRESS..ADDRESS + 4096;
const LARGEST_IMAGE: u64 = 4 << 20;

/// A register, by gdb's number for it.
#[derive(Clone, Copy)]
pub enum Register {
    Rsi = 4,
    Rdi = 5,
    Rsp = 7,
    Rip = 16,
    Cs = 18,
}

pub struct Debugger {
    socket: BufReader<UnixStream>,
    is_stopped: bool,
}

impl Debugger {
    /// Attaches to a machine that was started with `gdb`, and lets it go on.
    pub fn attach(instance: &Path) -> Result<Self> {
        let mut debugger = Self::attach_and_pause(instance)?;
        debugger.resume()?;
        Ok(debugger)
    }

    pub fn attach_and_pause(instance: &Path) -> Result<Self> {
        let stream = UnixStream::connect(instance.join(GDB_SOCKET)).context("cannot reach QEMU")?;
        stream.set_read_timeout(Some(TIME_OUT))?;
        let mut debugger = Self { socket: BufReader::new(stream), is_stopped: true };
        // QEMU gives single registers only to a debugger that has asked how they are numbered.
        debugger.send("qXfer:features:read:target.xml:0,10")?;
        while debugger.receive()?.starts_with('T') {}
        Ok(debugger)
    }

    fn send(&mut self, packet: &str) -> Result<()> {
        let sum = packet.bytes().fold(0, u8::wrapping_add);
        Ok(self.socket.get_mut().write_all(format!("${packet}#{sum:02x}").as_bytes())?)
    }

    fn receive(&mut self) -> Result<String> {
        let mut packet = Vec::new();
        self.socket.skip_until(b'$').context("QEMU does not answer")?;
        self.socket.read_until(b'#', &mut packet)?;
        self.socket.read_exact(&mut [0; 2]).context("QEMU has ended")?;
        packet.pop();
        Ok(String::from_utf8(packet)?)
    }

    fn ask(&mut self, packet: &str) -> Result<String> {
        self.stop()?;
        self.send(packet)?;
        let answer = self.receive()?;
        ensure!(!answer.starts_with('E') && !answer.is_empty(), "QEMU refused {packet:.40}");
        Ok(answer)
    }

    /// Pauses the machine. Every call but [`Self::resume`] does so too.
    pub fn stop(&mut self) -> Result<()> {
        if !self.is_stopped {
            self.socket.get_mut().write_all(&[3])?;
            self.receive()?;
            self.is_stopped = true;
        }
        Ok(())
    }

    pub fn resume(&mut self) -> Result<()> {
        if std::mem::take(&mut self.is_stopped) { self.send("c") } else { Ok(()) }
    }

    /// Runs one instruction.
    pub fn step(&mut self) -> Result<()> {
        self.ask("s").map(drop)
    }

    /// If the CPU is in a program, steps it until that traps.
    pub fn leave_program(&mut self) -> Result<()> {
        const RING: u64 = 3;
        let deadline = Instant::now() + TIME_OUT;
        while self.get(Register::Cs)? & RING != 0 {
            ensure!(Instant::now() < deadline, "the program makes no system call");
            self.step()?;
        }
        Ok(())
    }

    /// Whether the CPU is in the code that runs programs.
    pub fn is_in_runner(&mut self) -> Result<bool> {
        Ok(RUNNER.contains(&self.get(Register::Rip)?))
    }

    pub fn set_breakpoint(&mut self, addr: u64, is_on: bool) -> Result<()> {
        self.ask(&format!("{}1,{addr:x},1", if is_on { 'Z' } else { 'z' })).map(drop)
    }

    /// Lets the machine run until it reaches `addr`, and pauses it there.
    pub fn run_to(&mut self, addr: u64) -> Result<()> {
        self.run_to_any(&[addr])
    }

    /// Lets the machine run until it reaches one of `addrs`, and pauses it there.
    pub fn run_to_any(&mut self, addrs: &[u64]) -> Result<()> {
        for addr in addrs {
            self.set_breakpoint(*addr, true)?;
        }
        self.resume()?;
        ensure!(self.wait(TIME_OUT)?, "the machine does not reach {addrs:#x?}");
        addrs.iter().try_for_each(|addr| self.set_breakpoint(*addr, false))
    }

    /// Waits up to `patience` for a breakpoint, and says whether the machine has stopped.
    pub fn wait(&mut self, patience: Duration) -> Result<bool> {
        self.socket.get_ref().set_read_timeout(Some(patience))?;
        let mut has_news = false;
        while !self.is_stopped && !has_news {
            match self.socket.fill_buf() {
                Ok([b'$', ..]) => has_news = true,
                Ok([_, ..]) => self.socket.consume(1),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Ok([]) | Err(_) => break,
            }
        }
        self.socket.get_ref().set_read_timeout(Some(TIME_OUT))?;
        if has_news {
            self.receive()?;
            self.is_stopped = true;
        }
        Ok(self.is_stopped)
    }

    pub fn read(&mut self, addr: u64, len: usize) -> Result<Vec<u8>> {
        from_hex(&self.ask(&format!("m{addr:x},{len:x}"))?)
    }

    /// Writes to memory, even to code.
    pub fn write(&mut self, addr: u64, bytes: &[u8]) -> Result<()> {
        self.ask(&format!("M{addr:x},{:x}:{}", bytes.len(), to_hex(bytes))).map(drop)
    }

    pub fn get(&mut self, register: Register) -> Result<u64> {
        let bytes = from_hex(&self.ask(&format!("p{:x}", register as u8))?)?;
        Ok(bytes.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte)))
    }

    pub fn set(&mut self, register: Register, value: u64) -> Result<()> {
        self.ask(&format!("P{:x}={}", register as u8, to_hex(&value.to_le_bytes()))).map(drop)
    }

    /// Sends the kernel into an endless loop, and lets the machine go on. The loop takes the place of
    /// the entry code, which has done its work.
    pub fn hang_kernel(&mut self) -> Result<()> {
        const JUMP_TO_SELF: [u8; 2] = [0xeb, 0xfe];
        let entry = self.find_kernel()? + crate::images::ENTRY_OFFSET;
        self.write(entry, &JUMP_TO_SELF)?;
        self.set(Register::Rip, entry)?;
        self.resume()
    }

    /// Pauses the machine inside a Baton kernel, and returns where that kernel lies.
    pub fn find_kernel(&mut self) -> Result<u64> {
        let deadline = Instant::now() + TIME_OUT;
        while Instant::now() < deadline {
            // It may have stopped in the trap handler, the runner or a program, which lie far higher.
            if let rip @ ..0x100_0000_0000 = self.get(Register::Rip)? {
                let page = rip & !0xfff;
                for base in (page.saturating_sub(LARGEST_IMAGE)..=page).rev().step_by(4096) {
                    if self.read(base + Manifest::OFFSET as u64, 8)? == b"BATONIMG" {
                        return Ok(base);
                    }
                }
            }
            self.resume()?;
            thread::sleep(Duration::from_micros(fastrand::u64(..5000)));
        }
        bail!("the machine does not run Baton")
    }
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn from_hex(text: &str) -> Result<Vec<u8>> {
    text.as_bytes()
        .chunks(2)
        .map(|pair| Ok(u8::from_str_radix(str::from_utf8(pair)?, 16)?))
        .collect()
}
