//! Public items that have been replaced, so that code which uses them goes on compiling.

#[doc(hidden)]
#[deprecated = "use `OpenMemfd`"]
pub type Foreign<'a> = crate::OpenMemfd<'a>;

#[doc(hidden)]
#[deprecated = "use `READING_RELEASES`"]
pub const READERS: [(u32, u32); 2] = [(7, 2), (7, 3)];
