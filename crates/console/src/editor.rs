//! A line editor with history.
//!
//! It never asks the terminal anything and only echoes plain typing, so a pipe can drive it as
//! well as a person can.

use alloc::collections::VecDeque;
use alloc::string::String;
use core::fmt::Write;
use core::mem;

use crate::escape::Utf8Decoder;
use crate::words::{LineError, MAX_LINE};

const HISTORY_LINES: usize = 32;
/// Longer lines are not remembered, which bounds the history's memory.
const HISTORY_LINE_BYTES: usize = 512;
/// With a short prompt, this many characters fit in 80 columns.
const VISIBLE: usize = 70;
const BYTE_ORDER_MARK: char = '\u{feff}';

#[derive(Clone, Copy, Default)]
enum Escape {
    #[default]
    None,
    Started,
    /// Inside `ESC [` or `ESC O`, with the first digit seen.
    Sequence(Option<char>),
}

/// Turns typed bytes into lines. CR, LF and CRLF each end one.
#[derive(Default)]
pub struct Editor {
    /// The last byte was CR, so an LF that follows ends no line. A kernel hands this over.
    pub after_cr: bool,
    prompt: &'static str,
    line: String,
    /// A byte offset into `line`.
    cursor: usize,
    error: Option<LineError>,
    decoder: Utf8Decoder,
    escape: Escape,
    /// Newest first.
    history: VecDeque<String>,
    /// How far back in the history the line comes from; 0 is the line being typed.
    recalled: usize,
    draft: String,
}

/// The character that Ctrl and a letter send.
const fn ctrl(letter: u8) -> char {
    (letter & 0x1f) as char
}

const START: char = ctrl(b'A');
const LEFT: char = ctrl(b'B');
const CANCEL: char = ctrl(b'C');
const DELETE: char = ctrl(b'D');
const END: char = ctrl(b'E');
const RIGHT: char = ctrl(b'F');
const KILL_TO_END: char = ctrl(b'K');
const NEWER: char = ctrl(b'N');
const OLDER: char = ctrl(b'P');
const KILL_TO_START: char = ctrl(b'U');
const KILL_WORD: char = ctrl(b'W');

impl Editor {
    /// An editor whose lines follow `prompt`. The caller prints that at the start of each line.
    pub fn new(prompt: &'static str) -> Self {
        Self { prompt, ..Self::default() }
    }

    /// Takes one byte, shows its effect on `echo`, and returns the line if that ends it.
    pub fn feed(&mut self, byte: u8, echo: &mut dyn Write) -> Option<Result<String, LineError>> {
        let after_cr = mem::replace(&mut self.after_cr, byte == b'\r');
        let (invalid, decoded) = self.decoder.push(byte);
        if !invalid.bytes().is_empty() || byte == 0 {
            self.error = Some(LineError::NotUtf8);
        }
        match (mem::take(&mut self.escape), decoded?) {
            (_, '\n') if after_cr => {}
            (_, '\r' | '\n') => return Some(self.finish(echo)),
            (_, CANCEL) => {
                (self.error, self.line) = (None, String::new());
                return Some(self.finish(echo));
            }
            (_, '\x1b') => self.escape = Escape::Started,
            (Escape::Started, '[' | 'O') => self.escape = Escape::Sequence(None),
            (Escape::Sequence(digit), c @ ('0'..='9' | ';')) => {
                self.escape = Escape::Sequence(digit.or(Some(c)))
            }
            (Escape::Sequence(digit), last) => match (digit, last) {
                (_, 'A') => self.edit(OLDER, echo),
                (_, 'B') => self.edit(NEWER, echo),
                (_, 'C') => self.edit(RIGHT, echo),
                (_, 'D') => self.edit(LEFT, echo),
                (_, 'H') | (Some('1' | '7'), '~') => self.edit(START, echo),
                (_, 'F') | (Some('4' | '8'), '~') => self.edit(END, echo),
                (Some('3'), '~') => self.edit(DELETE, echo),
                _ => {}
            },
            // Alt and a key.
            (Escape::Started, _) => {}
            (_, BYTE_ORDER_MARK) if self.line.is_empty() => {}
            (_, c) if c.is_control() && c != '\t' => self.edit(c, echo),
            (_, c) => self.insert(c, echo),
        }
        None
    }

    fn insert(&mut self, c: char, echo: &mut dyn Write) {
        if self.line.len() + c.len_utf8() > MAX_LINE {
            self.error = Some(LineError::TooLong);
            return;
        }
        self.line.insert(self.cursor, c);
        self.cursor += c.len_utf8();
        if self.cursor == self.line.len() {
            let _ = echo.write_char(c);
        } else {
            self.redraw(echo);
        }
    }

    fn edit(&mut self, key: char, echo: &mut dyn Write) {
        let (before, after) = self.line.split_at(self.cursor);
        let left = self.cursor - before.chars().next_back().map_or(0, char::len_utf8);
        let right = self.cursor + after.chars().next().map_or(0, char::len_utf8);
        let word = before.trim_end().rfind(' ').map_or(0, |space| space + 1);
        let (cursor, end) = (self.cursor, self.line.len());
        let removed = match key {
            START => 0..0,
            END => end..end,
            LEFT => left..left,
            RIGHT => right..right,
            '\x08' | '\x7f' => left..cursor,
            DELETE => cursor..right,
            KILL_TO_START => 0..cursor,
            KILL_TO_END => cursor..end,
            KILL_WORD => word..cursor,
            OLDER => return self.recall(self.recalled + 1, echo),
            NEWER => return self.recall(self.recalled.wrapping_sub(1), echo),
            _ => return,
        };
        self.cursor = removed.start;
        self.line.replace_range(removed, "");
        self.error.take_if(|error| *error == LineError::TooLong && self.line.is_empty());
        self.redraw(echo);
    }

    fn recall(&mut self, back: usize, echo: &mut dyn Write) {
        if back > self.history.len() {
            return;
        }
        if self.recalled == 0 {
            self.draft = mem::take(&mut self.line);
        }
        self.line = back.checked_sub(1).map_or(&self.draft, |index| &self.history[index]).clone();
        (self.recalled, self.cursor) = (back, self.line.len());
        self.redraw(echo);
    }

    /// Shows as much around the cursor as fits in one row. It writes the start a second time to
    /// place the cursor, so that no character's width matters.
    fn redraw(&self, echo: &mut dyn Write) {
        let (before, after) = self.line.split_at(self.cursor);
        let start = before.char_indices().nth_back(VISIBLE - 1).map_or(0, |(start, _)| start);
        let before = &before[start..];
        let room = VISIBLE - before.chars().count();
        let after = after.char_indices().nth(room).map_or(after, |(end, _)| &after[..end]);
        let _ = write!(echo, "\r{}{before}{after}\x1b[K", self.prompt);
        if !after.is_empty() {
            let _ = write!(echo, "\r{}{before}", self.prompt);
        }
    }

    fn finish(&mut self, echo: &mut dyn Write) -> Result<String, LineError> {
        let _ = echo.write_char('\n');
        let line = mem::take(&mut self.line);
        (self.cursor, self.recalled) = (0, 0);
        self.error.take().map_or(Ok(()), Err)?;
        if (1..=HISTORY_LINE_BYTES).contains(&line.len()) && self.history.front() != Some(&line) {
            self.history.truncate(HISTORY_LINES - 1);
            self.history.push_front(line.clone());
        }
        Ok(line)
    }
}
