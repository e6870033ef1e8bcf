//! The numbers and the exercises of docs/kho.md.

use std::fs;

use anyhow::Result;
use baton::setup::{self, toolchain};
use baton_mem::{Block, Frame, Order, Scratch};

use crate::{PROJECT, Scenario, assert_has, boot};

fn read(name: &str) -> Result<String> {
    Ok(fs::read_to_string(PROJECT.root()?.join(name))?)
}

/// The content of each listing of this `kind`.
fn listings<'a>(text: &'a str, kind: &str) -> Vec<&'a str> {
    let parts = text.split("```").skip(1).step_by(2);
    parts.filter_map(|part| part.strip_prefix(kind)?.strip_prefix('\n')).collect()
}

/// Each line with a minus is replaced by the lines with a plus that follow it.
fn apply(diff: &str, mut source: String) -> String {
    for change in format!("\n{diff}").split("\n-").skip(1) {
        let mut lines = change.lines();
        let old = format!("{}\n", lines.next().unwrap());
        assert_eq!(source.matches(&old).count(), 1, "{old}");
        source =
            source.replace(&old, &String::from_iter(lines.map(|line| format!("{}\n", &line[1..]))));
    }
    source
}

pub fn the_changed_examples_print_what_the_chapter_says() -> Result<()> {
    let (chapter, example) = (read("docs/kho.md")?, read("crates/kho/examples/by_hand.rs")?);
    assert!(example.lines().count() <= 150);
    let (story, exercises) = chapter.split_once("## Exercises").unwrap();
    let unchanged = ("", listings(story, "console")[0].split_once('\n').unwrap().1);
    let changes = listings(exercises, "diff").into_iter().zip(listings(exercises, "text"));
    let cases = Vec::from_iter([unchanged].into_iter().chain(changes));
    assert_eq!(cases.len(), 5);

    let (root, package) = (PROJECT.root()?, tempfile::tempdir()?);
    let mut manifest =
        String::from("[package]\nname = 'exercise'\nedition = '2024'\n[workspace]\n");
    manifest += "[dependencies]\nvm-fdt = { version = '0.3', default-features = false, features = ['alloc'] }\n";
    for name in ["kho", "mem", "sim"] {
        manifest += &format!("baton-{name} = {{ path = {:?} }}\n", root.join("crates").join(name));
    }
    fs::write(package.path().join("Cargo.toml"), manifest)?;
    fs::copy(root.join("Cargo.lock"), package.path().join("Cargo.lock"))?;
    fs::create_dir(package.path().join("src"))?;
    for (diff, expected) in cases {
        fs::write(package.path().join("src/main.rs"), apply(diff, example.clone()))?;
        let mut cargo = toolchain::cargo(&PROJECT)?;
        cargo.args(["run", "--offline", "--manifest-path"]).arg(package.path().join("Cargo.toml"));
        let output = setup::output(cargo.arg("--target-dir").arg(root.join("target/exercises")))?;
        for line in expected.lines() {
            assert_has(&output, line);
        }
    }
    Ok(())
}

#[test]
fn the_diagram_has_the_bits_of_the_key() -> Result<()> {
    let chapter = read("docs/kho.md")?;
    let diagram = listings(&chapter, "text").into_iter().find(|it| it.contains("level 5")).unwrap();
    let bits = diagram.lines().nth(1).unwrap().replace(' ', "");
    let page = Block::around(Frame::at(0x2c7000).unwrap(), Order::PAGE);
    assert_eq!(u64::from_str_radix(&bits, 2)?, baton_kho::radix::key(page));
    Ok(())
}

#[test]
fn the_file_of_the_last_exercise_moves_at_the_load_and_only_then() -> Result<()> {
    let chapter = read("docs/kho.md")?;
    let mut machine = boot("")?;
    let (mut addrs, mut scratch) = (Vec::new(), Scratch::default());
    for line in listings(&chapter, "console").last().unwrap().lines() {
        match line.strip_prefix("baton> ").unwrap() {
            "ls" => addrs.push(machine.ls()?[0].addr),
            "kho scratch" => scratch = machine.scratch()?,
            other => drop(machine.run(other)?),
        }
    }
    let is_in_scratch = |addr: u64| scratch.overlaps(Frame::at(addr).unwrap().span());
    assert!(is_in_scratch(addrs[0]) && !is_in_scratch(addrs[1]), "{addrs:x?} {scratch:?}");
    assert_eq!(addrs[1..], [addrs[1]; 2]);
    machine.poison()?;
    machine.expect("get note", "hello")?;
    machine.shut_down()
}
