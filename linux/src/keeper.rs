//! Baton's files, and one more memfd in a session of its own, kept from kexec to kexec.

use std::collections::BTreeMap;
use std::fs::File;

use anyhow::{Context, Result, ensure};
use baton_luo::{INDEX_TOKEN, SESSION};
use baton_store::format::MAX_NAME;

use crate::memfd;
use crate::session::Session;

/// The session and the token of the memfd that is not one of the files.
const PEER_SESSION: &str = "peer";
const PEER_TOKEN: u64 = 1;

#[derive(Default)]
pub struct Keeper {
    files: BTreeMap<Vec<u8>, File>,
    peer_file: Option<File>,
    /// The sessions that go out, once they are made.
    outgoing: Option<Vec<Session>>,
}

impl Keeper {
    /// Takes back what came in.
    pub fn retrieve(&mut self) -> Result<()> {
        self.peer_file =
            Session::retrieve(PEER_SESSION).map(|session| session.file(PEER_TOKEN)).transpose()?;
        let Some(session) = Session::retrieve(SESSION) else { return Ok(()) };
        let index = memfd::read(&session.file(INDEX_TOKEN)?, u64::MAX)?;
        for (token, name) in
            (1..).zip(index.split(|byte| *byte == 0).filter(|name| !name.is_empty()))
        {
            self.files.insert(name.to_vec(), session.file(token)?);
        }
        Ok(())
    }

    /// Makes all of it part of the next handover.
    pub fn preserve(&mut self) -> Result<()> {
        if self.outgoing.is_some() {
            return Ok(());
        }
        let mut sessions = Vec::new();
        if let Some(file) = &self.peer_file {
            let session = Session::create(PEER_SESSION)?;
            session.preserve(PEER_TOKEN, file)?;
            sessions.push(session);
        }
        if !self.files.is_empty() {
            let session = Session::create(SESSION)?;
            let index: Vec<u8> =
                self.files.keys().flat_map(|name| name.iter().copied().chain([0])).collect();
            session.preserve(INDEX_TOKEN, &memfd::with(&index)?)?;
            for (token, file) in (1..).zip(self.files.values()) {
                session.preserve(token, file)?;
            }
            sessions.push(session);
        }
        self.outgoing = Some(sessions);
        Ok(())
    }

    pub fn files(&self) -> &BTreeMap<Vec<u8>, File> {
        &self.files
    }

    pub fn file(&self, name: &str) -> Result<&File> {
        self.files.get(name.as_bytes()).with_context(|| format!("cannot read {name}: no such file"))
    }

    /// Removes a file, and returns it.
    pub fn take(&mut self, name: &str) -> Option<File> {
        self.outgoing = None;
        self.files.remove(name.as_bytes())
    }

    pub fn insert(&mut self, name: &str, file: File) -> Result<()> {
        let is_usable = (1..=MAX_NAME).contains(&name.len()) && !name.contains('\0');
        ensure!(is_usable, "a file name has 1 to {MAX_NAME} bytes, of which none is zero");
        self.take(name);
        self.files.insert(name.into(), file);
        Ok(())
    }

    pub fn peer_file(&self) -> Result<&File> {
        self.peer_file.as_ref().context("there is no memfd")
    }

    pub fn set_peer_file(&mut self, file: File) {
        (self.peer_file, self.outgoing) = (Some(file), None);
    }
}
