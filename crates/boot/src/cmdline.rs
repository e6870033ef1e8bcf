//! The kernel's command line.
#![forbid(unsafe_code)]

use alloc::string::String;
use alloc::vec::Vec;

use baton_kho::subtree::memblock::{MAX_REGIONS, Request};

use crate::word::Word;

/// The options that Baton knows. Other words are left for whichever kernel comes next.
///
/// ```
/// let (options, bad) = baton_boot::Options::parse("console=ttyS0 quiet kho=maybe rc=\"my script\"");
/// assert!(options.quiet && options.kho.is_none());
/// assert_eq!(options.rc.as_deref(), Some("my script"));
/// assert_eq!(bad[0].word, "kho=maybe");
/// ```
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// `kho=`, if it is given.
    pub kho: Option<bool>,
    /// The text after `kho_scratch=`, which is `kho_bootmem=` from Linux 7.4 on. Only a cold boot
    /// looks into it.
    pub kho_scratch: Option<String>,
    /// Each `reserve_mem=`.
    pub reserve_mem: Vec<Request>,
    /// `quiet`.
    pub quiet: bool,
    /// `rc=`.
    pub rc: Option<String>,
}

/// A word that was left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BadOption {
    /// The whole word.
    pub word: String,
    /// What is wrong with it.
    pub cause: &'static str,
}

impl Options {
    /// Reads a command line. As in Linux, double quotes protect spaces and `--` ends the options.
    pub fn parse(cmdline: &str) -> (Self, Vec<BadOption>) {
        let (mut options, mut bad) = (Self::default(), Vec::new());
        for word in Word::all(cmdline) {
            if let Err(cause) = options.apply(word) {
                bad.push(BadOption { word: word.text().into(), cause });
            }
        }
        (options, bad)
    }

    /// The longest start of `cmdline` that has at most `limit` bytes and ends with a whole word.
    pub fn shortened(cmdline: &str, limit: usize) -> &str {
        if cmdline.len() <= limit {
            return cmdline;
        }
        let mut quoted = false;
        let gaps = cmdline.bytes().take(limit + 1).enumerate().filter(|(_, byte)| {
            quoted ^= *byte == b'"';
            !quoted && byte.is_ascii_whitespace()
        });
        &cmdline[..gaps.last().map_or(0, |(at, _)| at)]
    }

    /// The words of a command line that are options, without their quotes.
    pub fn words(cmdline: &str) -> impl Iterator<Item = String> {
        let mut quoted = false;
        let words = cmdline.split(move |c: char| {
            quoted ^= c == '"';
            !quoted && c.is_ascii_whitespace()
        });
        words
            .map(|word| word.chars().filter(|c| *c != '"').collect::<String>())
            .take_while(|word| word != "--")
    }

    /// The name of an option with each `-` as `_`, which is the same, as in Linux.
    pub fn with_underscores(name: &str) -> String {
        name.chars().map(|c| if c == '-' { '_' } else { c }).collect()
    }

    fn apply(&mut self, word: Word<'_>) -> Result<(), &'static str> {
        let value = || word.value().replace('"', "");
        if word.is("quiet") {
            self.quiet = true;
        } else if word.is("kho") {
            self.kho = Some(word.switch().ok_or("expected on or off")?);
        } else if word.is("kho_scratch") || word.is("kho_bootmem") {
            self.kho_scratch = Some(value());
        } else if word.is("rc") {
            let name = Some(value()).filter(|name| !name.is_empty());
            self.rc = Some(name.ok_or("expected the name of a file in the initrd")?);
        } else if word.is("reserve_mem") {
            self.reserve(value().parse()?)?;
        }
        Ok(())
    }

    fn reserve(&mut self, request: Request) -> Result<(), &'static str> {
        if self.reserve_mem.iter().any(|other| other.name == request.name) {
            return Err("that name is taken");
        }
        if self.reserve_mem.len() == MAX_REGIONS {
            return Err("there can be 8 regions at most");
        }
        self.reserve_mem.push(request);
        Ok(())
    }
}
