//! The user's terminal: narration, raw input, and leaving it as it was.

use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::{env, process, thread};

use anyhow::Result;
use rustix::termios::{
    InputModes, LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcsetattr,
};
use signal_hook::consts::{SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM};

use crate::instance;

static ORIGINAL: Mutex<Option<Termios>> = Mutex::new(None);

/// Its standard error is the terminal. It acts only if that is still as this tool set it.
const GUARD: &str = "trap '' HUP INT QUIT TERM TTOU; modes=$(stty -g <&2); echo; read -r _;
    stty -a <&2 | grep -q 'susp = <undef>' && stty \"$modes\" <&2";

/// While this lives, keys go to the guest one by one. Ctrl-C still ends the tool.
pub struct RawInput {
    /// Puts the terminal back if this process is killed outright, which closes its input.
    _guard: Child,
}

impl RawInput {
    pub fn new() -> Result<Self> {
        let mut modes = tcgetattr(io::stdin())?;
        *ORIGINAL.lock().unwrap() = Some(modes.clone());
        let mut guard = Command::new("sh");
        guard.args(["-c", GUARD]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut guard = guard.stderr(io::stdin().as_fd().try_clone_to_owned()?).spawn()?;
        guard.stdout.take().map(|mut ready| ready.read(&mut [0])).transpose()?;
        modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::IEXTEN;
        modes.input_modes -= InputModes::ICRNL | InputModes::IXON;
        // Being suspended would leave the terminal like this.
        modes.special_codes[SpecialCodeIndex::VSUSP] = 0;
        modes.special_codes[SpecialCodeIndex::VMIN] = 1;
        tcsetattr(io::stdin(), OptionalActions::Now, &modes)?;
        Ok(Self { _guard: guard })
    }
}

impl Drop for RawInput {
    fn drop(&mut self) {
        restore();
    }
}

fn restore() {
    if let Some(modes) = ORIGINAL.lock().unwrap().take() {
        let _ = tcsetattr(io::stdin(), OptionalActions::Now, &modes);
    }
}

/// QEMU needs no help here: the system kills it when this process ends.
pub fn clean_up_on_signals() -> Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM])?;
    thread::spawn(move || signals.forever().next().map(|signal| exit_as_if_killed(signal)));
    // `println!` panics when the reader of a pipe, such as `head`, has had enough.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| match panic.payload_as_str() {
        Some(message) if message.starts_with("failed printing to stdout") => {
            exit_as_if_killed(SIGPIPE)
        }
        _ => report(panic),
    }));
    Ok(())
}

fn exit_as_if_killed(signal: i32) -> ! {
    restore();
    instance::remove_own();
    process::exit(128 + signal)
}

/// Prints a line of narration, set off from what the guest prints.
pub fn narrate(text: &str) {
    if io::stdout().is_terminal() && env::var_os("NO_COLOR").is_none() {
        println!("\x1b[1;36m# {text}\x1b[0m");
    } else {
        println!("# {text}");
    }
}
