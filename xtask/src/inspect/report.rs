//! All that is known about one handover, as text and as JSON.

use std::fmt;
use std::ops::ControlFlow;

use baton_console::Escaped;
use baton_kho::abi::KexecMetadata;
use baton_kho::radix::Census;
use baton_kho::subtree::{memblock, metadata, selftest};
use baton_kho::{Arrival, Audit, Claims, Error, SealState, Subtree, Violation};
use baton_luo::{Luo, Memfd, Session};
use baton_mem::{
    BlockSet, Frame, PAGE_SIZE, PageAllocator, PhysMemory, Ram, Scratch, Size, SpanSet,
};
use serde_json::{Value, json};

use super::dump::Dump;
use super::search::{Candidate, Origin};

const MAX_VIOLATIONS: usize = 1000;
const MAX_BLOB: u64 = 16 << 10;
const FILES_SHOWN: usize = 20;

#[derive(Default)]
pub struct Report {
    pub fdt_addr: u64,
    /// Whether a successor's `boot_params` lead to it.
    pub attached: bool,
    /// The head of their `setup_data` list.
    pub setup_data: u64,
    pub kexec_count: Option<u32>,
    pub ram: SpanSet,
    pub scratch: Scratch,
    pub dts: String,
    pub seal: Option<SealState>,
    pub census: Census,
    pub blocks: Vec<BlockSet>,
    pub nodes: Vec<Frame>,
    /// Each with what its blob says, if its format is known.
    pub subtrees: Vec<(Subtree, Value)>,
    pub files: Vec<StoredFile>,
    /// The name and the memfds of each session of the subtree `LUO`.
    pub sessions: Vec<(Vec<u8>, Vec<Memfd>)>,
    pub violations: Vec<String>,
    pub notes: Vec<String>,
    /// The metadata that was read, in the format of `baton_sim::Machine::replay`.
    pub capture: String,
}

pub struct StoredFile {
    pub name: Vec<u8>,
    pub size: u64,
    pub folios: Vec<BlockSet>,
}

impl Report {
    pub fn new(dump: &Dump, candidate: &Candidate) -> Self {
        let mut report = Self {
            fdt_addr: candidate.fdt_addr,
            ram: candidate.ram.spans().clone(),
            ..Self::default()
        };
        let (memory, ram) = (dump.reader(), &candidate.ram);
        let arrival = match &candidate.origin {
            Origin::Boot { setup_data } => {
                (report.attached, report.setup_data) = (true, *setup_data);
                Arrival::read(&memory, ram, *setup_data).map_err(|refusal| refusal.violation)
            }
            Origin::Fdt { scratch } => Violation::check_pointer("the FDT", candidate.fdt_addr)
                .and_then(|fdt| Arrival::detached(&memory, ram, fdt, scratch.clone()).map(Some)),
        };
        let arrival = arrival.unwrap_or_else(|violation| {
            report.violations.push(violation.to_string());
            // Where only the way to it is damaged, the rest can still be shown.
            Arrival::detached(&memory, ram, Frame::at(report.fdt_addr)?, Scratch::default()).ok()
        });
        if let Some(arrival) = arrival {
            report.survey(&memory, ram, arrival);
        }
        let top = report.ram.iter().next_back().map_or(0, |span| span.end_addr());
        report.capture = format!("baton-capture 1\nram {top:#x}\nfdt {:#x}\n", report.fdt_addr);
        report
            .capture
            .extend(report.scratch.regions().iter().map(|region| format!("scratch {region}\n")));
        report.capture += &memory.hex_lines();
        report
    }

    fn survey(&mut self, memory: &dyn PhysMemory, ram: &Ram, mut arrival: Arrival) {
        self.scratch = arrival.handover().scratch.clone();
        self.dts = arrival.fdt().to_string();
        self.seal = Some(arrival.seal_state());
        let mut metadata = vec![0; PageAllocator::metadata_words(ram, &self.scratch)];
        let mut allocator =
            PageAllocator::new(ram, &self.scratch, &SpanSet::default(), &mut metadata);
        let outcome = arrival.survey(memory, ram, &mut allocator, &mut |violation| {
            self.violations.push(violation.to_string());
            if self.violations.len() < MAX_VIOLATIONS {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(violation)
            }
        });
        let ControlFlow::Continue(census) = outcome else {
            return self.notes.push(format!("the check stopped after {MAX_VIOLATIONS} violations"));
        };
        self.census = census;

        let mut audit = Audit::new(memory, &arrival);
        (self.blocks, self.nodes) = (audit.sets().collect(), audit.nodes().collect());
        for subtree in arrival.subtrees() {
            let decoded = subtree.fault.clone().map_or_else(
                || self.decode(memory, subtree, &mut audit),
                |fault| Err(fault.into()),
            );
            let decoded = decoded.inspect_err(|cause| {
                self.violations.push(format!("subtree {}: {cause}", subtree.name))
            });
            self.subtrees.push((subtree.clone(), decoded.unwrap_or(Value::Null)));
        }
        if !self.attached && self.seal == Some(SealState::Open) {
            self.notes.push(
                "no successor is loaded, so no files are part of it yet: `kexec load` adds them"
                    .into(),
            );
        } else if !self.attached && self.seal == Some(SealState::Absent) {
            self.notes.push(
                "no boot leads to it yet, so its scratch regions were looked for by their shape"
                    .into(),
            );
        }
    }

    fn decode(
        &mut self,
        memory: &dyn PhysMemory,
        subtree: &Subtree,
        audit: &mut Audit,
    ) -> Result<Value, Error> {
        let blob = || {
            memory
                .bytes(subtree.addr, subtree.size.min(MAX_BLOB))
                .ok_or(Violation::OutsideRam("its blob", subtree.addr))
        };
        Ok(match subtree.name.as_str() {
            metadata::NAME => {
                let metadata = KexecMetadata::parse(blob()?)?;
                self.kexec_count = Some(metadata.kexec_count.get());
                json!({ "previous_release": metadata.release(), "kexec_count": self.kexec_count })
            }
            memblock::NAME => {
                let mut regions = serde_json::Map::new();
                for region in memblock::parse(blob()?)? {
                    if let Some(missing) = audit.claim_span(region.pages_that_linux_preserves()?)? {
                        return Err(
                            Violation::NotPreserved("a reserved region", missing.addr()).into()
                        );
                    }
                    regions
                        .insert(region.name, json!({ "start": region.start, "size": region.size }));
                }
                regions.into()
            }
            selftest::NAME => {
                let summary = selftest::Summary::parse(blob()?)?;
                let bytes: u64 =
                    summary.claim(memory, audit)?.iter().map(|folio| folio.order().bytes()).sum();
                json!({ "folios": summary.folios, "bytes": bytes, "csum": format!("{:08x}", summary.checksum) })
            }
            baton_store::format::NAME => {
                let header = baton_store::format::Header::parse(blob()?)?;
                header.claim(memory, audit, drop, |record| {
                    match self.files.last_mut().filter(|file| file.name == record.name) {
                        Some(file) => {
                            file.size += record.bytes;
                            file.folios.push(record.folios);
                        }
                        None => self.files.push(StoredFile {
                            name: record.name.to_vec(),
                            size: record.bytes,
                            folios: vec![record.folios],
                        }),
                    }
                })?;
                json!({ "files": header.files.get(), "index_pages": header.leaves.get() })
            }
            baton_luo::abi::NAME => {
                let luo = Luo::claim(subtree.addr, subtree.size, memory, audit)?;
                let session = |session: &Session| {
                    let files = session.files.iter().map(|file| json!({ "token": file.token, "size": file.size, "address": file.addr }));
                    let others = session.others.iter().map(|file| json!({ "token": file.token, "kind": String::from_utf8_lossy(file.kind()) }));
                    json!({ "name": String::from_utf8_lossy(session.name()), "files": Value::from_iter(files), "others": Value::from_iter(others) })
                };
                for session in &luo.sessions {
                    self.notes.extend(session.others.iter().map(|file| {
                        let (name, kind) =
                            (session.name().escape_ascii(), file.kind().escape_ascii());
                        format!(
                            "luo/{name}/{} is of the unknown kind {kind}, and is not checked",
                            file.token
                        )
                    }));
                }
                self.sessions = luo
                    .sessions
                    .iter()
                    .map(|session| (session.name().to_vec(), session.files.clone()))
                    .collect();
                json!({ "version": baton_luo::abi::VERSION, "updates": luo.root.updates.get(), "sessions": Value::from_iter(luo.sessions.iter().map(session)) })
            }
            baton_devices::format::NAME => {
                let summary = baton_devices::claim(blob()?, memory, audit)?;
                json!({ "board": summary.board, "bound": summary.bound })
            }
            baton_programs::format::NAME => {
                let (table, _, count) = baton_programs::claim(blob()?, memory, audit)?;
                json!({ "table": table.addr(), "programs": count })
            }
            #[cfg(target_arch = "x86_64")]
            baton_live::catalog::NAME => super::catalog::decode(blob()?, audit)?,
            _ => Value::Null,
        })
    }

    fn seal_word(&self) -> &'static str {
        match self.seal {
            Some(SealState::Closed) => "closed",
            Some(SealState::Open) => "open",
            Some(SealState::Absent) | None => "none",
        }
    }

    pub fn to_json(&self) -> Value {
        let scratch = self
            .scratch
            .regions()
            .iter()
            .map(|region| json!({ "start": region.addr(), "size": region.bytes() }));
        let blocks = self
            .census
            .orders()
            .map(|(order, count)| json!({ "order": order.get(), "count": count }));
        let subtrees = self.subtrees.iter().map(|(subtree, decoded)| json!({ "name": subtree.name, "address": subtree.addr, "size": subtree.size, "decoded": decoded }));
        let files = self.files.iter().map(|file| json!({ "name": String::from_utf8_lossy(&file.name), "size": file.size, "address": file.folios[0].hull().addr() }));
        json!({
            "format": 1,
            "fdt_address": self.fdt_addr,
            "dts": self.dts,
            "seal": self.seal_word(),
            "scratch": Value::from_iter(scratch),
            "blocks": Value::from_iter(blocks),
            "preserved_bytes": self.census.pages() * PAGE_SIZE,
            "tree_pages": self.census.nodes,
            "subtrees": Value::from_iter(subtrees),
            "files": Value::from_iter(files),
            "violations": self.violations,
            "notes": self.notes,
        })
    }
}

/// What the region with this `index` is for. The scratch array says so only by its order.
pub fn scratch_kind(index: usize) -> &'static str {
    match index {
        0 => "the low region",
        1 => "the global region",
        _ => "a node's region",
    }
}

/// The value of the field `name` as text. JSON has only decimal numbers, which suit no address.
fn show(name: &str, value: &Value) -> String {
    match value {
        Value::Object(fields) => {
            let shown = fields.iter().map(|(name, value)| format!("{name} {}", show(name, value)));
            Vec::from_iter(shown).join(", ")
        }
        _ => match value.as_u64() {
            Some(addr) if ["address", "board", "start", "table"].contains(&name) => {
                format!("{addr:#x}")
            }
            _ => value.to_string(),
        },
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "root FDT at {:#x}, seal: {}\n{}", self.fdt_addr, self.seal_word(), self.dts)?;
        for (index, region) in self.scratch.regions().iter().enumerate() {
            writeln!(f, "scratch {region} {}, {}", Size(region.bytes()), scratch_kind(index))?;
        }
        writeln!(f, "\n{}", self.census)?;
        for (subtree, decoded) in &self.subtrees {
            write!(f, "subtree {}, {} bytes at {:#x}", subtree.name, subtree.size, subtree.addr)?;
            for (name, value) in
                decoded.as_object().into_iter().flatten().filter(|(_, value)| !value.is_array())
            {
                write!(f, "\n    {name}: {}", show(name, value))?;
            }
            writeln!(f)?;
        }
        for file in self.files.iter().take(FILES_SHOWN) {
            writeln!(
                f,
                "file {}, {} bytes at {:#x}",
                Escaped(&file.name),
                file.size,
                file.folios[0].hull().addr()
            )?;
        }
        if self.files.len() > FILES_SHOWN {
            writeln!(f, "and {} more files, which --json lists", self.files.len() - FILES_SHOWN)?;
        }
        for (name, files) in &self.sessions {
            writeln!(f, "session {}, {} memfd(s)", Escaped(name), files.len())?;
            for Memfd { token, size, addr, .. } in files.iter().take(FILES_SHOWN) {
                writeln!(f, "    luo/{}/{token}, {size} bytes at {addr:#x}", Escaped(name))?;
            }
        }
        writeln!(f)?;
        for note in self.notes.iter() {
            writeln!(f, "note: {note}")?;
        }
        for violation in self.violations.iter() {
            writeln!(f, "violation: {violation}")?;
        }
        writeln!(f, "{} violation(s)", self.violations.len())
    }
}
