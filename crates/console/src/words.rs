//! Splitting a line into words.

use alloc::string::String;
use alloc::vec::Vec;

/// The longest line, in bytes.
pub const MAX_LINE: usize = 4096;

/// The most words in a line. It bounds the memory that splitting takes.
pub const MAX_WORDS: usize = 512;

/// Why a line is not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LineError {
    /// It has more than [`MAX_LINE`] bytes.
    #[error("the line is longer than {MAX_LINE} bytes")]
    TooLong,
    /// It has more than [`MAX_WORDS`] words.
    #[error("the line has more than {MAX_WORDS} words: put long text in double quotes")]
    TooManyWords,
    /// It has bytes that are not UTF-8, or the zero bytes of UTF-16.
    #[error("the line is not UTF-8 text (is it UTF-16, or a legacy code page?)")]
    NotUtf8,
    /// A double quote is not closed.
    #[error("a double quote is not closed")]
    OpenQuote,
}

/// The words of `line`.
///
/// Double quotes group words, and inside them `\"` and `\\` stand for `"` and `\`. A `#` starts a
/// comment at the start of the line or as a word of its own, so `#fff` is an ordinary word.
pub fn split_words(line: &str) -> Result<Vec<String>, LineError> {
    if line.len() > MAX_LINE {
        return Err(LineError::TooLong);
    }
    let mut words = Vec::new();
    let mut chars = line.chars().peekable();
    while let Some(first) = chars.find(|c| !c.is_ascii_whitespace()) {
        if first == '#' && (words.is_empty() || chars.peek().is_none_or(char::is_ascii_whitespace))
        {
            break;
        }
        let (mut word, mut quoted, mut next) = (String::new(), false, Some(first));
        while let Some(c) = next.filter(|c| quoted || !c.is_ascii_whitespace()) {
            match c {
                '"' => quoted = !quoted,
                '\\' if quoted => {
                    word.push(chars.next_if(|c| matches!(c, '"' | '\\')).unwrap_or(c))
                }
                _ => word.push(c),
            }
            next = chars.next();
        }
        if quoted {
            return Err(LineError::OpenQuote);
        }
        if words.len() == MAX_WORDS {
            return Err(LineError::TooManyWords);
        }
        words.push(word);
    }
    Ok(words)
}
