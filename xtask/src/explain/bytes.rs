//! The bytes that lead from the successor's first instruction to the data, field by field.
//!
//! The handover has been validated before it is described here, so a read that fails only gives `None`.

use baton_kho::Subtree;
use baton_kho::abi::{ADDR_PROPERTY, FDT_SIZE, SETUP_KEXEC_KHO, SIZE_PROPERTY, TREE_PROPERTY};
use baton_mem::{PhysMemory, Size};

use crate::inspect::{Report, scratch_kind};

/// Of a blob whose format is not described here, the page shows this many bytes.
const BLOB_SHOWN: u64 = 48;
const BEGIN_NODE: u32 = 1;
const END_NODE: u32 = 2;
const PROPERTY: u32 = 3;
const NOP: u32 = 4;

pub struct Structure {
    pub title: String,
    pub addr: u64,
    pub introduction: &'static str,
    pub fields: Vec<Field>,
}

pub struct Field {
    pub offset: usize,
    pub bytes: Vec<u8>,
    pub name: String,
    pub value: String,
    pub meaning: String,
    /// The address that it holds, if it is a pointer.
    pub target: Option<u64>,
}

/// How the bytes of a field are to be read.
#[derive(Clone, Copy)]
enum Kind {
    Pointer,
    Number,
    BigEndian,
    Hex,
    Text,
    Raw,
}

/// Goes through the bytes of a structure, and collects its fields.
struct Cursor<'a> {
    bytes: &'a [u8],
    offset: usize,
    structure: Structure,
}

impl<'a> Cursor<'a> {
    fn new(bytes: &'a [u8], addr: u64, title: &str, introduction: &'static str) -> Self {
        let structure = Structure { title: title.into(), addr, introduction, fields: Vec::new() };
        Self { bytes, offset: 0, structure }
    }

    /// Adds the next `len` bytes as a field, and returns them as a number.
    fn field(&mut self, len: usize, kind: Kind, name: &str, meaning: &str) -> Option<u64> {
        let bytes = self.bytes.get(self.offset..self.offset + len)?;
        let append = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
        let number = match kind {
            Kind::BigEndian => bytes.iter().fold(0, append),
            _ => bytes.iter().rev().fold(0, append),
        };
        let value = match kind {
            Kind::Pointer | Kind::Hex => format!("{number:#x}"),
            Kind::Number | Kind::BigEndian => number.to_string(),
            Kind::Text => format!("\"{}\"", text(bytes).escape_ascii()),
            Kind::Raw => String::new(),
        };
        let target = Some(number).filter(|addr| matches!(kind, Kind::Pointer) && *addr != 0);
        let (name, meaning, bytes) = (name.to_owned(), meaning.to_owned(), bytes.to_vec());
        self.structure.fields.push(Field {
            offset: self.offset,
            bytes,
            name,
            value,
            meaning,
            target,
        });
        self.offset += len;
        Some(number)
    }
}

/// The bytes before the first zero.
fn text(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or_default()
}

/// All structures from `boot_params` to the blobs, in the order in which the pointers lead to them.
pub fn describe(
    memory: &dyn PhysMemory,
    params_addr: u64,
    handover: &Report,
    tree_root: u64,
) -> Option<Vec<Structure>> {
    let mut structures = vec![boot_params(memory, params_addr)?];
    let (mut next, mut array) = (handover.setup_data, None);
    while next != 0 {
        let entry = setup_data(memory, next)?;
        next = entry.fields[0].target.unwrap_or(0);
        let pointer = entry.fields.iter().find(|field| field.name == "scratch_addr");
        array = array.or(pointer.and_then(|field| field.target));
        structures.push(entry);
    }
    structures.push(scratch_array(memory, array?, handover)?);
    structures.push(fdt(memory.bytes(handover.fdt_addr, FDT_SIZE)?, handover.fdt_addr)?);
    structures.push(root_table(memory, tree_root)?);
    for (subtree, _) in &handover.subtrees {
        structures.push(blob(memory, subtree)?);
    }
    Some(structures)
}

/// The address of the radix tree that a root FDT names.
pub fn tree_root(bytes: &[u8]) -> Option<u64> {
    fdt(bytes, 0)?.fields.iter().find(|field| field.name == TREE_PROPERTY)?.target
}

fn boot_params(memory: &dyn PhysMemory, addr: u64) -> Option<Structure> {
    let introduction = "The register RSI points to this page. Its layout is the same on any boot of Linux on x86, and only some of its fields are shown. Numbers are little-endian.";
    let mut cursor = Cursor::new(memory.bytes(addr, 4096)?, addr, "boot_params", introduction);
    for (offset, len, kind, name, meaning) in [
        (
            0x1e8,
            1,
            Kind::Number,
            "e820_entries",
            "The firmware's map of memory has this many entries. It lists preserved pages as ordinary RAM.",
        ),
        (0x202, 4, Kind::Text, "header", "This marks the header of the boot protocol."),
        (
            0x218,
            4,
            Kind::Hex,
            "ramdisk_image",
            "These are the low 32 bits of the initrd's address.",
        ),
        (
            0x228,
            4,
            Kind::Hex,
            "cmd_line_ptr",
            "These are the low 32 bits of the command line's address.",
        ),
        (
            0x250,
            8,
            Kind::Pointer,
            "setup_data",
            "A list of further data starts here. It is the only way to the handover.",
        ),
    ] {
        cursor.offset = offset;
        cursor.field(len, kind, name, meaning)?;
    }
    Some(cursor.structure)
}

fn setup_data(memory: &dyn PhysMemory, addr: u64) -> Option<Structure> {
    let introduction = "Each entry of this list has a type. A cold boot has no entry of type 10.";
    let mut cursor = Cursor::new(memory.bytes(addr, 48)?, addr, "setup_data", introduction);
    cursor.field(
        8,
        Kind::Pointer,
        "next",
        "This is the next entry, or 0 at the end of the list.",
    )?;
    let kind = cursor.field(
        4,
        Kind::Number,
        "type",
        "Type 10 is KHO. Other types are no part of the handover.",
    )?;
    cursor.field(4, Kind::Number, "len", "This many bytes of data follow.")?;
    if kind == u64::from(SETUP_KEXEC_KHO) {
        cursor.field(
            8,
            Kind::Pointer,
            "fdt_addr",
            "The root FDT lies here, in preserved memory.",
        )?;
        cursor.field(8, Kind::Number, "fdt_size", "The FDT's buffer has this many bytes.")?;
        cursor.field(
            8,
            Kind::Pointer,
            "scratch_addr",
            "The list of scratch regions lies here. The successor needs it before all else.",
        )?;
        cursor.field(
            8,
            Kind::Number,
            "scratch_size",
            "That list has this many bytes, 16 for each region.",
        )?;
    }
    Some(cursor.structure)
}

fn scratch_array(memory: &dyn PhysMemory, addr: u64, handover: &Report) -> Option<Structure> {
    let introduction =
        "These regions hold nothing that is preserved, so the successor may write to them at once.";
    // Linux may leave the global region empty, and the handover's list has only the others.
    let mut left = handover.scratch.regions().len();
    let bytes = memory.bytes(addr, 16 * (left as u64 + 1))?;
    let mut cursor = Cursor::new(bytes, addr, "The scratch array", introduction);
    while left > 0 {
        let meaning = format!("Here starts {}.", scratch_kind(cursor.offset / 16));
        cursor.field(8, Kind::Pointer, "addr", &meaning)?;
        let size = cursor.field(8, Kind::Hex, "size", "")?;
        cursor.structure.fields.last_mut()?.meaning = format!("It has {}.", Size(size));
        left -= usize::from(size > 0);
    }
    Some(cursor.structure)
}

fn fdt(bytes: &[u8], addr: u64) -> Option<Structure> {
    let introduction = "A flattened device tree is a header, a stream of tokens, and a table of the properties' names. Its own numbers are big-endian, but KHO's values inside it are little-endian.";
    let mut cursor = Cursor::new(bytes, addr, "The root FDT", introduction);
    cursor.field(4, Kind::Raw, "magic", "Every FDT starts with these bytes.")?;
    let mut header =
        |name: &str, meaning: &str| Some(cursor.field(4, Kind::BigEndian, name, meaning)? as usize);
    header("totalsize", "The whole FDT has this many bytes.")?;
    let tokens = header("off_dt_struct", "The tokens start at this offset.")?;
    let strings = header("off_dt_strings", "The table of names starts at this offset.")?;
    header("off_mem_rsvmap", "A list of reserved memory starts at this offset.")?;
    header("version", "This is the version of the FDT's framing, and not that of KHO.")?;
    header("last_comp_version", "A reader of this version can still read it.")?;
    header("boot_cpuid_phys", "KHO does not use this.")?;
    let strings_size = header("size_dt_strings", "The table of names has this many bytes.")?;
    header("size_dt_struct", "The tokens have this many bytes.")?;
    let unused = tokens.checked_sub(cursor.offset)?;
    cursor.field(
        unused,
        Kind::Raw,
        "reserved memory",
        "This list is empty, because KHO has its radix tree for that.",
    )?;

    let names = bytes.get(strings..strings + strings_size)?;
    while describe_token(&mut cursor, names)? {}
    cursor.offset = strings;
    for name in names.split_inclusive(|byte| *byte == 0) {
        let meaning =
            format!("A property refers to this name by the offset {}.", cursor.offset - strings);
        cursor.field(name.len(), Kind::Text, "name", &meaning)?;
    }
    Some(cursor.structure)
}

/// Adds the fields of the next token, and says whether another one follows.
fn describe_token(cursor: &mut Cursor<'_>, names: &[u8]) -> Option<bool> {
    let rest = cursor.bytes.get(cursor.offset..)?;
    let word = |index: usize| Some(u32::from_be_bytes(*rest.get(4 * index..)?.first_chunk()?));
    match word(0)? {
        BEGIN_NODE => {
            let len = text(&rest[4..]).len();
            let meaning = if len == 0 {
                "The root has no name."
            } else {
                "The successor looks this subtree up by its name."
            };
            cursor.field(
                4,
                Kind::Raw,
                "begin node",
                "Token 1 opens a node, and its name follows.",
            )?;
            cursor.field((len + 1).next_multiple_of(4), Kind::Text, "node name", meaning)?;
        }
        PROPERTY => {
            let (len, name) =
                (word(1)? as usize, str::from_utf8(text(names.get(word(2)? as usize..)?)).ok()?);
            let meaning = format!(
                "Token 3 is a property. Its value has {len} bytes, and its name is at offset {} of the table.",
                word(2)?
            );
            cursor.field(12, Kind::Raw, "property", &meaning)?;
            let (kind, meaning) = match name {
                "compatible" => (
                    Kind::Text,
                    "This names the format. A successor refuses one that it does not know.",
                ),
                TREE_PROPERTY => (
                    Kind::Pointer,
                    "The radix tree, which lists the preserved blocks, starts here.",
                ),
                ADDR_PROPERTY => (Kind::Pointer, "The subtree's blob lies here."),
                SIZE_PROPERTY => (Kind::Number, "The blob has this many bytes."),
                _ => (Kind::Raw, "Baton does not know this property."),
            };
            cursor.field(len.next_multiple_of(4), kind, name, meaning)?;
        }
        END_NODE => _ = cursor.field(4, Kind::Raw, "end node", "Token 2 closes a node.")?,
        NOP => _ = cursor.field(4, Kind::Raw, "nothing", "Token 4 is skipped.")?,
        _ => {
            cursor.field(4, Kind::Raw, "end", "Token 9 ends the stream.")?;
            return Some(false);
        }
    }
    Some(true)
}

fn root_table(memory: &dyn PhysMemory, addr: u64) -> Option<Structure> {
    let introduction = "This page has 512 addresses of tables of the next level. Only those that are not 0 are shown. Follow a file, below, to go down to a leaf.";
    let bytes = memory.bytes(addr, 4096)?;
    let mut cursor = Cursor::new(bytes, addr, "The root of the radix tree", introduction);
    for (index, _) in
        bytes.as_chunks::<8>().0.iter().enumerate().filter(|(_, word)| **word != [0; 8])
    {
        let meaning = match index {
            0 => "All keys of order 2 and above go this way.",
            1 => "All keys of order 1 go this way.",
            _ => "All keys of order 0 go this way.",
        };
        cursor.offset = 8 * index;
        cursor.field(8, Kind::Pointer, &format!("entry {index}"), meaning)?;
    }
    Some(cursor.structure)
}

fn blob(memory: &dyn PhysMemory, subtree: &Subtree) -> Option<Structure> {
    let introduction = match &subtree.name[..] {
        "baton-files" => "This is the header of Baton's file store.",
        "kexec-metadata" => "Both Linux and Baton tell their successor who they are.",
        "baton-seal" => {
            "Baton adds checksums, so that its successor notices damage. Linux ignores them."
        }
        "baton-hop" => "Baton passes on the rate of its clock, and the time of the jump.",
        "LUO" => {
            "Linux's Live Update Orchestrator lists the files that programs have asked it to keep."
        }
        "kho_test" => "Linux's self-test of KHO describes its data in another FDT.",
        _ => "KHO does not look into a blob. Its format is up to the subsystem that has named it.",
    };
    let bytes = memory.bytes(subtree.addr, subtree.size.min(4096))?;
    let title = format!("The blob of {}", subtree.name);
    let mut cursor = Cursor::new(bytes, subtree.addr, &title, introduction);
    match &subtree.name[..] {
        "baton-files" => {
            cursor.field(8, Kind::Text, "magic", "This marks the format.")?;
            cursor.field(
                4,
                Kind::Number,
                "version",
                "This is the version of the store's format.",
            )?;
            cursor.field(
                4,
                Kind::Number,
                "leaves",
                "The index of the files has this many pages.",
            )?;
            cursor.field(
                8,
                Kind::Pointer,
                "first_leaf",
                "The index starts here. Its records give each file's name and blocks.",
            )?;
            cursor.field(8, Kind::Number, "files", "There are this many files.")?;
            cursor.field(8, Kind::Hex, "checksum", "This covers the fields above.")?;
        }
        "kexec-metadata" => {
            cursor.field(4, Kind::Number, "version", "This is the version of this layout.")?;
            cursor.field(65, Kind::Text, "previous_release", "This is the predecessor's name.")?;
            cursor.field(
                4,
                Kind::Number,
                "kexec_count",
                "This many hops have been made since the cold boot.",
            )?;
        }
        _ => {
            let len = subtree.size.min(BLOB_SHOWN);
            let meaning = format!("These are the first {len} of its {} bytes.", subtree.size);
            cursor.field(len as usize, Kind::Raw, "content", &meaning)?;
        }
    }
    Some(cursor.structure)
}
