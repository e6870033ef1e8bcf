//! Putting a recording into the page, as JSON beside the page's text, style and script.
//!
//! The page has to stay small however large the machine is. So it lists only some of the files and of
//! the shell's output, and says what it has left out. The radix tree is always whole.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use baton_console::Escaped;
use baton_mem::{Block, Order, PAGE_SIZE, Size, Span};
use serde_json::{Value, json};

use super::bytes::{Field, Structure};
use super::guest::{Entry, File};
use super::map::{self, Uses, Zone};
use super::record::{Exchange, Moment, Recording, Step};
use crate::inspect::scratch_kind;

const MAX_FILES: usize = 100;
const MAX_ENTRIES: usize = 12;
/// The map has an edge at each end of this many of the largest files.
const FILES_WITH_OWN_TILES: usize = 12;
const MAX_EXCHANGES: usize = 12;
const MAX_OUTPUT_LINES: usize = 10;

pub fn render(recording: &Recording) -> String {
    // In a script element only `<` could end the data, and JSON can write it in another way.
    let data = to_json(recording).to_string().replace('<', "\\u003c");
    include_str!("page.html")
        .replace("/* page.css */", include_str!("page.css"))
        .replace("/* page.js */", include_str!("page.js"))
        .replace("/* recording */", &data)
}

fn files_at(recording: &Recording, moment: Moment) -> &[File] {
    recording.step(moment).map_or(&[], |step| &step.store.files)
}

fn to_json(recording: &Recording) -> Value {
    let mut files = Vec::from_iter(files_at(recording, Moment::Jump));
    let file_count = files.len();
    files.sort_by_key(|file| Reverse(file.size));
    files.truncate(MAX_FILES);

    let zones = map::zones(recording);
    let uses = Vec::from_iter(recording.steps.iter().map(|step| Uses::at(recording, step)));
    let namesakes = Vec::from_iter(recording.steps.iter().map(|step| namesakes(step, &files)));
    let largest =
        namesakes.iter().flat_map(|files| files.iter().take(FILES_WITH_OWN_TILES)).flatten();
    let edges =
        largest.flat_map(|file| file.spans()).flat_map(|span| [span.addr(), span.end_addr()]);
    let tiles = map::tiles(&zones, &uses, edges);

    let mut notes = Vec::new();
    if file_count > files.len() {
        notes.push(format!(
            "This is a summary: of {file_count} files, the {MAX_FILES} largest can be followed."
        ));
    }
    if tiles.grain > PAGE_SIZE {
        let grain = Size(tiles.grain);
        notes.push(format!("The map is a summary: things smaller than {grain}, and neighbours that are alike, share a tile."));
    }
    let steps = recording.steps.iter().zip(&uses).zip(&namesakes);
    let steps = steps.map(|((step, uses), files)| step_json(step, uses, files, &tiles.spans));
    json!({
        "facts": facts(recording),
        "notes": notes,
        "zones": Value::from_iter(zones.iter().map(|zone| zone_json(recording, zone))),
        "tiles": Value::from_iter(tiles.spans.iter().map(|tile| span_json(*tile))),
        "steps": Value::from_iter(steps),
        "files": Value::from_iter(files.iter().map(|file| file_json(file))),
        "tree": tree_json(recording),
        "structures": Value::from_iter(recording.jump.structures.iter().map(structure_json)),
    })
}

/// Each of `files` as it is at `step`, if it is there.
fn namesakes<'a>(step: &'a Step, files: &[&File]) -> Vec<Option<&'a File>> {
    let by_name = BTreeMap::from_iter(step.store.files.iter().map(|file| (&file.name, file)));
    files.iter().map(|file| by_name.get(&file.name).copied()).collect()
}

/// The figures that the text of `page.html` quotes. A sentence whose figure is missing is left out.
fn facts(recording: &Recording) -> Value {
    let Recording { jump, ram, .. } = recording;
    let scratch = &jump.handover.scratch;
    let in_scratch = |moment: Moment| {
        let spans = files_at(recording, moment).iter().flat_map(File::spans);
        let parts =
            spans.flat_map(|span| scratch.regions().iter().filter_map(move |it| it.overlap(span)));
        Some(parts.map(Span::bytes).sum()).filter(|bytes| *bytes > 0).map(size)
    };
    let load = recording.step(Moment::Load);
    let is_staged = load.map(|load| map::is_staged(recording, load));
    let handed_over = Vec::from_iter(files_at(recording, Moment::Jump));
    let restored = recording.step(Moment::Restore).map(|step| namesakes(step, &handed_over));
    let is_in_place =
        |(old, new): &(&&File, Option<&File>)| new.is_some_and(|new| new.spans().eq(old.spans()));
    let in_place = handed_over.iter().zip(restored.unwrap_or_default()).filter(is_in_place).count();
    let mut typed = recording.step(Moment::Write).into_iter().flat_map(|step| &step.transcript);
    let has_kexec = typed.any(|it| it.line.split_whitespace().next() == Some("kexec"));
    let image = format!("{:#x}", jump.image.addr());
    json!({
        "predecessor": recording.predecessor,
        "successor": jump.successor,
        "fromLinux": load.is_none().then_some(""),
        "fromBaton": load.map(|_| ""),
        "scriptWithKexec": has_kexec.then_some(""),
        "scriptWithoutKexec": (!has_kexec).then_some(""),
        "ram": size(ram.spans().pages() * PAGE_SIZE),
        "scratch": size(scratch.bytes()),
        "regions": scratch.regions().len().to_string(),
        "files": handed_over.len().to_string(),
        "lent": in_scratch(Moment::Write),
        "lentAgain": in_scratch(Moment::Restore),
        "preserved": size(jump.handover.census.pages() * PAGE_SIZE),
        "treePages": jump.tree.len().to_string(),
        "placed": is_staged.is_some_and(|is_staged| !is_staged).then_some(&image),
        "staged": is_staged.is_some_and(|is_staged| is_staged).then_some(&image),
        "image": image,
        "params": format!("{:#x}", jump.params_addr),
        "stack": format!("{:#x}", recording.early_stack),
        "inPlace": (load.is_some() && !handed_over.is_empty()).then(|| in_place.to_string()),
    })
}

/// A size for a sentence, where 2052 KiB would say less than 2 MiB and 4 KiB.
fn size(bytes: u64) -> String {
    match (bytes >> 20, bytes >> 10 & 1023) {
        (0, kib) => format!("{kib} KiB"),
        (mib, 0) | (mib @ 64.., _) => format!("{mib} MiB"),
        (mib, kib) => format!("{mib} MiB and {kib} KiB"),
    }
}

fn span_json(span: Span) -> Value {
    json!({ "start": span.addr(), "end": span.end_addr() })
}

fn zone_json(recording: &Recording, zone: &Zone) -> Value {
    let mut title =
        zone.region.map_or("Ordinary memory".into(), |at| format!("Scratch: {}", scratch_kind(at)));
    if recording.ram.nodes().len() > 1 {
        title += &format!(", on node {}", zone.node);
    }
    json!({ "span": span_json(zone.span), "title": title, "isScratch": zone.region.is_some() })
}

fn step_json(step: &Step, uses: &Uses, files: &[Option<&File>], tiles: &[Span]) -> Value {
    let id = match step.moment {
        Moment::Cold => "cold",
        Moment::Write => "write",
        Moment::Load => "load",
        Moment::Jump => "jump",
        Moment::Early => "early",
        Moment::Rebuild => "rebuild",
        Moment::Restore => "restore",
    };
    let names = |tile: &Span| Value::from_iter(uses.in_tile(*tile).into_iter().map(map::Use::name));
    let place = |file: &File| {
        let touched = |span: Span| {
            let first = tiles.partition_point(|tile| tile.end_addr() <= span.addr());
            first..tiles.partition_point(|tile| tile.addr() < span.end_addr())
        };
        let tiles = BTreeSet::from_iter(file.spans().flat_map(touched));
        json!({ "addr": file.spans().next().map(Span::addr), "tiles": tiles })
    };
    json!({
        "id": id,
        "uses": Value::from_iter(tiles.iter().map(names)),
        "places": Value::from_iter(files.iter().map(|file| file.map(place))),
        "freeBlocks": step.free.as_deref().map(free_blocks),
        "transcript": transcript(&step.transcript),
    })
}

/// How many free blocks of each order a buddy allocator has in which these pages are free.
fn free_blocks(free: &[Span]) -> Vec<u64> {
    let mut counts = vec![0; Order::MAX_ALLOC.get() as usize + 1];
    for mut span in free.iter().copied() {
        while let Some(block) = Block::first_in(span) {
            let order = block.order().min(Order::MAX_ALLOC);
            counts[order.get() as usize] += block.order().pages() / order.pages();
            span = span.split_at(block.order().pages()).1;
        }
    }
    counts
}

fn transcript(exchanges: &[Exchange]) -> String {
    let mut lines = Vec::new();
    for (index, Exchange { prompt, line, output }) in exchanges.iter().enumerate() {
        // The last command shows the result of the others.
        if index >= MAX_EXCHANGES && index + 1 < exchanges.len() {
            if index == MAX_EXCHANGES {
                lines.push(format!("[{} more commands]", exchanges.len() - 1 - index));
            }
            continue;
        }
        lines.push(format!("{prompt}{line:.300}"));
        lines.extend(output.lines().take(MAX_OUTPUT_LINES).map(|line| format!("{line:.300}")));
        if let left_out @ 1.. = output.lines().count().saturating_sub(MAX_OUTPUT_LINES) {
            lines.push(format!("[{left_out} more lines]"));
        }
    }
    lines.join("\n")
}

fn file_json(file: &File) -> Value {
    let entry = |Entry { folios, bytes, record }: &Entry| {
        json!({
            "record": record,
            "order": folios.order().get(),
            "window": folios.window(),
            "mask": format!("{:#x}", folios.mask()),
            "bytes": bytes,
            "addr": folios.spans().next().map(Span::addr),
        })
    };
    json!({
        "name": Escaped(&file.name).to_string(),
        "size": file.size,
        "entries": Value::from_iter(file.entries.iter().take(MAX_ENTRIES).map(entry)),
        "entryCount": file.entries.len(),
    })
}

/// The words that are not 0, by their node's address and their index. JSON's numbers have only 53 bits,
/// so the words are text.
fn tree_json(recording: &Recording) -> Value {
    let node = |words: &Vec<u64>| {
        let used = words.iter().enumerate().filter(|(_, word)| **word != 0);
        Value::from_iter(used.map(|(index, word)| (index.to_string(), format!("{word:#x}"))))
    };
    let nodes = recording.jump.tree.iter().map(|(addr, words)| (addr.to_string(), node(words)));
    json!({ "root": recording.jump.tree_root, "nodes": Value::from_iter(nodes) })
}

fn structure_json(Structure { title, addr, introduction, fields }: &Structure) -> Value {
    let field = |Field { offset, bytes, name, value, meaning, target }: &Field| {
        let bytes = Vec::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))).join(" ");
        json!({ "offset": offset, "bytes": bytes, "name": name, "value": value, "meaning": meaning, "target": target })
    };
    let fields = Value::from_iter(fields.iter().map(field));
    json!({ "title": title, "addr": addr, "introduction": introduction, "fields": fields })
}
