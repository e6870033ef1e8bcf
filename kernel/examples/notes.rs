//! The participant of docs/tutorial.md: notes that may lie in scratch until a successor is loaded.
#![no_std]
#![no_main]
#![forbid(unsafe_code)]

extern crate alloc;

use alloc::vec::Vec;
use core::mem;

use anyhow::{Context, Result, ensure};
use baton_kernel::shell::{Args, Command};
use baton_kernel::{Extension, Kernel, println};
use baton_kho::{Error, Preserved};
use baton_mem::{AllocError, Folio, Frame, Movable, Order, PAGE_SIZE};
use baton_update::{Demand, Handovers, Hop, Loss, Participant};

const SUBTREE: &str = "notes";
/// The page starts with this, and then has text up to a zero byte.
const VERSION: &[u8] = b"notes-v1";

#[derive(Default)]
enum Page {
    #[default]
    None,
    Movable(Movable),
    Preserved(Preserved<Folio>),
}

#[derive(Default)]
struct Notes {
    page: Page,
    writes: u64,
}

impl Participant for Notes {
    fn restore(&mut self, handovers: &mut Handovers) {
        let page = handovers.restore(SUBTREE, |incoming| {
            ensure!(incoming.blob(SUBTREE)?.starts_with(VERSION), "unknown version");
            let frame =
                Frame::at(incoming.retrieve_subtree(SUBTREE)?.addr).context("misaligned")?;
            let page = incoming.restore_folio(frame)?;
            incoming.finish_subtree(SUBTREE);
            Ok(page)
        });
        self.page = page.map_or(Page::None, |page| Page::Movable(page.into()));
    }

    fn losses(&self, handovers: &Handovers, _: &Hop) -> Vec<Loss> {
        let is_lost = !handovers.hands_over() && !matches!(self.page, Page::None);
        let loss = || Loss::of_data("the notes will be dropped".into(), "notes", self.writes);
        is_lost.then(loss).into_iter().collect()
    }

    fn demand(&self, _: &Handovers, _: &Hop) -> Demand {
        let must_move = matches!(&self.page, Page::Movable(page) if page.is_in_scratch());
        Demand { to_move: must_move.into(), ..Demand::default() }
    }

    fn preserve(&mut self, handovers: &mut Handovers, _: &Hop) -> Result<()> {
        let outgoing = handovers.make_outgoing()?;
        let page = match mem::take(&mut self.page) {
            Page::Movable(page) => page,
            other => {
                self.page = other;
                return Ok(());
            }
        };
        // Each call gives the page back if it fails, so nothing is lost.
        let page = page.pin().map_err(|page| self.keep(page, AllocError::OutOfMemory.into()))?;
        let page = outgoing.preserve(page).map_err(|no| self.keep(no.value.into(), no.error))?;
        match outgoing.add_subtree(SUBTREE, page.get().frame().addr(), PAGE_SIZE) {
            Ok(()) => self.page = Page::Preserved(page),
            Err(error) => return Err(self.keep(outgoing.unpreserve(page).into(), error).into()),
        }
        Ok(())
    }

    fn unpreserve(&mut self, handovers: &mut Handovers, _: Option<&Hop>) {
        self.page = match (mem::take(&mut self.page), handovers.outgoing_mut()) {
            (Page::Preserved(page), Some(outgoing)) => {
                let _ = outgoing.remove_subtree(SUBTREE);
                Page::Movable(outgoing.unpreserve(page).into())
            }
            (other, _) => other,
        };
    }
}

impl Notes {
    fn keep(&mut self, page: Movable, error: Error) -> Error {
        self.page = Page::Movable(page);
        error
    }

    fn text(&self) -> &[u8] {
        let page: &[u8] = match &self.page {
            Page::None => VERSION,
            Page::Movable(page) => page,
            Page::Preserved(page) => page,
        };
        page[VERSION.len()..].split(|byte| *byte == 0).next().unwrap_or(&[])
    }
}

fn add(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let line = args.required_rest("TEXT")? + "\n";
    let (notes, handovers) = kernel.change_participant::<Notes>().context("there are no notes")?;
    let end = VERSION.len() + notes.text().len();
    let page: &mut [u8] = loop {
        match &mut notes.page {
            Page::Movable(page) => break page,
            Page::Preserved(page) => break page,
            Page::None => {
                let mut page = handovers.memory().alloc_movable(Order::PAGE)?;
                page.fill(0);
                page[..VERSION.len()].copy_from_slice(VERSION);
                notes.page = Page::Movable(page);
            }
        }
    };
    let room = page.get_mut(end..end + line.len()).context("the page is full")?;
    room.copy_from_slice(line.as_bytes());
    notes.writes += 1;
    Ok(())
}

fn list(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let notes = kernel.participant::<Notes>().context("there are no notes")?;
    for line in notes.text().split_inclusive(|byte| *byte == b'\n') {
        println!("{}", line.trim_ascii_end().escape_ascii());
    }
    if matches!(&notes.page, Page::Movable(page) if page.is_in_scratch()) {
        println!("(in scratch)");
    }
    Ok(())
}

baton_kernel::kernel!(
    "notes",
    Extension {
        start: |kernel| kernel.join(Notes::default()),
        commands: &[
            Command { name: "note", usage: "TEXT", help: "add a note", run: add },
            Command { name: "notes", usage: "", help: "list the notes", run: list },
        ],
    }
);
