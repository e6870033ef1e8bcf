//! A running QEMU and its serial console. Every wait has a time-out.

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, bail};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, Signal, set_parent_process_death_signal};
use tempfile::TempDir;

use crate::project::Project;
use crate::qemu::{Boot, Config};
use crate::symbols::Symbolizer;
use crate::{grub, instance};

/// The longest that one command may take. Filling 16 GiB on a busy host comes to a minute or two.
pub const TIME_OUT: Duration = Duration::from_secs(300);
const PROMPTS: [&str; 2] = ["baton> ", "linux> "];
/// What the firmware stage prints first. All before it is the firmware's clearing of the screen.
const STAGE_GREETING: &str = "baton-stage:";

pub struct Machine {
    qemu: Child,
    input: ChildStdin,
    output: ChildStdout,
    command_line: String,
    symbolizer: Symbolizer,
    /// Output that nobody has asked for yet.
    unread: Vec<u8>,
    has_spoken: bool,
    /// It gets a copy of all output.
    record: Option<std::fs::File>,
    time_out: Duration,
    /// The prompt that the guest is waiting at.
    pub prompt: &'static str,
    /// What the first kernel printed before its prompt.
    pub boot_log: String,
    /// What has been printed between a prompt and the echo of a line, such as by programs.
    pub aside: String,
    instance: TempDir,
}

impl Machine {
    /// Starts QEMU. The system kills it when the calling thread ends, however that happens.
    pub fn start(project: &Project, config: &Config) -> Result<Self> {
        let instance = if config.ram_file { instance::create_large() } else { instance::create() }?;
        let mut command = config.command(project, instance.path())?;
        let command_line = format!("{command:?}").replace('"', "'");
        // SAFETY: the closure makes one system call, which is allowed between fork and exec.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        let mut qemu = command
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start QEMU")?;
        let (input, output) =
            qemu.stdin.take().zip(qemu.stdout.take()).context("QEMU has no pipes")?;
        let symbolizer = Symbolizer::new(&project.dist);
        let mut machine = Self {
            qemu,
            input,
            output,
            command_line,
            symbolizer,
            unread: Vec::new(),
            has_spoken: false,
            record: None,
            time_out: TIME_OUT,
            prompt: "",
            boot_log: String::new(),
            aside: String::new(),
            instance,
        };
        if config.boot != Boot::Direct {
            let (_, greeting) = machine.read_until(&[STAGE_GREETING, grub::GREETING], false)?;
            machine.unread.splice(..0, greeting.bytes());
        }
        Ok(machine)
    }

    /// Starts QEMU and waits for the first prompt.
    pub fn boot(project: &Project, config: &Config) -> Result<Self> {
        let mut machine = Self::start(project, config)?;
        machine.boot_log = machine.wait_for_prompt()?;
        Ok(machine)
    }

    pub fn instance(&self) -> &Path {
        self.instance.path()
    }

    pub fn qemu_process(&self) -> Pid {
        Pid::from_child(&self.qemu)
    }

    /// The folder of the project's images.
    pub fn images(&self) -> &Path {
        self.symbolizer.dist()
    }

    /// How long a wait for some output may take from now on.
    pub fn set_time_out(&mut self, time_out: Duration) {
        self.time_out = time_out;
    }

    /// Copies all output from now on to `file`.
    pub fn record_to(&mut self, file: std::fs::File) {
        self.record = Some(file);
    }

    /// Whether QEMU has closed the console.
    pub fn has_ended(&mut self) -> bool {
        matches!(self.receive(Duration::from_millis(100)), Ok(Received::End))
    }

    /// Types `bytes`. More than a pipe holds has to go through [`Self::paste`].
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.input.write_all(bytes.as_ref()).map_err(|_| self.failure("QEMU has ended"))
    }

    /// A second handle on the guest's input, for another thread.
    pub fn keyboard(&self) -> Result<std::fs::File> {
        Ok(std::os::fd::AsFd::as_fd(&self.input).try_clone_to_owned()?.into())
    }

    /// Types `text` all at once, and returns the output up to each of the next `prompts` prompts.
    pub fn paste(&mut self, text: impl Into<Vec<u8>>, prompts: usize) -> Result<Vec<String>> {
        let (mut keyboard, text) = (self.keyboard()?, text.into());
        thread::spawn(move || keyboard.write_all(&text));
        (0..prompts).map(|_| self.wait_for_prompt()).collect()
    }

    /// Types one line, and returns what the guest prints between its echo and the next prompt.
    pub fn command(&mut self, line: &str) -> Result<String> {
        self.send(format!("{line}\n"))?;
        let output = self.wait_for_prompt().with_context(|| format!("`{line}` did not return"))?;
        // Linux's own messages may come before the echo.
        let parts = output.split_once(&format!("{line}\n")).or_else(|| output.split_once('\n'));
        let (before, rest) = parts.unwrap_or_default();
        self.aside += before;
        Ok(rest.to_owned())
    }

    /// The same, but an `error:` line is an error.
    pub fn run(&mut self, line: &str) -> Result<String> {
        let output = self.command(line)?;
        if output.lines().any(|line| line.starts_with("error: ")) {
            bail!("`{line}` failed:\n{output}QEMU was started as: {}", self.command_line);
        }
        Ok(output)
    }

    /// Runs a short line while the console is not read for a `pause`, as under a pager. The guest
    /// can print `room` bytes before it has to wait.
    pub fn run_unread(&mut self, line: &str, room: usize, pause: Duration) -> Result<String> {
        self.send(line)?;
        let (before, _) = self.read_until(&[line], false)?;
        self.aside += &before;
        let ballast = vec![0; rustix::pipe::fcntl_getpipe_size(&self.output)? - room];
        let pipe = format!("/proc/self/fd/{}", self.output.as_raw_fd());
        std::fs::OpenOptions::new().write(true).open(pipe)?.write_all(&ballast)?;
        self.send("\n")?;
        thread::sleep(pause);
        self.output.read_exact(&mut vec![0; ballast.len()])?;
        let output = self.wait_for_prompt()?;
        Ok(output.strip_prefix('\n').unwrap_or(&output).to_owned())
    }

    /// Waits at the prompt for a program to print `mark`, and adds all up to the end of that line to
    /// [`Self::aside`].
    pub fn await_aside(&mut self, mark: &str) -> Result<()> {
        for mark in [mark, "\n"] {
            let (text, _) = self.read_until(&[mark], false)?;
            self.aside += &(text + mark);
        }
        Ok(())
    }

    pub fn wait_for_prompt(&mut self) -> Result<String> {
        let (output, prompt) = self.read_until(&PROMPTS, true)?;
        self.prompt = prompt;
        Ok(output)
    }

    /// Whether [`Self::wait_for_prompt`] would return at once, or fail because QEMU has ended.
    pub fn is_at_prompt(&mut self) -> Result<bool> {
        let has_ended = self.receive(Duration::from_micros(100))? == Received::End;
        let mut lines = self.unread.split(|byte| *byte == b'\n');
        Ok(has_ended
            || lines.any(|line| PROMPTS.iter().any(|prompt| line.starts_with(prompt.as_bytes()))))
    }

    /// Returns the output before the first of `marks`, and that mark.
    pub fn read_until<'a>(
        &mut self,
        marks: &[&'a str],
        at_line_start: bool,
    ) -> Result<(String, &'a str)> {
        let (deadline, mut searched) = (Instant::now() + self.time_out, 0);
        loop {
            let starts = (searched..self.unread.len())
                .filter(|at| !at_line_start || *at == 0 || self.unread[at - 1] == b'\n');
            let mut found = starts.filter_map(|at| {
                Some((
                    at,
                    *marks.iter().find(|mark| self.unread[at..].starts_with(mark.as_bytes()))?,
                ))
            });
            if let Some((at, mark)) = found.next() {
                let output = String::from_utf8_lossy(&self.unread[..at]).into_owned();
                self.unread.drain(..at + mark.len());
                return Ok((output, mark));
            }
            searched = self
                .unread
                .len()
                .saturating_sub(marks.iter().map(|mark| mark.len()).max().unwrap_or(0));
            match self.receive(deadline.saturating_duration_since(Instant::now()))? {
                Received::Output => {}
                Received::Nothing => {
                    return Err(self.failure(&format!(
                        "no {:?} came within {} s",
                        marks[0],
                        self.time_out.as_secs()
                    )));
                }
                Received::End => return Err(self.failure("QEMU has ended")),
            }
        }
    }

    /// Waits up to `patience` for more output.
    pub fn receive(&mut self, patience: Duration) -> Result<Received> {
        let mut watched = [PollFd::new(&self.output, PollFlags::IN)];
        if patience.is_zero()
            || rustix::io::retry_on_intr(|| poll(&mut watched, patience.try_into().ok().as_ref()))?
                == 0
        {
            return Ok(Received::Nothing);
        }
        let mut buffer = [0; 4096];
        let count = self.output.read(&mut buffer)?;
        self.has_spoken |= count > 0;
        if let Some(record) = &mut self.record {
            record.write_all(&buffer[..count])?;
        }
        self.symbolizer.feed(&buffer[..count], &mut self.unread);
        Ok(if count == 0 { Received::End } else { Received::Output })
    }

    /// Copies the output that is waiting to standard output.
    pub fn show(&mut self) -> Result<()> {
        print!("{}", String::from_utf8_lossy(&self.take_whole_characters()));
        Ok(io::stdout().flush()?)
    }

    fn take_whole_characters(&mut self) -> Vec<u8> {
        let cut = str::from_utf8(&self.unread).err().filter(|error| error.error_len().is_none());
        self.unread.drain(..cut.map_or(self.unread.len(), |error| error.valid_up_to())).collect()
    }

    /// Waits for the guest to end through the exit device, and returns its last output and its status.
    pub fn wait_for_exit(&mut self) -> Result<(String, u8)> {
        let deadline = Instant::now() + TIME_OUT;
        loop {
            match self.receive(deadline.saturating_duration_since(Instant::now()))? {
                Received::Output => {}
                Received::Nothing => return Err(self.failure("the guest did not exit")),
                Received::End => break,
            }
        }
        // The device makes QEMU exit with twice the status plus one. So does QEMU's own failure.
        match self.qemu.wait()?.code() {
            Some(code) if code % 2 == 1 && self.has_spoken => Ok((
                String::from_utf8_lossy(&self.take_whole_characters()).into_owned(),
                (code / 2) as u8,
            )),
            Some(0) => Err(self.failure("the machine was reset or switched off")),
            _ => Err(self.failure("QEMU failed")),
        }
    }

    /// Ends the guest with `exit`.
    pub fn shut_down(mut self) -> Result<()> {
        self.send("exit\n")?;
        match self.wait_for_exit()? {
            (_, 0) => Ok(()),
            (output, status) => bail!("the guest exited with {status}:\n{output}"),
        }
    }

    pub fn failure(&self, what: &str) -> Error {
        let output =
            String::from_utf8_lossy(&self.unread[self.unread.len().saturating_sub(8000)..]);
        let output = if output.is_empty() {
            String::new()
        } else {
            format!(" The last output was:\n{output}")
        };
        anyhow!("{what}.{output}\nQEMU was started as: {}", self.command_line)
    }
}

#[derive(PartialEq, Eq)]
pub enum Received {
    Output,
    Nothing,
    End,
}

impl Drop for Machine {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
