//! The image's [`Extension`](crate::Extension), which uses two of the hooks.

use crate::Kernel;
use crate::hooks::{Addition, Moment};
use crate::shell::Command;

pub struct Hooks;

impl Addition for Hooks {
    fn commands(&self, kernel: &Kernel) -> &'static [Command] {
        kernel.boot.extension.commands
    }

    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        if moment == Moment::Started {
            (kernel.boot.extension.start)(kernel);
        }
    }
}
