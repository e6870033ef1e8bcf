//! Splitting a command line into words.
//!
//! An argument may contain spaces, so the shell needs quotes. Commands are also pasted from
//! documents, which replace plain quotes with typographic ones, and text may contain apostrophes
//! that quote nothing. The rules of [`split_words`] allow for both.

use alloc::string::String;
use alloc::vec::Vec;

/// The length of the longest line that is accepted, in bytes.
pub const MAX_LINE: usize = 4096;

/// The most words that a line may have. The limit bounds the memory that splitting takes.
pub const MAX_WORDS: usize = 512;

/// Why a line is not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LineError {
    /// The line has more than [`MAX_LINE`] bytes.
    #[error("the line is longer than {MAX_LINE} bytes")]
    TooLong,
    /// The line has more than [`MAX_WORDS`] words.
    #[error("the line has more than {MAX_WORDS} words: put long text in double quotes")]
    TooManyWords,
    /// The line has bytes that are not UTF-8, or zero bytes, which suggest UTF-16.
    #[error("the line is not UTF-8 text (is it UTF-16, or a legacy code page?)")]
    NotUtf8,
    /// A double quote is not closed.
    #[error("a double quote is not closed")]
    OpenQuote,
}

/// Splits `line` into words at ASCII white space.
///
/// - Double quotes group text into one word. Inside them, `\"` stands for `"` and `\\` for `\`.
/// - Single and typographic quotes also group text, but only at the start of a word or after an
///   `=`.
/// - A single quote counts only if its closing quote ends a word. Otherwise it is an apostrophe.
/// - A `#` starts a comment if it begins the line or stands alone, so `#fff` is an ordinary
///   argument.
pub fn split_words(line: &str) -> Result<Vec<String>, LineError> {
    if line.len() > MAX_LINE {
        return Err(LineError::TooLong);
    }
    let (mut words, mut rest) = (Vec::new(), line.trim_ascii_start());
    while !rest.is_empty()
        && !rest.strip_prefix('#').is_some_and(|after| words.is_empty() || ends_word(after))
    {
        if words.len() == MAX_WORDS {
            return Err(LineError::TooManyWords);
        }
        words.push(take_word(&mut rest)?);
        rest = rest.trim_ascii_start();
    }
    Ok(words)
}

/// Whether a word ends where `rest` begins.
fn ends_word(rest: &str) -> bool {
    rest.bytes().next().is_none_or(|byte| byte.is_ascii_whitespace())
}

/// Removes the first word from `rest`, and returns it without its quotes.
fn take_word(rest: &mut &str) -> Result<String, LineError> {
    let (mut word, mut quoted, mut may_open) = (String::new(), false, true);
    while let Some(c) = rest.chars().next().filter(|_| quoted || !ends_word(rest)) {
        *rest = &rest[c.len_utf8()..];
        let literal = match c {
            '\\' if quoted && rest.starts_with(['"', '\\']) => Some(rest.split_at(1)),
            _ if may_open => group(c, rest)?,
            _ => None,
        };
        match literal {
            Some((text, after)) => {
                word.push_str(text);
                *rest = after;
            }
            None if c == '"' => quoted = !quoted,
            None => word.push(c),
        }
        may_open = c == '=' && !quoted;
    }
    if quoted { Err(LineError::OpenQuote) } else { Ok(word) }
}

/// If `opener` opens single or typographic quotes that are closed in `rest`, returns the text
/// inside the quotes and the text after them.
fn group(opener: char, rest: &str) -> Result<Option<(&str, &str)>, LineError> {
    let closers: &[char] = match opener {
        '“' | '„' | '”' => {
            return rest.split_once(['”', '“']).ok_or(LineError::OpenQuote).map(Some);
        }
        '\'' => &['\''],
        '‘' | '‚' | '’' => &['’', '‘'],
        '«' | '»' => &['»', '«'],
        _ => return Ok(None),
    };
    let mut ends =
        rest.match_indices(closers).map(|(at, closer)| (&rest[..at], &rest[at + closer.len()..]));
    Ok(ends.find(|(_, after)| ends_word(after)))
}

/// The first character of `line` that looks like a space, or is invisible, but does not separate
/// words. Text that is pasted from a document often has one, and the shell points it out when a
/// command fails.
pub fn false_space(line: &str) -> Option<char> {
    let is_invisible = |c: char| matches!(c, '\u{ad}' | '\u{200b}' | '\u{2060}');
    line.chars().find(|c| !c.is_ascii() && (c.is_whitespace() || is_invisible(*c)))
}
