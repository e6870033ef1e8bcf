//! The assessment, which tells the next kernel which kernels have proved themselves.
//!
//! The plan names only the one kernel that a crash starts, and that may be as bad as the one that
//! has crashed. So each plan comes with an assessment, which has the standing of the kernels in the
//! plan, and leads to a copy of the last good kernel. The trap handler does not read it.
#![forbid(unsafe_code)]

use core::fmt::{self, Display};

use baton_boot::Manifest;
use baton_mem::PAGE_SIZE;
use zerocopy::FromBytes;

use crate::kernels::{KeptKernel, Standing};
use crate::plan::{ImageCopy, StoredImage, text_in, write_text};

/// Why the machine has gone back to an earlier kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// A user has asked for it.
    Asked = 1,
    /// The later kernel's trial has ended.
    TrialEnded = 2,
    /// The later kernel has crashed.
    Crashed = 3,
}

impl Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Asked => "`rollback` has asked for that",
            Self::TrialEnded => "its trial has ended without `confirm`",
            Self::Crashed => "it has crashed",
        })
    }
}

/// The way in which the running kernel has come back.
#[derive(Clone, Copy, Debug)]
pub struct Rollback {
    /// The kernel that has been given up.
    pub from: Manifest,
    /// Why it has been given up.
    pub reason: Reason,
}

/// What an [`Assessment`] says of one kernel.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct AssessmentEntry {
    /// 0 for [`Standing::Unproven`], 1 for [`Standing::Good`], and else the deadline of a trial.
    standing: u64,
    /// The checksum of the copy of its image, or 0.
    pub checksum: u64,
}

impl AssessmentEntry {
    /// Describes a kernel with this `standing`, and with this copy of its `image`.
    pub fn set(&mut self, standing: Standing, image: Option<&ImageCopy>) {
        self.checksum = image.map_or(0, |image| image.checksum);
        self.standing = match standing {
            Standing::Unproven => 0,
            Standing::Good => 1,
            Standing::OnTrial { deadline } => deadline.max(2),
        };
    }

    /// The kernel's standing.
    pub fn standing(&self) -> Standing {
        match self.standing {
            0 => Standing::Unproven,
            1 => Standing::Good,
            deadline => Standing::OnTrial { deadline },
        }
    }
}

/// What goes with one [`Plan`](crate::Plan).
#[derive(Clone, FromBytes)]
#[repr(C)]
#[non_exhaustive]
pub struct Assessment {
    /// The kernel that is running or starting.
    pub running: AssessmentEntry,
    /// The kernel that the plan starts.
    pub planned: AssessmentEntry,
    /// The last good kernel, if `good_image` has one.
    pub good: AssessmentEntry,
    /// The payload of that kernel. It may be empty, or one of the plan's two images.
    pub good_image: StoredImage,
    /// The manifest of that kernel.
    pub good_manifest: Manifest,
    /// Not 0 if that kernel can take over after a crash.
    pub can_good_take_over: u64,
    good_cmdline: [u8; PAGE_SIZE as usize],
    /// The [`Reason`] of the rollback that has started the running kernel, or 0.
    reason: u64,
    rolled_back: Manifest,
}

impl Assessment {
    /// The version of this layout.
    pub const VERSION: u32 = 1;
    /// The number that an image lists among its versions of the safety net if it keeps this version
    /// of the assessment. The net's own version stays, since older kernels can go on using the net.
    pub const ABILITY: u32 = 16 + Self::VERSION;

    /// Names the last good kernel, or none.
    pub fn set_good(&mut self, good: Option<&KeptKernel>, can_take_over: bool) {
        let image = good.map(|good| &*good.image);
        self.good.set(Standing::Good, image);
        self.good_image.set(image);
        self.can_good_take_over = 0;
        if let Some((good, manifest)) = good.zip(image.and_then(ImageCopy::manifest)) {
            (self.good_manifest, self.can_good_take_over) = (manifest, can_take_over.into());
            write_text(&mut self.good_cmdline, &good.cmdline);
        }
    }

    /// The command line of the last good kernel.
    pub fn good_cmdline(&self) -> &str {
        text_in(&self.good_cmdline)
    }

    /// The rollback that has started the running kernel, if one has.
    pub fn rollback(&self) -> Option<Rollback> {
        let reasons = [Reason::Asked, Reason::TrialEnded, Reason::Crashed];
        let reason = reasons.into_iter().find(|reason| *reason as u64 == self.reason)?;
        Some(Rollback { from: self.rolled_back, reason })
    }

    /// Sets what [`Self::rollback`] returns.
    pub fn set_rollback(&mut self, rollback: Option<Rollback>) {
        self.reason = 0;
        if let Some(Rollback { from, reason }) = rollback {
            (self.rolled_back, self.reason) = (from, reason as u64);
        }
    }
}

// Kernels pass this struct to each other, so any change to it needs a new `VERSION`.
const _: () = assert!(size_of::<Assessment>() == 8320);
