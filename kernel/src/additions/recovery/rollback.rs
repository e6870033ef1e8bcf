//! Going back to the last good kernel with an ordinary hop.
//!
//! A kernel that runs but answers wrongly does not crash, so the safety net alone would never
//! replace it. But the net keeps a copy of the last good kernel. For the time of one load, this
//! module makes that copy look like a file, and the core does all the rest.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;

use anyhow::{Context, Result, ensure};
use baton_boot::{Repacked, Source, Word};
use baton_recovery::{Fallback, ImageCopy, Reason};
use log::{info, warn};
use spin::mutex::SpinMutex;

use super::participant::Purpose;
use super::{name_of, recovery, watchdog};
use crate::files::{FileSystem, FileView, Opener};
use crate::loader::Load;
use crate::{Kernel, kexec};

/// The file that a rollback is loading.
static OFFERED: SpinMutex<Option<Offer>> = SpinMutex::new(None);

struct Offer {
    name: String,
    file: Shared<Repacked<Shared<ImageCopy>>>,
}

/// A file with several owners.
struct Shared<S>(Arc<S>);

impl<S: Source> Source for Shared<S> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        self.0.chunks()
    }
}

/// The file system that has the good kernel while it is being loaded, and is empty otherwise.
pub struct GoodKernelFile;

impl FileSystem for GoodKernelFile {
    fn find(&self, _: FileView<'_>, name: &str) -> Option<Result<Opener>> {
        let file = OFFERED.lock().as_ref().filter(|offer| offer.name == name)?.file.0.clone();
        Some(Ok(Box::new(move |_| Ok(Box::new(Shared(file.clone()))))))
    }

    fn why_read_only(&self, _: FileView<'_>, _: &str) -> Option<&'static str> {
        None
    }
}

/// Hops to the last good kernel. It returns only if it cannot, and then nothing is lost.
pub fn roll_back(kernel: &mut Kernel, reason: Reason, force: bool) -> Result<()> {
    kernel.update.begin();
    let recovery = recovery(kernel).context("there is no way back: there is no safety net")?;
    let good = recovery.kernels.to_start(Fallback::Good);
    let good = good.context("there is no way back: no good kernel is kept other than this one")?;
    let name = name_of(&good.image);
    ensure!(!good.image.is_damaged(), "there is no way back: the copy of {name} is damaged");
    let file = Repacked::new(Shared(good.image.clone()), good.image.footprint.try_into()?)?;

    // A file in the store would hide one of the same name.
    let mut load =
        Load { file: name.clone(), relay: true, force, at_once: true, ..Load::default() };
    while kernel.store().file(load.file.as_bytes()).is_some() {
        load.file.push(' ');
    }
    load.cmdline = Some(without_script(&good.cmdline));
    if reason == Reason::Asked {
        info!("going back to {name}");
    } else {
        warn!("the trial has ended without `confirm`: going back to {name}");
    }

    // A load may take longer than is left of a trial, and is worth waiting for.
    let (net, deadline) = (recovery.net(), recovery.kernels.standing.deadline());
    watchdog::set_deadline(net, None);
    recovery.purpose.set(Purpose::Rollback(reason));
    *OFFERED.lock() = Some(Offer { name: load.file.clone(), file: Shared(Arc::new(file)) });
    let mut outcome = kexec::load(kernel, &load);
    *OFFERED.lock() = None;
    if outcome.is_ok() {
        outcome = kexec::exec(kernel, force);
        kernel.update.unload();
    }
    if let Some(recovery) = super::recovery(kernel) {
        recovery.purpose.take();
    }
    watchdog::set_deadline(net, deadline);
    outcome
}

/// `cmdline` without `rc=`. The script has run before, and may be what has loaded the bad kernel.
fn without_script(cmdline: &str) -> String {
    let (mut kept, mut rest_from) = (String::new(), 0);
    for word in Word::all(cmdline).filter(|word| word.is("rc")).map(Word::text) {
        let start = word.as_ptr().addr() - cmdline.as_ptr().addr();
        kept += &cmdline[rest_from..start];
        rest_from = start + word.len();
    }
    format!("{kept}{}", &cmdline[rest_from..])
}
