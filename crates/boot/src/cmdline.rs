//! The kernel's command line.
#![forbid(unsafe_code)]

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use baton_kho::subtree::memblock::{MAX_REGIONS, Request};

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
    /// The text after `kho_scratch=`. Only a cold boot looks into it.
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
        for word in Self::words(cmdline) {
            if let Err(cause) = options.apply(&word) {
                bad.push(BadOption { word, cause });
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

    /// Each value that a command line gives to the option `name`.
    pub fn values(cmdline: &str, name: &str) -> impl Iterator<Item = String> {
        Self::words(cmdline).filter_map(move |word| {
            let (given, value) = word.split_once('=')?;
            (Self::with_underscores(given) == name).then(|| value.to_string())
        })
    }

    /// Whether a command line turns the option `name` on.
    pub fn is_on(cmdline: &str, name: &str) -> bool {
        Self::values(cmdline, name).filter_map(|value| parse_switch(&value)).last() == Some(true)
    }

    fn apply(&mut self, word: &str) -> Result<(), &'static str> {
        let (name, value) =
            word.split_at(word.bytes().position(|byte| byte == b'=').unwrap_or(word.len()));
        let value = value.get(1..).unwrap_or("");
        match &Self::with_underscores(name)[..] {
            "quiet" => self.quiet = true,
            "kho" => self.kho = Some(parse_switch(value).ok_or("expected on or off")?),
            "kho_scratch" => self.kho_scratch = Some(value.to_string()),
            "rc" if value.is_empty() => return Err("expected the name of a file in the initrd"),
            "rc" => self.rc = Some(value.to_string()),
            "reserve_mem" => {
                let request: Request = value.parse()?;
                if self.reserve_mem.iter().any(|other| other.name == request.name) {
                    return Err("that name is taken");
                }
                if self.reserve_mem.len() == MAX_REGIONS {
                    return Err("there can be 8 regions at most");
                }
                self.reserve_mem.push(request);
            }
            _ => {}
        }
        Ok(())
    }
}

fn parse_switch(value: &str) -> Option<bool> {
    let is_one_of = |names: [&str; 5]| names.iter().any(|name| name.eq_ignore_ascii_case(value));
    let (on, off) =
        (is_one_of(["on", "1", "y", "yes", "true"]), is_one_of(["off", "0", "n", "no", "false"]));
    (on || off).then_some(on)
}
