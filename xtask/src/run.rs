//! The verb `run`.

use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use baton_console::script;

use crate::link::Link;
use crate::link::site::Site;
use crate::machine::{Machine, Received, TIME_OUT};
pub use crate::project::file_name;
use crate::project::{self, Project};
use crate::qemu::Config;
use crate::shell::is_exit;
use crate::terminal::{RawInput, narrate};
use crate::{gdb, images, instance, linux, serve, tour};

#[derive(clap::Args)]
pub struct Options {
    /// Go straight to the shell, with no tour
    #[arg(long)]
    shell: bool,
    /// Run these lines in place of the tour, and exit; with --shell, stay
    #[arg(long, value_name = "FILE")]
    script: Option<PathBuf>,
    /// End with status 1 at the first command of the script or of standard input that fails
    #[arg(long)]
    strict: bool,
    /// Add a file to the initrd, under its own name
    #[arg(long = "file", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Boot kernel/examples/NAME.rs, which is also in the initrd as NAME.bzImage; no tour
    #[arg(long, value_name = "NAME")]
    example: Option<String>,
    /// Boot the core, which has none of the additions and is also in the initrd as core.bzImage
    #[arg(long, conflicts_with_all = ["example", "linux", "linux_choice"])]
    core: bool,
    /// Start the web server `serve` on a network card of its own, and print its URL; no tour
    #[arg(long, conflicts_with_all = ["core", "gdb", "linux", "linux_choice"])]
    serve: bool,
    /// Have the web server host this folder; `push DIR` updates it
    #[arg(long, value_name = "DIR", requires = "serve")]
    site: Option<PathBuf>,
    /// Let gdb attach; no tour
    #[arg(long)]
    gdb: bool,
    /// Boot Linux first, with an initrd from which either system can kexec the other; no tour
    #[arg(long, conflicts_with_all = ["example", "boot"])]
    linux: bool,
    #[command(flatten)]
    peer: linux::Choice,
    #[command(flatten)]
    config: Config,
}

/// Returns the guest's status.
pub fn run(project: &Project, mut options: Options) -> Result<u8> {
    let script = options.script.as_deref().map(read_script).transpose()?;
    let site = options.site.as_deref().map(Site::read).transpose()?;
    let mut files = options
        .files
        .iter()
        .map(|path| Ok((file_name(path)?, project::read(path)?)))
        .collect::<Result<Vec<_>>>()?;
    images::build_standard(project)?;
    if let Some(name) = &options.example {
        let image = options.config.kernel.insert(images::build_example(project, name)?);
        files.push((format!("{name}.bzImage"), image.clone()));
    }
    if options.core {
        let image = options.config.kernel.insert(images::build_core(project)?);
        files.push((images::CORE.to_owned(), image.clone()));
    }
    let with_linux = options.linux || options.peer.is_given();
    if with_linux {
        linux::Peer::new(project, &options.peer.image(project)?)?.equip(&mut options.config, true);
    }
    if !files.is_empty() {
        let files: Vec<(&str, &[u8])> =
            files.iter().map(|(name, bytes)| (&name[..], &bytes[..])).collect();
        options.config.initrd = Some(match options.config.initrd.take() {
            Some(initrd) => [initrd, baton_boot::cpio::write(files)].concat(),
            None => images::initrd_with(project, &files)?,
        });
    }
    if options.serve {
        options.config.cpus = options.config.cpus.max(2);
        serve::equip(project, &mut options.config)?;
    }
    options.config.gdb = options.gdb;

    let mut machine = Machine::start(project, &options.config)?;
    instance::advertise(project, machine.instance(), options.example.as_deref())?;
    if options.gdb {
        gdb::announce(project, machine.instance())?;
    }
    if with_linux {
        print!("{}", machine.wait_for_prompt()?);
    } else if options.serve {
        print!("{}", machine.wait_for_prompt()?);
        let address = serve::start(&mut machine)?;
        if let Some(site) = site {
            println!("pushed the site: {}", site.push(&mut Link::connect(machine.instance())?)?);
        }
        narrate(&format!("Open http://{address}/ and then type `kexec {}`.", images::TEAL));
    } else if !options.shell && !options.gdb && script.is_none() && options.example.is_none() {
        let play = if options.core { tour::play_on_core } else { tour::play };
        play(&mut machine, &options.config)?;
    }
    let stays = script.is_none() || options.shell;
    let on_terminal = stays && io::stdin().is_terminal();
    let mut script = script.unwrap_or_default();
    let mut input: Box<dyn Read + Send> =
        if stays { Box::new(io::stdin()) } else { Box::new(io::empty()) };
    if with_linux || options.strict {
        if !on_terminal {
            let mut bytes = Vec::new();
            input.read_to_end(&mut bytes)?;
            script.extend(as_lines(&bytes).context("cannot run standard input")?);
        }
        let Some(rest) = type_at_prompts(&mut machine, str::from_utf8(&script)?, options.strict)?
        else {
            return Ok(1);
        };
        script = rest.into();
    }
    if on_terminal {
        narrate(
            "`help` lists the commands. Ctrl-U clears a line; `exit` or Ctrl-C ends the machine.",
        );
    }
    print!("{}", machine.prompt);
    let _raw = on_terminal.then(RawInput::new).transpose()?;
    converse(&mut machine, script, input, on_terminal, options.gdb)
}

pub(crate) fn read_script(path: &Path) -> Result<Vec<u8>> {
    as_lines(&project::read(path)?).with_context(|| format!("cannot run {}", path.display()))
}

fn as_lines(bytes: &[u8]) -> Result<Vec<u8>> {
    Ok(script::lines(&script::decode(bytes)?)
        .flat_map(|line| line.bytes().chain([b'\n']))
        .collect())
}

/// Linux loses what is typed ahead of a kexec, so this waits for each prompt. It stops at `exit`,
/// and returns what is left, or nothing if a command has failed and it is to be `strict`.
fn type_at_prompts(machine: &mut Machine, script: &str, strict: bool) -> Result<Option<String>> {
    let (mut lines, mut line, mut output) = (script.lines(), "the boot", String::new());
    if machine.prompt.is_empty() {
        output = machine.wait_for_prompt()?;
    }
    loop {
        print!("{output}");
        if strict && has_failed(machine, &output)? {
            eprintln!("error: --strict ends the machine after {line}");
            return Ok(None);
        }
        match lines.next() {
            Some(next) if !is_exit(next) => line = next,
            next => {
                return Ok(Some(
                    next.into_iter().chain(lines).map(|line| format!("{line}\n")).collect(),
                ));
            }
        }
        println!("{}{line}", machine.prompt);
        output = machine.command(line)?;
    }
}

/// A file may hold text that looks like a failure, so Baton is asked.
fn has_failed(machine: &mut Machine, output: &str) -> Result<bool> {
    let signs = ["error: ", "recovered from a crash of ", "handover refused: "];
    if !output.lines().any(|line| signs.iter().any(|sign| line.starts_with(sign))) {
        return Ok(false);
    } else if !machine.prompt.starts_with("baton") || output.contains(signs[2]) {
        return Ok(true);
    } else if machine.run("uname")?.contains("-core build ") {
        // The core has no link over which to ask it, so the signs have to do.
        return Ok(true);
    }
    let identity = Link::connect(machine.instance())?.hello()?;
    Ok(identity.failures != Some(0) || identity.crashes > 0)
}

/// Types `script` and then `input`, and shows the output until the guest exits.
fn converse(
    machine: &mut Machine,
    script: Vec<u8>,
    input: Box<dyn Read + Send>,
    on_terminal: bool,
    debugged: bool,
) -> Result<u8> {
    let keyboard = machine.keyboard()?;
    let mut typist = Some(thread::spawn(move || type_all(keyboard, &script, input, on_terminal)));
    let mut last_sign_of_life = Instant::now();
    loop {
        machine.show()?;
        match machine.receive(Duration::from_millis(200))? {
            Received::End => return Ok(machine.wait_for_exit()?.1),
            // While there may be more input, or a debugger, silence is the user's doing.
            Received::Nothing
                if typist.is_none() && !debugged && last_sign_of_life.elapsed() > TIME_OUT =>
            {
                return Err(machine.failure("the guest did not exit"));
            }
            Received::Nothing if typist.is_none() => {}
            _ => last_sign_of_life = Instant::now(),
        }
        if let Some(Ok(Err(error))) =
            typist.take_if(|typist| typist.is_finished()).map(thread::JoinHandle::join)
            && error
                .downcast_ref::<io::Error>()
                .is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe)
        {
            return Err(error.context("cannot run standard input"));
        }
    }
}

/// Input is passed on as it comes, unless it is UTF-16. Its end is an `exit`.
fn type_all(
    mut keyboard: impl Write,
    script: &[u8],
    mut input: impl Read,
    on_terminal: bool,
) -> Result<()> {
    keyboard.write_all(script)?;
    let (mut buffer, mut last) = ([0; 4096], None);
    while let bytes @ [.., end] = input.read(&mut buffer).map(|count| &buffer[..count])? {
        if last.is_none() && !on_terminal && matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
            let mut all = bytes.to_vec();
            input.read_to_end(&mut all)?;
            keyboard.write_all(&as_lines(&all)?)?;
            break;
        }
        keyboard.write_all(bytes)?;
        last = Some(*end);
    }
    Ok(keyboard.write_all(if matches!(last, None | Some(b'\n' | b'\r')) {
        b"exit\n"
    } else {
        b"\nexit\n"
    })?)
}
