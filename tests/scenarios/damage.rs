//! Real handovers that the host damages between `kexec load` and `kexec exec`.

use anyhow::Result;
use baton::inspect::{self, Dump, Report};
use baton::machine::Machine;
use baton::qemu::Config;
use baton_kho::Checksum;
use baton_kho::abi::SEAL_OPEN;
use baton_kho::radix::key;
use baton_mem::{Block, Frame, Order, SpanSet};

use crate::{MIB, PROJECT, Scenario, assert_has, reading_only_store};

const RAM: u64 = 64 * MIB;
/// No scenario here allocates this page.
const FREE: u64 = 31 * MIB;

/// A machine with files and self-test data, and a successor loaded.
pub struct Victim {
    pub machine: Machine,
    ram: Dump,
    report: Report,
    /// What the damage has overwritten.
    originals: Vec<(u64, Vec<u8>)>,
}

impl Victim {
    pub fn new() -> Result<Self> {
        let mut machine = Machine::boot(
            &PROJECT,
            &Config {
                ram_file: true,
                ..Config::from_flags("--memory 64M --append reserve_mem=8K:0:log")?
            },
        )?;
        machine.write_files()?;
        for line in ["kho test save 100K", "kexec load teal.bzImage", "mem"] {
            machine.run(line)?;
        }
        let ram = Dump::shared_ram(machine.instance())?;
        Ok(Self { report: inspect::newest(&ram)?, machine, ram, originals: Vec::new() })
    }

    fn peek(&self, addr: u64, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        self.ram.read(addr, &mut bytes).unwrap();
        bytes
    }

    fn get(&self, addr: u64) -> u64 {
        u64::from_le_bytes(self.peek(addr, 8).try_into().unwrap())
    }

    fn poke(&mut self, addr: u64, bytes: &[u8]) {
        self.originals.push((addr, self.peek(addr, bytes.len() as u64)));
        self.ram.write(addr, bytes).unwrap();
    }

    fn set(&mut self, addr: u64, word: u64) {
        self.poke(addr, &word.to_le_bytes());
    }

    fn repair(&mut self) {
        for (addr, bytes) in self.originals.drain(..).rev() {
            self.ram.write(addr, &bytes).unwrap();
        }
    }

    /// Where `text` is in the FDT at `fdt`, after its header.
    fn find(&self, fdt: u64, text: &[u8]) -> u64 {
        fdt + 56 + memchr::memmem::find(&self.peek(fdt + 56, 4000), text).unwrap() as u64
    }

    fn blob(&self, name: &str) -> u64 {
        self.report.subtrees.iter().find(|(subtree, _)| subtree.name == name).unwrap().0.addr
    }

    fn root_pointer(&self) -> u64 {
        self.find(self.report.fdt_addr, b"kho-v4") + 20
    }

    /// The address of the pointer to the node at `level` on the way to `block`.
    fn slot(&self, block: Block, level: u64) -> u64 {
        let table =
            self.get(if level == 4 { self.root_pointer() } else { self.slot(block, level + 1) });
        table + 8 * (key(block) >> (15 + 9 * level) & 511)
    }

    pub fn toggle(&mut self, addr: u64) {
        let word = self.get(self.slot(page(addr), 0)) + (key(page(addr)) & 0x7fff) / 64 * 8;
        self.set(word, self.get(word) ^ 1 << (key(page(addr)) % 64));
    }

    /// Leaves the successor only the structure to go by, as with a handover from Linux.
    fn unseal(&mut self) {
        self.set(self.blob("baton-seal") + 16, SEAL_OPEN);
    }

    /// A checksum of all memory that a kernel in rescue mode may not write.
    fn untouchable(&self) -> u64 {
        let mut outside: SpanSet = self.report.ram.clone();
        for region in self.report.scratch.regions().iter() {
            outside.remove(*region);
        }
        // The old kernel still runs there until its jump.
        outside.remove(baton_mem::Span::exact(MIB, 3 * MIB).unwrap());
        let mut sum = Checksum::default();
        let (seal, hop) = (self.blob("baton-seal"), self.blob("baton-hop"));
        let pages = outside
            .iter()
            .flat_map(baton_mem::Span::frames)
            .map(Frame::addr)
            .filter(|addr| ![seal, hop].contains(addr));
        for addr in pages {
            sum.add_bytes(&self.peek(addr, 4096));
        }
        sum.get()
    }
}

fn page(addr: u64) -> Block {
    Block::around(Frame::at(addr).unwrap(), Order::PAGE)
}

type Damage = fn(&mut Victim);

/// Each handover is refused and left alone, and gets its files back once the damage is undone.
fn refused_and_recovered(cases: &[(&str, Damage)]) -> Result<()> {
    for (cause, damage) in cases {
        let mut victim = Victim::new()?;
        damage(&mut victim);
        let untouched = victim.untouchable();
        let output = victim.machine.expect("kexec exec", "handover refused: ")?;
        for part in cause.split("..") {
            assert_has(&output, part);
        }
        victim.machine.poison()?;
        victim.machine.expect("check", "ok")?;
        victim.machine.expect("kexec baton.bzImage", "(rescue mode)")?;
        assert_eq!(victim.untouchable(), untouched, "{cause}");

        victim.repair();
        victim.machine.expect("kexec teal.bzImage", "3 file(s)")?;
        victim.machine.expect("kho test check", "KHO restore succeeded")?;
        victim.machine.finish()?;
    }
    Ok(())
}

#[test]
fn a_damaged_fdt() -> Result<()> {
    refused_and_recovered(&[
        ("bad magic", |victim| victim.poke(victim.report.fdt_addr, b"junk")),
        ("impossible size", |victim| victim.poke(victim.report.fdt_addr + 4, &[0xff])),
        ("offset", |victim| victim.poke(victim.report.fdt_addr + 8, &[0x7f])),
        ("token", |victim| victim.poke(victim.report.fdt_addr + 59, &[7])),
        ("unknown version kho-v5", |victim| {
            victim.poke(victim.find(victim.report.fdt_addr, b"kho-v4"), b"kho-v5")
        }),
        ("the FDT does not match its checksum", |victim| {
            victim.poke(victim.find(victim.report.fdt_addr, b"baton-files"), b"c")
        }),
    ])
}

#[test]
fn damaged_pointers_in_the_tree() -> Result<()> {
    refused_and_recovered(&[
        ("null", |victim| victim.set(victim.root_pointer(), 0)),
        ("misaligned", |victim| victim.set(victim.slot(page(FREE), 2), FREE + 4)),
        ("outside RAM", |victim| victim.set(victim.slot(page(FREE), 1), 1 << 40)),
        ("node..listed twice", |victim| {
            victim.set(victim.slot(page(FREE), 0), victim.get(victim.root_pointer()))
        }),
        ("node..listed twice", |victim| {
            victim.set(victim.slot(page(FREE), 1) + 8, victim.get(victim.slot(page(FREE), 1)))
        }),
    ])
}

#[test]
fn damaged_leaves() -> Result<()> {
    refused_and_recovered(&[
        ("block..outside RAM", |victim| victim.toggle(RAM)),
        ("block..overlaps scratch", |victim| {
            victim.toggle(victim.report.scratch.regions()[2].addr())
        }),
        ("block..overlaps other memory", |victim| victim.toggle(victim.get(victim.root_pointer()))),
        ("block..overlaps other memory", |victim| {
            victim.toggle(victim.report.blocks.last().unwrap().hull().addr())
        }),
        ("the radix tree does not match its checksum", |victim| victim.toggle(FREE)),
        ("the radix tree does not match its checksum", |victim| {
            victim.toggle(victim.report.files[1].folios[0].hull().addr())
        }),
    ])
}

#[test]
fn a_damaged_scratch_array_is_mended_from_the_seal() -> Result<()> {
    let cases: [(&str, Damage); 3] = [
        ("scratch array has the impossible size", |victim| {
            victim.set(victim.report.setup_data + 40, 1 << 60)
        }),
        ("scratch region at 0x4000000 lies outside RAM", |victim| {
            victim.set(victim.report.setup_data + 48, RAM)
        }),
        ("differs from the seal", |victim| victim.set(victim.report.setup_data + 64, 8 * MIB)),
    ];
    for (cause, damage) in cases {
        let mut victim = Victim::new()?;
        damage(&mut victim);
        assert_has(&victim.machine.expect("kexec exec", "handover refused: ")?, cause);
        victim.machine.poison()?;
        victim.machine.expect("kexec baton.bzImage", "3 file(s)")?;
        victim.machine.finish()?;
    }
    Ok(())
}

#[test]
fn without_trusted_scratch_the_kernel_stays_inside_its_image() -> Result<()> {
    let cases: [(&str, Damage); 2] = [
        ("cycle", |victim| victim.set(victim.report.setup_data, victim.report.setup_data)),
        ("setup_data entry at 0xfee00000 lies outside RAM", |victim| {
            victim.set(victim.report.setup_data, 0xfee0_0000)
        }),
    ];
    for (cause, damage) in cases {
        let mut victim = Victim::new()?;
        damage(&mut victim);
        let untouched = victim.untouchable();
        assert_has(&victim.machine.expect("kexec exec", "handover refused: ")?, cause);
        victim.machine.refuse("put a b", "out of memory")?;
        victim.machine.refuse("kexec baton.bzImage", "scratch regions were refused")?;
        assert_eq!(victim.untouchable(), untouched);
        start_over(victim.machine)?;
    }
    Ok(())
}

/// Leaves rescue mode, and shows that the kernel then has all of RAM and can hand over again.
fn start_over(mut machine: Machine) -> Result<()> {
    machine.run("kho discard")?;
    assert!(machine.free_kib()? > 56 * 1024);
    machine.write_files()?;
    machine.expect("kexec baton.bzImage", "hop 1")?;
    machine.finish()
}

#[test]
fn discarding_leaves_rescue_mode() -> Result<()> {
    let mut victim = Victim::new()?;
    victim.toggle(FREE);
    victim.machine.run("kexec exec")?;
    victim.machine.expect("kho in", "handover refused")?;
    victim.machine.refuse("kho test save", "rescue mode")?;
    victim.machine.run("put written-in-rescue text")?;
    victim.machine.expect("kexec load baton.bzImage", "written in rescue mode will be dropped")?;
    victim.machine.run("put written-later text")?;
    victim.machine.refuse("kexec exec", "written since the load")?;
    start_over(victim.machine)
}

/// Damages a handover while a kernel in rescue mode holds it, so that no kernel seals it again.
fn arrive_damaged(damage: Damage) -> Result<(Victim, String)> {
    let mut victim = Victim::new()?;
    victim.toggle(FREE);
    victim.machine.run("kexec exec")?;
    victim.repair();
    damage(&mut victim);
    let output = victim.machine.run("kexec baton.bzImage")?;
    Ok((victim, output))
}

#[test]
fn a_bad_store_keeps_its_pages_and_the_other_subtrees_work() -> Result<()> {
    let cases: [(&str, Damage); 4] = [
        ("its blob does not match its checksum", |victim| {
            victim.poke(victim.blob("baton-files") + 24, &[9])
        }),
        ("a page of the index does not match its checksum", |victim| {
            let name = victim.find(victim.get(victim.blob("baton-files") + 16), b"note");
            victim.poke(name, b"o");
        }),
        ("the store has the unknown version 2", |victim| {
            victim.unseal();
            victim.poke(victim.blob("baton-files") + 8, &[2]);
        }),
        ("the files should number 9, but there are 3", |victim| {
            let header = victim.blob("baton-files");
            victim.unseal();
            victim.set(header + 24, 9);
            victim.set(header + 32, Checksum::of(&victim.peek(header, 32)));
        }),
    ];
    for (cause, damage) in cases {
        let (mut victim, output) = arrive_damaged(damage)?;
        assert_has(&output, &format!("subtree baton-files refused: {cause}\n"));
        assert_has(&output, "hop 1");
        victim.machine.poison()?;
        victim.machine.expect("kho test check", "KHO restore succeeded")?;
        // The seal's page is free by now, and is not to be written.
        victim.originals.retain(|(addr, _)| {
            victim
                .report
                .subtrees
                .iter()
                .all(|(subtree, _)| subtree.name != "baton-seal" || subtree.addr + 16 != *addr)
        });
        victim.repair();
        victim.machine.refuse("kexec teal.bzImage", "--relay passes it on, --force drops it")?;
        victim.machine.expect("kexec load teal.bzImage", "will be dropped: subtree baton-files")?;
        victim.machine.refuse("kexec exec", "--relay passes it on")?;
        victim.machine.run("cp teal.bzImage fixed")?;
        victim.machine.run("put newer text")?;
        victim.machine.refuse("kexec fixed --relay", "--force drops the newer files")?;
        victim.machine.run("rm newer")?;
        victim.machine.expect("kexec fixed --relay", "3 file(s)")?;
        victim.machine.finish()?;
    }
    Ok(())
}

#[test]
fn a_refused_store_is_relayed_to_an_image_that_reads_only_its_version_with_additions() -> Result<()>
{
    let (mut victim, _) = arrive_damaged(|victim| {
        victim.unseal();
        victim.poke(victim.blob("baton-files") + 8, &[2]);
    })?;
    let image = reading_only_store(2)?;
    baton::link::Link::connect(victim.machine.instance())?.put(
        "two",
        image.len() as u64,
        &mut &image[..],
    )?;
    victim.machine.run("put newer text")?;
    victim.machine.refuse("kexec two --force", "cannot read version 1")?;
    victim.machine.expect("kexec two --relay --force", "the store has the unknown version 2")?;
    victim.machine.poison()?;
    // The relay has given the blob a checksum, so only `inspect` can show the files behind it.
    victim.machine.run("kexec load teal.bzImage --relay")?;
    victim.poke(victim.blob("baton-files") + 8, &[1]);
    victim.report = inspect::newest(&victim.ram)?;
    victim.unseal();
    assert_eq!(inspect::newest(&victim.ram)?.files.len(), 3);
    victim.machine.shut_down()
}

#[test]
fn damage_after_the_load_is_not_sealed_in() -> Result<()> {
    let mut victim = Victim::new()?;
    victim.machine.run("reserve write log kept")?;
    victim.poke(victim.find(victim.blob("memblock"), b"log"), b"m");
    victim.machine.run("put later text")?;
    victim.machine.expect("kexec exec", "subtree memblock refused: its blob does not match")?;
    victim.machine.finish()?;

    let mut victim = Victim::new()?;
    victim.toggle(victim.report.files[1].folios[0].hull().addr());
    victim.machine.run("put later text")?;
    victim.machine.refuse("kexec exec", "the radix tree does not match its checksum")?;
    victim.repair();
    let name = victim.find(victim.get(victim.blob("baton-files") + 16), b"note");
    victim.poke(name, b"o");
    victim.machine.refuse("put more text", "index is damaged")?;
    victim.machine.run("kexec unload")?;
    victim.machine.refuse("kexec teal.bzImage", "index does not match its checksum")?;
    victim.repair();
    victim.machine.run("kexec teal.bzImage")?;
    victim.machine.finish()
}

#[test]
fn other_bad_subtrees_leave_the_files_alone() -> Result<()> {
    let cases: [(&str, Damage); 4] = [
        ("subtree kho_test refused: its blob at 0x1f00000 is not in preserved memory", |victim| {
            victim.unseal();
            victim.set(
                victim.find(victim.report.fdt_addr, &victim.blob("kho_test").to_le_bytes()),
                FREE,
            );
        }),
        ("subtree kexec-metadata refused: its blob has the unknown version 7", |victim| {
            victim.unseal();
            victim.poke(victim.blob("kexec-metadata"), &[7]);
        }),
        ("subtree memblock refused: the FDT has a bad magic number", |victim| {
            victim.unseal();
            victim.poke(victim.blob("memblock"), &[0]);
        }),
        ("subtree baton-hop refused: its blob does not match its checksum", |victim| {
            victim.poke(victim.blob("baton-hop") + 9, &[0xff; 4])
        }),
    ];
    for (line, damage) in cases {
        let (mut victim, output) = arrive_damaged(damage)?;
        assert_has(&output, line);
        if line.contains("memblock") {
            victim
                .machine
                .refuse("kexec teal.bzImage --relay", "subtree memblock cannot be relayed")?;
            victim
                .machine
                .refuse("kexec teal.bzImage", "drop subtree memblock, which was not restored")?;
            victim.machine.run("kexec teal.bzImage --force")?;
        } else {
            victim.machine.run("kexec teal.bzImage --relay")?;
        }
        victim.machine.finish()?;
    }
    Ok(())
}

#[test]
fn a_vmalloc_restore_that_fails_can_be_tried_again() -> Result<()> {
    let mut victim = Victim::new()?;
    victim.machine.run("kexec exec")?;
    let descriptor = victim.find(victim.blob("kho_test"), b"data\0") + 36;
    let chunk = victim.get(descriptor);
    let folio = victim.get(victim.get(chunk + 8)) & !0xfff;
    for (addr, word, cause) in [
        (chunk, chunk, "vmalloc chunk at"),
        (chunk + 8, FREE, "vmalloc block at 0x1f00000 is not in preserved memory"),
        (descriptor + 8, 5 | 1 << 32, "should number 5, but there are 1"),
        (folio, !victim.get(folio), "does not match its checksum"),
    ] {
        victim.set(addr, word);
        assert_has(&victim.machine.refuse("kho test check", "subtree kho_test refused: ")?, cause);
        victim.repair();
    }
    victim.machine.poison()?;
    victim.machine.expect("kho test check", "KHO restore succeeded")?;
    victim.machine.finish()
}
