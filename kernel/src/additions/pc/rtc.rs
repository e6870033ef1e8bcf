//! The real-time clock.

use core::time::Duration;

use crate::arch::{read_port, write_port};

const INDEX: u16 = 0x70;
const DATA: u16 = 0x71;
pub const CONTROL: u8 = 0x0b;

/// A tick of the watchdog between the two steps makes this read another register.
pub fn read(register: u8) -> u8 {
    write_port(INDEX, register);
    read_port(DATA)
}

pub fn write(register: u8, value: u8) {
    write_port(INDEX, register);
    write_port(DATA, value);
}

/// The time since 1970, to the second. The clock is taken to keep UTC, and the century to be the 21st.
pub fn unix_time() -> Duration {
    const IS_BINARY: u8 = 4;
    let look = || [0, 2, 4, 7, 8, 9, CONTROL].map(read);
    let agreed = (0..8).find_map(|_| Some(look()).filter(|first| *first == look()));
    let [fields @ .., control] = agreed.unwrap_or_default();
    let number = |byte: u8| {
        u64::from(if control & IS_BINARY != 0 { byte } else { (byte >> 4) * 10 + (byte & 15) })
    };
    let [second, minute, hour, day, month, year] = fields.map(number);
    // Years start in March here, so that a leap day comes last. They are counted from 1968.
    let (year, month) = (year + 31 + u64::from(month > 2), (month + 9) % 12);
    let days = 365 * year + year / 4 + (153 * month + 2) / 5 + day - 672;
    Duration::from_secs(((days * 24 + hour) * 60 + minute) * 60 + second)
}
