//! Deciding in which format the files are handed over.
//!
//! Another Baton reads the store as it is, but Linux takes files only as memfds, and only if its
//! release and its command line are right. The participant in this module wraps the one for the
//! store. It describes the files as memfds where that can work, and tells the user why where it
//! cannot. It also turns the memfds that come back from Linux into files again.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Context, Result, ensure};
use baton_boot::Options;
use baton_kho::{DryRun, Incoming};
use baton_mem::{AllocError, Folio, PAGE_SIZE};
use baton_store::{Editor, Store};
use baton_update::{Consent, Demand, Files, Handovers, Hop, Loss, Participant};

use crate::SESSION;
use crate::abi::{
    BLOCK_FILES, LAST_WITH_ONLY_MEMFDS, MAX_BLOCKS, NAME, READING_RELEASES, Root, VERSION,
};
use crate::adopt::{adopt, session_of_store};
use crate::deprecated::Reporting;
use crate::export::Export;
use crate::sessions::{Luo, Memfd, OtherFile, Session};

/// A participant that takes the place of [`Files`], and has to come after the relay. It handles the
/// hops on which the files can travel as memfds, and leaves all others to [`Files`].
pub struct Memfds {
    files: Files,
    may_adopt: bool,
    /// The subtree that came in, if it has passed its check. A session that has been adopted into
    /// the store is not in it.
    arrived: Option<Luo>,
    /// Whether a subtree has come in that has yet to be checked. If adopting is not allowed, the
    /// check waits until after the blackout.
    is_awaited: bool,
    /// The callback that the deprecated `reporting_to` sets.
    pub(crate) note_progress: fn(),
    export: Option<Export>,
    /// Whether the export links to the sessions that are relayed.
    leads_on: bool,
    /// Whether the files have changed since the load. Describing them all again is then left to the
    /// jump, so that a write costs no more than usual.
    is_put_off: bool,
}

/// Whether the successor is known to read this version of the subtree, or the user insists.
fn reads_format(hop: &Hop) -> bool {
    hop.memfd
        || hop.image.linux_version().is_some_and(|version| READING_RELEASES.contains(&version))
}

/// Whether `hop` passes on a subtree of memfds that came in and is still unclaimed.
fn is_relayed(handovers: &Handovers, hop: &Hop) -> bool {
    hop.relay && handovers.has_unclaimed(NAME)
}

impl Memfds {
    /// Wraps `files`. Adopting a session rewrites the pages that came in, so `may_adopt` has to be
    /// false if the incoming handover must stay as it is.
    pub fn new(files: Files, may_adopt: bool) -> Self {
        Self {
            files,
            may_adopt,
            arrived: None,
            is_awaited: false,
            note_progress: || {},
            export: None,
            leads_on: false,
            is_put_off: false,
        }
    }

    /// Stops leaving the description of changed files to the jump. They are described the next time
    /// that the participants preserve their data.
    pub fn stop_putting_off(&mut self) {
        self.is_put_off = false;
    }

    /// The participant that this one wraps.
    pub fn files(&self) -> &Files {
        &self.files
    }

    /// The store that holds the files.
    pub fn store(&self) -> &Store {
        self.files.store()
    }

    /// See [`Files::count`].
    pub fn count(&self) -> u64 {
        self.files.count()
    }

    /// Returns the wrapped participant, so that the files can be changed. Their description as
    /// memfds would go out of date, so it is withdrawn first.
    pub fn change(&mut self, handovers: &mut Handovers) -> &mut Files {
        self.is_put_off |= self.export.is_some();
        self.withdraw(handovers);
        &mut self.files
    }

    /// See [`Files::store_mut`].
    pub fn store_mut(&mut self) -> &mut Store {
        self.files.store_mut()
    }

    /// See [`Files::write`].
    pub fn write<E>(
        &mut self,
        handovers: &mut Handovers,
        write: impl FnOnce(&mut Editor<'_>, Option<&Incoming>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.change(handovers).write(handovers, write)
    }

    /// See [`Files::remove`].
    pub fn remove(
        &mut self,
        handovers: &mut Handovers,
        name: &[u8],
    ) -> Result<(), baton_store::Error> {
        self.change(handovers).remove(handovers, name)
    }

    /// Whether the outgoing handover has the files as memfds.
    pub fn is_exported(&self) -> bool {
        self.export.is_some()
    }

    /// The sessions that came in and stay unclaimed.
    pub fn sessions(&self) -> &[Session] {
        self.arrived.as_ref().map_or(&[], |luo| &luo.sessions)
    }

    /// Finds a memfd in the unclaimed sessions by its path, `luo/SESSION/TOKEN`.
    pub fn find(&self, path: &str) -> Option<Memfd> {
        let (session, token) = path.strip_prefix("luo/")?.rsplit_once('/')?;
        self.arrived.as_ref()?.session(session.as_bytes())?.file(token.parse().ok()?).copied()
    }

    /// Finds a file that is not a memfd in the unclaimed sessions, by its path `luo/SESSION/TOKEN`.
    pub fn find_other(&self, path: &str) -> Option<OtherFile> {
        let (session, token) = path.strip_prefix("luo/")?.rsplit_once('/')?;
        let others = &self.arrived.as_ref()?.session(session.as_bytes())?.others;
        others.iter().find(|file| token.parse() == Ok(file.token)).copied()
    }

    fn restore_sessions(&mut self, handovers: &mut Handovers) {
        handovers.restore(NAME, |incoming| {
            let blob = incoming.retrieve_subtree(NAME)?;
            let mut claims = Reporting(DryRun::new(incoming)?, self.note_progress);
            let luo = Luo::claim(blob.addr, blob.size, incoming, &mut claims)?;
            drop(claims);
            let luo = self.arrived.insert(luo);
            let is_allowed = self.may_adopt || session_of_store(luo).is_none();
            ensure!(is_allowed, "session {SESSION} was not adopted when it came from Linux");
            adopt(luo, incoming, self.files.store_mut())
                .with_context(|| format!("session {SESSION}"))
        });
    }

    /// The reason why the files cannot travel to Linux on `hop`, if there is one.
    fn obstacle(&self, handovers: &Handovers, hop: &Hop) -> Option<String> {
        let lacks = |option: &&str| !Options::is_on(&hop.cmdline, option);
        let missing: Vec<&str> = ["kho", "liveupdate"].into_iter().filter(lacks).collect();
        Some(if !handovers.hands_over() {
            "this kernel makes no handover".into()
        } else if !missing.is_empty() {
            format!("its command line lacks {}=on", missing.join("=on and "))
        } else if !reads_format(hop) {
            format!(
                "{} is not known to read {VERSION}, and would panic if it cannot; --memfd insists",
                hop.image.release()
            )
        } else if let Some(rival) = self.rival(handovers, hop) {
            rival
        } else if self.store().file_count() >= MAX_BLOCKS * BLOCK_FILES as u64 {
            "they are more than a session can hold".into()
        } else {
            return None;
        })
    }

    /// The reason why the subtree that `hop` relays leaves no place for the files, if there is one.
    fn rival(&self, handovers: &Handovers, hop: &Hop) -> Option<String> {
        match &self.arrived {
            _ if !is_relayed(handovers, hop) => None,
            None => Some(format!(
                "the subtree {NAME} that is relayed was refused, and cannot take them"
            )),
            Some(luo) if luo.session(SESSION.as_bytes()).is_some() => {
                Some(format!("a session {SESSION} is relayed already"))
            }
            Some(_) => {
                let is_old = |version| version <= LAST_WITH_ONLY_MEMFDS;
                let other =
                    self.other_file().filter(|_| hop.image.linux_version().is_some_and(is_old))?;
                Some(format!(
                    "it would drop every session, because it does not know the relayed kind {}",
                    other.kind().escape_ascii()
                ))
            }
        }
    }

    fn other_file(&self) -> Option<&OtherFile> {
        self.sessions().iter().flat_map(|session| &session.others).next()
    }

    /// Whether the files travel as memfds on `hop`.
    fn travel(&self, handovers: &Handovers, hop: &Hop) -> bool {
        hop.image.is_linux() && self.obstacle(handovers, hop).is_none()
    }

    fn relayed_root(&self, handovers: &Handovers, hop: &Hop) -> Option<Root> {
        self.arrived.as_ref().filter(|_| is_relayed(handovers, hop)).map(|luo| luo.root)
    }

    fn export(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        if self.export.is_some() || self.store().file_count() == 0 {
            return Ok(());
        }
        let relayed = self.relayed_root(handovers, hop);
        self.files.unpreserve(handovers, None);
        handovers.withhold(relayed.map(|_| NAME))?;
        let export = Export::new(self.files.store_mut(), handovers.make_outgoing()?, relayed);
        if export.is_err() {
            let _ = handovers.withhold(None);
        }
        self.export = Some(export?);
        self.leads_on = relayed.is_some();
        Ok(())
    }

    fn withdraw(&mut self, handovers: &mut Handovers) {
        if let Some((export, outgoing)) = self.export.take().zip(handovers.outgoing_mut()) {
            export.withdraw(self.files.store_mut(), outgoing);
            outgoing.trim();
            // If memory is too short to relay the root again, the relay tries once more.
            let _ = handovers.withhold(None);
        }
    }
}

impl Participant for Memfds {
    fn restore(&mut self, handovers: &mut Handovers) {
        self.files.restore(handovers);
        self.is_awaited = handovers.has_unclaimed(NAME);
        // An adopted session becomes the store, which has to be there at the prompt. Any other
        // subtree can be checked later.
        if self.is_awaited && self.may_adopt {
            self.finish_restoring(handovers);
        }
    }

    fn finish_restoring(&mut self, handovers: &mut Handovers) {
        self.files.finish_restoring(handovers);
        if core::mem::take(&mut self.is_awaited) {
            self.restore_sessions(handovers);
        }
    }

    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        self.files.preserve_always(handovers)
    }

    fn check(&self, handovers: &Handovers, hop: &Hop) -> Result<()> {
        self.files.check(handovers, hop)
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        let mut losses = self.files.losses(handovers, hop);
        let other =
            self.other_file().filter(|_| hop.image.is_linux() && is_relayed(handovers, hop));
        let unknown_kind = other.map(|file| {
            Loss::notice(format!(
                "a file of the kind {} is relayed: if this Linux does not know that kind, it drops every session",
                file.kind().escape_ascii()
            ))
        });
        match hop.image.is_linux().then(|| self.obstacle(handovers, hop)) {
            Some(None) => losses.clear(),
            Some(Some(obstacle)) => {
                let has_rival = self.rival(handovers, hop).as_ref() == Some(&obstacle);
                for loss in &mut losses {
                    loss.warning += &format!(": {obstacle}");
                    if has_rival && loss.consent == Consent::Warning {
                        loss.consent = Consent::Force;
                        loss.refusal = format!("{}; --force drops them", loss.warning);
                    }
                }
                let may_panic = self.arrived.is_none() || !reads_format(hop);
                if may_panic && is_relayed(handovers, hop) {
                    let warning = format!(
                        "subtree {NAME} is relayed as it came, and Linux panics if it cannot read it"
                    );
                    losses.push(Loss::notice(warning));
                }
            }
            None if hop.memfd => {
                losses.push(Loss::notice("--memfd is for Linux, and has no effect".into()))
            }
            None => {}
        }
        losses.extend(unknown_kind);
        losses
    }

    fn demand(&self, handovers: &Handovers, hop: &Hop) -> Demand {
        if !self.travel(handovers, hop) {
            return self.files.demand(handovers, hop);
        }
        let pages = if self.export.is_some() { 0 } else { Export::pages_for(self.store()) };
        // The export keeps lists of its pages, and twice the size of a handle for each page is
        // enough for those.
        let lists = (2 * pages * size_of::<Folio>() as u64).div_ceil(PAGE_SIZE);
        Demand { to_move: self.store().pages_to_evacuate(), in_the_way: 0, other: pages + lists }
    }

    fn dropped_pages(&self, handovers: &Handovers, hop: &Hop) -> u64 {
        if self.travel(handovers, hop) { 0 } else { self.files.dropped_pages(handovers, hop) }
    }

    fn preserve(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        match self.travel(handovers, hop) {
            true if self.is_put_off => Ok(()),
            true => self.export(handovers, hop),
            false => self.files.preserve(handovers, hop),
        }
    }

    fn evacuate(&mut self) -> Result<(), AllocError> {
        self.files.evacuate()
    }

    fn unpreserve(&mut self, handovers: &mut Handovers, next: Option<&Hop>) {
        self.is_put_off = false;
        let suits = |hop: &Hop| {
            self.travel(handovers, hop)
                && self.relayed_root(handovers, hop).is_some() == self.leads_on
        };
        if !(self.export.is_some() && next.is_some_and(suits)) {
            self.withdraw(handovers);
            self.files.unpreserve(handovers, next);
        }
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        if self.travel(handovers, hop) { self.export(handovers, hop) } else { Ok(()) }
    }

    fn discard(&mut self, handovers: &mut Handovers) -> u64 {
        self.arrived = None;
        self.withdraw(handovers);
        0
    }
}
