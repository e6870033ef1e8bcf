//! Stopping a machine at the first instruction of a successor, through QEMU's stub for gdb.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};

use crate::instance::GDB_SOCKET;
use crate::machine::{Machine, TIME_OUT};
use crate::shell::{hex, word_after};

const ENTRY_OFFSET: u64 = 0x200;

/// A machine between two kernels.
pub struct Halt {
    pub machine: Machine,
    /// The address of the successor's `boot_params`.
    pub boot_params: u64,
    stub: Stub,
}

impl Halt {
    /// Has the Baton on `machine` load a kernel with these `arguments`, and jump to it. The machine
    /// has been started for gdb, and not with `quiet`.
    pub fn after_load(arguments: &str, mut machine: Machine) -> Result<Self> {
        let report = machine.run(&format!("kexec load {arguments}"))?;
        let entry = hex(word_after(&report, " at ")?)? + ENTRY_OFFSET;
        let stream = UnixStream::connect(machine.instance().join(GDB_SOCKET))?;
        stream.set_read_timeout(Some(TIME_OUT))?;
        let mut stub = Stub(BufReader::new(stream));
        stub.ask(&format!("Z1,{entry:x},1"), "OK")?;
        machine.send("kexec exec\n")?;
        stub.ask("c", "T05").context("Baton has not jumped")?;
        stub.ask(&format!("z1,{entry:x},1"), "OK")?;
        // RSI is the fifth register, and each has 16 digits.
        let registers = stub.ask("g", "")?;
        let boot_params =
            hex(registers.get(64..80).context("QEMU gave no registers")?)?.swap_bytes();
        Ok(Self { machine, boot_params, stub })
    }

    pub fn resume(mut self) -> Result<Machine> {
        self.stub.send("c")?;
        Ok(self.machine)
    }
}

struct Stub(BufReader<UnixStream>);

impl Stub {
    fn send(&mut self, request: &str) -> Result<()> {
        let checksum = request.bytes().fold(0, u8::wrapping_add);
        Ok(write!(self.0.get_mut(), "${request}#{checksum:02x}")?)
    }

    /// Returns the next answer that begins with `start`. QEMU also reports that connecting has
    /// stopped the machine.
    fn ask(&mut self, request: &str, start: &str) -> Result<String> {
        self.send(request)?;
        loop {
            let mut packet = Vec::new();
            self.0.skip_until(b'$')?;
            ensure!(self.0.read_until(b'#', &mut packet)? > 0, "QEMU has ended");
            if packet.starts_with(start.as_bytes()) {
                return Ok(String::from_utf8(packet)?);
            }
        }
    }
}
