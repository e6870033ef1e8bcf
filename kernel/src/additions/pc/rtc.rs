//! The PC's real-time clock (RTC).
//!
//! The core only measures how long things take. Programs also ask for the date, which only this
//! clock knows, and the watchdog uses its periodic interrupt.

use core::time::Duration;

use crate::arch::{clock, read_port, write_port};

const INDEX: u16 = 0x70;
const DATA: u16 = 0x71;
pub const RATE: u8 = 0x0a;
pub const CONTROL: u8 = 0x0b;

/// Reads a register. If the watchdog ticks between the two port accesses, its handler selects
/// another register, and this returns the value of that one.
pub fn read(register: u8) -> u8 {
    write_port(INDEX, register);
    read_port(DATA)
}

pub fn write(register: u8, value: u8) {
    write_port(INDEX, register);
    write_port(DATA, value);
}

/// A port with no device behind it reads as all ones, which this register never does.
pub fn is_present() -> bool {
    read(RATE) != 0xff
}

/// The time since 1970, to the second, unless the clock is missing or shows no date. It is taken to
/// keep UTC, and the century to be the 21st.
pub fn unix_time() -> Option<Duration> {
    const IS_24_HOUR: u8 = 2;
    const IS_BINARY: u8 = 4;
    const IS_PM: u8 = 0x80;
    let [second, minute, hour, day, month, year, control] = is_present().then(read_settled)??;
    let number = |byte: u8| {
        u64::from(if control & IS_BINARY != 0 { byte } else { (byte >> 4) * 10 + (byte & 15) })
    };
    let hour = if control & IS_24_HOUR != 0 {
        number(hour)
    } else {
        number(hour & !IS_PM) % 12 + if hour & IS_PM != 0 { 12 } else { 0 }
    };
    let [second, minute, day, month, year] = [second, minute, day, month, year].map(number);
    if second > 59
        || minute > 59
        || hour > 23
        || !(1..=31).contains(&day)
        || !(1..=12).contains(&month)
    {
        return None;
    }
    // Years start in March here, so that a leap day comes last. They are counted from 1968.
    let (year, month) = (year + 31 + u64::from(month > 2), (month + 9) % 12);
    let days = 365 * year + year / 4 + (153 * month + 2) / 5 + day - 672;
    Some(Duration::from_secs(((days * 24 + hour) * 60 + minute) * 60 + second))
}

/// Reads the registers of the time, and the control register. They are undefined for about 2 ms in
/// each second, while the clock updates them. So a reading counts only if no update is under way
/// and a second reading agrees.
fn read_settled() -> Option<[u8; 7]> {
    const IS_UPDATING: u8 = 0x80;
    const PATIENCE: Duration = Duration::from_millis(100);
    let look = || (read(RATE) & IS_UPDATING == 0).then(|| [0, 2, 4, 7, 8, 9, CONTROL].map(read));
    let start = clock::now();
    while clock::between(start, clock::now()) < PATIENCE {
        if let Some(first) = look().filter(|first| Some(*first) == look()) {
            return Some(first);
        }
    }
    // The host may have stalled for all that time.
    look()
}
