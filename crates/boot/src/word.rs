//! The words of a command line, split and read as Linux does.
#![forbid(unsafe_code)]

use core::iter;

/// One option: `name` or `name=value`.
///
/// ```
/// let word = baton_boot::Word::all("kho-scratch=\"8M,0,0\" -- quiet").last().unwrap();
/// assert!(word.is("kho_scratch"));
/// assert_eq!(word.value(), "8M,0,0");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Word<'a>(&'a [u8]);

impl<'a> Word<'a> {
    /// Those of `cmdline`. Double quotes protect spaces, and `--` ends the options.
    pub fn all(cmdline: &'a str) -> impl Iterator<Item = Self> {
        let mut rest = cmdline.as_bytes();
        iter::from_fn(move || {
            rest = rest.trim_ascii_start();
            let mut is_quoted = false;
            let len = rest.iter().position(|byte| {
                is_quoted ^= *byte == b'"';
                !is_quoted && byte.is_ascii_whitespace()
            });
            let word = unquoted(rest.split_off(..len.unwrap_or(rest.len()))?);
            let is_end = len.is_none() && word.is_empty() || word == b"--";
            (!is_end).then_some(Self(word))
        })
    }

    /// Whether it is the option `name`. A `-` in its name counts as `_`.
    #[inline(never)]
    pub fn is(self, name: &str) -> bool {
        let is_same =
            |(given, wanted): (&u8, u8)| *given == wanted || (*given, wanted) == (b'-', b'_');
        let is_as_long = match self.0.get(name.len()) {
            Some(next) => *next == b'=',
            None => self.0.len() == name.len(),
        };
        is_as_long && self.0.iter().zip(name.bytes()).all(is_same)
    }

    /// All of it.
    pub fn text(self) -> &'a str {
        as_text(self.0)
    }

    /// What follows its first `=`, without quotes around it.
    pub fn value(self) -> &'a str {
        let value = self.text().split_once('=').map_or("", |(_, value)| value);
        as_text(unquoted(value.as_bytes()))
    }

    /// The value as a boolean. Linux looks only at its first letters, so `enable` is on.
    pub fn switch(self) -> Option<bool> {
        let mut letters = self.value().bytes().map(|byte| byte.to_ascii_lowercase());
        match (letters.next()?, letters.next()) {
            (b'1' | b'y' | b't' | b'e', _) | (b'o', Some(b'n')) => Some(true),
            (b'0' | b'n' | b'f' | b'd', _) | (b'o', Some(b'f')) => Some(false),
            _ => None,
        }
    }
}

/// `text` without an opening quote and, if it has that, a closing one.
fn unquoted(text: &[u8]) -> &[u8] {
    match text {
        [b'"', inside @ .., b'"'] | [b'"', inside @ ..] => inside,
        _ => text,
    }
}

fn as_text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).expect("text that is cut at ASCII characters is still text")
}
