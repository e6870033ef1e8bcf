//! Turning the guest's output into host text: CRLF becomes LF, and backtraces get names.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use crate::images;

pub struct Symbolizer {
    dist: PathBuf,
    /// The symbols of the build whose backtrace is being printed.
    symbols: Option<addr2line::Loader>,
    line: Vec<u8>,
    held_cr: bool,
}

impl Symbolizer {
    pub fn new(dist: &Path) -> Self {
        Self { dist: dist.to_owned(), symbols: None, line: Vec::new(), held_cr: false }
    }

    /// The folder that it finds the symbols in.
    pub fn dist(&self) -> &Path {
        &self.dist
    }

    pub fn feed(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        for &byte in bytes {
            if std::mem::replace(&mut self.held_cr, byte == b'\r') && byte != b'\n' {
                out.push(b'\r');
            }
            match byte {
                b'\r' => continue,
                b'\n' => out.extend(self.end_line().unwrap_or_default().bytes()),
                _ => self.line.push(byte),
            }
            out.push(byte);
        }
    }

    /// What is to be added to the line that has just ended.
    fn end_line(&mut self) -> Option<String> {
        let line = String::from_utf8(std::mem::take(&mut self.line)).ok()?;
        if let Some(id) = line.strip_prefix("backtrace of build ") {
            let id = u32::from_str_radix(id.trim_end_matches(':'), 16).ok()?;
            self.symbols = addr2line::Loader::new(images::symbols_path(&self.dist, id)).ok();
        }
        let offset = u64::from_str_radix(line.strip_prefix("  at +0x")?, 16).ok()?;
        describe(self.symbols.as_ref()?, offset)
    }
}

/// The function at `offset` with its file and line, and those that it is inlined into.
fn describe(symbols: &addr2line::Loader, offset: u64) -> Option<String> {
    let mut frames = symbols.find_frames(offset).ok()?;
    let mut text = String::new();
    while let Ok(Some(frame)) = frames.next() {
        let name = frame
            .function
            .as_ref()
            .and_then(|function| function.demangle().ok())
            .unwrap_or("?".into());
        write!(text, "{}{name}", if text.is_empty() { " " } else { "\n      inlined into " })
            .ok()?;
        if let Some((file, line)) = frame.location.and_then(|place| place.file.zip(place.line)) {
            write!(text, " ({file}:{line})").ok()?;
        }
    }
    Some(text)
}
