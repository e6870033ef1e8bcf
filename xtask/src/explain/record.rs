//! Making one hop, and reading the machine at each of its steps.
//!
//! Where a step ends at a prompt, the machine is paused there. Between the two kernels there is no
//! prompt, so breakpoints stop it.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use baton_boot::{BootParams, Image, cpio};
use baton_kho::abi::FDT_SIZE;
use baton_mem::{Block, BlockSet, Frame, PhysMemory, Ram, Scratch, Span};

use super::bytes::{self, Structure};
use super::guest::{self, Entry, File, Kernel, Store};
use crate::debugger::{Debugger, Register};
use crate::images::{ENTRY_OFFSET, KERNEL, TEAL};
use crate::inspect::{self, Dump, Report};
use crate::machine::{Machine, TIME_OUT};
use crate::project::{self, Project};
use crate::qemu::Config;

/// An instruction that jumps to itself.
const SPIN: [u8; 2] = [0xeb, 0xfe];
const SPINNING_KERNEL: &str = "successor.bzImage";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    Cold,
    Write,
    Load,
    Jump,
    Early,
    Rebuild,
    Restore,
}

/// A line that was typed, and what the shell has answered.
pub struct Exchange {
    pub prompt: &'static str,
    pub line: String,
    pub output: String,
}

pub struct Step {
    pub moment: Moment,
    pub transcript: Vec<Exchange>,
    /// The free pages, unless no page allocator runs.
    pub free: Option<Vec<Span>>,
    pub scratch: Scratch,
    pub kernel: Span,
    pub initrd: Option<Span>,
    pub store: Store,
}

/// What the successor is given.
pub struct Jump {
    pub successor: String,
    pub image: Span,
    pub initrd: Option<Span>,
    pub params_addr: u64,
    /// The pages of `boot_params`, of the command line, of `setup_data` and of the scratch array.
    pub boot_data: Vec<Span>,
    pub handover: Report,
    pub tree_root: u64,
    /// The words of each node of the radix tree, by the node's address.
    pub tree: BTreeMap<u64, Vec<u64>>,
    pub structures: Vec<Structure>,
}

pub struct Recording {
    pub predecessor: String,
    pub ram: Ram,
    pub steps: Vec<Step>,
    pub jump: Jump,
    /// The successor's stack pointer before it has an allocator.
    pub early_stack: u64,
}

impl Recording {
    /// A hop from Linux has only the steps from the jump on.
    pub fn step(&self, moment: Moment) -> Option<&Step> {
        self.steps.iter().find(|step| step.moment == moment)
    }
}

struct Recorder<'a> {
    project: &'a Project,
    machine: Machine,
    debugger: Debugger,
    steps: Vec<Step>,
    /// What has been typed since the last step.
    transcript: Vec<Exchange>,
}

pub fn from_baton(project: &Project, config: &Config, script: &[&str]) -> Result<Recording> {
    let mut recorder = Recorder::boot(project, config)?;
    recorder.ask("kho scratch")?;
    recorder.ask("mem")?;
    recorder.at_prompt(Moment::Cold)?;

    // Baton keeps what is typed ahead, and a long script would take minutes line by line.
    let text: String = script.iter().map(|line| format!("{line}\n")).collect();
    let outputs = recorder.machine.paste(text, script.len()).context("the script has failed")?;
    for (line, output) in script.iter().zip(outputs) {
        recorder.note_script_line(line, output.split_once('\n').unwrap_or_default().1);
    }
    recorder.ask("ls")?;
    recorder.at_prompt(Moment::Write)?;

    recorder.ask(&format!("kexec load {TEAL}"))?;
    recorder.ask("ls")?;
    let kernel = recorder.at_prompt(Moment::Load)?;

    recorder.type_while_paused("kexec exec")?;
    // The first argument of this function is the successor's entry point.
    recorder.debugger.run_to(kernel.symbol("baton_jump")?)?;
    let entry = recorder.debugger.get(Register::Rdi)?;
    recorder.debugger.run_to(entry)?;
    recorder.follow_successor(kernel.release)
}

/// Linux does not say where it has put its successor. So that gets an endless loop as its first
/// instruction, which is taken out again once the CPU is found in it.
pub fn from_linux(project: &Project, mut config: Config, script: &[&str]) -> Result<Recording> {
    let linux = Image::parse(&config.kernel.as_deref().unwrap_or_default())?.release();
    let mut image = project::read(&project.dist.join(KERNEL))?;
    let entry = (Image::parse(&&image[..])?.payload_offset() + ENTRY_OFFSET) as usize;
    let original = Vec::from_iter(image.splice(entry..entry + SPIN.len(), SPIN));
    config.initrd.get_or_insert_default().extend(cpio::write([(SPINNING_KERNEL, &image[..])]));

    let mut recorder = Recorder::boot(project, &config)?;
    for line in script {
        let output = recorder.machine.command(line)?;
        recorder.note_script_line(line, &output);
    }
    ensure!(recorder.machine.prompt.starts_with("linux"), "the script has left Linux");
    recorder.ask(&format!("kexec load {SPINNING_KERNEL}"))?;
    recorder.type_while_paused("kexec exec")?;
    let (debugger, deadline) = (&mut recorder.debugger, Instant::now() + TIME_OUT);
    loop {
        let rip = debugger.get(Register::Rip)?;
        if rip % 4096 == ENTRY_OFFSET && debugger.read(rip, SPIN.len())? == SPIN {
            debugger.write(rip, &original)?;
            return recorder.follow_successor(linux);
        }
        ensure!(Instant::now() < deadline, "Linux has not jumped");
        debugger.resume()?;
        thread::sleep(Duration::from_millis(50));
    }
}

impl<'a> Recorder<'a> {
    fn boot(project: &'a Project, config: &Config) -> Result<Self> {
        let machine = Machine::boot(project, config)?;
        let debugger = Debugger::attach(machine.instance())?;
        Ok(Self { project, machine, debugger, steps: Vec::new(), transcript: Vec::new() })
    }

    fn note(&mut self, line: &str, output: &str) {
        let prompt = self.machine.prompt;
        self.transcript.push(Exchange { prompt, line: line.into(), output: output.into() });
    }

    /// As in `run`, a command that fails does not end a script.
    fn note_script_line(&mut self, line: &str, output: &str) {
        if let Some(error) = output.lines().find_map(|line| line.strip_prefix("error: ")) {
            eprintln!("warning: `{line}` has failed: {error}");
        }
        self.note(line, output);
    }

    /// Runs a command without which there is no hop to explain.
    fn ask(&mut self, line: &str) -> Result<()> {
        self.debugger.resume()?;
        let output = self.machine.command(line)?;
        if let Some(error) = output.lines().find_map(|line| line.strip_prefix("error: ")) {
            bail!("there is no hop to explain, because `{line}` has failed: {error}");
        }
        self.note(line, &output);
        Ok(())
    }

    /// A machine that runs could get past a breakpoint before that is set.
    fn type_while_paused(&mut self, line: &str) -> Result<()> {
        self.debugger.stop()?;
        self.note(line, "");
        self.machine.send(format!("{line}\n"))
    }

    fn pause(&mut self) -> Result<Dump> {
        self.debugger.stop()?;
        Dump::live(self.machine.instance(), None)
    }

    /// Records a step at which a Baton waits at its prompt, and returns that kernel.
    fn at_prompt(&mut self, moment: Moment) -> Result<Kernel> {
        self.debugger.resume()?;
        // This command also has the kernel do all that it has put off.
        self.machine.run("mem")?;
        let scratch = self.machine.scratch()?;
        let base = self.debugger.find_kernel()?;
        let dump = self.pause()?;
        let kernel = Kernel::at(self.project, &dump, base)?;
        let params = kernel.params(&dump)?;
        self.steps.push(Step {
            moment,
            transcript: std::mem::take(&mut self.transcript),
            free: Some(kernel.free_spans(&dump, &guest::ram(&dump, &params), &scratch)?),
            scratch,
            kernel: kernel.image,
            initrd: initrd(&params),
            store: Store::of_running_kernel(&dump)?,
        });
        drop(dump);
        self.debugger.resume()?;
        Ok(kernel)
    }

    /// Records the rest, from the successor's first instruction on.
    fn follow_successor(mut self, predecessor: String) -> Result<Recording> {
        let base = self.debugger.get(Register::Rip)? - ENTRY_OFFSET;
        let params_addr = self.debugger.get(Register::Rsi)?;
        let dump = self.pause()?;
        let kernel = Kernel::at(self.project, &dump, base)?;
        let jump = read_jump(&dump, &kernel, params_addr)?;
        let store = handed_over_files(&dump, &jump.handover)?;
        drop(dump);
        let step = |moment: Moment, free: Option<Vec<Span>>| Step {
            moment,
            transcript: Vec::new(),
            free,
            scratch: jump.handover.scratch.clone(),
            kernel: jump.image,
            initrd: jump.initrd,
            store: store.clone(),
        };
        let transcript = std::mem::take(&mut self.transcript);
        self.steps.push(Step { transcript, ..step(Moment::Jump, None) });

        self.debugger.run_to_any(&kernel.origin_method("find")?)?;
        let early_stack = self.debugger.get(Register::Rsp)?;
        self.steps.push(step(Moment::Early, None));

        self.debugger.run_to_any(&kernel.origin_method("finish")?)?;
        let dump = self.pause()?;
        let ram = guest::ram(&dump, &kernel.params(&dump)?);
        let free = kernel.free_spans(&dump, &ram, &jump.handover.scratch)?;
        drop(dump);
        self.steps.push(step(Moment::Rebuild, Some(free)));

        self.debugger.resume()?;
        self.machine.wait_for_prompt()?;
        let has_memfds = !jump.handover.sessions.is_empty();
        self.ask("uname")?;
        let line = "fill after-the-hop 1M";
        let output = self.machine.command(line)?;
        self.note(line, &output);
        self.ask("ls")?;
        if has_memfds {
            self.ask("ls --luo")?;
        }
        self.at_prompt(Moment::Restore)?;
        if let Some(last) = self.steps.last_mut().filter(|_| has_memfds) {
            // Memfds that are not adopted stay in the handover, and the store does not list them.
            let listing = &last.transcript[last.transcript.len() - 1].output;
            let is_listed =
                |file: &&File| memchr::memmem::find(listing.as_bytes(), &file.name).is_some();
            last.store.files.extend(store.files.iter().filter(is_listed).cloned());
        }
        Ok(Recording { predecessor, ram, steps: self.steps, jump, early_stack })
    }
}

fn initrd(params: &BootParams) -> Option<Span> {
    let (addr, size) = params.initrd();
    Span::covering(addr, size).filter(|_| size > 0)
}

fn read_jump(dump: &Dump, kernel: &Kernel, params_addr: u64) -> Result<Jump> {
    let handover = inspect::attached_to(dump, params_addr)?;
    if let Some(violation) = handover.violations.first() {
        bail!("the handover is not valid: {violation}");
    }
    let memory: &dyn PhysMemory = &dump.reader();
    let params: BootParams = memory.read(params_addr).context("boot_params are not in RAM")?;
    let mut tree = BTreeMap::new();
    for node in &handover.nodes {
        let words = memory.words(*node).context("a node of the radix tree is not in RAM")?;
        tree.insert(node.addr(), words.iter().map(|word| word.get()).collect());
    }
    let fdt = memory.bytes(handover.fdt_addr, FDT_SIZE).context("the FDT is not in RAM")?;
    let tree_root = bytes::tree_root(fdt).context("the FDT names no radix tree")?;
    let structures = bytes::describe(memory, params_addr, &handover, tree_root);
    let structures = structures.context("cannot read the handover")?;
    let addrs = structures.iter().map(|structure| structure.addr).chain([params.cmdline_addr()]);
    let pages = addrs.filter_map(|addr| Span::covering(addr, 1));
    Ok(Jump {
        boot_data: pages.filter(|page| handover.scratch.overlaps(*page)).collect(),
        successor: kernel.release.clone(),
        image: kernel.image,
        initrd: initrd(&params),
        params_addr,
        structures,
        handover,
        tree_root,
        tree,
    })
}

/// The store in `handover`, or else its memfds. Of each memfd only the first folio is looked at.
fn handed_over_files(dump: &Dump, handover: &Report) -> Result<Store> {
    let mut subtrees = handover.subtrees.iter().map(|(subtree, _)| subtree);
    if let Some(subtree) = subtrees.find(|subtree| subtree.name == baton_store::format::NAME) {
        let mut header = vec![0; subtree.size as usize];
        dump.read(subtree.addr, &mut header)?;
        return Store::read(dump, &header);
    }
    let block_at = |frame: Frame| {
        let mut blocks = handover.blocks.iter().flat_map(|set| set.blocks());
        blocks.find(|block: &Block| block.frame() == frame).map(BlockSet::from)
    };
    let mut files = Vec::new();
    for (session, memfds) in &handover.sessions {
        for memfd in memfds {
            let folios = Frame::at(memfd.addr).and_then(block_at).unwrap_or(BlockSet::EMPTY);
            let name = [b"luo/", &session[..], format!("/{}", memfd.token).as_bytes()].concat();
            let entry =
                Entry { folios, bytes: memfd.size.min(folios.pages() * 4096), record: None };
            files.push(File { name, size: memfd.size, entries: vec![entry] });
        }
    }
    Ok(Store { files, index: Vec::new() })
}
