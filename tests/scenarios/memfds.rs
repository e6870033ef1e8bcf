//! Files as memfds, to and from an unpatched Linux.

use anyhow::Result;
use baton::inspect::{self, Dump, Qmp};
use baton::link::Link;
use baton::linux::CMDLINE;
use baton::machine::Machine;
use baton::shell::{number_after, pattern_crc};

use crate::linux::{PEER, boot, to_linux};
use crate::{MIB, Scenario, assert_has};

fn leave(machine: &mut Machine, options: &str, hop: u32) -> Result<()> {
    machine.run("kho test save")?;
    to_linux(machine, options, 1, hop)
}

#[test]
#[ignore = "needs --linux"]
fn files_go_to_linux_and_come_back_changed_and_in_place() -> Result<()> {
    let mut machine = boot("--memory 256M", false)?;
    machine.poison()?;
    machine.write_files()?;
    let long = "n".repeat(255);
    for line in ["fill empty 0", "put gone x", &format!("put {long} long")] {
        machine.run(line)?;
    }
    machine.expect("kexec load linux.bzImage --grow", "memfds of session baton")?;
    let report = inspect::newest(&Dump::live(machine.instance(), None)?)?.to_string();
    for part in ["session baton, 7 memfd(s)", "luo/baton/3, 9000001 bytes", "\n0 violation(s)"] {
        assert_has(&report, part);
    }
    let before = machine.ls()?;
    machine.run("put late \"after the load\"")?;
    machine.run("kexec exec")?;

    assert_eq!(machine.sum("large")?, pattern_crc(9_000_001, 1));
    assert_eq!(
        [machine.run(&format!("get {long}"))?, machine.run("get late")?],
        ["long\n", "after the load\n"]
    );
    assert_eq!([machine.run("stale")?, machine.run("get empty")?], ["0\n", ""]);
    for line in ["rm gone", "put new \"from Linux\"", "patch late 0 AFTER", "patch empty 1M end"] {
        machine.run(line)?;
    }
    machine.run("kexec baton.bzImage")?;

    let after = machine.ls()?;
    assert!(
        before
            .iter()
            .filter(|file| !["gone", "empty"].contains(&&file.name[..]))
            .all(|file| after.contains(file))
    );
    machine.run("kexec baton.bzImage")?;
    machine.poison()?;
    machine.refuse("get gone", "no such file")?;
    assert_eq!(
        [machine.run("get new")?, machine.run("get late")?],
        ["from Linux\n", "AFTER the load\n"]
    );
    assert_eq!(machine.sum("empty")?, crc32fast::hash(&[&[0; MIB as usize][..], b"end"].concat()));
    machine.finish()
}

#[test]
#[ignore = "needs --linux"]
fn ten_thousand_files_and_gigabytes_leave_no_page_behind() -> Result<()> {
    const SIZE: u64 = 2100 * MIB + 1;
    let mut machine = boot("--memory 4G --append quiet", false)?;
    leave(&mut machine, "--grow", 1)?;
    let unaccounted = |machine: &mut Machine| -> Result<i64> {
        let mem = machine.run("mem")?;
        Ok((4 << 20)
            - number_after::<i64>(&mem, "MemFree:")?
            - number_after::<i64>(&mem, "FreeOnCpus:")?
            - number_after::<i64>(&mem, "Shmem:")?)
    };
    let with_no_files = unaccounted(&mut machine)?;
    machine.run("kexec baton.bzImage")?;
    machine.run(&format!("fill vast {SIZE} --seed 3"))?;
    let mut link = Link::connect(machine.instance())?;
    for n in 0..10_000 {
        link.put(&format!("f{n:04}"), 4, &mut format!("{n:04}").as_bytes())?;
    }
    drop(link);
    leave(&mut machine, "--grow", 3)?;
    // Linux's own books for these files take about 20 MiB. The description of them had 128.
    let more = unaccounted(&mut machine)? - with_no_files;
    assert!(more < 28 << 10, "{more} KiB more are in use");
    assert_eq!([machine.run("get f9999")?, machine.run("stale")?], ["9999\n", "0\n"]);
    assert_eq!(machine.sum("vast")?, pattern_crc(SIZE, 3));
    machine.run("kexec baton.bzImage")?;
    machine.expect("mem", "for 10001 file(s)")?;
    assert_eq!(
        (machine.run("get f4711")?, machine.sum("vast")?),
        ("4711\n".into(), pattern_crc(SIZE, 3))
    );
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn other_memfds_can_be_read_and_travel_beside_the_files() -> Result<()> {
    let crc = pattern_crc(9 * MIB + 7, 5);
    let mut machine = boot("--memory 640M --append transparent_hugepage_shmem=always", true)?;
    machine.run(&format!("memfd fill {} 5", 9 * MIB + 7))?;
    machine.run(&format!("fill huge {} --seed 5", 9 * MIB + 7))?;
    assert!(number_after::<u64>(&machine.run("mem")?, "ShmemHugePages:")? >= 16 << 10);
    machine.run("kexec baton.bzImage")?;
    machine.poison()?;
    machine.expect("ls --luo", "luo/peer/1")?;
    machine.run("cp luo/peer/1 copy")?;
    let mut pulled = Vec::new();
    Link::connect(machine.instance())?.get("luo/peer/1", &mut pulled)?;
    assert_eq!(
        [
            machine.sum("luo/peer/1")?,
            machine.sum("copy")?,
            machine.sum("huge")?,
            crc32fast::hash(&pulled)
        ],
        [crc; 4]
    );
    machine.refuse("kexec luo/peer/1", "not a kernel")?;
    machine.refuse("rm luo/peer/1", "read-only")?;
    machine.refuse("get luo/peer/2", "no such file")?;

    // A crash with Linux loaded loses neither kind, and leaks nothing.
    machine.run("kexec baton.bzImage --relay")?;
    let free = machine.free_kib()?;
    machine.run("kexec load linux.bzImage --relay")?;
    Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
    machine.read_until(&["recovered from a crash"], false)?;
    assert!(!machine.wait_for_prompt()?.contains("refused"));
    machine.poison()?;
    assert_eq!((machine.free_kib()?, machine.sum("luo/peer/1")?), (free, crc));
    machine.run("crash clear")?;

    machine.run("kexec linux.bzImage --relay")?;
    machine.expect("memfd sum", &format!("{crc:08x}"))?;
    assert_eq!([machine.sum("copy")?, machine.sum("huge")?], [crc; 2]);
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn without_the_orchestrator_the_files_end_and_the_load_says_why() -> Result<()> {
    let mut machine = boot("--memory 256M", false)?;
    machine.run("put note text")?;
    let cmdline = CMDLINE.replace("liveupdate=on", "");
    machine.expect(
        &format!("kexec load linux.bzImage --grow --append \"{cmdline}\""),
        "files end there (1 stored): its command line lacks liveupdate=on",
    )?;
    machine.run("kexec exec")?;
    assert!(!machine.run("mem")?.contains("LUO"));
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn linux_lives_in_the_least_memory_that_a_hop_leaves_it() -> Result<()> {
    for (shape, large) in [("--memory 256M", 60), ("--memory 1G", 760), ("--numa 512M,512M", 700)] {
        let mut machine = boot(&format!("{shape} --append quiet"), false)?;
        machine.run(&format!("fill large {large}M --seed 7"))?;
        let mut fillers = 0;
        while machine.command(&format!("fill filler-{fillers} 2M"))?.is_empty() {
            fillers += 1;
        }
        let mut refusal = String::new();
        loop {
            fillers -= 1;
            machine.run(&format!("rm filler-{fillers}"))?;
            match machine.command("kexec load linux.bzImage --grow")? {
                output if output.contains("error: ") => refusal = output,
                _ => break,
            }
        }
        assert_has(&refusal, "MiB of its own to start: out of memory outside scratch: free ");
        machine.run("fill late 8M")?;
        machine.refuse("kexec exec", "of its own to start")?;
        machine.run("rm late")?;
        machine.run("kexec exec")?;
        assert_eq!(machine.sum("large")?, pattern_crc(large * MIB, 7));
        machine.run("fill more 4M")?;
        machine.run("kexec baton.bzImage")?;
        machine.expect("mem", &format!("for {} file(s)", fillers + 2))?;
        machine.shut_down()?;
    }
    Ok(())
}

#[test]
#[ignore = "needs --linux"]
fn the_load_reads_a_switch_as_linux_then_does() -> Result<()> {
    for (switch, travels) in
        [("liveupdate=enable", true), ("liveupdate=on liveupdate=disable", false)]
    {
        let mut machine = boot("--memory 256M", false)?;
        machine.run("put note text")?;
        let cmdline = CMDLINE.replace("liveupdate=on", switch);
        let load =
            machine.run(&format!("kexec load linux.bzImage --grow --append \"{cmdline}\""))?;
        assert_eq!(
            [load.contains("as the memfds"), !load.contains("files end there")],
            [travels; 2]
        );
        machine.run("kexec exec")?;
        assert_eq!(machine.command("get note")? == "text\n", travels);
        machine.shut_down()?;
    }
    Ok(())
}

/// The peer, with another number in its release.
fn linux_called(release: &str) -> Vec<u8> {
    let mut image = PEER.image.clone();
    let version = 0x200 + usize::from(u16::from_le_bytes([image[0x20e], image[0x20f]]));
    image[version..][..release.len()].copy_from_slice(release.as_bytes());
    image
}

#[test]
#[ignore = "needs --linux"]
fn the_files_go_to_7_4_and_to_a_later_linux_only_if_memfd_insists() -> Result<()> {
    let mut machine = boot("--memory 384M", false)?;
    machine.write_files()?;
    for release in ["7.4", "8.0"] {
        let image = linux_called(release);
        Link::connect(machine.instance())?.put(release, image.len() as u64, &mut &image[..])?;
    }
    machine.expect("kexec load 7.4 --grow", "memfds of session baton")?;
    machine.expect("kexec load 8.0 --grow", "--memfd insists")?;
    machine.expect("kexec 8.0 --grow --memfd", "memfds of session baton")?;
    machine.run("exhaust")?;
    assert_eq!(machine.sum("large")?, pattern_crc(9_000_001, 1));
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn a_kernel_can_be_loaded_from_a_memfd_that_stays_unclaimed() -> Result<()> {
    let mut machine = boot("--memory 256M", true)?;
    machine.run("memfd copy baton.bzImage")?;
    machine.run("kexec baton.bzImage")?;
    machine.poison()?;
    machine.expect("kexec luo/peer/1 --relay", "hop 2 from baton-")?;
    machine.poison()?;
    machine.expect("kexec luo/peer/1 --force", "hop 3 from baton-")?;
    machine.refuse("kexec luo/peer/1", "no such file")?;
    machine.shut_down()
}
