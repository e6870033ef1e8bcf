//! A handover by hand, to show how small KHO's format is.
//!
//! This program plays the predecessor with nothing but arithmetic and a writer for device trees. It hands
//! over one page of a simulated machine. Baton's own reader then plays the successor, and restores that
//! page. docs/kho.md explains each step, and has exercises that change this file.
//!
//! ```sh
//! cargo run -p baton-kho --example by_hand
//! ```

use std::error::Error;

use baton_kho::Handover;
use baton_mem::Frame;
use baton_sim::Machine;
use vm_fdt::FdtWriter;

const PAGE_SIZE: u64 = 4096;
const MESSAGE: &[u8] = b"Hello from before the kexec";

// A real kernel gets these addresses from its page allocator. The machine's RAM starts as zeros.
const SCRATCH: u64 = 0x200_0000;
const SCRATCH_SIZE: u64 = 0x40_0000;
const DATA: u64 = 0x2c_7000;
const FDT: u64 = 0x30_0000;
/// The root of the radix tree. Further nodes take the pages behind it.
const TREE: u64 = 0x40_0000;
/// A loader puts this into scratch, beside the successor.
const SETUP_DATA: u64 = SCRATCH;

/// The radix tree, which lists the preserved blocks.
struct Tree<'a> {
    machine: &'a Machine,
    next_node: u64,
}

impl Tree<'_> {
    /// Sets the bit of the block of 2^`order` pages at `addr`.
    fn preserve(&mut self, addr: u64, order: u64) {
        // The highest set bit of the key gives the order, and the bits below it number the blocks.
        let key = 1 << (52 - order) | addr >> (12 + order);

        // Nine bits of the key select an entry at each of five levels, as in a page table.
        let mut node = TREE;
        for level in (1..=5).rev() {
            let entry = node + 8 * (key >> (6 + 9 * level) & 511);
            if read_word(self.machine, entry) == 0 {
                self.machine.poke(entry, &self.next_node.to_le_bytes());
                self.next_node += PAGE_SIZE;
            }
            node = read_word(self.machine, entry);
        }

        // The last node is a leaf of 32,768 bits. The last fifteen bits of the key select one of them.
        let word = node + 8 * (key >> 6 & 511);
        self.machine.poke(word, &(read_word(self.machine, word) | 1 << (key & 63)).to_le_bytes());
        println!("preserved {addr:#x} with the key {key:#x}");
    }
}

fn read_word(machine: &Machine, addr: u64) -> u64 {
    u64::from_le_bytes(machine.peek(addr, 8).try_into().expect("that is eight bytes"))
}

/// The root FDT says where the tree is, and gives the data a name.
fn root_fdt() -> Result<Vec<u8>, vm_fdt::Error> {
    let mut fdt = FdtWriter::new()?;
    let root = fdt.begin_node("")?;
    fdt.property_string("compatible", "kho-v4")?;
    fdt.property("preserved-memory-map", &TREE.to_le_bytes())?;
    let subtree = fdt.begin_node("greeting")?;
    fdt.property("preserved-data", &DATA.to_le_bytes())?;
    fdt.property("blob-size", &(MESSAGE.len() as u64).to_le_bytes())?;
    fdt.end_node(subtree)?;
    fdt.end_node(root)?;
    fdt.finish()
}

/// One entry of the list `setup_data`, which leads to the FDT and to the list of scratch regions.
fn setup_data() -> Vec<u8> {
    let words: [u64; 8] = [
        0,               // No entry follows.
        10 | 32 << 32,   // Type 10 is KHO, and its data has 32 bytes.
        FDT,             // The FDT lies here,
        PAGE_SIZE,       // in a buffer of one page.
        SETUP_DATA + 48, // The list of scratch regions comes right behind this entry,
        16,              // and has just one region:
        SCRATCH,
        SCRATCH_SIZE,
    ];
    words.map(u64::to_le_bytes).concat()
}

fn predecessor(machine: &Machine) {
    machine.poke(DATA, MESSAGE);
    machine.poke(FDT, &root_fdt().expect("the nodes are balanced"));
    let mut tree = Tree { machine, next_node: TREE + PAGE_SIZE };
    tree.preserve(DATA, 0);
    tree.preserve(FDT, 0);
    machine.poke(SETUP_DATA, &setup_data());
}

/// Starts a new kernel, which overwrites every page that is not preserved, and returns the message.
fn successor(machine: &Machine) -> Result<String, Box<dyn Error>> {
    let handover = Handover::find(&machine.view(), machine.ram(), SETUP_DATA)?;
    let boot = machine.warm_boot(handover.ok_or("there is no handover")?);
    let (_memory, mut incoming) = boot.map_err(|refusal| refusal.violation)?;

    let subtree = incoming.retrieve_subtree("greeting")?;
    let (addr, size) = (subtree.addr, subtree.size as usize);
    let folio = incoming.restore_folio(Frame::at(addr).ok_or("the blob is misaligned")?)?;
    let message = String::from_utf8_lossy(&folio[..size]);
    Ok(format!("restored {} KiB at {addr:#x}: {message}", folio.len() / 1024))
}

fn main() {
    let machine = Machine::new(64 << 20);
    predecessor(&machine);
    match successor(&machine) {
        Ok(report) => println!("{report}"),
        Err(error) => println!("refused: {error}"),
    }
}

#[test]
fn the_page_survives() {
    let machine = Machine::new(64 << 20);
    predecessor(&machine);
    let report = successor(&machine).unwrap();
    assert_eq!(report, "restored 4 KiB at 0x2c7000: Hello from before the kexec");
}
