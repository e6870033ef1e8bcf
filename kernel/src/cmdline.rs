//! Reading the command line, and warning of what in it will not do what was meant.

use alloc::string::String;

use baton_boot::Options;
use baton_console::{Escaped, distance};
use baton_mem::{PAGE_SIZE, PhysMemory};
use log::warn;

/// The most that is read, and the most that an image of Baton says it takes.
const MAX_READ: usize = PAGE_SIZE as usize - 1;
const MAX_PASSED_ON: usize = 2047;

/// Each option, and how far from it a word may be that is taken for a slip. Linux has options that
/// are just beyond that, such as `ro` and `nowatchdog`.
const KNOWN: [(&str, u8); 8] = [
    ("kho", 1),
    ("kho_scratch", 2),
    ("reserve_mem", 2),
    ("liveupdate", 2),
    ("on_crash", 1),
    ("watchdog", 1),
    ("quiet", 1),
    ("rc", 0),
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

pub fn warn_of_slips(cmdline: &str) {
    for word in Options::words(cmdline) {
        let name = Options::with_underscores(word.split('=').next().unwrap_or(""));
        let is_near = |(known, most): &&(&str, u8)| {
            known.len().abs_diff(name.len()) <= usize::from(*most)
                && *known != name
                && distance(&name, known) <= *most
        };
        if let Some((known, _)) = KNOWN.iter().find(is_near) {
            warn!("{} is not an option: did you mean {known}?", Escaped(&word));
        }
    }
}
