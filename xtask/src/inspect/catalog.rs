//! What a kernel on `baton-live` keeps.

use baton_kho::{Audit, Claims, Error, Violation};
use baton_live::catalog::{Catalog, MAGIC, VERSION, kind};
use baton_mem::Span;
use serde_json::{Map, Value, json};
use zerocopy::FromBytes;

pub fn decode(blob: &[u8], audit: &mut Audit) -> Result<Value, Error> {
    let catalog = Catalog::read_from_bytes(blob).ok().filter(|catalog| catalog.magic == MAGIC);
    let catalog = catalog.ok_or(Violation::BadMagic("its blob"))?;
    if catalog.version != VERSION {
        return Err(Violation::UnknownVersion("its blob", catalog.version.to_string()).into());
    }
    let mut kept = Map::new();
    for entry in catalog.entries.iter().filter(|entry| entry.kind != kind::UNUSED) {
        let pages = Span::covering(entry.addr, entry.size.max(1));
        let pages = pages.ok_or(Violation::OutsideRam("something kept", entry.addr))?;
        if let Some(missing) = audit.claim_span(pages)? {
            return Err(Violation::NotPreserved("something kept", missing.addr()).into());
        }
        let mut facts = json!({ "version": entry.version, "address": entry.addr });
        match entry.kind {
            kind::FRAMES => facts["frames"] = (entry.size / 8).into(),
            _ => facts["size"] = entry.size.into(),
        }
        kept.insert(String::from_utf8_lossy(entry.name()).into_owned(), facts);
    }
    Ok(json!({ "hops": catalog.hops, "kept": kept }))
}
