//! Archives, command lines and memory maps as they really come.

use baton_boot::cpio::{self, Archive, Error};
use baton_boot::{BootParams, E820Entry, Options};

const GNU: &[u8] = include_bytes!("archives/gnu.cpio");
const BUSYBOX: &[u8] = include_bytes!("archives/busybox.cpio");

#[test]
fn archives_from_gnu_cpio_and_busybox() {
    for bytes in [GNU, BUSYBOX] {
        let archive = Archive(bytes);
        for name in [
            "etc/motd",
            "./etc/motd",
            "/etc//motd",
            "hard",
            "soft",
            "etc/deep/up",
            "folder/up",
            "folder/../motd",
        ] {
            assert_eq!(archive.find(name), Ok(&b"hello\n"[..]), "{name}");
        }
        assert_eq!(archive.find("folder/größe 1"), Ok(&b"odd"[..]));
        assert_eq!(archive.find("empty"), Ok(&[][..]));
        assert_eq!(
            ["etc", "loop", "motd", ""].map(|name| archive.find(name).unwrap_err()),
            [Error::NotRegular, Error::LinkLoop, Error::NotFound, Error::NotFound]
        );
    }
}

#[test]
fn joined_archives_with_padding() {
    let joined = [
        GNU,
        &[0; 1021],
        &cpio::write([("empty", &b"full"[..])]),
        BUSYBOX,
        &cpio::write([("etc/motd", &b"newer"[..])]),
        &[0; 3],
    ]
    .concat();
    let archive = Archive(&joined);
    assert!(archive.entries().all(|entry| entry.is_ok()));
    assert_eq!(
        ["soft", "hard", "empty"].map(|name| archive.find(name).unwrap()),
        [&b"newer"[..], b"hello\n", b""]
    );
}

#[test]
fn what_is_no_archive_says_what_it_is() {
    let cut = cpio::write([("first", &b"1"[..]), ("second", &[2; 100])]);
    for (bytes, expected) in [
        (&b"\x1f\x8b\x08\0"[..], Error::Compressed("gzip")),
        (&[GNU, b"\x28\xb5\x2f\xfd"].concat(), Error::Compressed("zstd")),
        (b"070707000", Error::OldFormat),
        (b"hello", Error::Damaged(0)),
        (&cut[..300], Error::Truncated(120)),
    ] {
        assert_eq!(Archive(bytes).find("second"), Err(expected));
    }
    assert_eq!(Archive(&cut[..300]).find("first"), Ok(&b"1"[..]));
}

#[test]
fn options_and_their_faults() {
    let (options, bad) = Options::parse(
        "  kho=on kho=OFF\tquietly kho_scratch= reserve_mem=1m:0:a reserve_mem=0x1000:2M:b -- quiet",
    );
    assert_eq!(
        (options.kho, options.quiet, options.kho_scratch.as_deref(), bad),
        (Some(false), false, Some(""), vec![])
    );
    assert_eq!(
        options.reserve_mem.iter().map(|request| (request.size, request.align)).collect::<Vec<_>>(),
        [(1 << 20, 4096), (4096, 2 << 20)]
    );

    for word in [
        "kho",
        "kho=2",
        "rc=",
        "reserve_mem=",
        "reserve_mem=1M:1M",
        "reserve_mem=0:0:b",
        "reserve_mem=1M:3:b",
        "reserve_mem=1M:0:a",
        "reserve_mem=1M:0:sixteen-letters0",
    ] {
        let (options, bad) = Options::parse(&format!("reserve_mem=4K:0:a {word}"));
        assert_eq!(
            (options.kho, options.rc, options.reserve_mem.len(), &bad[0].word[..]),
            (None, None, 1, word)
        );
    }
    let (options, bad) =
        Options::parse(&(0..9).map(|n| format!("reserve_mem=4K:0:r{n} ")).collect::<String>());
    assert_eq!((options.reserve_mem.len(), bad.len()), (8, 1));
}

#[test]
fn words_lose_their_quotes_and_end_at_two_dashes() {
    assert_eq!(Vec::from_iter(Options::words(" a  b=\"1 2\"\t\"c\" -- d")), ["a", "b=1 2", "c"]);
}

#[test]
fn ram_is_whole_pages_that_nothing_else_claims() {
    let entry = |addr: u64, size: u64, kind: u32| E820Entry {
        addr: addr.into(),
        size: size.into(),
        kind: kind.into(),
    };
    let mut params = BootParams::default();
    params.set_e820(&[
        entry(0x30_0000, 0x10_0800, 1),
        entry(0x20_0800, 16, 2),
        entry(0, 0x30_0000, 1),
        entry(u64::MAX, 2, 1),
    ]);
    assert_eq!(
        format!("{:?}", params.ram().iter().collect::<Vec<_>>()),
        "[0x100000-0x200000, 0x201000-0x400000]"
    );
}

#[test]
fn all_ram_is_mapped_even_at_the_end_of_the_address_space() {
    for (addr, size, pages) in [((1 << 52) - 8192, 8193, 0), ((1 << 46) - 8192, u64::MAX, 2)] {
        let mut params = BootParams::default();
        params.set_e820(&[E820Entry {
            addr: addr.into(),
            size: size.into(),
            kind: E820Entry::RAM.into(),
        }]);
        assert_eq!(params.ram().pages(), pages);
        assert!(params.ram().iter().all(|span| params.mapped().contains(span)));
    }
}

#[test]
fn a_switch_for_linux_is_read_as_linux_reads_it() {
    for on in [
        "liveupdate=enable",
        "liveupdate=Yes",
        "\"liveupdate=ON\"",
        "liveupdate=\"1\"",
        "liveupdate=true liveupdate=maybe",
        "x\u{a0}liveupdate=only",
    ] {
        assert!(Options::is_on(on, "liveupdate"), "{on}");
    }
    for off in [
        "liveupdate",
        "liveupdate=o",
        "liveupdate=on liveupdate=disable",
        "liveupdate=on liveupdate=0x1",
        "-- liveupdate=on",
        "x=\"a liveupdate=on\"",
        "live\"update\"=on",
    ] {
        assert!(!Options::is_on(off, "liveupdate"), "{off}");
    }
    assert_eq!(
        Vec::from_iter(Options::values(
            "reserve-mem=é reserve_mem reserve_mem=\"b c\"",
            "reserve_mem"
        )),
        ["é", "b c"]
    );
}
