//! The memory map of a handover, as a picture.

use baton_console::Escaped;
use baton_mem::{BlockSet, PAGE_SIZE, Span};

use super::report::Report;
use crate::svg::{self, INK, PALETTE};

const COLUMNS: u64 = 64;
const MAX_ROWS: u64 = 16;
const CELL: u64 = 12;
const LEFT: u64 = 110;
const TOP: u64 = 44;
const LEGEND_LINE: u64 = 20;

/// Memory of one kind. A later layer is drawn over an earlier one.
struct Layer {
    label: String,
    colour: &'static str,
    spans: Vec<Span>,
}

fn layers(report: &Report) -> Vec<Layer> {
    let spans = |sets: &[BlockSet]| sets.iter().flat_map(|set| set.spans()).collect();
    let layer = |label: &str, colour: &'static str, spans: Vec<Span>| Layer {
        label: label.to_owned(),
        colour,
        spans,
    };
    let mut layers = vec![
        layer("RAM", "#e4e4e0", report.ram.iter().collect()),
        layer("scratch, where the successor starts", "#f2c14e", report.scratch.regions().to_vec()),
        layer("all preserved memory", "#7d8597", spans(&report.blocks)),
    ];
    let mut files: Vec<_> = report.files.iter().collect();
    files.sort_by_key(|file| std::cmp::Reverse(file.size));
    layers.extend(files.iter().zip(PALETTE).map(|(file, colour)| {
        layer(&format!("file {:.60}", Escaped(&file.name).to_string()), colour, spans(&file.folios))
    }));
    let blobs = report.subtrees.iter().filter_map(|(subtree, _)| Span::covering(subtree.addr, 1));
    let metadata = report
        .nodes
        .iter()
        .map(|node| node.span())
        .chain(blobs)
        .chain(Span::covering(report.fdt_addr, 1));
    layers.push(layer("FDT, radix tree and blobs", INK, metadata.collect()));
    layers
}

pub fn draw(report: &Report) -> String {
    let top = report.ram.iter().next_back().map_or(0, Span::end_addr);
    let cell_bytes = top.div_ceil(COLUMNS * MAX_ROWS).next_power_of_two().max(PAGE_SIZE);
    let rows = top.div_ceil(cell_bytes * COLUMNS);
    let layers = layers(report);
    let mut cells = vec![None; (rows * COLUMNS) as usize];
    for layer in &layers {
        for span in layer.spans.iter().filter(|span| span.end_addr() <= top) {
            cells[(span.addr() / cell_bytes) as usize
                ..span.end_addr().div_ceil(cell_bytes) as usize]
                .fill(Some(layer.colour));
        }
    }

    let title = format!(
        "Physical memory of the handover at {:#x}; each cell is {}",
        report.fdt_addr,
        baton_mem::Size(cell_bytes)
    );
    let mut body = svg::text(16, 26, "start", &title);
    for (row, cells) in (0..).zip(cells.chunks(COLUMNS as usize)) {
        body += &svg::text(
            LEFT - 8,
            TOP + row * CELL + 10,
            "end",
            &format!("{:#x}", row * COLUMNS * cell_bytes),
        );
        for (column, colour) in (0..).zip(cells) {
            body.extend(colour.map(|colour| {
                svg::rect(LEFT + column * CELL, TOP + row * CELL, CELL - 1, CELL - 1, colour)
            }));
        }
    }
    let legend = TOP + rows * CELL + LEGEND_LINE;
    for (y, layer) in (legend..).step_by(LEGEND_LINE as usize).zip(&layers) {
        let kib = layer.spans.iter().map(|span| span.bytes()).sum::<u64>() / 1024;
        body += &svg::rect(LEFT, y, CELL - 1, CELL - 1, layer.colour);
        body +=
            &svg::text(LEFT + 2 * CELL, y + 10, "start", &format!("{}: {kib} KiB", layer.label));
    }
    svg::document(LEFT + COLUMNS * CELL + 16, legend + layers.len() as u64 * LEGEND_LINE + 8, &body)
}
