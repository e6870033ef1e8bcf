//! The verb `explain`, and its page.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use baton::browser;
use baton::shell::hex;
use baton_mem::{Block, Frame, Order};
use serde_json::Value;
use tempfile::TempDir;

use crate::PROJECT;
use crate::assert_has;
use crate::tool::{finish, tool};

const STEPS: [&str; 7] = ["cold", "write", "load", "jump", "early", "rebuild", "restore"];
const HOSTILE_NAME: &str = "</script><img src=x onerror=alert(1)>&amp;<!--";

struct Page {
    path: PathBuf,
    size: usize,
    recording: Value,
    _folder: TempDir,
}

fn explain(flags: &[&str], script: Option<&str>) -> Result<Page> {
    let folder = tempfile::tempdir()?;
    let (path, mut command) = (folder.path().join("page.html"), tool(&["explain"]));
    if let Some(script) = script {
        fs::write(folder.path().join("script"), script)?;
        command.arg("--script").arg(folder.path().join("script"));
    }
    let (status, output) = finish(command.arg("--out").arg(&path).args(flags), b"")?;
    assert_eq!(status, 0, "{output}");
    assert_has(&output, &format!("{}\n", path.display()));
    let html = fs::read_to_string(&path)?;
    let (_, rest) = html.split_once("id=\"recording\">").unwrap();
    let recording = serde_json::from_str(rest.split_once("</script>").unwrap().0)?;
    Ok(Page { path, size: html.len(), recording, _folder: folder })
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

/// The address that the shell has listed for the file `name` in this step.
fn listed(step: &Value, name: &str) -> u64 {
    let mut rows = text(&step["transcript"]).lines().filter_map(|line| line.strip_suffix(name));
    rows.find_map(|row| hex(row.split_whitespace().nth(1)?).ok()).unwrap()
}

#[test]
fn the_recording_agrees_with_the_shell() -> Result<()> {
    let Page { size, recording, .. } = explain(&[], None)?;
    assert!(size < 1_000_000);
    let steps = items(&recording["steps"]);
    assert_eq!(Vec::from_iter(steps.iter().map(|step| text(&step["id"]))), STEPS);
    assert_eq!(recording["files"][0]["name"], "photo");
    for step in [&steps[1], &steps[2], &steps[6]] {
        assert_eq!(step["places"][0]["addr"], listed(step, "photo"));
    }
    assert_ne!(steps[1]["places"], steps[2]["places"]);
    assert!(steps[2..].iter().all(|step| step["places"] == steps[2]["places"]));
    assert_eq!(recording["facts"]["inPlace"], "2");

    let counts = items(&steps[0]["freeBlocks"]).iter().zip(0..);
    let free_kib: u64 = counts.map(|(count, order)| count.as_u64().unwrap() << (2 + order)).sum();
    assert_has(text(&steps[0]["transcript"]), &format!("KiB, free {free_kib} KiB\n"));
    Ok(())
}

#[test]
fn a_machine_that_makes_no_handover_is_an_error() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut command = tool(&["explain", "--append", "kho=off", "--out"]);
    let (status, output) = finish(command.arg(folder.path().join("page.html")), b"")?;
    assert_has(&output, "there is no hop to explain");
    assert_has(&output, "KHO is off");
    assert_eq!((status, fs::read_dir(folder.path())?.count()), (1, 0));
    Ok(())
}

/// Checks the key and the path that the browser has shown against the kernel's own arithmetic.
fn check_key(seen: &Value, addr: u64) {
    let order = Order::new(seen["order"].as_u64().unwrap() as u32).unwrap();
    let key = baton_kho::radix::key(Block::new(Frame::at(addr).unwrap(), order).unwrap());
    assert_eq!(seen["address"], format!("{addr:#x}"));
    assert_has(text(&seen["verdict"]), &format!("the key {key:#x}. It is preserved"));
    let path = items(&seen["path"]);
    for (node, level) in path.iter().zip((1..=5).rev()) {
        assert_has(text(node), &format!("entry {} →", key >> (6 + 9 * level) & 511));
    }
    assert_has(text(&path[5]), &format!("bit {} is 1", key & 63));
    let headings =
        ["setup_data", "The scratch array", "The root FDT", "The root of the radix tree"];
    for (index, heading) in headings.into_iter().enumerate() {
        assert_has(text(&seen["headings"][index]), heading);
    }
}

pub fn a_reader_follows_a_file_through_the_hop() -> Result<()> {
    let script = format!("put greeting hello\r\nfill \"{HOSTILE_NAME}\" 2M\r\nexit\r\n");
    let page = explain(&["--numa", "256M,0,256M", "--append", "quiet"], Some(&script))?;
    let seen = browser::walk(&PROJECT, &page.path, HOSTILE_NAME)?;
    let steps = items(&seen["steps"]);
    assert_eq!(Vec::from_iter(steps.iter().map(|step| text(&step["id"]))), STEPS);
    assert_has(text(&steps[0]["place"]), &format!("there is no file {HOSTILE_NAME}"));
    for index in [1, 2, 6] {
        let step = &steps[index];
        assert_has(text(&step["place"]), &format!("starts at {:#x}", listed(step, HOSTILE_NAME)));
        assert_eq!(step["followed"][0]["isInScratch"], index == 1);
        assert_has(text(&step["followed"][0]["text"]), HOSTILE_NAME);
    }
    assert!(steps[1..].iter().all(|step| step["changed"] != 0));
    check_key(&seen, listed(&steps[6], HOSTILE_NAME));
    assert_has(text(&seen["entries"]), "2097152 bytes");
    assert_has(&page.recording["zones"].to_string(), "on node 2");
    Ok(())
}

pub fn a_large_machine_is_summarised() -> Result<()> {
    let mut script = String::from("fill large 8M\nfill scattered 256M --scatter\n");
    script.extend((0..3000).map(|number| format!("put file-{number} x\n")));
    let page = explain(&["--memory", "8G"], Some(&script))?;
    assert!(page.size < 1_000_000);
    let seen = browser::walk(&PROJECT, &page.path, "scattered")?;
    assert_has(text(&seen["notes"]), "of 3002 files, the 100 largest");
    assert_has(text(&seen["notes"]), "share a tile");
    assert_has(text(&seen["verdict"]), "It is preserved");
    assert_eq!(page.recording["facts"]["inPlace"], "3002");
    Ok(())
}

pub fn a_hop_from_linux() -> Result<()> {
    let image = std::env::var(baton::test::LINUX_VARIABLE)?;
    let page = explain(&["--linux-image", &image], None)?;
    let seen = browser::walk(&PROJECT, &page.path, "luo/peer/1")?;
    let steps = items(&seen["steps"]);
    assert_eq!(Vec::from_iter(steps.iter().map(|step| text(&step["id"]))), STEPS[3..]);
    check_key(&seen, listed(&steps[3], "luo/peer/1"));
    assert_has(text(&page.recording["facts"]["predecessor"]), "Linux 7.");
    Ok(())
}
