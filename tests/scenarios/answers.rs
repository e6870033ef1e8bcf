//! The same programs on the host's Linux and in Baton, where a hop comes in the middle of each.

use std::fs;
use std::path::Path;

use anyhow::Result;
use baton::images::{KERNEL, TEAL};
use baton::link::Link;
use baton::machine::Machine;
use baton::qemu::Config;
use baton::setup::{self, LIBRARIES};
use tempfile::TempDir;

use crate::toolbox::{self, FOLDER, Outcome, finish, on_host_in, start};
use crate::{PROJECT, Scenario};

/// Those of `answers.c`, but for `pauses`, which never ends.
const GROUPS: &str = "reading writing descriptors paths listing memory remapping \
                      pseudo_devices clocks waiting signals itself aborts breakpoint exits runs_stack";

const BUSYBOX_LINES: [&str; 14] = [
    "diff text other",
    "cmp text other",
    "uniq -c text",
    "sh script",
    "gunzip -c text.gz",
    "dd if=text bs=7 skip=1 count=7 status=none",
    "ls -1",
    "find . -name text",
    "sort -r text other",
    "tail -n 1 other",
    "wc large",
    "uname -sm",
    "cat none",
    "sh -c \"kill -TERM $$\"",
];

/// A folder with these files of the toolbox, and the kernels.
fn folder_with(names: &[&str]) -> Result<TempDir> {
    let folder = tempfile::tempdir_in(&PROJECT.dist)?;
    for name in names.iter().chain(&[KERNEL, TEAL, "other"]) {
        fs::hard_link(FOLDER.join(name), folder.path().join(name))?;
    }
    // A link would show in what `stat` says of it.
    fs::copy(FOLDER.join("text"), folder.path().join("text"))?;
    Ok(folder)
}

/// Boots with `folder` as the initrd, and then adds a file to it and to the store.
fn boot(flags: &str, folder: &Path, name: &str, bytes: &[u8]) -> Result<Machine> {
    let config = Config { initrd: Some(toolbox::initrd_of(folder)?), ..Config::from_flags(flags)? };
    let machine = Machine::boot(&PROJECT, &config)?;
    fs::write(folder.join(name), bytes)?;
    Link::connect(machine.instance())?.put(name, bytes.len() as u64, &mut &bytes[..])?;
    Ok(machine)
}

fn large() -> Vec<u8> {
    b"abc de\n".iter().copied().cycle().take(3 << 20).collect()
}

/// Runs a program that prints `ready`, and then waits for the file `go`.
fn run_with_hop_when_ready(machine: &mut Machine, line: &str) -> Result<Outcome> {
    let id = start(machine, line)?;
    machine.await_aside("ready")?;
    machine.run("kexec teal.bzImage")?;
    machine.poison()?;
    machine.run("put go now")?;
    let outcome = finish(machine, &id)?;
    machine.run("rm go")?;
    Ok(outcome)
}

/// Types both commands at once, so that the program has had no turn before the hop.
fn run_with_hop_at_once(machine: &mut Machine, line: &str) -> Result<Outcome> {
    let outputs = machine.paste(format!("start {line}\nkexec teal.bzImage\n"), 2)?;
    assert!(outputs[1].starts_with("kexec"), "{line} has run before the hop: {outputs:?}");
    finish(machine, outputs[0].lines().last().unwrap())
}

/// Only Baton says why it has ended a program.
fn assert_same(in_baton: Outcome, on_host: Outcome, line: &str) {
    let lines: Vec<&str> =
        in_baton.text.lines().filter(|line| !line.contains(") is ended: ")).collect();
    let expected: Vec<&str> = on_host.text.lines().collect();
    let differences: Vec<_> = lines.iter().zip(&expected).filter(|(a, b)| a != b).take(9).collect();
    assert!(differences.is_empty(), "{line}, in Baton and on the host: {differences:#?}");
    assert_eq!((lines, in_baton.status), (expected, on_host.status), "{line}");
}

fn compare_groups(program: &str, cpus: u32) -> Result<()> {
    let folder = folder_with(&[program])?;
    let flags = format!("--memory 64M --cpus {cpus} --append quiet");
    let mut machine = boot(&flags, folder.path(), "large", &large())?;
    for group in GROUPS.split_whitespace() {
        let line = format!("{program} {group}");
        let in_baton = run_with_hop_when_ready(&mut machine, &format!("{line} hop"))?;
        assert_same(in_baton, on_host_in(folder.path(), &line)?, &line);
    }
    start(&mut machine, &format!("{program} pauses"))?;
    machine.await_aside("ready")?;
    machine.run("kexec teal.bzImage")?;
    while !machine.run("ps")?.contains("sleeping") {
        assert!(!machine.aside.contains("woke"));
    }
    machine.shut_down()
}

#[test]
fn each_system_call_answers_glibc_as_linux_does() -> Result<()> {
    compare_groups("answers", 1)
}

#[test]
fn each_system_call_answers_musl_as_linux_does_on_two_cpus() -> Result<()> {
    compare_groups("answers-musl", 2)
}

#[test]
fn the_table_has_each_system_call_of_the_manual() -> Result<()> {
    let manual = fs::read_to_string(PROJECT.root()?.join("docs/programs.md"))?;
    let source = fs::read_to_string(PROJECT.root()?.join("tests/programs/answers.c"))?;
    let rows = manual.lines().skip_while(|line| !line.starts_with("| for | calls |"));
    let rows = rows.take_while(|line| line.starts_with('|'));
    let names: Vec<&str> = rows.flat_map(|row| row.split('`').skip(1).step_by(2)).collect();
    assert!(names.len() > 60);
    for name in names {
        let is_called = ["ASK", "CALL"].iter().any(|call| {
            [',', ')'].iter().any(|end| source.contains(&format!("{call}({name}{end}")))
        });
        assert!(is_called, "{name}");
    }
    Ok(())
}

#[test]
fn busybox_does_what_it_does_on_linux() -> Result<()> {
    let folder = folder_with(&["busybox", "script", "text.gz"])?;
    let mut machine = boot("--memory 64M --append quiet", folder.path(), "large", &large())?;
    for line in BUSYBOX_LINES.map(|line| format!("busybox {line}")) {
        let in_baton = run_with_hop_at_once(&mut machine, &line)?;
        assert_same(in_baton, on_host_in(folder.path(), &line)?, &line);
    }
    let greeting = machine.run("uname")?;
    let version = toolbox::run(&mut machine, "busybox uname -v")?.text;
    assert!(greeting.starts_with(version.trim()) && version.ends_with("hop 14\n"), "{version}");
    machine.expect("check", "ok")?;
    machine.shut_down()
}

pub fn sqlite_and_lua() -> Result<()> {
    const MAKE: &str = "CREATE TABLE t(n INTEGER PRIMARY KEY, word); WITH RECURSIVE c(n) AS \
        (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < 90000) \
        INSERT INTO t SELECT n, hex(n * n % 977) FROM c; CREATE INDEX i ON t(word)";
    const ASK: &str = "sqlite db \"SELECT word, count(*), avg(n) FROM t GROUP BY 1 LIMIT 99; \
        PRAGMA integrity_check; DELETE FROM t\"";
    setup::ensure_installed(&PROJECT, &LIBRARIES)?;
    let folder = folder_with(&[])?;
    let path = folder.path();
    toolbox::compile("cc sqlite.c -static -s -lsqlite3 -lm", &path.join("sqlite"))?;
    let lua = LIBRARIES[1].find().unwrap();
    let lua = format!("cc lua.c -static -s -I/usr/include/lua5.4 {} -lm", lua.display());
    toolbox::compile(&lua, &path.join("lua"))?;
    fs::copy(PROJECT.root()?.join("tests/programs/script.lua"), path.join("script.lua"))?;
    assert_eq!(on_host_in(path, &format!("sqlite db \"{MAKE}\" w"))?, Outcome::new("", 0));
    let database = fs::read(path.join("db"))?;
    fs::remove_file(path.join("db"))?;

    let mut machine = boot("--memory 128M --append quiet", path, "db", &database)?;
    let expected = on_host_in(path, ASK)?;
    assert_eq!(expected.text.lines().count(), 101);
    assert_same(run_with_hop_at_once(&mut machine, ASK)?, expected, ASK);
    let in_baton = run_with_hop_when_ready(&mut machine, "lua script.lua")?;
    fs::write(path.join("go"), "")?;
    assert_same(in_baton, on_host_in(path, "lua script.lua")?, "lua");
    machine.shut_down()
}
