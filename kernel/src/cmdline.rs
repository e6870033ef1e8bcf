//! Reading the kernel's command line, and warning of what in it will not do what was meant.
//!
//! An unknown word is no error, since it may be meant for a later kernel. So a mistyped option would go
//! unnoticed, if the kernel did not look for words that are nearly one of its own.

use alloc::string::String;

use baton_boot::{BadOption, Options};
use baton_console::{Escaped, distance};
use baton_mem::{PAGE_SIZE, PhysMemory};
use log::warn;

use crate::ADDITIONS;

/// The most bytes that are read.
const MAX_READ: usize = PAGE_SIZE as usize - 1;
/// The most bytes that an image of Baton says it takes.
const MAX_PASSED_ON: usize = 2047;

/// The name of an option.
pub struct KnownOption {
    pub name: &'static str,
    /// A word that is at most this many edits away is taken for a typo. It is small enough to spare
    /// Linux's own options, such as `ro` beside `rc`.
    pub tolerance: u8,
}

const OPTIONS: &[KnownOption] = &[
    KnownOption { name: "kho", tolerance: 1 },
    KnownOption { name: "kho_scratch", tolerance: 2 },
    KnownOption { name: "kho_bootmem", tolerance: 2 },
    KnownOption { name: "reserve_mem", tolerance: 2 },
    KnownOption { name: "quiet", tolerance: 1 },
    KnownOption { name: "rc", tolerance: 0 },
];

pub fn read(physical: &dyn PhysMemory, addr: u64) -> String {
    let byte_at =
        |offset: u64| physical.read::<u8>(addr.checked_add(offset)?).filter(|byte| *byte != 0);
    let len = (0..=MAX_READ as u64).map_while(byte_at).count();
    let whole = String::from_utf8_lossy(physical.bytes(addr, len as u64).unwrap_or(&[]));
    let cmdline = Options::shortened(&whole, MAX_READ);
    if cmdline.len() < whole.len() {
        warn!(
            "the command line is longer than {MAX_READ} bytes: ignoring all after the first {}",
            cmdline.len()
        );
    }
    if cmdline.len() > MAX_PASSED_ON {
        warn!(
            "the command line is longer than the {MAX_PASSED_ON} bytes that a successor takes: a kexec will need --append"
        );
    }
    cmdline.into()
}

pub fn warn_of_bad(options: &[BadOption]) {
    for option in options {
        warn!("ignoring {}: {}", option.word, option.cause);
    }
}

/// Warns of each word that is no option, but nearly one.
pub fn warn_of_typos(cmdline: &str) {
    for word in Options::words(cmdline) {
        let name = Options::with_underscores(word.split('=').next().unwrap_or(""));
        let is_near = |known: &&KnownOption| {
            known.name.len().abs_diff(name.len()) <= usize::from(known.tolerance)
                && known.name != name
                && distance(&name, known.name) <= known.tolerance
        };
        let added = ADDITIONS.iter().flat_map(|addition| addition.syntax().options);
        if let Some(known) = OPTIONS.iter().chain(added).find(is_near) {
            warn!("{} is not an option: did you mean {}?", Escaped(&word), known.name);
        }
    }
}
