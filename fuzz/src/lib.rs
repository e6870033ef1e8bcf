//! One target for each parser. A target panics if the parser does, or if it breaks a promise.
//!
//! `fuzz/run` drives a target with libFuzzer. The tests drive each with seeded damage.

mod handover;
mod luo;
mod original;
mod programs;

use baton_boot::cpio::{self, Archive};
use baton_boot::firmware::{self, EfiState};
use baton_boot::loader::{Request, Room};
use baton_boot::{BootParams, Image, Manifest, Options, acpi, power};
use baton_console::link::{self, Kind, Wire};
use baton_console::{Editor, Escaped, MAX_LINE, script, split_words};
use baton_kho::subtree::{memblock, selftest};
use baton_kho::{DeviceTree, Handover};
use baton_mem::{BootUsage, EarlyAllocator, Memory, PhysMemory, Ram, Scratch, Size, Span, SpanSet};
use zerocopy::FromBytes;

/// A parser to be fed.
#[derive(Clone, Copy)]
pub struct Target {
    /// What `fuzz/run` calls it.
    pub name: &'static str,
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Feeds it one input.
    pub run: fn(&[u8]),
}

/// All targets.
pub const TARGETS: [Target; 12] = [
    Target { name: "handover", seeds: handover::seeds, run: handover::run },
    Target { name: "luo", seeds: luo::seeds, run: luo::run },
    Target { name: "programs", seeds: programs::seeds, run: programs::run },
    Target { name: "executable", seeds: programs::executables, run: programs::execute },
    Target { name: "devicetree", seeds: handover::devicetrees, run: devicetree },
    Target { name: "image", seeds: images, run: image },
    Target { name: "cpio", seeds: archives, run: archive },
    Target { name: "unpack", seeds: packed_parts, run: packed_initrd },
    Target { name: "firmware", seeds: firmware_tables, run: firmware },
    Target { name: "cmdline", seeds: cmdlines, run: cmdline },
    Target { name: "console", seeds: typing, run: console },
    Target { name: "link", seeds: frames, run: link_frames },
];

/// Memory that starts at address 0.
struct Flat<'a>(&'a [u8]);

impl PhysMemory for Flat<'_> {
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        self.0.get(addr as usize..addr.checked_add(len)? as usize)
    }
}

fn assert_harmless(text: &str) {
    assert!(
        !text.contains(|c: char| c.is_control() && c != '\n'),
        "{text:?} could command a terminal"
    );
}

fn devicetree(input: &[u8]) {
    assert_harmless(
        &DeviceTree::parse(input).map_or_else(|error| error.to_string(), |tree| tree.to_string()),
    );
    let _ = selftest::Summary::parse(input);
    for region in memblock::parse(input).unwrap_or_default() {
        let _ = (region.span(), region.pages_that_linux_preserves(), memblock::render(&[region]));
    }
}

fn images() -> Vec<Vec<u8>> {
    let mut payload = vec![0xf4; 1024];
    Manifest::new("seed", &[4], &[1]).write_to_payload(&mut payload);
    let baton = baton_boot::pack(&[], &payload, 1 << 16).expect("the payload has a manifest");
    // Without its two marks it has no checksum, so damage gets as far as the loader.
    let mut foreign = baton.clone();
    (foreign[0x7c0], foreign[0x980]) = (b'7', 0);
    vec![baton, foreign]
}

fn image(input: &[u8]) {
    thread_local! {
        static MEMORY: &'static Memory = Box::leak(Box::new(baton_sim::Machine::new(64 << 20))).cold_boot();
    }
    let Ok(image) = Image::parse(&input) else { return };
    assert_harmless(&image.release());
    let memory = MEMORY.with(|memory| *memory);
    let (free, firmware) = (memory.free_pages(), BootParams::default());
    let handover = Handover { fdt_addr: 0, fdt_size: 0, scratch: memory.scratch().clone() };
    for handover in [Some(&handover), None] {
        let paging = baton_boot::paging::Mode { five_levels: false, giant_pages: true };
        let request = Request {
            image: &image,
            initrd_size: 1,
            cmdline: "",
            firmware: &firmware,
            handover,
            paging,
            may_stage: true,
        };
        let _ = Room::reserve(memory, request, &mut ());
        assert_eq!(memory.free_pages(), free);
    }
}

fn archives() -> Vec<Vec<u8>> {
    let (gnu, busybox) = (
        include_bytes!("../../crates/boot/tests/archives/gnu.cpio"),
        include_bytes!("../../crates/boot/tests/archives/busybox.cpio"),
    );
    vec![gnu.to_vec(), busybox.to_vec(), cpio::write([("a", &b"1"[..])]).repeat(2)]
}

fn archive(input: &[u8]) {
    for entry in Archive(input).entries().flatten().take(12) {
        let _ = Archive(input).find(entry.name);
    }
}

fn packed_parts() -> Vec<Vec<u8>> {
    let gzip = include_bytes!("../../crates/unpack/tests/parts/named.cpio.gz");
    let zstd = include_bytes!("../../crates/unpack/tests/parts/piped.cpio.zst");
    let plain = include_bytes!("../../crates/boot/tests/archives/busybox.cpio");
    vec![gzip.to_vec(), zstd.to_vec(), plain.to_vec()]
}

fn packed_initrd(input: &[u8]) {
    let mut seen = 0;
    let size = baton_unpack::unpack(input, &mut |piece| seen += piece.len() as u64);
    assert!(seen <= baton_unpack::LIMIT && size.is_err() || size == Ok(seen));
    if seen < 1 << 20
        && let Ok(excerpt) = baton_unpack::Excerpt::new(input, b"soft")
    {
        let mut kept = 0;
        excerpt.unpack(&mut |piece| kept += piece.len() as u64).expect("it has been read before");
        assert!(kept == excerpt.size() && kept <= seen);
    }
}

/// An RSDP at 0, an RSDT at 32, and an SRAT at 80 with a CPU and some memory.
fn firmware_tables() -> Vec<Vec<u8>> {
    let mut tables = vec![0; 184];
    let fields: [(usize, &[u8]); 10] = [
        (0, b"RSD PTR "),
        (16, &[32]),
        (32, b"RSDT\x28"),
        (68, &[80]),
        (80, b"SRAT\x68"),
        (128, &[0, 16, 1, 0, 1]),
        (144, &[1, 40, 2]),
        (154, &[0x10]),
        (163, &[0x10]),
        (172, &[1]),
    ];
    for (at, bytes) in fields.iter() {
        tables[*at..at + bytes.len()].copy_from_slice(bytes);
    }
    let mut params = vec![0; 4096];
    (params[0x1e8], params[0x2db], params[0x2e0]) = (2, 0x10, 1);
    vec![tables, params]
}

fn firmware(input: &[u8]) {
    // The checksums are made right, or hardly any input would get past them.
    let mut tables = input.to_vec();
    for (start, len, slot) in [(0, Some(&20), 8), (32, input.get(36), 41), (80, input.get(84), 89)]
    {
        let table = tables.get(start..start + usize::from(*len.unwrap_or(&0))).unwrap_or(&[]);
        let sum = table.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte));
        if let Some(byte) = tables.get_mut(slot) {
            *byte = byte.wrapping_sub(sum);
        }
    }
    let mut params =
        BootParams::read_from_prefix(input).map(|(params, _)| params).unwrap_or_default();
    let _ = (firmware::rsdp_from_efi(&params, &Flat(input)), power::soft_off(&Flat(&tables), 0));
    let _ = firmware::complete_e820(&mut params, &Flat(input));
    let _ = (acpi::nmi_line(&Flat(&tables), 0, 0), acpi::is_irq_active_low(&Flat(&tables), 0, 8));
    assert!(
        EfiState::take(&mut params, &Flat(input)).pass_on(&mut params, 0).len() <= EfiState::ROOM
    );
    let usable = Span::covering(1 << 20, 1 << 30)
        .into_iter()
        .chain(params.ram().iter())
        .collect::<SpanSet>();
    let ram = Ram::new(usable.clone(), &acpi::affinities(&Flat(&tables), 0).unwrap_or_default());
    assert_eq!(ram.pieces().iter().map(|piece| piece.0.pages()).sum::<u64>(), usable.pages());
    assert!(params.ram().iter().all(|span| params.mapped().contains(span)));
}

fn cmdlines() -> Vec<Vec<u8>> {
    let lines = [
        "quiet kho=on rc=\"a b\" kho_scratch=150%",
        "kho_scratch=16m,0x2000000,8MiB reserve_mem=4M:4096:trace -- x",
    ];
    lines.map(Vec::from).into()
}

fn cmdline(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(size) = text.parse::<Size>() {
        assert_eq!(size.to_string().replace(' ', "").parse(), Ok(size));
    }
    let Some(Ok(size)) = Options::parse(&text).0.kho_scratch.map(|text| text.parse()) else {
        return;
    };
    let ram = Ram::uniform(Span::covering(1 << 20, 1 << 30).into_iter().collect());
    let usage = BootUsage { kernel: 2 << 20, initrd: 1 << 20, metadata: 1 << 16 };
    if let Ok(scratch) = Scratch::plan(size, usage, &ram, &EarlyAllocator::default(), &mut drop) {
        assert_eq!(
            scratch.regions().iter().copied().collect::<SpanSet>().pages() * 4096,
            scratch.bytes()
        );
    }
}

fn typing() -> Vec<Vec<u8>> {
    let keys = "\u{feff}put é \"a \\\" b\" # c\r\n\x1b[A\x1b[D\x1b[3~\x17\x01日\x0b\x7f\n";
    vec![keys.into(), b"\xff\xfel\0s\0\r\0\n\0".to_vec()]
}

fn console(input: &[u8]) {
    let (mut editor, mut echo) = (Editor::new("> "), String::new());
    for line in input.iter().filter_map(|byte| editor.feed(*byte, &mut echo)?.ok()) {
        assert!(line.len() <= MAX_LINE);
        let _ = split_words(&line);
    }
    assert_harmless(&echo.replace("\x1b[K", "").replace(['\r', '\t'], ""));
    assert_harmless(&Escaped(input).to_string());
    if let Ok(text) = script::decode(input) {
        assert!(script::lines(&text).all(|line| !line.contains(['\r', '\n', '\0'])));
    }
}

struct Loopback(std::collections::VecDeque<u8>);

impl Wire for Loopback {
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), link::Error> {
        std::io::Read::read_exact(&mut self.0, buffer).map_err(|_| link::Error::Interrupted)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), link::Error> {
        self.0.extend(bytes);
        Ok(())
    }
}

fn frames() -> Vec<Vec<u8>> {
    let mut wire = Loopback([].into());
    let _ = (wire.send(Kind::Put, 5, b"name"), wire.send(Kind::Data, 0, b"hello"));
    vec![wire.0.into()]
}

fn link_frames(input: &[u8]) {
    let (mut wire, mut buffer) = (Loopback(input.to_vec().into()), [0; 64]);
    while !wire.0.is_empty() {
        if let Ok(frame) = wire.receive(&mut buffer) {
            let mut again = Loopback([].into());
            let _ = again.send(frame.kind, frame.number, frame.payload);
            let sent = Vec::from(again.0);
            assert!(input.windows(sent.len()).any(|window| window == sent), "a frame was made up");
        }
    }
}
