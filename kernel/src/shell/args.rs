//! Reading a command's arguments.
//!
//! A command has to refuse a line that it does not understand before it changes anything. So it takes
//! its options first, then the other arguments, and calls [`Args::end`] before it acts on any.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Context, Error, Result, anyhow};
use baton_mem::Size;

use super::Command;

/// The words after a command's name.
pub struct Args {
    pub(crate) command: &'static Command,
    words: Vec<String>,
}

impl Args {
    pub(super) fn new(command: &'static Command, mut words: Vec<String>) -> Self {
        words.drain(..command.words().count());
        Self { command, words }
    }

    fn misuse(&self, problem: &str, word: &str) -> Error {
        anyhow!("{problem} {word}; usage: {}", self.command.synopsis().trim_end())
    }

    /// Whether the option `name` is given.
    pub fn flag(&mut self, name: &str) -> bool {
        self.words.extract_if(.., |word| word == name).count() > 0
    }

    /// The value of `name VALUE` or `name=VALUE`.
    pub fn option(&mut self, name: &str) -> Result<Option<String>> {
        let is_option = |word: &String| {
            word.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('='))
        };
        let Some(at) = self.words.iter().position(is_option) else { return Ok(None) };
        match self.words.remove(at).split_once('=') {
            Some((_, value)) => Ok(Some(value.into())),
            None if at < self.words.len() => Ok(Some(self.words.remove(at))),
            None => Err(self.misuse("missing a value for", name)),
        }
    }

    /// The value of an option that is a number or a size.
    pub fn number_option(&mut self, name: &str) -> Result<Option<u64>> {
        self.option(name)?.as_deref().map(number).transpose()
    }

    /// The next argument, which the usage calls `what`.
    pub fn required(&mut self, what: &str) -> Result<String> {
        self.optional().ok_or_else(|| self.misuse("missing", what))
    }

    /// The next argument, as a number or a size.
    pub fn required_number(&mut self, what: &str) -> Result<u64> {
        number(&self.required(what)?)
    }

    /// The next argument, if there is one.
    pub fn optional(&mut self) -> Option<String> {
        (!self.words.is_empty()).then(|| self.words.remove(0))
    }

    /// The next argument as a number or a size, if there is one.
    pub fn optional_number(&mut self) -> Result<Option<u64>> {
        self.optional().as_deref().map(number).transpose()
    }

    /// All arguments that are left, joined by spaces.
    pub fn rest(&mut self) -> Option<String> {
        (!self.words.is_empty()).then(|| core::mem::take(&mut self.words).join(" "))
    }

    /// Like [`Self::rest`], but there has to be an argument, which the usage calls `what`.
    pub fn required_rest(&mut self, what: &str) -> Result<String> {
        self.rest().ok_or_else(|| self.misuse("missing", what))
    }

    /// Refuses any argument that is left.
    pub fn end(self) -> Result<()> {
        self.words.first().map_or(Ok(()), |word| Err(self.misuse("unexpected argument", word)))
    }

    /// The next argument, which has to be the last.
    pub fn only(mut self, what: &str) -> Result<String> {
        let word = self.required(what)?;
        if word.starts_with('-') && !self.words.is_empty() {
            return Err(self.misuse("unknown option", &word));
        }
        self.end().map(|()| word)
    }
}

fn number(word: &str) -> Result<u64> {
    Ok(word.parse::<Size>().with_context(|| format!("cannot read {word}"))?.0)
}
