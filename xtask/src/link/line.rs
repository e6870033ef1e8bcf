//! Running one shell command in a kernel.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use baton_console::Escaped;
use baton_console::link::{JUMPS, Kind, RUN_LINE, Wire};
use rustix::event::{PollFd, PollFlags, poll};

use super::{Identity, Link};
use crate::machine::TIME_OUT;

/// After this much silence the host says hello, which a kernel answers only if it is not the one
/// that has got the command.
const SILENCE: Duration = Duration::from_millis(500);

/// How a command has ended, unless it has failed.
pub enum Ending {
    Done,
    /// It has begun a jump to another kernel, which may not have started yet.
    Jumped,
    /// Another kernel runs, because of a crash or the end of a trial.
    CutShort(Box<Identity>),
    MachineEnded,
}

/// `text` as one word of a command.
pub(super) fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

impl Link {
    /// Runs `line`, and writes what it prints to `output`.
    pub fn run_line(&mut self, line: &str, output: &mut dyn Write) -> Result<Ending> {
        let before = self.hello()?;
        ensure!(
            before.runs_lines,
            "the running kernel, build {}, is too old to run commands for the host",
            before.build_id
        );
        ensure!(line.len() <= baton_console::MAX_LINE, "the line is too long");
        self.socket.send(Kind::Get, RUN_LINE, line.as_bytes())?;
        self.expect(&[Kind::Ready])?;
        loop {
            if self.socket.send(Kind::Next, 0, &[]).is_err() {
                return Ok(Ending::MachineEnded);
            }
            self.await_frame()?;
            let Ok(frame) = self.socket.receive(&mut self.buffer) else {
                return Ok(Ending::MachineEnded);
            };
            match frame.kind {
                Kind::Data => output.write_all(frame.payload)?,
                Kind::Done if frame.number == JUMPS => return Ok(Ending::Jumped),
                Kind::Done => return Ok(Ending::Done),
                _ => {
                    // A kernel that has taken over answers too, and has nothing to say of the line.
                    let message = Escaped(frame.payload).to_string();
                    let after = self.hello()?;
                    ensure!(!after.is_same_run(&before), "{message}");
                    return Ok(Ending::CutShort(Box::new(after)));
                }
            }
        }
    }

    fn await_frame(&mut self) -> Result<()> {
        let deadline = Instant::now() + TIME_OUT;
        while poll(&mut [PollFd::new(&self.socket.0, PollFlags::IN)], Some(&SILENCE.try_into()?))?
            == 0
        {
            if Instant::now() > deadline {
                bail!("the command has printed nothing for {} s", TIME_OUT.as_secs());
            }
            self.socket.send(Kind::Hello, 0, &[]).context("the machine has gone")?;
        }
        Ok(())
    }
}
