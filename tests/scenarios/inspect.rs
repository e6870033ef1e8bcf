//! `inspect`, on each kind of source.

use anyhow::Result;
use baton::inspect::Qmp;
use serde_json::{Value, json};

use crate::damage::Victim;
use crate::tool::{Terminal, finish, tool};
use crate::{Scenario, assert_has, boot};

#[test]
fn a_running_machine() -> Result<()> {
    let mut terminal = Terminal::run(&["--memory", "64M"])?;
    let pid = terminal.child.id().to_string();
    let inspect = |args: &[&str]| finish(tool(&["inspect", "--machine", &pid]).args(args), b"");
    terminal.command("fill \"<b>&\\\"name\" 3M\r")?;
    assert_has(&inspect(&[])?.1, "`kexec load` adds them");

    terminal.command("kexec teal.bzImage\r")?;
    terminal.command("kexec load baton.bzImage\r")?;
    let (status, text) = inspect(&[])?;
    for part in [
        "compatible = \"kho-v4\"",
        "scratch 0x",
        "MiB, the low region",
        "order  9:",
        "kexec_count: 2",
        "file <b>&\"name, 3145728 bytes",
        "\n0 violation(s)",
    ] {
        assert_has(&text, part);
    }
    assert_eq!(status, 0);
    assert_has(&inspect(&["--svg"])?.1, "file &lt;b&gt;&amp;&quot;name: 3072 KiB</text>");
    assert_has(&terminal.command("uname\r")?, "hop 1");
    Ok(())
}

#[test]
fn an_elf_dump_with_memory_above_4_gib() -> Result<()> {
    let mut machine = boot("--memory 256M -- -machine max-ram-below-4g=128M")?;
    machine.write_files()?;
    machine.run("kexec load teal.bzImage")?;
    let (files, dump) = (machine.ls()?, machine.instance().join("dump"));
    Qmp::connect(machine.instance())?.call(
        "dump-guest-memory",
        json!({ "paging": false, "protocol": format!("file:{}", dump.display()) }),
    )?;

    let (status, output) = finish(tool(&["inspect", "--json"]).arg(&dump), b"")?;
    let report: Value = serde_json::from_str(&output)?;
    let listed: Vec<Value> = files
        .iter()
        .map(|file| json!({ "name": file.name, "size": file.size, "address": file.addr }))
        .collect();
    assert!(files.iter().any(|file| file.addr >= 4 << 30));
    assert_eq!((status, &report["files"], &report["seal"]), (0, &json!(listed), &json!("closed")));
    machine.run("kexec exec")?;
    machine.finish()
}

#[test]
fn a_raw_ram_file_with_violations() -> Result<()> {
    let mut victim = Victim::new()?;
    victim.toggle(64 << 20);
    victim.toggle(100 << 20);
    let (status, text) =
        finish(tool(&["inspect"]).arg(victim.machine.instance().join("ram")), b"")?;
    for part in [
        "block at 0x4000000 lies outside RAM",
        "block at 0x6400000 lies outside RAM",
        "tree does not match its checksum",
        "\n3 violation(s)",
        "folios: ",
    ] {
        assert_has(&text, part);
    }
    assert_eq!(status, 1);
    for (file, cause) in [
        ("initrd.cpio", "found no handover"),
        ("baton.elf", "not a dump"),
        ("missing", "cannot read missing"),
    ] {
        let (status, text) = finish(&mut tool(&["inspect", file]), b"")?;
        assert!(status == 1 && text.contains(cause), "{text}");
    }
    let (status, text) =
        finish(tool(&["inspect", "--svg"]).arg(victim.machine.instance().join("ram")), b"")?;
    assert!(status == 1 && text.contains("would overwrite"), "{text}");
    victim.machine.shut_down()
}
