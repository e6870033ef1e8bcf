//! Handovers with one damaged field each. These cases only report what Linux does.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use baton_kho::subtree::{metadata, selftest};
use baton_luo::abi as luo;
use baton_mem::PAGE_SIZE;

use super::draft::{Running, Written, WrongData};
use super::rig::{LAST_WORDS, Rig, Shape, expect_no_complaint};
use super::subject::{MEMFDS, SELF_TEST, Subject};
use super::{Case, Remark};

/// A Linux that takes longer than this to boot, or for one command, has hung.
const PATIENCE: Duration = Duration::from_secs(30);
/// Far beyond RAM.
const WILD: u64 = 1 << 40;

/// Where a walk to a field starts.
#[derive(Clone, Copy)]
enum Start {
    SetupData,
    Fdt,
    /// Behind the first occurrence of these bytes in the root FDT.
    InFdtAfter(&'static [u8]),
    /// At the root FDT's pointer to the tree.
    TreePointer,
    /// At the root FDT's pointer to this blob.
    BlobPointer(&'static str),
}

/// A field. The pointer at each offset but the last is followed, and the last leads to the field.
type Field = (Start, &'static [u64]);

enum Change {
    Set(u64),
    Flip(u64),
    /// The field becomes a pointer to the page that it lies in.
    PointAtItsPage,
}

use Change::*;
use Start::*;

const LUO: Start = BlobPointer(luo::NAME);
/// The offsets on the way from the pointer to the tree to its first leaf of single pages.
const TO_LEAF: [u64; 7] = [0, 16, 0, 0, 0, 0, 0];
/// In that leaf, the word for the pages from 32 MiB on.
const TO_BITS: [u64; 7] = [0, 16, 0, 0, 0, 0, 1024];

// The pointers of the subtree LUO, each at its offset in what the one before leads to.
const SESSIONS: u64 = 16;
const FILES: u64 = 80;
const RECORD: u64 = 64;
const TABLE: u64 = 32;
const FIRST_PAGE: u64 = 8;

const DAMAGE: [(&str, Field, Change); 29] = [
    ("setup-data/type", (SetupData, &[8]), Flip(0x40)),
    ("setup-data/fdt-null", (SetupData, &[16]), Set(0)),
    ("setup-data/fdt-wild", (SetupData, &[16]), Set(WILD)),
    ("setup-data/scratch-array-wild", (SetupData, &[32]), Set(WILD)),
    ("setup-data/no-scratch", (SetupData, &[40]), Set(0)),
    ("scratch/address-wild", (SetupData, &[32, 0]), Set(WILD)),
    ("scratch/over-the-data", (SetupData, &[32, 16]), Set(32 << 20)),
    ("fdt/magic", (Fdt, &[0]), Flip(1)),
    ("fdt/version", (InFdtAfter(b"kho-v"), &[0]), Flip(1)),
    ("fdt/tree-null", (TreePointer, &[0]), Set(0)),
    ("fdt/tree-wild", (TreePointer, &[0]), Set(WILD)),
    ("tree/cycle", (TreePointer, &[0, 16, 8]), PointAtItsPage),
    ("tree/leaf-wild", (TreePointer, TO_LEAF.split_at(6).0), Set(WILD)),
    ("tree/bit-lost", (TreePointer, &TO_BITS), Flip(1)),
    ("tree/page-zero", (TreePointer, &TO_LEAF), Flip(1)),
    ("metadata/version", (BlobPointer(metadata::NAME), &[0, 0]), Flip(2)),
    ("metadata/blob-wild", (BlobPointer(metadata::NAME), &[0]), Set(WILD)),
    ("self-test/blob-magic", (BlobPointer(selftest::NAME), &[0, 0]), Flip(1)),
    ("luo/version", (LUO, &[0, 0]), Flip(3 << 40)),
    ("luo/sessions-wild", (LUO, &[0, SESSIONS]), Set(WILD)),
    ("luo/sessions-cycle", (LUO, &[0, SESSIONS, 0]), PointAtItsPage),
    ("luo/sessions-count", (LUO, &[0, SESSIONS, 8]), Set(52)),
    ("luo/files-count", (LUO, &[0, SESSIONS, 88]), Set(2)),
    ("luo/file-kind", (LUO, &[0, SESSIONS, FILES, 16]), Flip(1)),
    ("memfd/record-wild", (LUO, &[0, SESSIONS, FILES, RECORD]), Set(WILD)),
    ("memfd/seals", (LUO, &[0, SESSIONS, FILES, RECORD, 16]), Set(0x4000)),
    ("memfd/folios-count", (LUO, &[0, SESSIONS, FILES, RECORD, 24]), Set(1 << 20)),
    ("memfd/table-pages", (LUO, &[0, SESSIONS, FILES, RECORD, 40]), Flip(2)),
    ("memfd/frame", (LUO, &[0, SESSIONS, FILES, RECORD, TABLE, FIRST_PAGE, 0]), Flip(0x100)),
];

pub fn cases(linux: &Subject) -> impl Iterator<Item = Case> {
    DAMAGE.into_iter().map(|(name, field, change)| {
        let run = Box::new(move |rig: &Rig<'_>| run(rig, field, &change));
        Case { name: format!("damaged/{name}"), skip: None, run }
            .needing(linux, &[MEMFDS, SELF_TEST])
    })
}

fn run(rig: &Rig<'_>, field: Field, change: &Change) -> Result<Remark> {
    let mut draft = rig.draft(Shape::SMALL)?;
    let pages = [0, 1, 2].map(|page| draft.block_at((32 << 20) + page * PAGE_SIZE, 0));
    let pages: Vec<_> =
        pages.into_iter().collect::<Option<_>>().context("the place is not free")?;
    draft.give_as_memfd(&pages[..2])?;
    draft.give_to_self_test(&pages[2..])?;
    let mut written = draft.write()?;

    let addr = find(&mut written, field)?;
    let new = match *change {
        Set(value) => value,
        Flip(bits) => word(&mut written, addr)? ^ bits,
        PointAtItsPage => addr - addr % PAGE_SIZE,
    };
    written.ram.bytes(addr, 8)?.copy_from_slice(&new.to_le_bytes());
    observe(rig, written.resume()?).map(Some)
}

fn observe(rig: &Rig<'_>, mut running: Running) -> Result<String> {
    running.machine.set_time_out(PATIENCE);
    if let Ok(outcome) = try_data(&mut running) {
        let has_warned = expect_no_complaint(&mut running.machine).is_err();
        return Ok(format!("{outcome}{}", if has_warned { ", and warned" } else { "" }));
    }
    // The rest of its report belongs in the log.
    running.machine.set_time_out(Duration::from_secs(2));
    let _ = running.machine.wait_for_prompt();
    let console = String::from_utf8_lossy(&fs::read(&rig.log)?).into_owned();
    let has_panicked = LAST_WORDS.iter().any(|words| console.contains(words));
    Ok(if has_panicked || running.machine.has_ended() { "panicked" } else { "hung" }.into())
}

/// What has become of the data, if Linux lives.
fn try_data(running: &mut Running) -> Result<&'static str> {
    const PROMPT: &str = "linux> ";
    let (_, mark) = running.machine.read_until(&[&[PROMPT], &LAST_WORDS[..]].concat(), false)?;
    ensure!(mark == PROMPT);
    if !running.has_taken_handover()? {
        return Ok("refused");
    }
    match running.check_data() {
        Ok(()) => Ok("went on"),
        Err(error) if error.is::<WrongData>() => Ok("went on with wrong data"),
        Err(_) => running.machine.run("uname").and(Ok("dropped the data")),
    }
}

fn find(written: &mut Written, (start, offsets): Field) -> Result<u64> {
    let in_fdt = |written: &mut Written, bytes: &[u8]| -> Result<u64> {
        let at = memchr::memmem::find(written.ram.bytes(written.fdt, PAGE_SIZE)?, bytes);
        Ok(written.fdt + at.context("the root FDT lacks the field")? as u64)
    };
    let mut addr = match start {
        SetupData => written.setup_data,
        Fdt => written.fdt,
        InFdtAfter(text) => in_fdt(written, text)? + text.len() as u64,
        TreePointer => in_fdt(written, &written.tree.to_le_bytes())?,
        BlobPointer(name) => in_fdt(written, &written.blob(name)?.to_le_bytes())?,
    };
    let (last, pointers) = offsets.split_last().context("the field has no offset")?;
    for offset in pointers {
        addr = word(written, addr + offset)?;
    }
    Ok(addr + last)
}

fn word(written: &mut Written, addr: u64) -> Result<u64> {
    Ok(u64::from_le_bytes((&*written.ram.bytes(addr, 8)?).try_into()?))
}
