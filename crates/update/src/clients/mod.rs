//! What an update does for the sake of Linux. A reader who is here to learn KHO can skip it.

mod linux;
mod reserve_mem;

pub(crate) use linux::check_room_to_start;
pub use reserve_mem::Reserved;
