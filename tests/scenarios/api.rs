//! The KHO API in the running kernel.

use anyhow::Result;
use baton::images;
use baton::shell::number_after;

use crate::{PROJECT, Scenario, assert_has, boot, boot_image, boot_probe};

/// Keeps these things across a kexec, and checks that restoring and freeing them loses no page.
fn keep_and_verify(flags: &str, things: &[&str], recorded: &[&str]) -> Result<()> {
    let mut machine = boot_probe(flags)?;
    let free = machine.free_kib()?;
    for thing in things.iter() {
        machine.run(&format!("keep {thing}"))?;
    }
    machine.run("kexec probe")?;
    let incoming = machine.run("kho in")?;
    for line in recorded.iter() {
        assert_has(&incoming, line);
    }
    machine.run("poison")?;
    machine.expect("verify", &format!("verified {}", things.len()))?;
    assert_eq!(machine.free_kib()?, free);
    machine.expect("check", "ok")?;
    machine.shut_down()
}

#[test]
fn a_range_of_order_19() -> Result<()> {
    keep_and_verify("--memory 5184M", &["range 4G 524288"], &["order 19:       1 x 2 GiB"])
}

#[test]
fn ranges_at_odd_addresses_and_across_nodes() -> Result<()> {
    let ranges = ["range 0x801000 1", "range 0x901000 3", "range 0xa01000 1025", "range 64M 2048"];
    keep_and_verify("--numa 67M,0,95M", &ranges, &["order  8:       3 x", "order 10:       1 x"])
}

#[test]
fn vmalloc_areas_of_both_orders() -> Result<()> {
    let areas = [
        "vmalloc 1 0",
        "vmalloc 510 0",
        "vmalloc 511 0",
        "vmalloc 512 0",
        "vmalloc 1022 0",
        "vmalloc 1 9",
        "vmalloc 512 9",
    ];
    keep_and_verify("--memory 1200M", &areas, &["order  9:     513 x"])
}

#[test]
fn unclaimed_data_is_relayed_or_dropped_or_discarded() -> Result<()> {
    let mut machine = boot("--memory 128M")?;
    let free = machine.free_kib()?;
    machine.run("kho test save")?;
    machine.run("kho test drop")?;
    assert_eq!(machine.free_kib()?, free);
    machine.run("kho test save 20M")?;
    machine.expect("kho out kexec-metadata", "0000  01 00 00 00 62 61 74 6f 6e")?;
    let blob = machine.expect("kho out kho_test", "magic = <0x4b484f21>;")?;
    machine.run("kexec baton.bzImage")?;
    assert_eq!(machine.run("kho in kho_test")?, blob);
    machine.refuse("kho in kexec-metadata", "unclaimed")?;
    machine.expect("kexec load teal.bzImage", "will be dropped: subtree kho_test, 20492 KiB")?;
    for _ in 0..3 {
        assert!(!machine.run("kexec baton.bzImage --relay")?.contains("dropped"));
        machine.poison()?;
    }
    machine.run("kho test save")?;
    machine.refuse("kexec load baton.bzImage --relay", "subtree kho_test cannot be relayed")?;
    machine.expect("kho test check", "KHO restore succeeded")?;
    machine.refuse("kho test check", "no self-test data")?;

    machine.run("kexec baton.bzImage")?;
    machine.run("kexec load baton.bzImage --relay")?;
    machine.expect("kho discard", "freed 8204 KiB")?;
    machine.run("kexec exec")?;
    assert_eq!(machine.free_kib()?, free);
    machine.shut_down()
}

#[test]
fn kexec_load_fails_cleanly_at_each_allocation() -> Result<()> {
    for (scratch, least_failures) in [("200%", 30), ("4M,0,0", 150)] {
        let mut machine = boot_probe(&format!(
            "--memory 64M --append \"quiet kho_scratch={scratch} reserve_mem=64K:0:log\""
        ))?;
        machine.write_files()?;
        machine.run("keep vmalloc 3 0")?;
        machine.run("kexec probe")?;
        machine.run("fill borrower 40K")?;
        let output = machine.run("starve \"kexec load probe --relay\"")?;
        assert!(number_after::<u32>(&output, "after ")? > least_failures, "{output}");
        machine.run("kexec exec")?;
        machine.expect("verify", "verified 1")?;
        machine.finish()?;
    }
    Ok(())
}

#[test]
fn the_self_test_fails_cleanly_at_each_allocation() -> Result<()> {
    let mut machine = boot_probe("--memory 64M")?;
    assert!(number_after::<u32>(&machine.run("starve \"kho test save 60K\"")?, "after ")? > 15);
    machine.run("kexec probe")?;
    assert!(number_after::<u32>(&machine.run("starve \"kho test check\"")?, "after ")? > 0);
    machine.shut_down()
}

#[test]
fn the_tutorial_survives_a_kexec() -> Result<()> {
    let read = |name: &str| std::fs::read_to_string(PROJECT.root().unwrap().join(name)).unwrap();
    let source = ["counter", "counter2", "notes"]
        .map(|name| read(&format!("kernel/examples/{name}.rs")))
        .concat();
    let page = read("docs/tutorial.md");
    let listings: Vec<&str> =
        page.split("```rust\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
    assert!(listings.len() > 3);
    for listing in listings.iter() {
        assert_has(&source, listing);
    }

    let image = images::build_example(&PROJECT, "counter")?;
    let mut machine = boot_image("--memory 64M", "counter.bzImage", &image)?;
    machine.expect("count", "count 1")?;
    machine.run("kexec load counter.bzImage")?;
    machine.expect("count", "count 2")?;
    for line in ["kexec exec", "kexec baton.bzImage", "kexec counter.bzImage --relay"] {
        machine.run(line)?;
        machine.poison()?;
    }
    machine.expect("count", "count 3")?;
    machine.shut_down()
}

#[test]
fn a_typed_state_is_never_dropped_without_a_word_with_additions() -> Result<()> {
    let image = images::build_example(&PROJECT, "counter")?;
    let mut machine = boot_image("--memory 64M", "counter", &image)?;
    machine.expect("count", "count 1")?;
    baton::inspect::Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
    assert_has(&machine.wait_for_prompt()?, "recovered");
    machine.run("kexec counter --append kho=off")?;
    machine.poison()?;
    machine.expect("count", "count 2")?;
    machine.expect("kexec load counter", "subtree counter will be dropped")?;
    machine.expect("count", "count 3")?;
    machine.refuse("kexec exec", "changes to subtree counter")?;
    machine.run("crash clear")?;
    machine.shut_down()
}

#[test]
fn an_extension_with_movable_memory_takes_part() -> Result<()> {
    let image = images::build_example(&PROJECT, "notes")?;
    let mut machine = boot_image("--memory 64M --append kho_scratch=4M,0,0", "notes", &image)?;
    machine.run("note one")?;
    machine.expect("notes", "(in scratch)")?;
    machine.run("kexec load notes")?;
    machine.run("kexec unload")?;
    machine.run("kexec notes")?;
    machine.expect("kexec load baton.bzImage", "to be copied over this kernel")?;
    machine.run("note two")?;
    for line in ["kexec exec", "kexec notes --relay --append kho=off"] {
        machine.run(line)?;
        machine.poison()?;
    }
    assert_eq!(machine.run("notes")?, "one\ntwo\n");
    machine.expect("kexec load notes", "warning: the notes will be dropped")?;
    machine.run("note three")?;
    machine.refuse("kexec exec", "the notes written since the load")?;
    machine.shut_down()
}
