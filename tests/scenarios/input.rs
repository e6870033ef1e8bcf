//! Input as Linux's users make and type it.

use anyhow::Result;
use baton::images;
use baton::machine::Machine;
use baton::qemu::Config;
use baton_boot::cpio;

use crate::tool::{finish, tool};
use crate::{PROBE, PROJECT, Scenario, assert_has, boot, boot_with};

const GZIP: &[u8] = include_bytes!("../../crates/unpack/tests/parts/named.cpio.gz");
const ZSTD: &[u8] = include_bytes!("../../crates/unpack/tests/parts/piped.cpio.zst");

fn boot_initrd(flags: &str, parts: &[&[u8]]) -> Result<Machine> {
    let plain = images::initrd_with(&PROJECT, &[])?;
    Machine::boot(
        &PROJECT,
        &Config {
            initrd: Some([&plain[..], &parts.concat()].concat()),
            ..Config::from_flags(flags)?
        },
    )
}

#[test]
fn a_compressed_initrd_is_unpacked_on_first_use_and_passed_on_as_it_is() -> Result<()> {
    let mut machine = boot_initrd("--memory 64M", &[GZIP, ZSTD])?;
    assert!(!machine.boot_log.contains("warning"), "{}", machine.boot_log);
    machine.run("cp teal.bzImage next")?;
    machine.run("kexec next")?;
    let files = machine.fill_memory()?;
    machine.refuse("get motd", "out of memory")?;
    machine.expect("sum teal.bzImage", "warning: a newer teal.bzImage may lie")?;
    for file in 0..files {
        machine.run(&format!("rm poison-{file}"))?;
    }
    let free = machine.free_kib()?;
    machine.refuse("rm none", "no such file")?;
    assert_eq!(machine.free_kib()?, free);
    machine.expect("get motd", "from zstd")?;
    assert!(free - machine.free_kib()? > 700, "it was unpacked only now");
    assert_eq!(machine.sum("lines")?, machine.sum("more")?);
    machine.expect("ls --initrd", "more")?;
    machine.expect("kexec baton.bzImage --append rc=rc", "from zstd")?;
    machine.shut_down()
}

#[test]
fn unpacking_a_script_does_not_count_as_the_start() -> Result<()> {
    let mut machine = boot_initrd("--memory 256M", &[GZIP, &ZSTD.repeat(200)])?;
    machine.write_files()?;
    machine.expect("kexec teal.bzImage --append \"rc=rc watchdog=1\"", "from zstd")?;
    machine.finish()
}

#[test]
fn a_part_that_cannot_be_read_is_named_and_the_plain_files_work() -> Result<()> {
    for (part, cause) in [
        (&GZIP[..900], "truncated in its gzip"),
        (&ZSTD[..900], "truncated in its zstd"),
        (&[&GZIP[..GZIP.len() - 8], &[0; 8]].concat(), "gzip data is damaged"),
        (&images::compress("zstd --long=31", b"short")?, "window of 2048 MiB, and the limit"),
        (b"\xfd7zXZ\0", "compressed with xz"),
    ] {
        let mut machine = boot_initrd("--memory 64M", &[part])?;
        machine.refuse("get motd", cause)?;
        assert_has(&machine.expect("sum count", "warning: a newer count may lie")?, cause);
        let output = machine.expect("kexec teal.bzImage", "hop 1")?;
        assert_eq!(output.matches("a newer").count(), 1, "{output}");
        machine.shut_down()?;
    }
    Ok(())
}

#[test]
fn rescue_mode_finds_its_way_out_in_a_compressed_initrd() -> Result<()> {
    let read = |name: &str| std::fs::read(PROJECT.dist.join(name)).unwrap();
    let teal = read("teal.bzImage");
    // Unpacked, it is larger than all of scratch.
    let archive = cpio::write([("teal", &teal[..]), ("ballast", &vec![1; 30 << 20])]);
    for command in ["gzip", "zstd"] {
        let initrd = [cpio::write([("plain", &b"text"[..])]), images::compress(command, &archive)?];
        let config = Config::from_flags("--memory 128M")?;
        let config =
            Config { kernel: Some(PROBE.clone()), initrd: Some(initrd.concat()), ..config };
        let mut machine = Machine::boot(&PROJECT, &config)?;
        machine.run("put note kept")?;
        machine.run("publish crash-at-start")?;
        machine.expect("fault null", "(rescue mode)")?;
        assert_eq!(machine.run("get plain")?, "text\n");
        machine.refuse("get none", "no such file")?;
        machine.expect("kexec teal", "1 file(s)")?;
        machine.expect("get note", "kept")?;
    }
    Ok(())
}

#[test]
fn commands_as_they_are_typed_on_linux() -> Result<()> {
    let mut uki = b"MZ".repeat(200);
    uki.extend(b".linux\0\0");
    let elf = std::fs::read(PROJECT.dist.join("baton.elf"))?;
    let files = [("elf", &elf[..4096]), ("gz", GZIP), ("uki", &uki), ("cpio", &cpio::write([]))];
    let mut machine = boot_with("--memory 64M --append reserve-mem=4K:0:first", &files)?;
    for (name, kind) in [
        ("elf", "an ELF file: load"),
        ("gz", "a gzip file: unpack"),
        ("uki", "(UKI): take"),
        ("cpio", "--initrd"),
    ] {
        machine.refuse(&format!("kexec load {name}"), kind)?;
    }
    machine.write_files()?;
    machine.run("put 'a b' it's")?;
    assert_eq!(machine.run("cat “a b” note")?, "it'shello, world\n");
    machine.refuse("kexce", "did you mean kexec?")?;
    for line in ["put\u{a0}a\u{a0}b", "put a\u{a0}b", "get \u{a0}note"] {
        machine.refuse(line, "no-break or invisible space, U+00A0")?;
    }
    machine.refuse("mv none other", "no such file")?;
    machine.refuse("mv gz other", "read-only")?;

    machine.run("mv note old")?;
    machine.run("mv old note")?;
    machine.run("kexec -s -l teal.bzImage --reuse-cmdline --append=reserve_mem=4K:0:second")?;
    let before = machine.ls()?;
    machine.run("mv large 'a b'")?;
    machine.run("mv 'a b' large")?;
    assert_eq!(machine.ls()?, before[1..]);
    machine.expect("kexec -e", "hop 1")?;
    assert_eq!(machine.run("reserve")?.lines().count(), 2);
    machine.run("kexec -l baton.bzImage")?;
    machine.run("kexec -s -u")?;
    machine.refuse("kexec -l teal.bzImage --append=a --command-line=b", "give one")?;
    machine.refuse("kexec -e", "no kernel is loaded")?;
    machine.run("kexec --load baton.bzImage --command-line='quiet watchdog=0'")?;
    assert_eq!(machine.run("kexec --exec")?, "");
    machine.finish()
}

#[test]
fn slips_and_long_command_lines_are_warned_of() -> Result<()> {
    let warnings = |cmdline: &str| {
        let config =
            Config { append: format!("quiet {cmdline}"), ..Config::from_flags("--memory 64M")? };
        let mut machine = Machine::boot(&PROJECT, &config)?;
        Ok::<_, anyhow::Error>(machine.run("reserve")? + &machine.boot_log)
    };
    let slips =
        warnings("kho_scrach=8M,8M,8M KHO=off on-crash=exit ro nowatchdog root=/dev/sda rd.debug")?;
    assert!(
        slips.contains("mean kho_scratch?")
            && slips.contains("mean kho?")
            && slips.lines().count() == 2,
        "{slips}"
    );
    assert_eq!(warnings(&"x".repeat(2041))?, "");
    assert_has(&warnings(&"x".repeat(2042))?, "will need --append");
    let cut =
        warnings(&format!("reserve_mem=4K:0:whole {} reserve_mem=4K:0:halved", "x".repeat(4045)))?;
    assert!(
        cut.contains("whole") && !cut.contains("hal") && cut.contains("longer than 4095"),
        "{cut}"
    );
    boot("--memory 64M --append kho-scratch=20M,0,0")?.expect("kho scratch", "20 MiB").map(drop)
}

#[test]
fn a_strict_run_ends_at_the_first_failure() -> Result<()> {
    let run = |input: &str| {
        finish(&mut tool(&["run", "--shell", "--strict", "--memory", "64M"]), input.as_bytes())
    };
    let (status, text) = run("put a error: only text\nget a\nkexec teal.bzImage\nexit 7\n")?;
    assert_eq!(status, 7, "{text}");
    let (status, text) = run("kexec teal.bzImage\nget none\nput never run\n")?;
    assert!(status == 1 && text.contains("no such file") && !text.contains("never"), "{text}");
    assert_eq!(run("uname")?.0, 0);
    Ok(())
}
