//! What is not the core.

pub mod grow;
pub mod link;
pub mod programs;
pub mod recovery;
mod rtc;
