//! The list of files as a page, made a few entries at a time.
//!
//! There may be so many files that the whole page would not fit in memory, and that making it would
//! hold up the other clients.

use std::fmt::Write;
use std::fs::File;
use std::io;
use std::mem::{self, MaybeUninit};

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rustix::fs::{FileType, RawDir};

use crate::slots::Slot;

/// The bytes of directory entries that make one piece.
const BATCH: usize = 2048;

pub struct Listing {
    directory: File,
    _slot: Slot,
    heading: &'static str,
    is_done: bool,
}

impl Listing {
    pub fn new(_slot: Slot) -> io::Result<Self> {
        let heading = "<!doctype html><title>Files</title><h1>Files</h1><ul>\n";
        Ok(Self { directory: File::open(".")?, _slot, heading, is_done: false })
    }

    pub fn is_done(&self) -> bool {
        self.is_done
    }

    pub fn next_piece(&mut self) -> io::Result<String> {
        let mut html = String::from(mem::take(&mut self.heading));
        let mut buffer = [MaybeUninit::uninit(); BATCH];
        let mut entries = RawDir::new(&self.directory, &mut buffer);
        while let Some(entry) = entries.next().transpose()? {
            if entry.file_type() == FileType::RegularFile {
                let name = entry.file_name();
                let link = percent_encode(name.to_bytes(), NON_ALPHANUMERIC);
                let text = name
                    .to_string_lossy()
                    .replace('&', "&amp;")
                    .replace('<', "&lt;")
                    .replace('>', "&gt;");
                let _ = writeln!(html, "<li><a href=\"{link}\">{text}</a>");
            }
            if entries.is_buffer_empty() {
                return Ok(html);
            }
        }
        self.is_done = true;
        Ok(html + "</ul>\n")
    }
}
