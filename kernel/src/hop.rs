//! The participant that tells a successor about this kernel, and knows where the time of a hop went.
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

use crate::arch::clock;
use crate::manifest;

const NAME: &str = "baton-hop";
const VERSION: u32 = 1;
/// The most keys that follow the blob.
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

/// The hop that started this kernel, and what the next one is to be told.
#[derive(Default)]
pub struct HopData {
    /// Kexecs since the cold boot.
    pub count: u32,
    pub predecessor: Option<String>,
    /// Whether the last byte that was read before the hop was CR.
    pub after_cr: bool,
    /// Keys that were read before the hop, and not used.
    pub typed_ahead: Vec<u8>,
    /// Where the loader put this kernel's `boot_params`.
    old_params: Option<u64>,
    metadata: Option<Published>,
    blob: Option<Published>,
    exec_time: u64,
    crash_time: Option<u64>,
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

    /// Notes when `kexec exec` began, and the state of the input.
    pub fn note_exec(&mut self, time: u64, after_cr: bool, typed_ahead: Vec<u8>) {
        (self.exec_time, self.after_cr, self.typed_ahead) = (time, after_cr, typed_ahead);
    }

    /// Makes the blackout count from a crash at `time`.
    pub fn note_crash(&mut self, time: u64) {
        self.crash_time = Some(time);
    }

    /// The release, the build id, the hop count and the predecessor's release, on one line.
    pub fn uname(&self, handovers: &Handovers) -> String {
        let manifest = manifest();
        let mut line =
            format!("{} build {:08x} hop {}", manifest.release(), manifest.build_id(), self.count);
        if let Some(predecessor) = &self.predecessor {
            line += &format!(" from {predecessor}");
        }
        if handovers.refusal().is_some() {
            line += " (rescue mode)";
        }
        line
    }

    fn to_blob(&self, jump_time: u64) -> Blob {
        Blob {
            version: VERSION.into(),
            after_cr: u32::from(self.after_cr).into(),
            ticks_per_ms: clock::measured_ticks_per_ms().unwrap_or(0).into(),
            exec_time: self.exec_time.into(),
            jump_time: jump_time.into(),
        }
    }

    /// Otherwise a tool that searches RAM would find a boot that is over.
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
            (self.count, self.predecessor) = (metadata.kexec_count.get(), Some(metadata.release()));
        }
        if let Some((blob, typed_ahead)) = handovers.take_blob(NAME, Blob::parse) {
            self.typed_ahead = typed_ahead;
            clock::inherit(blob.ticks_per_ms.get());
            self.after_cr = blob.after_cr != 0;
            self.ticks[Phase::Serialise as usize] =
                blob.jump_time.get().saturating_sub(blob.exec_time.get());
            self.ticks[Phase::Jump as usize] = self.entry_time.saturating_sub(blob.jump_time.get());
        }
        if let Some(time) = self.crash_time {
            self.after_cr = false;
            self.typed_ahead.clear();
            self.ticks[Phase::Serialise as usize] = 0;
            self.ticks[Phase::Jump as usize] = self.entry_time.saturating_sub(time);
        }
        // Both describe one hop, so even a refused one is not relayed.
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
        if hop.image.is_linux()
            && handovers.is_enabled()
            && Options::parse(&hop.cmdline).0.kho != Some(true)
        {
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
            // Linux would only keep its page out of use.
            outgoing.withdraw(published);
        } else if let Some(published) = &mut self.blob {
            outgoing.rewrite(published, &[blob.as_bytes(), &self.typed_ahead].concat())?;
        }
        Ok(())
    }
}

impl Blob {
    fn parse(bytes: &[u8]) -> Result<(Self, Vec<u8>), Violation> {
        let (blob, keys) = Self::read_from_prefix(bytes)
            .map_err(|_| Violation::BadSize("its blob", bytes.len() as u64))?;
        match blob.version.get() {
            VERSION => Ok((blob, keys[..keys.len().min(MAX_TYPED_AHEAD)].to_vec())),
            other => Err(Violation::UnknownVersion("its blob", format!("{other}"))),
        }
    }
}
