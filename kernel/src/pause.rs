//! Letting additions work in the middle of a long command.
//!
//! The kernel has no threads, so nothing else happens while a command fills or copies gigabytes. Such
//! work is therefore done in slices, and *pauses* after each. In a pause the files can be read but
//! not changed, so whoever looks at them sees each file whole.

use core::cell::RefCell;

use baton_kho::Outgoing;
use baton_update::Handovers;

use crate::files::FileView;
use crate::participants::{ByType, Participants};
use crate::{ADDITIONS, Boot, Kernel};

/// The parts of the kernel that an addition can use in a pause.
#[allow(dead_code, reason = "only additions ask")]
pub struct Paused<'a> {
    pub view: FileView<'a>,
    pub additions: &'a mut ByType,
    pub outgoing: Option<&'a mut Outgoing>,
}

/// Runs `work` with a view of the files whose `pause` calls the additions. Each file that is opened
/// through that view pauses by itself while it is read.
pub fn with_pauses<T>(
    participants: &mut Participants,
    handovers: &mut Handovers,
    boot: &Boot,
    work: impl FnOnce(FileView<'_>) -> T,
) -> T {
    let (outgoing, incoming) = handovers.sides();
    let view = FileView { files: &participants.files, incoming, boot, pause: &|| {} };
    let paused = RefCell::new(Paused { view, additions: &mut participants.additions, outgoing });
    let pause = || {
        for addition in ADDITIONS {
            addition.in_pause(&mut paused.borrow_mut());
        }
    };
    work(FileView { pause: &pause, ..view })
}

impl Kernel {
    pub(crate) fn with_pauses<T>(&mut self, work: impl FnOnce(FileView<'_>) -> T) -> T {
        let (participants, handovers) = self.update.change();
        with_pauses(participants, handovers, self.boot, work)
    }

    pub(crate) fn pause(&mut self) {
        self.with_pauses(|view| (view.pause)());
    }
}
