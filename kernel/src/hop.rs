//! The participant that tells a successor about this kernel, and measures the time of a hop.
//!
//! It hands over two subtrees. `kexec-metadata` is Linux's, and has this kernel's name and the number of
//! hops so far. `baton-hop` has what only a Baton can use: the rate of the clock, so that it need not be
//! measured again, the times of the jump, and the keys that have been typed ahead.
#![forbid(unsafe_code)]

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::time::Duration;

use anyhow::Result;
use baton_boot::{BootParams, Options};
use baton_kho::abi::KexecMetadata;
use baton_kho::subtree::metadata;
use baton_kho::{Published, Violation};
use baton_mem::Span;
use baton_update::{Handovers, Hop, Loss, Participant};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::arch::{clock, serial};
use crate::image::manifest;

const NAME: &str = "baton-hop";
const VERSION: u32 = 1;
/// The most keys that are handed over. They follow the blob, and all has to fit in one page.
pub const MAX_TYPED_AHEAD: usize = 4000;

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

/// What the console has read, and the shell has yet to act on. It passes to the successor.
#[derive(Clone, Default)]
pub struct Input {
    /// Whether the last byte was CR, so that an LF after it ends no second line.
    pub after_cr: bool,
    /// Keys that a command has read past, at most [`MAX_TYPED_AHEAD`].
    pub typed_ahead: Vec<u8>,
}

impl Input {
    /// The next key, if there is one.
    pub fn next_key(&mut self) -> Option<u8> {
        if self.typed_ahead.is_empty() { serial::read() } else { Some(self.typed_ahead.remove(0)) }
    }
}

/// A part of the blackout, which is the time from `kexec exec` to the next prompt.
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

/// The hop that started this kernel, and what the next one is to be told.
#[derive(Default)]
pub struct HopData {
    /// Kexecs since the cold boot.
    pub count: u32,
    predecessor: Option<KexecMetadata>,
    /// The input as it was at the last `kexec exec`, be that the predecessor's or this kernel's.
    pub input: Input,
    /// When the predecessor crashed, if it was a crash that has started this kernel.
    pub crash_time: Option<u64>,
    /// Where the loader put this kernel's `boot_params`, until they have been wiped.
    old_params: Option<u64>,
    metadata: Option<Published>,
    blob: Option<Published>,
    /// When this kernel's `kexec exec` began.
    pub exec_time: u64,
    entry_time: u64,
    phase_start: u64,
    ticks: [u64; PHASE_NAMES.len()],
}

impl HopData {
    pub fn new(entry_time: u64, params_addr: u64) -> Self {
        Self {
            old_params: Some(params_addr),
            entry_time,
            phase_start: entry_time,
            ..Self::default()
        }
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

    pub fn is_from_baton(&self) -> bool {
        self.predecessor
            .as_ref()
            .is_some_and(|sender| sender.previous_release.starts_with(b"baton-"))
    }

    /// The release, the build id, the hop count and the predecessor's release, on one line.
    pub fn uname(&self, handovers: &Handovers) -> String {
        let manifest = manifest();
        let mut line =
            format!("{} build {:08x} hop {}", manifest.release(), manifest.build_id(), self.count);
        if let Some(predecessor) = &self.predecessor {
            line += &format!(" from {}", predecessor.release());
        }
        if handovers.refusal().is_some() {
            line += " (rescue mode)";
        }
        line
    }

    fn to_blob(&self, jump_time: u64) -> Blob {
        Blob {
            version: VERSION.into(),
            after_cr: u32::from(self.input.after_cr).into(),
            ticks_per_ms: clock::measured_ticks_per_ms().unwrap_or(0).into(),
            exec_time: self.exec_time.into(),
            jump_time: jump_time.into(),
        }
    }

    /// Wipes the `boot_params` that started this kernel. `inspect` searches RAM for such parameters,
    /// and would take these for those of a hop that is still to come.
    fn wipe_old_params(&mut self, handovers: &Handovers) {
        const LEN: usize = size_of::<BootParams>();
        if let Some(addr) = self.old_params.take().filter(|_| handovers.incoming().is_some())
            && let Some(span) = Span::covering(addr, LEN as u64)
            && let Ok(mut pages) = handovers.memory().alloc_scratch(span.bytes(), 1, span, &mut ())
        {
            pages[(addr - span.addr()) as usize..][..LEN].fill(0);
        }
    }
}

impl Participant for HopData {
    fn restore(&mut self, handovers: &mut Handovers) {
        if let Some(metadata) = handovers.take_blob(metadata::NAME, KexecMetadata::parse) {
            self.count = metadata.kexec_count.get();
            self.predecessor = Some(metadata);
        }
        let received = handovers.take_blob(NAME, Received::parse);
        if let Some(received) = &received {
            clock::inherit(received.blob.ticks_per_ms.get());
        }
        if let Some(time) = self.crash_time {
            // The times and the input in the blob are those of a hop that did not lead here.
            self.ticks[Phase::Jump as usize] = self.entry_time.saturating_sub(time);
        } else if let Some(Received { blob, typed_ahead }) = received {
            self.input = Input { after_cr: blob.after_cr != 0, typed_ahead };
            self.ticks[Phase::Serialise as usize] =
                blob.jump_time.get().saturating_sub(blob.exec_time.get());
            self.ticks[Phase::Jump as usize] = self.entry_time.saturating_sub(blob.jump_time.get());
        }
        // Both subtrees describe just one hop, so they are not relayed even if they were refused.
        if let Some(incoming) = handovers.incoming_mut() {
            incoming.forget_subtree(metadata::NAME);
            incoming.forget_subtree(NAME);
        }
    }

    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        self.wipe_old_params(handovers);
        let outgoing = handovers.make_outgoing()?;
        if self.metadata.is_none() {
            let metadata = KexecMetadata::new(manifest().release(), self.count);
            self.metadata = Some(outgoing.publish(metadata::NAME, metadata.as_bytes())?);
        }
        if self.blob.is_none() {
            self.blob = Some(outgoing.publish(NAME, self.to_blob(0).as_bytes())?);
        }
        Ok(())
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        if hop.image.is_linux() && handovers.is_enabled() && !Options::is_on(&hop.cmdline, "kho") {
            vec![Loss::notice("Linux needs kho=on on its command line to use the handover".into())]
        } else {
            vec![]
        }
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        let (blob, Some(outgoing)) = (self.to_blob(clock::now()), handovers.outgoing_mut()) else {
            return Ok(());
        };
        if let Some(published) = self.blob.take_if(|_| hop.image.is_linux()) {
            // Linux does not know the subtree, and would never free its page.
            outgoing.withdraw(published);
        } else if let Some(published) = &mut self.blob {
            outgoing.rewrite(published, &[blob.as_bytes(), &self.input.typed_ahead].concat())?;
        }
        Ok(())
    }
}

/// What a predecessor has put into the subtree.
struct Received {
    blob: Blob,
    typed_ahead: Vec<u8>,
}

impl Received {
    fn parse(bytes: &[u8]) -> Result<Self, Violation> {
        if let Ok((version, _)) = U32::read_from_prefix(bytes)
            && version != VERSION
        {
            return Err(Violation::UnknownVersion("its blob", format!("{version}")));
        }
        let (blob, keys) = Blob::read_from_prefix(bytes)
            .map_err(|_| Violation::BadSize("its blob", bytes.len() as u64))?;
        Ok(Self { blob, typed_ahead: keys[..keys.len().min(MAX_TYPED_AHEAD)].to_vec() })
    }
}
