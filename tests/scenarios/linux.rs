//! Handovers to and from an unpatched Linux. `cargo xtask test --linux` runs them.

use std::path::PathBuf;
use std::sync::LazyLock;

use anyhow::Result;
use baton::inspect::{self, Dump};
use baton::linux::{CMDLINE, Choice, Peer};
use baton::machine::Machine;
use baton::qemu::Config;
use baton::shell::{hex, pattern_crc, word_after};
use baton::{demo, test};

use crate::{MIB, PROJECT, Scenario, assert_has};

pub static IMAGE: LazyLock<PathBuf> = LazyLock::new(|| {
    Choice {
        linux_image: std::env::var_os(test::LINUX_VARIABLE).map(PathBuf::from),
        linux_src: None,
    }
    .image(&PROJECT)
    .unwrap()
});
pub static PEER: LazyLock<Peer> = LazyLock::new(|| Peer::new(&PROJECT, &IMAGE).unwrap());

pub fn boot(flags: &str, linux_first: bool) -> Result<Machine> {
    let mut config = Config::from_flags(flags)?;
    config.ram_file = config.append.contains("reserve_mem");
    PEER.equip(&mut config, linux_first);
    Machine::boot(&PROJECT, &config)
}

/// Hands over to Linux, which has to restore the self-test data and have nothing to complain of.
pub fn to_linux(machine: &mut Machine, options: &str, cpus: u32, hop: u32) -> Result<()> {
    let load = machine.run(&format!("kexec load linux.bzImage {options}"))?;
    assert!(!load.contains("files end there"), "{load}");
    machine.run("kexec exec")?;
    machine.expect("uname", &format!("cpus {cpus} hop {hop} from baton-"))?;
    machine.expect("log KHO", "KHO restore succeeded")?;
    let subtrees = machine.expect("mem", "subtree kho_test")?;
    assert!(!subtrees.contains("baton-"), "Linux would never free these");
    machine.expect("log exec from: baton-", &format!("(count {hop})"))?;
    let warnings = machine.run("warnings")?.to_lowercase();
    for word in [
        "kho",
        "kexec",
        "mem",
        "page",
        "alloc",
        "swiotlb",
        "software io tlb",
        "warning",
        "bug",
        "call trace",
        "cma",
        "luo",
    ] {
        assert!(!warnings.contains(word), "{word} in:\n{warnings}");
    }
    Ok(())
}

fn round_trip(flags: &str, cpus: u32, nodes: u32) -> Result<()> {
    let mut machine = boot(flags, true)?;
    let release = word_after(&machine.run("uname")?, "Linux ")?.to_owned();
    if flags.contains("la57") {
        machine.expect("cpu la57", "yes")?;
    }
    machine.expect("kexec baton.bzImage", &format!("on {nodes} node(s)"))?;
    machine.expect("uname", &format!("hop 1 from {release}"))?;
    machine.poison()?;
    machine.expect("kho test check", "KHO restore succeeded")?;
    machine.expect("check", "ok")?;
    machine.run("kho test save")?;
    to_linux(&mut machine, "", cpus, 2)?;
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn there_and_back_with_several_cpus() -> Result<()> {
    round_trip("--memory 512M --cpus 4", 4, 1)
}

#[test]
#[ignore = "needs --linux"]
fn there_and_back_with_several_nodes() -> Result<()> {
    round_trip("--numa 512M,0,512M", 3, 3)
}

#[test]
#[ignore = "needs --linux"]
fn there_and_back_with_5_level_paging() -> Result<()> {
    round_trip("--memory 512M -- -cpu max,la57=on", 1, 1)
}

#[test]
#[ignore = "needs --linux"]
fn the_scratch_that_baton_suggests_is_enough() -> Result<()> {
    for (shape, cpus) in [
        ("--memory 256M", 1),
        ("--memory 2G --cpus 2", 2),
        ("--numa 512M,0,512M", 3),
        ("--memory 8G", 1),
    ] {
        let refusal = boot(&format!("{shape} --append kho_scratch=8M,0,0"), false)?
            .refuse("kexec load linux.bzImage", "too large for scratch")?;
        let mut machine = boot(
            &format!("{shape} --append kho_scratch={}", word_after(&refusal, "kho_scratch=")?),
            false,
        )?;
        machine.write_files()?;
        machine.run("kexec baton.bzImage")?;
        machine.run("kho test save")?;
        to_linux(&mut machine, "", cpus, 2)?;
        machine.expect("kexec baton.bzImage", "hop 3")?;
        machine.check_files()?;
        machine.shut_down()?;
    }
    Ok(())
}

#[test]
#[ignore = "needs --linux"]
fn reserve_mem_keeps_its_address_and_content_both_ways() -> Result<()> {
    let mut machine = boot("--memory 512M --append \"quiet reserve_mem=6M:2M:trace\"", true)?;
    let region = machine.run("reserve")?;
    // Linux gives no program a way to write there, so the host does.
    let start = hex(region.split('-').next().unwrap())?;
    Dump::shared_ram(machine.instance())?.write(start, b"from Linux\0")?;
    machine.run("kexec baton.bzImage")?;
    machine.poison()?;
    assert_eq!(
        [machine.run("reserve")?, machine.run("reserve read trace")?],
        [&region, "from Linux\n"]
    );

    machine.run("reserve write trace \"from Baton\" --at 5M")?;
    to_linux(&mut machine, "--relay", 1, 2)?;
    assert_eq!(machine.run("reserve")?, region);
    machine.run("memfd fill 300M 1")?;
    machine.run("kexec baton.bzImage")?;
    machine.expect("reserve read trace --at 5M", "from Baton")?;
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn a_relay_keeps_a_memfd() -> Result<()> {
    let mut machine = boot("--memory 512M --append quiet", true)?;
    machine.run("memfd fill 64M 5")?;
    machine.run("kexec baton.bzImage")?;
    machine.expect("kexec load baton.bzImage", "will be dropped: subtree LUO, subtree kho_test")?;
    for _ in 0..3 {
        machine.run("kexec baton.bzImage --relay")?;
        machine.poison()?;
    }
    to_linux(&mut machine, "--relay", 1, 5)?;
    machine.expect("memfd sum", &format!("{:08x}", pattern_crc(64 * MIB, 5)))?;
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn inspect_reads_what_linux_wrote() -> Result<()> {
    let mut machine = boot("--memory 512M --append \"quiet reserve_mem=1M:4096:trace\"", true)?;
    let report = inspect::newest(&Dump::live(machine.instance(), None)?)?;
    for part in ["subtree kho_test", "folios: ", "trace: ", "kexec_count: 1", "\n0 violation(s)"] {
        assert_has(&report.to_string(), part);
    }
    machine.run("kexec baton.bzImage")?;
    let regions = machine.run("kho scratch")?;
    let found: Vec<String> = report.scratch.regions().iter().map(ToString::to_string).collect();
    assert_eq!(
        found,
        regions.lines().filter_map(|line| line.split(' ').next()).collect::<Vec<_>>()
    );
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn the_demo_plays() -> Result<()> {
    demo::run(
        &PROJECT,
        &demo::Options {
            name: Some("linux".into()),
            peer: Choice { linux_image: Some(IMAGE.clone()), linux_src: None },
        },
    )
}

#[test]
#[ignore = "needs --linux"]
fn scratch_grows_for_linux() -> Result<()> {
    let large = "--memory 8G --append kho_scratch=16M,8M,8M";
    for (shape, cpus) in
        [("--memory 256M", 1), ("--memory 1G", 1), ("--numa 512M,0,512M", 3), (large, 1)]
    {
        let mut machine = boot(shape, false)?;
        machine.write_files()?;
        machine.run("kho test save")?;
        // On the last machine Linux fits as it is, since most of its GiBs are empty.
        assert_eq!(machine.command("kexec load linux.bzImage")?.contains("--grow"), shape != large);
        to_linux(&mut machine, "--grow", cpus, 1)?;
        machine.expect("kexec baton.bzImage", "hop 2")?;
        machine.check_files()?;
        machine.shut_down()?;
    }
    Ok(())
}

#[test]
#[ignore = "needs --linux"]
fn linux_may_count_on_each_gib_that_has_nothing_preserved() -> Result<()> {
    let mut machine = boot("--memory 3G --append kho_scratch=16M,8M,8M", false)?;
    machine.run("kho test save")?;
    machine.run("kexec load linux.bzImage")?;
    machine.run("fill large 1100M")?;
    machine.refuse("kexec exec", "too large for scratch")?;
    machine.refuse("kexec load linux.bzImage", "--grow")?;
    machine.run("rm large")?;
    to_linux(&mut machine, "", 1, 1)?;
    machine.shut_down()?;

    let mut machine = boot("--memory 8G --append kho_scratch=100M,4M,4M", true)?;
    machine.run("kexec baton.bzImage")?;
    machine.write_files()?;
    let scratch = machine.run("kho scratch")?.lines().count();
    machine.run("kho test save")?;
    to_linux(&mut machine, "", 1, 2)?;
    machine.run("kexec baton.bzImage")?;
    assert_eq!(machine.run("kho scratch")?.lines().count(), scratch);
    machine.check_files()?;
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn a_unit_that_linux_does_not_take_is_warned_of() -> Result<()> {
    let mut machine = boot("--memory 256M --append reserve_mem=4MiB:4096:trace", false)?;
    machine.expect(
        "kexec load linux.bzImage --grow",
        "region trace will be dropped: Linux takes one letter",
    )?;
    machine.run("reserve write trace text")?;
    machine.refuse("kexec exec", "region trace written since the load")?;
    let load = machine.run(&format!(
        "kexec load linux.bzImage --grow --append \"{CMDLINE} reserve_mem=4M:4096:trace\""
    ))?;
    assert!(!load.contains("trace"), "{load}");
    machine.run("kexec exec")?;
    machine.run("kexec baton.bzImage")?;
    machine.expect("reserve read trace", "text")?;
    machine.shut_down()
}

/// Writes to both ends of each region of Linux, takes them through two Batons, Linux and another
/// Baton, and finds them in place.
fn carry_regions(mut machine: Machine, names: &[&str]) -> Result<()> {
    let regions = machine.run("reserve")?;
    let mut ends = Vec::new();
    for (line, name) in regions.lines().zip(names) {
        let (start, end) = word_after(line, "")?.split_once('-').unwrap();
        let ram = Dump::shared_ram(machine.instance())?;
        ram.write(hex(start)?, b"head\0")?;
        ram.write(hex(end)? - 4, b"tail")?;
        ends.push((name, hex(end)? - hex(start)? - 4));
    }
    assert_eq!(ends.len(), names.len());
    let check = |machine: &mut Machine| {
        machine.poison()?;
        assert_eq!(machine.run("reserve")?, regions);
        ends.iter().try_for_each(|(name, end)| {
            machine.expect(&format!("reserve read \"{name}\""), "head")?;
            machine.expect(&format!("reserve read \"{name}\" --at {end}"), "tail").map(drop)
        })
    };
    for line in ["kexec baton.bzImage", "kexec baton.bzImage --relay"] {
        let start = machine.run(line)?;
        assert!(!start.contains("refused") && !start.contains("afresh"), "{start}");
        check(&mut machine)?;
    }
    machine.run("kho discard")?;
    machine.run("kho test save")?;
    to_linux(&mut machine, "", 1, 3)?;
    assert_eq!(machine.run("reserve")?, regions);
    machine.run("kexec baton.bzImage")?;
    check(&mut machine)?;
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn regions_may_have_any_name() -> Result<()> {
    let regions = "reserve_mem=1M:4096:1st reserve_mem=4K:4096:é/@#@ reserve_mem=12288:0:loose reserve_mem=010K:4096:octal";
    let machine = boot(&format!("--memory 512M --append \"{regions}\""), true)?;
    carry_regions(machine, &["1st", "é/@#@", "loose", "octal"])
}

/// Linux 7.3.4 takes such regions, and 7.3.8 refuses them.
#[test]
#[ignore = "needs --linux"]
fn a_region_that_is_not_whole_pages_survives_or_is_warned_of() -> Result<()> {
    let regions = "reserve_mem=6K:4096:odd reserve_mem=2K:4096:small reserve_mem=9000:0:loose";
    let mut machine = boot(&format!("--memory 512M --append \"{regions}\""), true)?;
    if !machine.run("warnings")?.contains("must be multiples of the page size") {
        return carry_regions(machine, &["odd", "small", "loose"]);
    }
    machine.run("kexec baton.bzImage")?;
    machine.expect("kexec load linux.bzImage", "region odd may be dropped")?;
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn a_region_that_linux_has_put_into_scratch_is_kept_as_far_as_it_is_left() -> Result<()> {
    let mut config = Config { ram_file: true, ..Config::from_flags("--memory 512M")? };
    PEER.equip(&mut config, true);
    let mut machine = Machine::boot(&PROJECT, &config)?;
    // Linux fills scratch from the top, with its regions and then again with the successor.
    let regions = "reserve_mem=1M:4096:lost reserve_mem=10M:4096:cut reserve_mem=15M:4096:whole";
    machine.run(&format!("kexec linux.bzImage --append \"{CMDLINE} {regions}\""))?;
    let regions = machine.run("reserve")?;
    for line in regions.lines() {
        Dump::shared_ram(machine.instance())?
            .write(hex(line.split('-').next().unwrap())?, b"head\0")?;
    }
    let start = machine.run("kexec baton.bzImage")?;
    assert!(
        start.contains("lost has moved") && !start.contains("whole") && !start.contains("refused"),
        "{start}"
    );
    machine.expect("kho in", "unclaimed: 8 KiB")?;
    machine.run("kho test save")?;
    to_linux(&mut machine, "--grow", 1, 3)?;
    machine.run("kexec baton.bzImage")?;
    machine.poison()?;
    machine.expect("reserve", regions.lines().last().unwrap())?;
    let contents =
        ["lost", "cut", "whole"].map(|name| machine.run(&format!("reserve read {name}")).unwrap());
    assert_eq!(contents, ["", "head\n", "head\n"]);
    machine.shut_down()
}
