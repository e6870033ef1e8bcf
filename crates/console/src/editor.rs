//! A line editor with history.
//!
//! A terminal on a serial port sends each key as it is pressed, and shows only what the kernel
//! sends back. So the kernel has to collect the line, and to carry out keys such as Backspace and
//! the arrows.
//!
//! The editor never waits for an answer from the terminal, and it echoes plain typing unchanged. A
//! script can therefore drive it through a pipe as well as a person can.

use alloc::collections::VecDeque;
use alloc::string::String;
use core::fmt::Write;
use core::mem;

use crate::escape::Utf8Decoder;
use crate::words::{LineError, MAX_LINE};

const HISTORY_LINES: usize = 32;
/// Longer lines are not remembered, which bounds the history's memory.
const HISTORY_LINE_BYTES: usize = 512;
/// How many characters of a line a redraw shows. With a short prompt, they fit into 80 columns.
const VISIBLE: usize = 70;
const BYTE_ORDER_MARK: char = '\u{feff}';

/// How much of an escape sequence has arrived. A terminal sends such a sequence for a key that has
/// no character: the left arrow, for example, is `ESC [ D`.
#[derive(Clone, Copy, Default)]
enum Escape {
    #[default]
    None,
    /// `ESC` has arrived.
    Started,
    /// `ESC [` or `ESC O` has arrived. The value is the first character of the parameters, once
    /// there is one.
    Sequence(Option<char>),
}

/// Turns typed bytes into lines. CR, LF and CRLF each end one line.
#[derive(Default)]
pub struct Editor {
    /// Whether the last byte was CR, in which case an LF that follows does not end another line. A
    /// kexec may come between the two bytes, so a kernel hands this flag over to the next one.
    pub after_cr: bool,
    prompt: &'static str,
    line: String,
    /// The position of the cursor, as a byte offset into `line`.
    cursor: usize,
    /// What is wrong with the line so far. It is reported when the line ends.
    error: Option<LineError>,
    decoder: Utf8Decoder,
    escape: Escape,
    /// Earlier lines, newest first.
    history: VecDeque<String>,
    /// How many lines back in the history `line` was taken from, or 0 if it is a new line.
    recalled: usize,
    /// The new line that was being typed when the user went back into the history.
    draft: String,
}

/// The character that a terminal sends when a letter is typed with Ctrl.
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
    /// Makes an editor for lines that follow `prompt`. The caller prints the prompt at the start of
    /// each line, and the editor repeats it only when it redraws.
    pub fn new(prompt: &'static str) -> Self {
        Self { prompt, ..Self::default() }
    }

    /// Processes one typed byte, and writes to `echo` what the terminal should show. If the byte
    /// ends the line, returns the line or the reason why it cannot be used.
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
            // `ESC` and any other character is that key typed with Alt, which does nothing here.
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

    /// Carries out an editing key. Most keys remove a range of the line and leave the cursor at its
    /// start, so a key that only moves the cursor removes an empty range.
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
        // A line that was too long is forgiven once all of it has been erased.
        self.error.take_if(|error| *error == LineError::TooLong && self.line.is_empty());
        self.redraw(echo);
    }

    /// Replaces the line with the one that is `back` lines back in the history, if there is one.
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

    /// Shows as much of the line around the cursor as fits into one row. To place the cursor, it
    /// writes the text before the cursor a second time, which works however wide the characters
    /// are.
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

    /// Ends the line, adds it to the history, and gets ready for the next one.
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
