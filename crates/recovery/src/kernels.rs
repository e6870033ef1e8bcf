//! Choosing the kernel to go back to.
//!
//! The predecessor is the natural kernel to take over after a crash, but it may be a bad update
//! too. So a machine keeps up to three images: the running kernel's, its predecessor's, and that of
//! the last kernel that has proved itself. Often the last two are the same copy.
#![forbid(unsafe_code)]

use alloc::string::String;
use alloc::sync::Arc;

use baton_boot::Word;

use crate::plan::ImageCopy;

/// How far a kernel has proved itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It was loaded without a trial, and becomes good once it has answered for a while.
    Unproven,
    /// It becomes good only if a user confirms it in time.
    OnTrial {
        /// The value of the time-stamp counter at which the trial ends.
        deadline: u64,
    },
    /// It is the cold boot's, has been confirmed, or has answered for long enough.
    Good,
}

impl Standing {
    /// Whether this is a trial that has ended by the time `now`.
    pub fn has_failed_trial(self, now: u64) -> bool {
        matches!(self, Self::OnTrial { deadline } if now >= deadline)
    }

    /// The end of the trial, if this is one.
    pub fn deadline(self) -> Option<u64> {
        if let Self::OnTrial { deadline } = self { Some(deadline) } else { None }
    }
}

/// All that it takes to start a kernel again.
#[derive(Clone)]
pub struct KeptKernel {
    /// A copy of its image.
    pub image: Arc<ImageCopy>,
    /// Its command line.
    pub cmdline: String,
    /// How far it had proved itself when it last ran.
    pub standing: Standing,
}

impl KeptKernel {
    /// Whether this is the build `build_id` with this command line. A command line can make a
    /// kernel bad, so the same build with another one counts as another kernel.
    pub fn is(&self, build_id: u32, cmdline: &str) -> bool {
        self.cmdline == cmdline && self.image.manifest().is_some_and(|it| it.build_id() == build_id)
    }

    /// This kernel, asking for each of its `reserve_mem` regions as `cmdline` does. A region that
    /// is asked for with another size starts afresh, so going back would lose its content.
    fn with_regions_of(&self, cmdline: &str) -> Self {
        let requests = |cmdline| Word::all(cmdline).filter(|word| word.is("reserve_mem"));
        let mut changed = self.cmdline.clone();
        for old in requests(&self.cmdline).map(Word::value) {
            let is_same_name = |new: &&str| new.splitn(3, ':').nth(2) == old.splitn(3, ':').nth(2);
            if let Some(new) = requests(cmdline).map(Word::value).find(is_same_name) {
                changed = changed.replacen(old, new, 1);
            }
        }
        Self { cmdline: changed, ..self.clone() }
    }

    /// The last good kernel for the build `build_id` with `cmdline`. That is its predecessor if the
    /// predecessor has proved itself, and else the `older` one that the predecessor has kept. If the
    /// new kernel is only its predecessor started again, going back to the predecessor would change
    /// nothing, so then too the older one stays.
    pub fn last_good(
        previous: Option<Self>,
        older: Option<Self>,
        build_id: u32,
        cmdline: &str,
    ) -> Option<Self> {
        match previous.filter(|previous| previous.standing == Standing::Good) {
            Some(previous) if older.is_none() || !previous.is(build_id, cmdline) => Some(previous),
            _ => older,
        }
    }
}

/// The kernel that takes over after a crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    /// The running kernel's predecessor.
    Previous,
    /// The last good kernel.
    Good,
    /// The running kernel starts again.
    Itself,
}

/// The running kernel, and those that it could go back to.
pub struct Kernels {
    /// The running kernel's build id.
    pub build_id: u32,
    /// The running kernel's command line.
    pub cmdline: &'static str,
    /// How far the running kernel has proved itself.
    pub standing: Standing,
    /// A copy of the running kernel's image, if there has been memory for one.
    pub image: Option<Arc<ImageCopy>>,
    /// The kernel that has loaded the running one. There is none after a crash or a rollback, so a
    /// kernel that has been given up is not gone back to.
    pub previous: Option<KeptKernel>,
    /// The last good kernel other than the running one.
    pub good: Option<KeptKernel>,
}

impl Kernels {
    /// Makes the predecessor the last good kernel if [`KeptKernel::last_good`] says so. Returns the
    /// kernel that was the last good one until then.
    pub fn promote_previous(&mut self) -> Option<KeptKernel> {
        let (previous, older) = (self.previous.clone(), self.good.clone());
        let good = KeptKernel::last_good(previous, older, self.build_id, self.cmdline);
        core::mem::replace(&mut self.good, good)
    }

    /// Chooses the kernel for a crash at the time `now`, among those whose image `can_take_over`.
    /// If the predecessor cannot, a kernel that is not on trial starts itself again. A good kernel
    /// does that until it `keeps_crashing`, and any other only once.
    pub fn fallback(
        &self,
        now: u64,
        keeps_crashing: bool,
        can_take_over: &dyn Fn(&ImageCopy) -> bool,
    ) -> Option<Fallback> {
        let has_good = self.good.as_ref().is_some_and(|good| can_take_over(&good.image));
        // A crash on trial is a failed trial, also for a predecessor that is the same kernel.
        let is_tried_now = |kernel: &KeptKernel| {
            self.standing.deadline().is_some() && kernel.is(self.build_id, self.cmdline)
        };
        let previous = self.previous.as_ref().filter(|previous| {
            !(previous.standing.has_failed_trial(now) || has_good && is_tried_now(previous))
        });
        let has_another_chance = match self.standing {
            Standing::Good => !keeps_crashing,
            // Only a kernel that has not crashed yet still has a predecessor.
            Standing::Unproven => previous.is_some(),
            Standing::OnTrial { .. } => false,
        };
        if previous.is_some_and(|previous| can_take_over(&previous.image)) {
            Some(Fallback::Previous)
        } else if has_good && !(has_another_chance && self.image.is_some()) {
            Some(Fallback::Good)
        } else {
            self.image.as_ref().map(|_| Fallback::Itself)
        }
    }

    /// The kernel that `fallback` stands for, as it would be started.
    ///
    /// The predecessor gets the running kernel's command line, since that describes the data that
    /// there is now. But a trial tests the command line too, so then it keeps its own.
    pub fn to_start(&self, fallback: Fallback) -> Option<KeptKernel> {
        let cmdline = self.cmdline.into();
        match fallback {
            Fallback::Previous if self.standing.deadline().is_some() => {
                Some(self.previous.as_ref()?.with_regions_of(self.cmdline))
            }
            Fallback::Previous => {
                let mut previous = self.previous.clone()?;
                // It has not proved itself with another command line.
                if previous.standing == Standing::Good && previous.cmdline != cmdline {
                    previous.standing = Standing::Unproven;
                }
                Some(KeptKernel { cmdline, ..previous })
            }
            Fallback::Good => Some(self.good.as_ref()?.with_regions_of(self.cmdline)),
            Fallback::Itself => {
                Some(KeptKernel { image: self.image.clone()?, cmdline, standing: self.standing })
            }
        }
    }

    /// The pages of all copies other than the running kernel's.
    pub fn pages_of_others(&self) -> u64 {
        let previous = self.previous.as_ref().map(|previous| &previous.image);
        let is_counted = |image: &Arc<ImageCopy>| {
            previous.into_iter().chain(&self.image).any(|other| Arc::ptr_eq(other, image))
        };
        let good = self.good.as_ref().map(|good| &good.image).filter(|image| !is_counted(image));
        previous.into_iter().chain(good).map(|image| image.pages()).sum()
    }
}
