//! The command `map`, which draws physical memory as text, so that a user can see where things lie.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::ControlFlow;

use anyhow::Result;
use baton_mem::{BlockSet, Size, Span, SpanSet};

use super::Args;
use crate::{Kernel, println};

const COLUMNS: usize = 64;
const MAX_ROWS: usize = 16;

pub fn map(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    kernel.update.idle();
    let memory = kernel.memory;
    let top = memory.ram().spans().iter().next_back().map_or(0, Span::end_addr);
    let cell_size = top.div_ceil((COLUMNS * MAX_ROWS) as u64).next_power_of_two().max(256 << 10);
    let loaded = kernel.update.loaded().into_iter();
    let successor: SpanSet = loaded.flat_map(|(successor, _)| successor.loaded.spans()).collect();
    let classify = |cell: Span| {
        let ram: u64 = memory
            .ram()
            .spans()
            .iter()
            .filter_map(|span| span.overlap(cell))
            .map(Span::pages)
            .sum();
        match (memory.scratch().overlaps(cell), memory.free_pages_in(cell) == ram) {
            _ if ram == 0 => ' ',
            _ if kernel.boot.used.iter().any(|used| used.overlap(cell).is_some()) => 'K',
            _ if successor.iter().any(|span| span.overlap(cell).is_some()) => 'N',
            (true, true) => 's',
            (true, false) => 'S',
            (false, true) => '.',
            (false, false) => '#',
        }
    };
    let mut cells: Vec<char> = (0..top)
        .step_by(cell_size as usize)
        .filter_map(|addr| Span::covering(addr, cell_size))
        .map(classify)
        .collect();

    let mut mark = |set: BlockSet| {
        for span in set.spans() {
            cells[(span.addr() / cell_size) as usize..span.end_addr().div_ceil(cell_size) as usize]
                .fill('P');
        }
        ControlFlow::<()>::Continue(())
    };
    if let Some(incoming) = kernel.handovers().incoming() {
        let _ = incoming.walk_unclaimed(&mut mark);
    }
    if let Some(outgoing) = kernel.handovers().outgoing() {
        let _ = outgoing.tree().walk_sets(&mut mark);
    }

    for (row, addr) in cells.chunks(COLUMNS).zip((0..).step_by(COLUMNS * cell_size as usize)) {
        println!("{addr:#012x} {}", row.iter().collect::<String>());
    }
    println!(
        "{} each: . free  # in use  K kernel  N next kernel  s free scratch  S scratch in use  P preserved",
        Size(cell_size)
    );
    Ok(())
}
