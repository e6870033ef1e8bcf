//! Finding handovers in memory, with no help from the kernel that wrote them.

use anyhow::Result;
use baton_boot::BootParams;
use baton_kho::Handover;
use baton_kho::abi::ScratchRegion;
use baton_mem::{PAGE_SIZE, PhysMemory, Ram, Scratch, Span};
use indicatif::ProgressBar;
use memchr::memmem;
use zerocopy::FromBytes;

use super::dump::Dump;

const WINDOW: u64 = 8 << 20;
const FDT_MAGIC: [u8; 4] = 0xd00d_feed_u32.to_be_bytes();
/// Where `HdrS` lies in `boot_params`.
const HEADER_MAGIC_OFFSET: u64 = 0x202;
const MAX_CANDIDATES: usize = 64;

/// Something that looks like a handover.
pub struct Candidate {
    pub fdt_addr: u64,
    pub ram: Ram,
    pub origin: Origin,
}

pub enum Origin {
    /// A successor's `boot_params` lead to it, through this `setup_data` list.
    Boot { setup_data: u64 },
    /// Only its root FDT was found. Linux's scratch array is known by its shape, if at all.
    Fdt { scratch: Scratch },
}

pub fn candidates(dump: &Dump) -> Result<Vec<Candidate>> {
    let mut spans = dump.spans();
    let bar = ProgressBar::new(spans.pages() * PAGE_SIZE);
    spans.remove(Span::ALL.split_at((1 << 20) / PAGE_SIZE).0);
    let ram = Ram::uniform(spans);
    let (mut fdts, mut boots, mut scratch) = (Vec::new(), Vec::new(), Scratch::default());
    let mut buffer = vec![0; WINDOW as usize];
    for span in ram.spans().iter() {
        for start in (span.addr()..span.end_addr()).step_by(WINDOW as usize) {
            let window = &mut buffer[..WINDOW.min(span.end_addr() - start) as usize];
            dump.read(start, window)?;
            for (addr, page) in
                (start..).step_by(PAGE_SIZE as usize).zip(window.chunks(PAGE_SIZE as usize))
            {
                if page.starts_with(&FDT_MAGIC) && memmem::find(page, b"kho-v").is_some() {
                    fdts.push(addr);
                } else if let Some(found) = as_scratch_array(page, &ram) {
                    scratch = found;
                }
            }
            let params = memmem::find_iter(window, b"HdrS")
                .map(|at| start + at as u64 - HEADER_MAGIC_OFFSET);
            boots.extend(params.filter(|addr| addr.is_multiple_of(16)).take(MAX_CANDIDATES));
            bar.inc(window.len() as u64);
        }
    }
    bar.finish_and_clear();

    let mut found: Vec<Candidate> = boots
        .into_iter()
        .filter_map(|addr| from_boot_params(&dump.reader(), addr))
        .take(MAX_CANDIDATES)
        .collect();
    for fdt_addr in fdts.into_iter().take(MAX_CANDIDATES) {
        found.push(Candidate {
            fdt_addr,
            ram: ram.clone(),
            origin: Origin::Fdt { scratch: scratch.clone() },
        });
    }
    Ok(found)
}

pub fn from_boot_params(memory: &dyn PhysMemory, addr: u64) -> Option<Candidate> {
    let params: BootParams = memory.read(addr)?;
    let setup_data = params.header.setup_data.get();
    let fdt_addr = Handover::find_data(memory, setup_data).ok()??.fdt_addr.get();
    let fits_a_machine = (1..1 << 32).contains(&params.ram().pages());
    fits_a_machine.then(|| Candidate {
        fdt_addr,
        ram: Ram::uniform(params.ram()),
        origin: Origin::Boot { setup_data },
    })
}

/// Linux keeps its array at the start of a page: disjoint, aligned regions of RAM, of which only
/// the second may be empty.
fn as_scratch_array(page: &[u8], ram: &Ram) -> Option<Scratch> {
    let entries = <[ScratchRegion]>::ref_from_bytes(page).ok()?;
    let fits = |(index, entry): &(usize, &ScratchRegion)| {
        (entry.addr.get() | entry.size.get()).is_multiple_of(Scratch::ALIGN)
            && (entry.size != 0 || *index == 1)
    };
    let count = entries.iter().enumerate().take_while(fits).count();
    Handover::check_scratch(&entries[..count], ram).ok().filter(|_| count >= 3)
}
