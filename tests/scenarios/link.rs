//! `push` and `pull`.

use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use baton::link::Link;
use baton::shell::{hex, number_after, word_after};
use baton_console::link::{Kind, Wire};

use crate::tool::{Terminal, finish, tool};
use crate::{MIB, PROJECT, Scenario, assert_has, boot};

/// Fills all but 1 MiB of the free memory.
fn poison(terminal: &mut Terminal) -> Result<()> {
    let free: u64 = number_after(&terminal.command("mem\r")?, "free ")?;
    let output = terminal.command(&format!("fill poison {}K\r", free - 1024))?;
    assert!(!output.contains("error"), "{output}");
    Ok(())
}

#[test]
fn push_updates_the_kernel_and_moves_files() -> Result<()> {
    let mut terminal = Terminal::run(&["--memory", "128M"])?;
    let pid = terminal.child.id().to_string();
    let dir = tempfile::tempdir()?;
    let verb =
        |args: &[&str]| finish(tool(args).args(["--machine", &pid]).current_dir(dir.path()), b"");
    let mut content = vec![0; 20 * MIB as usize + 3];
    fastrand::Rng::with_seed(1).fill(&mut content);
    std::fs::write(dir.path().join("sent"), &content)?;

    assert_has(&verb(&["push", "sent"])?.1, &format!("CRC-32 {:08x}", crc32fast::hash(&content)));
    assert_has(
        &verb(&["push", "--exec", PROJECT.dist.join("teal.bzImage").to_str().unwrap()])?.1,
        "hop 1, after a blackout of",
    );
    let id = baton::images::build_id(&std::fs::read(PROJECT.dist.join("baton.bzImage"))?)?;
    assert_has(&verb(&["push", "--release"])?.1, &format!("now running build {id:08x}, hop 2"));
    assert_has(&terminal.command("")?, "teal");
    assert_has(&terminal.command("")?, "amber");
    poison(&mut terminal)?;

    assert_eq!(verb(&["pull", "sent", "back"])?.0, 0);
    assert!(std::fs::read(dir.path().join("back"))? == content);
    for (args, cause) in [
        (&["pull", "missing", "back"][..], "no such file"),
        (&["push", "sent"], "out of memory"),
        (&["push", "/dev/null"], "not a regular file"),
    ] {
        let (status, output) = verb(args)?;
        assert!(status == 1 && output.contains(cause), "{output}");
    }
    assert!(std::fs::read(dir.path().join("back"))? == content);
    Ok(())
}

#[test]
fn a_broken_transfer_leaves_the_kernel_as_it_was() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    assert_eq!(
        machine.instance().parent().unwrap().metadata()?.permissions().mode() & 0o077,
        0,
        "only the user can reach the socket"
    );
    machine.write_files()?;
    let free = machine.free_kib()?;
    let breaks: [fn(&mut Link); 5] = [
        |_| {},
        |link| link.socket.write(b"BTN1\x07\0\0\0\0\x40\0\0 and half a frame").unwrap(),
        |link| link.socket.write(&[0x55; 5000]).unwrap(),
        |link| link.socket.send(Kind::Done, 0, &[]).unwrap(),
        |link| {
            link.socket.send(Kind::Data, 1, &[0; 4]).unwrap();
            link.socket.send(Kind::Done, 1, &[]).unwrap();
        },
    ];
    for break_off in breaks {
        let mut link = Link::connect(machine.instance())?;
        link.socket.send(Kind::Put, 8, b"note")?;
        link.expect(&[Kind::Ready])?;
        link.socket.send(Kind::Data, 0, b"half")?;
        break_off(&mut link);
    }
    let mut link = Link::connect(machine.instance())?;
    assert_has(&link.kexec("note").err().unwrap().to_string(), "not a kernel");
    assert_eq!((link.hello()?.hop, machine.free_kib()?), (0, free));
    machine.finish()
}

#[test]
fn the_device_does_no_dma_after_the_jump() -> Result<()> {
    let mut payload = vec![0; 0x200];
    baton_boot::Manifest::new("halt", &[4], &[1]).write_to_payload(&mut payload);
    // mov dx, 0x3f8; mov al, '!'; out dx, al; hlt
    payload.extend([0x66, 0xba, 0xf8, 0x03, 0xb0, b'!', 0xee, 0xf4]);
    let image = baton_boot::pack(&[], &payload, 4096)?;
    let mut machine = boot("--memory 64M")?;
    let mut qmp = baton::inspect::Qmp::connect(machine.instance())?;
    let mut is_running = || {
        // The second word of a PCI device's header has its commands, and one of those allows DMA.
        let mut monitor = |line: String| {
            let answer =
                qmp.call("human-monitor-command", serde_json::json!({ "command-line": line }));
            answer.unwrap().as_str().unwrap().to_owned()
        };
        let mut read = |slot: u32, register: u32| {
            monitor(format!("o/w 0xcf8 {:#x}", 1 << 31 | slot << 11 | register));
            hex(word_after(&monitor("i/w 0xcfc".into()), "= ").unwrap()).unwrap()
        };
        let slot = (0..32).find(|slot| read(*slot, 0) & 0xffff == 0x1af4).unwrap();
        read(slot, 4) & 4 != 0
    };
    Link::connect(machine.instance())?.put("halt", image.len() as u64, &mut &image[..])?;
    assert!(is_running());
    machine.send("kexec halt\n")?;
    machine.read_until(&["!"], true)?;
    assert!(!is_running());
    Ok(())
}

/// It builds the kernel once more, so it is among the long scenarios.
pub fn push_of_the_quick_build() -> Result<()> {
    let mut terminal = Terminal::run(&["--memory", "128M"])?;
    let pid = terminal.child.id().to_string();
    terminal.command("put note kept\r")?;
    for hop in 1..=2 {
        let (status, output) = finish(&mut tool(&["push", "--machine", &pid]), b"")?;
        let id = baton::images::build_id(&std::fs::read(PROJECT.dist.join("edit.bzImage"))?)?;
        assert_has(&output, &format!("now running build {id:08x}, hop {hop}"));
        assert_eq!(status, 0);
        terminal.command("")?;
    }
    poison(&mut terminal)?;
    assert_has(&terminal.command("get note\r")?, "kept");
    Ok(())
}
