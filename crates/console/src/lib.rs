//! The text handling of a kernel's shell.
//!
//! A serial port delivers bare bytes, so the kernel itself has to edit lines, split them into
//! words, and keep what it prints from upsetting the terminal. None of that needs hardware, so it
//! lives in this crate, where it can be tested on the host. The crate has nothing to do with KHO.
//!
//! ```
//! use baton_console::{Editor, split_words};
//!
//! let mut editor = Editor::new("> ");
//! let mut echo = String::new();
//! let typed = b"put motd \"hello, wrld\x1b[D\x1b[D\x1b[Do\x05\"\r";
//! let line = typed.iter().find_map(|byte| editor.feed(*byte, &mut echo)).unwrap()?;
//! assert_eq!(split_words(&line)?, ["put", "motd", "hello, world"]);
//! # Ok::<(), baton_console::LineError>(())
//! ```
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod editor;
mod escape;
#[cfg(not(feature = "core-only"))]
mod extras;
mod nearest;
pub mod report;
pub mod script;
mod words;

pub use editor::Editor;
pub use escape::{Escaped, write_escaped};
#[cfg(not(feature = "core-only"))]
pub use extras::*;
pub use nearest::distance;
pub use words::{LineError, MAX_LINE, MAX_WORDS, false_space, split_words};
