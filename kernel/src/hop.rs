//! What a kernel tells its successor about itself, and where the time of a hop went.

use alloc::format;
use alloc::string::String;
use core::time::Duration;

use baton_kho::abi::KexecMetadata;
use baton_kho::subtree::metadata;
use baton_kho::{Error, Outgoing, Published, Violation};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::arch::clock;
use crate::handover::Kho;
use crate::{Kernel, manifest};

const NAME: &str = "baton-hop";
const VERSION: u32 = 1;

/// The blob of the subtree `baton-hop`. Times are values of the time-stamp counter.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Blob {
    version: U32,
    /// 1 if the last byte read from the console was CR.
    after_cr: U32,
    ticks_per_ms: U64,
    exec_time: U64,
    jump_time: U64,
}

/// A part of the time in which no kernel serves the files.
#[derive(Clone, Copy)]
pub enum Phase {
    Serialise,
    Jump,
    EarlyBoot,
    Validate,
    Allocator,
    Restore,
}

const PHASE_NAMES: [&str; 6] =
    ["serialise", "jump", "early boot", "validate", "allocator", "restore"];

/// The hop that started this kernel.
#[derive(Default)]
pub struct Hop {
    /// Kexecs since the cold boot.
    pub count: u32,
    pub predecessor: Option<String>,
    /// The state of the line editor that matters to the next byte.
    pub after_cr: bool,
    entry_time: u64,
    phase_start: u64,
    ticks: [u64; PHASE_NAMES.len()],
}

impl Hop {
    pub fn new(entry_time: u64) -> Self {
        Self { entry_time, phase_start: entry_time, ..Self::default() }
    }

    /// Counts the time since the last call towards `phase`.
    pub fn end(&mut self, phase: Phase) {
        let now = clock::now();
        self.ticks[phase as usize] += now.saturating_sub(self.phase_start);
        self.phase_start = now;
    }

    /// Each phase with its length. A predecessor that is not Baton reports none of its own.
    pub fn phases(&self) -> impl Iterator<Item = (&'static str, Duration)> {
        let known = PHASE_NAMES.into_iter().zip(self.ticks).filter(|(_, ticks)| *ticks > 0);
        known.map(|(name, ticks)| (name, clock::between(0, ticks)))
    }

    pub fn blackout(&self) -> Duration {
        self.phases().map(|(_, length)| length).sum()
    }

    pub fn restore(&mut self, kho: &mut Kho) {
        if let Some(metadata) = kho.take_blob(metadata::NAME, KexecMetadata::parse) {
            (self.count, self.predecessor) = (metadata.kexec_count.get(), Some(metadata.release()));
        }
        if let Some(blob) = kho.take_blob(NAME, Blob::parse) {
            clock::inherit(blob.ticks_per_ms.get());
            self.after_cr = blob.after_cr != 0;
            self.ticks[Phase::Serialise as usize] =
                blob.jump_time.get().saturating_sub(blob.exec_time.get());
            self.ticks[Phase::Jump as usize] = self.entry_time.saturating_sub(blob.jump_time.get());
        }
        // Both describe one hop, so even a refused one is not relayed.
        if let Some(incoming) = kho.open_incoming() {
            incoming.forget_subtree(metadata::NAME);
            incoming.forget_subtree(NAME);
        }
    }

    /// Adds both subtrees, and returns the one that [`Self::stamp`] completes.
    pub fn publish(&self, outgoing: &mut Outgoing) -> Result<Published, Error> {
        let metadata = outgoing.publish(
            metadata::NAME,
            KexecMetadata::new(manifest().release(), self.count).as_bytes(),
        )?;
        let blob = Blob {
            version: VERSION.into(),
            ticks_per_ms: clock::ticks_per_ms().into(),
            ..Blob::new_zeroed()
        };
        outgoing.publish(NAME, blob.as_bytes()).inspect_err(|_| outgoing.withdraw(metadata))
    }

    /// Notes, just before the jump, what is known only then.
    pub fn stamp(&self, published: &mut Published, exec_time: u64) {
        let blob = Blob {
            version: VERSION.into(),
            after_cr: u32::from(self.after_cr).into(),
            ticks_per_ms: clock::ticks_per_ms().into(),
            exec_time: exec_time.into(),
            jump_time: clock::now().into(),
        };
        published.bytes_mut()[..size_of::<Blob>()].copy_from_slice(blob.as_bytes());
    }
}

impl Blob {
    fn parse(bytes: &[u8]) -> Result<Self, Violation> {
        let (blob, _) = Self::read_from_prefix(bytes)
            .map_err(|_| Violation::BadSize("its blob", bytes.len() as u64))?;
        match blob.version.get() {
            VERSION => Ok(blob),
            other => Err(Violation::UnknownVersion("its blob", format!("{other}"))),
        }
    }
}

impl Kernel {
    /// The release, the build id, the hop count and the predecessor's release, on one line.
    pub(crate) fn uname(&self) -> String {
        let manifest = manifest();
        let mut line = format!(
            "{} build {:08x} hop {}",
            manifest.release(),
            manifest.build_id(),
            self.hop.count
        );
        if let Some(predecessor) = &self.hop.predecessor {
            line += &format!(" from {predecessor}");
        }
        if self.kho.refusal().is_some() {
            line += " (rescue mode)";
        }
        line
    }
}
