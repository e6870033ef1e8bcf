//! Kernels that the `bootloader` crate starts, and that hop by `baton-live`. See `tests/hobby`.

use std::collections::HashMap;
use std::fs;
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Result, ensure};
use baton::images::{self, Boot, Profile};
use baton::inspect::{self, Dump};
use baton::shell::number_after;
use baton::{hobby, setup};

use crate::PROJECT;

const PIE: usize = 0;
const LOW: usize = 1;
const HIGH: usize = 2;

static KERNELS: LazyLock<[Vec<u8>; 3]> = LazyLock::new(|| {
    let (what, names) =
        (["--package", hobby::TEST_PACKAGE], ["hobby-pie", "hobby-low", "hobby-high"]);
    images::compile(&PROJECT, Profile::Kernel, &what, names).unwrap()
});

/// Boots the last of `kernels`, which then take turns for 100 hops.
fn hop(boot: Boot, memory: &str, kernels: &[usize]) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (first, disk) = (folder.path().join("first"), folder.path().join("disk"));
    fs::write(&first, &KERNELS[kernels[kernels.len() - 1]])?;
    let with_size = |file: &Vec<u8>| [&file.len().to_le_bytes()[..], file].concat();
    let ramdisk: Vec<u8> = kernels.iter().flat_map(|kind| with_size(&KERNELS[*kind])).collect();
    images::make_bootloader_disk(&PROJECT, boot, &first, &ramdisk, &disk)?;
    let mut machine = hobby::start(&PROJECT, boot, &disk, memory)?;
    let (output, end) = machine.read_until(&["done", "failed"], true)?;
    ensure!(end == "done", "{output}");

    let lines: Vec<&str> = output.lines().filter(|line| line.starts_with("hop ")).collect();
    assert_eq!(lines.len(), 101);
    let mut first_starts = HashMap::new();
    for (hop, line) in lines.iter().enumerate() {
        let (start, given) = line.split_once(" all ").unwrap();
        assert_eq!(number_after::<usize>(start, "hop ")?, hop);
        assert_eq!(*first_starts.entry(hop % kernels.len()).or_insert(given), given, "hop {hop}");
        // The bootloader's memory is gone after one hop, and from then on nothing changes.
        let usable = |line: &str| number_after::<u64>(line, "usable ");
        assert!(
            hop < 2 || usable(line)? == usable(lines[2])?,
            "{start}, after {}",
            &lines[2][..40]
        );
    }

    let report = inspect::newest(&Dump::live(machine.instance(), None)?)?;
    assert_eq!(report.violations, [""; 0]);
    let kept = &report.subtrees[0].1["kept"];
    assert_eq!([&kept["buffer"]["size"], &kept["frames"]["frames"]], [6 << 20, 300]);
    Ok(())
}

#[test]
fn a_position_independent_kernel_hops_on_bios() -> Result<()> {
    hop(Boot::Bios, "80M", &[PIE])
}

#[test]
fn a_kernel_that_is_linked_low_hops_on_bios() -> Result<()> {
    hop(Boot::Bios, "80M", &[LOW])
}

#[test]
fn a_kernel_in_the_higher_half_hops_on_bios() -> Result<()> {
    hop(Boot::Bios, "80M", &[HIGH])
}

#[test]
fn a_position_independent_kernel_hops_on_uefi() -> Result<()> {
    hop(Boot::Uefi, "96M", &[PIE])
}

#[test]
fn a_kernel_that_is_linked_low_hops_on_uefi() -> Result<()> {
    hop(Boot::Uefi, "96M", &[LOW])
}

#[test]
fn a_kernel_in_the_higher_half_hops_on_uefi() -> Result<()> {
    hop(Boot::Uefi, "96M", &[HIGH])
}

#[test]
fn the_three_hand_over_to_each_other() -> Result<()> {
    hop(Boot::Bios, "80M", &[PIE, LOW, HIGH])
}

#[test]
fn the_demos_kernel_has_at_most_150_lines() -> Result<()> {
    let source = PROJECT.root()?.join(hobby::FOLDER).join("kernel/src");
    let text = setup::output(Command::new("grep").args(["-rh", ""]).arg(source))?;
    assert!((50..=150).contains(&text.lines().count()));
    Ok(())
}

pub fn demo_here_and_outside() -> Result<()> {
    hobby::demo(&PROJECT)?;
    assert!(fs::read(PROJECT.dist.join("hobby.png"))?.starts_with(b"\x89PNG"));

    // A repository of its own, because cargo cannot fetch from a shallow clone.
    let work = tempfile::tempdir()?;
    let script = "mkdir baton && cp -R \"$0\"/demos/hobby . && cd baton && \
        git -C \"$0\" archive HEAD | tar -x && git init -q && git add -A && \
        git -c user.name=test -c user.email=test@example.invalid commit -qm source";
    setup::output(Command::new("sh").args(["-c", script]).arg(PROJECT.root()?).current_dir(&work))?;
    let copy = work.path().join("hobby");
    let manifest = fs::read_to_string(copy.join("kernel/Cargo.toml"))?;
    let url = format!("git = \"file://{}/baton\"", work.path().display());
    let manifest = manifest.replace("path = \"../../../crates/live\"", &url);
    fs::write(copy.join("kernel/Cargo.toml"), manifest)?;

    let disks = hobby::build_disks(&PROJECT, &copy)?;
    let (mut machine, mut lines) =
        (hobby::start(&PROJECT, Boot::Uefi, &disks.uefi, "128M")?, vec![]);
    hobby::follow(&mut machine, |line| lines.push(line.to_owned()))?;
    assert_eq!(lines[11..], ["hop 11: discs go on from 132", "done: 144 tiles"]);
    Ok(())
}
