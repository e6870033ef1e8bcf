//! The shell, with input as it really comes.

use anyhow::Result;
use baton::machine::Machine;
use baton::qemu::Config;

use crate::{PROJECT, Scenario, assert_has, boot, boot_with};

#[test]
fn files_are_written_read_copied_and_removed() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    for line in [
        "put digits 123456789",
        "put \"größe 日本\" \"two  words\" more",
        "put empty \"\"",
        "cp digits copy",
        "cp teal.bzImage kernel",
        "put digits new",
    ] {
        assert_eq!(machine.run(line)?, "");
    }
    assert_eq!(machine.run("sum copy")?, "cbf43926  copy\n");
    assert_eq!(
        machine.sum("kernel")?,
        crc32fast::hash(&std::fs::read(PROJECT.dist.join("teal.bzImage"))?)
    );
    assert_eq!(
        [machine.run("get \"größe 日本\"")?, machine.run("get empty")?, machine.run("get digits")?],
        ["two  words more\n", "", "new\n"]
    );
    machine.run("rm kernel")?;
    for size in ["3m", "3MiB", "0x300000"] {
        machine.run(&format!("fill sized {size}"))?;
        let listed: Vec<_> =
            machine.ls()?.into_iter().map(|file| format!("{} {}", file.name, file.size)).collect();
        assert_eq!(listed, ["copy 9", "digits 3", "empty 0", "größe 日本 15", "sized 3145728"]);
    }
    machine.expect("ls --initrd", "teal.bzImage")?;
    machine.shut_down()
}

#[test]
fn a_failure_is_one_line_and_changes_nothing() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    machine.write_files()?;
    let before = (machine.run("mem")?, machine.run("ls")?);
    for (line, cause) in [
        ("frobnicate", "unknown command frobnicate"),
        ("kho", "expected one of: kho in"),
        ("kho test", "expected one of: kho"),
        ("help me", "unknown command me"),
        ("put note", "missing TEXT; usage: put NAME TEXT"),
        ("put \"\" text", "1 to 255 bytes, not 0"),
        (&format!("put {} text", "n".repeat(256)), "1 to 255 bytes, not 256"),
        (&format!("put note {}", "t".repeat(4096)), "longer than 4096 bytes"),
        ("put note \"open", "not closed"),
        ("get missing", "cannot read missing: no such file"),
        ("get large", "too many to print"),
        ("cp missing note", "no such file"),
        ("rm missing", "no such file"),
        ("rm teal.bzImage", "read-only"),
        ("kexec -p teal.bzImage", "unknown option -p"),
        ("ls now", "unexpected argument now"),
        ("fill note 1.5M", "cannot read 1.5M"),
        ("fill note 99999999999999999999", "too large"),
        ("fill note 0xffffffffffffffff", "out of memory"),
        ("fill note 40M --scatter", "out of memory"),
        ("fill note 1K --seed", "missing a value for --seed"),
        ("fill note 1K --node 7", "no node 7"),
        ("kexec exec", "no kernel is loaded"),
        ("kexec unload", "no kernel is loaded"),
        ("kexec load", "missing FILE"),
        ("kexec baton.bzImage --initrd missing", "no such file"),
        ("kho test save 0", "at least one byte"),
        ("kho test save 0xffffffffffffffff", "out of memory"),
        ("kho test save 45M", "out of memory"),
        ("kho test check", "no self-test data"),
        ("reserve read none", "no reserve_mem region none"),
        ("blackout", "did not start from a handover"),
        ("exit 128", "from 0 to 127"),
    ] {
        machine.refuse(line, cause)?;
        assert_eq!((machine.run("mem")?, machine.run("ls")?), before, "{line:.60}");
    }
    machine.finish()
}

#[test]
fn pasted_input_is_not_dropped_even_across_a_kexec() -> Result<()> {
    let mut machine =
        Machine::start(&PROJECT, &Config::from_flags("--memory 64M --append quiet")?)?;
    let mut lines: Vec<String> = (0..600)
        .map(|n| if n % 200 == 100 { "kexec teal.bzImage".into() } else { format!("put f{n} {n}") })
        .collect();
    lines.extend(["uname".into(), "mem".into()]);
    let outputs = machine.paste(lines.join("\r\n") + "\r\n", lines.len() + 1)?;
    assert!(
        outputs[1..]
            .iter()
            .zip(&lines)
            .all(|(output, line)| output.starts_with(&format!("{line}\n"))),
        "each CRLF ends one line"
    );
    assert_has(&outputs[601], "hop 3");
    assert_has(&outputs[602], "for 597 file(s)");
    machine.shut_down()
}

#[test]
fn lines_can_be_edited_and_recalled() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    machine.run("put a wrld\x1b[D\x1b[D\x1b[Do")?;
    machine.run("\x1b[A\x01\x1b[C\x1b[C\x1b[C\x1b[C\x1b[3~b\x05!!\x7f")?;
    assert_eq!([machine.run("get a")?, machine.run("get b")?], ["world\n", "world!\n"]);
    machine.shut_down()
}

#[test]
fn control_bytes_never_reach_the_terminal() -> Result<()> {
    let files: [(&str, &[u8]); 2] = [
        ("rc", b"cp binary \"a\x1b[2Jb\"\nget \x07\n"),
        ("binary", b"\x1b]0;title\x07\r\xff\xc2\x9b\n\tend"),
    ];
    let mut machine = boot_with("--memory 64M --append \"rc=rc kho=\x1b\"", &files)?;
    assert_eq!(machine.run("get binary")?, "\\x1b]0;title\\x07\\x0d\\xff\\xc2\\x9b\n\tend\n");
    assert_eq!(machine.ls()?[0].name, "a\\x1b[2Jb");
    assert_has(&machine.boot_log, "error: cannot read \\x07");
    assert_has(&machine.boot_log, "warning: ignoring kho=\\x1b");
    machine.shut_down()
}

#[test]
fn rc_scripts_as_editors_save_them() -> Result<()> {
    let script = "\u{feff}# a comment\r\n\r\nput é \"ü\"   # another\r\nnonsense\r\nget é";
    let utf16: Vec<u8> = script.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let files: [(&str, &[u8]); 3] =
        [("utf8", script.as_bytes()), ("utf16", &utf16), ("latin1", b"ls\nput a caf\xe9")];
    let mut machine = boot_with("--memory 64M --append \"quiet rc=./utf8\"", &files)?;
    assert_eq!(machine.boot_log, "error: unknown command nonsense: `help` lists them\nü\n");
    assert_eq!(
        machine.command("kexec teal.bzImage --append \"quiet rc=utf16\"")?,
        machine.boot_log
    );
    machine.refuse(
        "kexec teal.bzImage --append \"quiet rc=latin1\"",
        "line 2 is neither UTF-8 nor UTF-16",
    )?;
    machine.refuse("kexec teal.bzImage --append \"quiet rc=missing\"", "no such file")?;
    machine.shut_down()
}

#[test]
fn the_manual_has_every_command_with_additions() -> Result<()> {
    let manual = std::fs::read_to_string(PROJECT.root()?.join("docs/shell.md"))?;
    let mut machine = boot("--memory 64M")?;
    let help = machine.run("help")?;
    let calls: Vec<&str> = help
        .lines()
        .filter_map(|line| line.split("  ").next())
        .filter(|call| !call.is_empty())
        .collect();
    assert!(calls.len() > 20);
    for call in calls.iter() {
        assert_has(&manual, &format!("`{call}`"));
    }
    machine.shut_down()
}
