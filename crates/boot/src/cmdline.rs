//! Reading the kernel's command line.
//!
//! One command line is passed from kernel to kernel along a chain of kexecs, and any of those
//! kernels may be Linux. So Baton has to split the line into the same words as Linux would, and has
//! to leave alone the words that it does not know.
#![forbid(unsafe_code)]

use alloc::string::String;
use alloc::vec::Vec;

use baton_kho::subtree::memblock::{MAX_REGIONS, Request};

/// The options that Baton knows. Other words are left for whichever kernel comes next.
///
/// ```
/// let line = "console=ttyS0 quiet kho=maybe rc=\"my script\"";
/// let (options, bad) = baton_boot::Options::parse(line);
/// assert!(options.quiet && options.kho.is_none());
/// assert_eq!(options.rc.as_deref(), Some("my script"));
/// assert_eq!(bad[0].word, "kho=maybe");
/// ```
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Whether `kho=` turns Kexec HandOver (KHO) on or off. `None` if the option is not given.
    pub kho: Option<bool>,
    /// The text after `kho_scratch=`, which sizes the scratch regions. Linux 7.4 renames the option
    /// to `kho_bootmem=`, and both names are read. The text is not parsed here, because only a cold
    /// boot uses it.
    pub kho_scratch: Option<String>,
    /// The regions that `reserve_mem=` asks for, in the order in which they are given.
    pub reserve_mem: Vec<Request>,
    /// Whether `quiet` is given, which leaves informational messages out of the log.
    pub quiet: bool,
    /// The name of the script in the initrd that `rc=` asks the shell to run.
    pub rc: Option<String>,
}

/// An option that Baton knows but has ignored, because its value cannot be used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BadOption {
    /// The option as it was given, with its value.
    pub word: String,
    /// What is wrong with the value.
    pub cause: &'static str,
}

impl Options {
    /// Reads a command line. A bad option must not stop a boot, so each one is skipped and returned
    /// for the caller to warn of.
    pub fn parse(cmdline: &str) -> (Self, Vec<BadOption>) {
        let (mut options, mut bad) = (Self::default(), Vec::new());
        for word in Word::all(cmdline) {
            if let Err(cause) = options.apply(word) {
                bad.push(BadOption { word: word.text().into(), cause });
            }
        }
        (options, bad)
    }

    /// Cuts `cmdline` down to at most `limit` bytes. The cut falls between two words, because half
    /// an option could mean something else than the whole.
    pub fn shortened(cmdline: &str, limit: usize) -> &str {
        if cmdline.len() <= limit {
            return cmdline;
        }
        // The last piece reaches beyond the limit. It goes, and so does the space before it.
        let lengths = split(&cmdline.as_bytes()[..=limit]).map(<[u8]>::len);
        &cmdline[..limit.saturating_sub(lengths.last().unwrap_or(0))]
    }

    /// The words that [`Word::all`] finds in `cmdline`, with all double quotes removed.
    pub fn words(cmdline: &str) -> impl Iterator<Item = String> {
        Word::all(cmdline).map(|word| word.text().chars().filter(|c| *c != '"').collect())
    }

    /// Replaces each `-` in the name of an option with `_`. Linux treats the two characters as
    /// equal in names, and so does Baton.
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
            let request: Request = value().parse()?;
            if self.reserve_mem.iter().any(|other| other.name == request.name) {
                return Err("that name is taken");
            }
            if self.reserve_mem.len() == MAX_REGIONS {
                return Err("there can be 8 regions at most");
            }
            self.reserve_mem.push(request);
        }
        Ok(())
    }
}

/// One option of a command line, in the form `name` or `name=value`.
///
/// ```
/// let word = baton_boot::Word::all("kho-scratch=\"8M,0,0\" -- quiet").last().unwrap();
/// assert!(word.is("kho_scratch"));
/// assert_eq!(word.value(), "8M,0,0");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Word<'a>(&'a [u8]);

impl<'a> Word<'a> {
    /// The options in `cmdline`. As in Linux, a space between double quotes does not end a word,
    /// and the word `--` ends the options.
    pub fn all(cmdline: &'a str) -> impl Iterator<Item = Self> {
        let words = split(cmdline.as_bytes()).filter(|piece| !piece.is_empty()).map(unquoted);
        words.take_while(|word| *word != b"--").map(Self)
    }

    /// Whether this word is the option `name`, with or without a value. A `-` in the word matches a
    /// `_` in `name`.
    #[inline(never)]
    pub fn is(self, name: &str) -> bool {
        let is_same =
            |(given, wanted): (&u8, u8)| *given == wanted || (*given, wanted) == (b'-', b'_');
        let is_as_long = self.0.get(name.len()) == Some(&b'=') || self.0.len() == name.len();
        is_as_long && self.0.iter().zip(name.bytes()).all(is_same)
    }

    /// The whole word: the name and any value.
    pub fn text(self) -> &'a str {
        as_text(self.0)
    }

    /// The text after the word's first `=`, without quotes around it. It is empty if there is no
    /// `=`.
    pub fn value(self) -> &'a str {
        let value = self.text().split_once('=').map_or("", |(_, value)| value);
        as_text(unquoted(value.as_bytes()))
    }

    /// The value as a boolean, or `None` if it is neither on nor off. Linux looks only at the first
    /// letter or two, so `enable` means on.
    pub fn switch(self) -> Option<bool> {
        let mut letters = self.value().bytes().map(|byte| byte.to_ascii_lowercase());
        match (letters.next()?, letters.next()) {
            (b'1' | b'y' | b't' | b'e', _) | (b'o', Some(b'n')) => Some(true),
            (b'0' | b'n' | b'f' | b'd', _) | (b'o', Some(b'f')) => Some(false),
            _ => None,
        }
    }
}

/// Splits `text` at each whitespace character that is not between double quotes.
fn split(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    text.split(move |byte| {
        is_quoted ^= *byte == b'"';
        !is_quoted && byte.is_ascii_whitespace()
    })
}

/// Removes an opening quote from `text`. A closing quote is removed only together with an opening
/// one.
fn unquoted(text: &[u8]) -> &[u8] {
    match text {
        [b'"', inside @ .., b'"'] | [b'"', inside @ ..] => inside,
        _ => text,
    }
}

fn as_text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).expect("text that is cut at ASCII characters is still text")
}
