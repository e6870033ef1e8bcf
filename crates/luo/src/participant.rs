//! The files as a participant that can reach Linux too.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Context, Result, ensure};
use baton_boot::Options;
use baton_kho::{Claims, DryRun, Error, Incoming};
use baton_mem::{AllocError, BlockSet, Folio, PAGE_SIZE};
use baton_store::{Editor, Store};
use baton_update::{Consent, Demand, Files, Handovers, Hop, Loss, Participant};

use crate::SESSION;
use crate::abi::{
    BLOCK_FILES, LAST_WITH_ONLY_MEMFDS, MAX_BLOCKS, NAME, READING_RELEASES, Root, VERSION,
};
use crate::adopt::{adopt, session_of_store};
use crate::export::Export;
use crate::sessions::{Luo, Memfd, OtherFile, Session};

/// Takes the place of [`Files`] in a roster, after the relay, and leaves it all hops but those on
/// which the files can travel as memfds.
pub struct Memfds {
    files: Files,
    may_adopt: bool,
    /// What came in and is sound, without the session that has become the store.
    arrived: Option<Luo>,
    /// The subtree has come in, and is checked only after the blackout.
    is_awaited: bool,
    note_progress: fn(),
    export: Option<Export>,
    /// Whether the export leads on to the sessions that are relayed.
    leads_on: bool,
    /// The files have changed since the load. Describing them all again is left to the jump, so
    /// that a write costs no more than usual.
    is_put_off: bool,
}

fn reads_format(hop: &Hop) -> bool {
    hop.memfd
        || hop.image.linux_version().is_some_and(|version| READING_RELEASES.contains(&version))
}

fn is_relayed(handovers: &Handovers, hop: &Hop) -> bool {
    hop.relay && handovers.has_unclaimed(NAME)
}

/// Claims that report their progress.
struct Reporting<C>(C, fn());

impl<C: Claims> Claims for Reporting<C> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        (self.1)();
        self.0.claim(set)
    }
}

impl Memfds {
    /// Adopting a session changes what came in, so it is not allowed to a kernel that has only
    /// borrowed that.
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

    /// The same, calling `note_progress` for each folio that it checks.
    #[deprecated = "`baton_mem::progress::listen` hears of all long work"]
    pub fn reporting_to(self, note_progress: fn()) -> Self {
        Self { note_progress, ..self }
    }

    /// Has the next idle moment describe the files again, where that was left to the jump.
    pub fn stop_putting_off(&mut self) {
        self.is_put_off = false;
    }

    /// The participant whose place it has taken.
    pub fn files(&self) -> &Files {
        &self.files
    }

    /// The files, to read.
    pub fn store(&self) -> &Store {
        self.files.store()
    }

    /// See [`Files::count`].
    pub fn count(&self) -> u64 {
        self.files.count()
    }

    /// The files, to change.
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

    /// The file of those sessions whose name is `path`: `luo/SESSION/TOKEN`.
    pub fn find(&self, path: &str) -> Option<Memfd> {
        let (session, token) = path.strip_prefix("luo/")?.rsplit_once('/')?;
        self.arrived.as_ref()?.session(session.as_bytes())?.file(token.parse().ok()?).copied()
    }

    /// The same for a file that is no memfd.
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

    /// Why the files cannot travel to Linux on `hop`.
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

    /// What `hop` relays that takes the place of the files.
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
        // Only a session that is adopted has to be there at the prompt.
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
        // Twice the size of a handle covers the lists that the export keeps.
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
