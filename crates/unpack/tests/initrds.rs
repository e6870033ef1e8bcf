//! The two parts were made by `gzip -9` from a file, and by `zstd -19` from a pipe.

use baton_boot::cpio::{self, Archive};
use baton_unpack::{Error, Excerpt, LIMIT, is_packed, unpack};

const GZIP: &[u8] = include_bytes!("parts/named.cpio.gz");
const ZSTD: &[u8] = include_bytes!("parts/piped.cpio.zst");

fn unpacked(parts: &[&[u8]]) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    let size = unpack(&parts.concat(), &mut |piece| bytes.extend(piece))?;
    assert_eq!(size, bytes.len() as u64);
    Ok(bytes)
}

#[test]
fn parts_come_in_any_sequence() {
    let plain =
        &cpio::write([("kernel/x86/microcode/GenuineIntel.bin", &b"code"[..]), ("motd", b"plain")])
            [..];
    let lines: String = (0..40_000).map(|n| format!("line {}\n", n % 1000)).collect();
    let (padding, skipped): (&[u8], &[u8]) = (&[0; 7], b"\x50\x2a\x4d\x18\x02\0\0\0..");
    for (parts, motd) in [
        (&[plain, padding, GZIP, ZSTD][..], "from zstd"),
        (&[skipped, ZSTD, padding, plain, GZIP, padding], "from gzip"),
        (&[GZIP, GZIP, ZSTD, ZSTD, plain], "plain"),
    ] {
        let bytes = unpacked(parts).unwrap();
        assert!(is_packed(&parts.concat()) && !is_packed(&bytes));
        assert!(Archive(&bytes).entries().all(|entry| entry.is_ok()));
        assert_eq!(Archive(&bytes).find("motd"), Ok(motd.as_bytes()));
        assert!(
            ["lines", "more"].iter().all(|name| Archive(&bytes).find(name) == Ok(lines.as_bytes()))
        );
    }
}

#[test]
fn a_part_of_another_format_is_left_to_be_named() {
    let bytes = unpacked(&[GZIP, b"\xfd7zXZ\0"]).unwrap();
    assert_eq!(Archive(&bytes).find("motd"), Ok(&b"from gzip"[..]));
    assert_eq!(Archive(&bytes).find("other"), Err(cpio::Error::Compressed("xz")));
}

#[test]
fn every_cut_is_noticed_and_no_flipped_bit_changes_a_byte() {
    for (part, name) in [(GZIP, "gzip"), (ZSTD, "zstd")] {
        let whole = unpacked(&[part]).unwrap();
        for at in (4..part.len()).filter(|at| at % 29 == 0 || *at < 30 || at + 12 > part.len()) {
            assert_eq!(unpacked(&[&part[..at]]), Err(Error::Truncated(name)), "{at}");
            let flipped = unpacked(&[&part[..at], &[part[at] ^ 0x10], &part[at + 1..]]);
            assert!(flipped.is_err() || flipped.as_ref() == Ok(&whole), "{name} {at}");
        }
    }
}

#[test]
fn there_is_a_limit() {
    // A frame of blocks that each repeat one byte 128 Ki times.
    let frame = [&b"\x28\xb5\x2f\xfd\0\x38"[..], &b"\x02\0\x10x".repeat(9000)].concat();
    let mut seen = 0;
    assert_eq!(unpack(&frame, &mut |piece| seen += piece.len() as u64), Err(Error::TooLarge));
    assert_eq!(seen, LIMIT);
}

#[test]
fn a_header_that_cannot_be_followed_is_named() {
    let with = |at: usize, byte: u8| unpacked(&[&GZIP[..at], &[byte], &GZIP[at + 1..]]);
    assert_eq!(with(2, 7), Err(Error::Unknown("method")));
    assert_eq!(with(3, GZIP[3] | 0x20), Err(Error::Unknown("flag")));
    // The window is 2 to the power of 10 plus the upper five bits of this byte.
    assert_eq!(unpacked(&[b"\x28\xb5\x2f\xfd\0\xa8\x01\0\0"]), Err(Error::WindowTooLarge(2 << 30)));
    assert_eq!(unpacked(&[b"\x28\xb5\x2f\xfd\0\xa0\x01\0\0"]), Ok(vec![]));

    let header = b"\x1f\x8b\x08\x02\0\0\0\0\0\x03";
    let (sum, empty) = (crc32fast::hash(header) as u16, b"\x03\0\0\0\0\0\0\0\0\0");
    assert_eq!(unpacked(&[header, &sum.to_le_bytes(), empty]), Ok(vec![]));
    assert_eq!(unpacked(&[header, &(!sum).to_le_bytes(), empty]), Err(Error::Damaged("gzip")));
}

#[test]
fn an_excerpt_finds_what_the_whole_initrd_does() {
    let gnu = &include_bytes!("../../boot/tests/archives/gnu.cpio")[..];
    let busybox = &include_bytes!("../../boot/tests/archives/busybox.cpio")[..];
    for parts in [&[gnu, GZIP, ZSTD][..], &[ZSTD, busybox, &[0; 3], GZIP], &[GZIP, gnu, b"junk"]] {
        let (initrd, whole) = (parts.concat(), unpacked(parts).unwrap());
        for name in
            ["motd", "/etc/motd", "hard", "soft", "folder/up", "empty", "etc", "loop", "none", ""]
        {
            let (excerpt, mut bytes) = (Excerpt::new(&initrd, name.as_bytes()).unwrap(), vec![]);
            excerpt.unpack(&mut |piece| bytes.extend(piece)).unwrap();
            assert!(excerpt.size() == bytes.len() as u64 && bytes.len() < whole.len() / 100);
            match Archive(&whole).find(name) {
                Err(cpio::Error::Damaged(_)) => {
                    assert!(matches!(Archive(&bytes).find(name), Err(cpio::Error::Damaged(_))))
                }
                expected => assert_eq!(Archive(&bytes).find(name), expected, "{name}"),
            }
        }
    }
}
