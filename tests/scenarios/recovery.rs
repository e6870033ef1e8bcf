//! Kernels that crash, and the ones that take over.

use std::time::Duration;

use anyhow::Result;
use baton::debugger::Debugger;
use baton::images::{self, BROKEN};
use baton::inspect::Qmp;
use baton::link::Link;
use baton::machine::Machine;
use baton::qemu::Config;
use baton::shell::pattern_crc;
use object::{Object, ObjectSymbol, SymbolKind};
use rustix::process::{Signal, kill_process};
use serde_json::json;

use crate::tool::{Terminal, finish, tool};
use crate::{
    MIB, PROBE, PROJECT, Scenario, assert_has, boot, boot_image, boot_probe, boot_with,
    reading_only_store,
};

pub const RECOVERED: &str = "recovered from a crash of ";
pub const UD2: &[u8] = &[0x0f, 0x0b];
pub const JUMP_TO_SELF: &[u8] = &[0xeb, 0xfe];
/// `xor esp, esp; push rax`
const BAD_STACK: &[u8] = &[0x31, 0xe4, 0x50];

fn read(name: &str) -> Vec<u8> {
    std::fs::read(PROJECT.dist.join(name)).unwrap()
}

/// The offset of the function of the teal build whose name contains `part`.
pub fn function(part: &str) -> usize {
    function_of("teal", part)
}

fn function_of(build: &str, part: &str) -> usize {
    let elf = read(&format!("{build}.elf"));
    let elf = object::File::parse(&elf[..]).unwrap();
    elf.symbols()
        .find(|symbol| symbol.kind() == SymbolKind::Text && symbol.name().unwrap().contains(part))
        .unwrap()
        .address() as usize
}

/// The teal build, with `code` at the start of a function.
pub fn patched(name: &str, code: &[u8]) -> Vec<u8> {
    patched_build("teal", name, code)
}

pub fn patched_build(build: &str, name: &str, code: &[u8]) -> Vec<u8> {
    let file = read(&format!("{build}.bzImage"));
    let image = baton_boot::Image::parse(&&file[..]).unwrap();
    let mut payload = file[image.payload_offset() as usize..].to_vec();
    payload[function_of(build, name)..][..code.len()].copy_from_slice(code);
    baton_boot::pack(&file[0x26c..0x7c0], &payload, image.footprint() as u32).unwrap()
}

pub fn inject_nmi(machine: &mut Machine) -> Result<String> {
    Qmp::connect(machine.instance())?.call("inject-nmi", json!({}))?;
    machine.wait_for_prompt()
}

pub fn clear_and_finish(mut machine: Machine) -> Result<()> {
    machine.run("crash clear")?;
    machine.finish()
}

#[test]
fn a_successor_that_fails_to_start_gives_way_to_its_predecessor() -> Result<()> {
    let cases = [
        ("first", patched("entry64", UD2), "teal: invalid opcode"),
        ("stack", patched("entry64", BAD_STACK), "teal: page fault"),
        ("loop", patched("entry64", JUMP_TO_SELF), "teal: watchdog timeout"),
        ("main", patched("baton_main", UD2), "teal: invalid opcode"),
        ("late", patched("shell3run17", JUMP_TO_SELF), "teal: watchdog timeout"),
        ("panic", read(BROKEN), "broken: this build is broken on purpose"),
    ];
    for scratch in ["200%", "4M,0,0"] {
        let options = format!("watchdog=2 kho_scratch={scratch} reserve_mem=8K:0:log");
        let mut machine = boot(&format!("--memory 64M --append \"{options}\""))?;
        machine.write_files()?;
        machine.run("reserve write log kept")?;
        machine.run("kho test save 1M")?;
        machine.run("kexec baton.bzImage")?;
        let free = machine.free_kib()?;
        for (name, image, cause) in &cases {
            Link::connect(machine.instance())?.put(name, image.len() as u64, &mut &image[..])?;
            // The old command line comes back with the old kernel.
            let output = machine.run(&format!("kexec {name} --relay --append quiet"))?;
            assert_has(&output, "\npanic: ");
            assert!(output.ends_with(&format!("{RECOVERED}baton-0.1.0-{cause}\n")), "{output}");
            assert_eq!(output.contains("to be copied over"), scratch != "200%");
            machine.run(&format!("rm {name}"))?;
            machine.poison()?;
            machine.check_files()?;
            machine.expect("uname", "amber build")?;
            machine.expect("reserve read log", "kept")?;
            assert_eq!(machine.free_kib()?, free, "{name}");
        }
        machine.expect("kexec teal.bzImage --relay", "teal build")?;
        machine.expect("kho test check", "KHO restore succeeded")?;
        clear_and_finish(machine)?;
    }
    Ok(())
}

#[test]
fn a_start_may_take_five_seconds_unless_the_watchdog_is_off() -> Result<()> {
    let mut machine = boot_with("--memory 64M", &[("loop", &patched("baton_main", JUMP_TO_SELF))])?;
    machine.write_files()?;
    machine.expect("kexec loop", "watchdog timeout")?;
    machine.send("kexec loop --append watchdog=0\n")?;
    std::thread::sleep(Duration::from_secs(6));
    assert_has(&inject_nmi(&mut machine)?, "teal: non-maskable interrupt");
    clear_and_finish(machine)
}

#[test]
fn a_command_that_is_waiting_does_not_end_the_watch_on_a_start() -> Result<()> {
    let mut machine = boot_probe("--memory 64M")?;
    machine.write_files()?;
    machine.run("publish hang-later")?;
    machine.run("kexec baton.bzImage")?;
    machine.send("kexec probe --relay\nls\nuname\n")?;
    machine.read_until(&[&format!("{RECOVERED}baton-0.1.0-probe: watchdog timeout")], false)?;
    machine.wait_for_prompt()?;
    clear_and_finish(machine)
}

#[test]
fn a_successor_that_frees_what_came_in_and_crashes_has_destroyed_nothing() -> Result<()> {
    let mut machine = boot_probe("--memory 64M")?;
    machine.write_files()?;
    for line in
        ["keep vmalloc 600 0", "kho test save 2M", "publish crash-at-start", "kexec baton.bzImage"]
    {
        machine.run(line)?;
    }
    machine.expect("kexec probe --relay", "probe: asked to crash at the start")?;
    machine.poison()?;
    machine.expect("kho test check", "KHO restore succeeded")?;
    clear_and_finish(machine)
}

#[test]
fn a_cold_booted_kernel_survives_each_kind_of_crash_with_its_files_in_scratch() -> Result<()> {
    for options in ["", "kho=off"] {
        let mut machine = boot_probe(&format!(
            "--memory 64M --append \"watchdog=1 reserve_mem=8K:0:log {options}\""
        ))?;
        machine.write_files()?;
        machine.run("reserve write log kept")?;
        let before = (machine.ls()?, machine.free_kib()?);
        for (kind, cause) in [
            ("null", "page fault"),
            ("overflow", "stack overflow"),
            ("panic", "asked for panic"),
            ("hang", "watchdog timeout"),
        ] {
            let output = machine.expect(
                &format!("fault {kind}"),
                &format!("{RECOVERED}baton-0.1.0-probe: {cause}\n"),
            )?;
            assert_has(&output, &machine.expect("crash", "probe::")?);
            assert_eq!((machine.ls()?, machine.free_kib()?), before);
            machine.poison()?;
            machine.check_files()?;
            machine.expect("reserve read log", "kept")?;
        }
        machine.send("exit 3\n")?;
        assert_eq!(machine.wait_for_exit()?.1, 101, "the crash is still on record");
    }
    Ok(())
}

#[test]
fn a_later_crash_brings_the_predecessor_back_with_all_data() -> Result<()> {
    let regions = "reserve_mem=8K:0:log reserve_mem=8K:0:other";
    let counter = images::build_example(&PROJECT, "counter")?;
    let mut machine =
        boot_image(&format!("--memory 64M --append \"{regions}\""), "counter", &counter)?;
    machine.run("reserve write other relayed")?;
    machine.run("kho test save 1M")?;
    machine.run("kexec counter --append reserve_mem=8K:0:log")?;
    machine.write_files()?;
    machine.expect("count", "count 1")?;
    // Now there are two subtrees of this name, and a successor that would drop one of them.
    machine.run("kho test save 2M")?;
    machine.run("kexec load teal.bzImage")?;
    machine.run("put late text")?;
    machine.fill_memory()?;
    assert_has(&inject_nmi(&mut machine)?, "counter: non-maskable interrupt");
    // Otherwise the next crash would lead to the first command line.
    machine.run("confirm")?;
    machine.fill_memory()?;
    assert_has(&inject_nmi(&mut machine)?, "counter: non-maskable interrupt");

    machine.run("rm poison-0")?;
    machine.expect("count", "count 2")?;
    machine.expect("get late", "text")?;
    for _ in 0..2 {
        machine.expect("kho test check", "KHO restore succeeded")?;
    }
    machine.expect("kho in", "unclaimed: 8 KiB")?;
    machine.run(&format!("kexec teal.bzImage --relay --append \"{regions}\""))?;
    machine.expect("reserve read other", "relayed")?;
    assert_has(&inject_nmi(&mut machine)?, "counter build");
    machine.expect("count", "count 3")?;
    machine.check_files()?;
    machine.run("crash clear")?;
    machine.expect("crash", "no crash")?;
    machine.shut_down()
}

#[test]
fn a_predecessor_that_cannot_read_the_store_does_not_come_back() -> Result<()> {
    let mut machine =
        boot_with("--memory 64M --append kho=off", &[("other", &reading_only_store(2)?)])?;
    machine.expect("kexec other --append kho=on", "other build")?;
    machine.expect("kexec teal.bzImage", "warning: there is no way back to this kernel")?;
    machine.write_files()?;
    assert_has(&inject_nmi(&mut machine)?, "teal build");
    assert_has(&inject_nmi(&mut machine)?, "amber build");
    clear_and_finish(machine)
}

#[test]
fn the_old_initrd_comes_back_with_the_old_kernel() -> Result<()> {
    let other = baton_boot::cpio::write([("new", &b"text"[..])]);
    let mut machine = boot_with("--memory 64M", &[("other", &other), (BROKEN, &read(BROKEN))])?;
    machine.write_files()?;
    for _ in 0..2 {
        machine.expect("kexec broken.bzImage --initrd other", RECOVERED)?;
        machine.poison()?;
        machine.expect("kexec teal.bzImage", "teal build")?;
    }
    clear_and_finish(machine)
}

#[test]
fn recovery_cannot_loop() -> Result<()> {
    // The only image crashes whenever it starts with this subtree, so rescue mode follows.
    let mut machine = boot_probe("--memory 64M")?;
    machine.write_files()?;
    machine.run("publish crash-at-start")?;
    let output = machine.expect("fault null", "(rescue mode)")?;
    assert!(output.matches("panic: ").count() == 2 && !output.contains(RECOVERED), "{output}");
    machine.poison()?;
    machine.expect("kexec teal.bzImage", "3 file(s)")?;
    clear_and_finish(machine)?;

    // The host breaks the copy that every restart runs.
    for (name, reports) in [("SpanSet3add", 3), ("entry64", 0)] {
        let config = Config {
            gdb: true,
            kernel: Some(read("teal.bzImage")),
            ..Config::from_flags("--memory 64M")?
        };
        let mut machine = Machine::boot(&PROJECT, &config)?;
        let mut debugger = Debugger::attach(machine.instance())?;
        let running = debugger.find_kernel()?;
        let mut copies = (MIB..64 * MIB).step_by(4096).filter(|base| *base != running);
        let copy = copies
            .find(|base| debugger.read(base + 0x180, 8).is_ok_and(|magic| magic == b"BATONIMG"))
            .unwrap();
        debugger.write(copy + function(name) as u64, UD2)?;
        debugger.resume()?;
        Qmp::connect(machine.instance())?.call("inject-nmi", json!({}))?;
        let (output, status) = machine.wait_for_exit()?;
        assert_eq!((output.matches("backtrace of").count(), status), (reports, 101), "{output}");
    }
    Ok(())
}

#[test]
fn a_kernel_that_crashes_whenever_it_falls_idle_does_not_loop_either() -> Result<()> {
    let kernel = Some(patched("4idle17", UD2));
    let config = Config { kernel, ..Config::from_flags("--memory 64M")? };
    let (output, status) = Machine::start(&PROJECT, &config)?.wait_for_exit()?;
    assert!(status == 101 && output.matches(RECOVERED).count() >= 7, "{output}");
    assert_has(&output, "(rescue mode)");
    Ok(())
}

#[test]
fn a_script_that_crashes_exits_with_101_unless_it_asks_for_recovery() -> Result<()> {
    let start = |options: &str, script: &str| {
        let files = [("rc", script.as_bytes()), (BROKEN, &read(BROKEN)[..])];
        let initrd = Some(images::initrd_with(&PROJECT, &files)?);
        let config = Config::from_flags(&format!("--memory 64M --append \"rc=rc {options}\""))?;
        Machine::start(&PROJECT, &Config { kernel: Some(PROBE.clone()), initrd, ..config })
    };
    for script in ["put a b\nfault null\nexit 0", "kexec broken.bzImage --append quiet\nexit 0"] {
        let (output, status) = start("", script)?.wait_for_exit()?;
        assert!(
            status == 101 && output.contains("panic: ") && !output.contains(RECOVERED),
            "{output}"
        );
        assert_has(&start("on_crash=recover", script)?.wait_for_prompt()?, RECOVERED);
    }
    let mut machine = start("", "put a b")?;
    machine.wait_for_prompt()?;
    machine.expect("fault null", RECOVERED)?;
    machine.expect("get a", "b").map(drop)
}

#[test]
fn a_pause_a_slow_host_and_a_long_command_set_nothing_off() -> Result<()> {
    let config = Config { gdb: true, ..Config::from_flags("--memory 2G --append watchdog=1")? };
    let mut machine = Machine::boot(&PROJECT, &config)?;
    let mut debugger = Debugger::attach(machine.instance())?;
    assert_eq!(machine.run("fill big 900M")? + &machine.run("cp big copy")?, "");
    assert_eq!(machine.sum("copy")?, pattern_crc(900 * MIB, 0));

    let base = baton::shell::hex(baton::shell::word_after(
        &machine.run("kexec load teal.bzImage")?,
        " at ",
    )?)?;
    debugger.set_breakpoint(base + 0x200, true)?;
    debugger.resume()?;
    machine.send("kexec exec\n")?;
    assert!(debugger.wait(baton::machine::TIME_OUT)?);
    debugger.set_breakpoint(base + 0x200, false)?;
    std::thread::sleep(Duration::from_secs(2));
    debugger.resume()?;
    kill_process(machine.qemu_process(), Signal::STOP)?;
    std::thread::sleep(Duration::from_secs(2));
    kill_process(machine.qemu_process(), Signal::CONT)?;
    assert_has(&machine.wait_for_prompt()?, "teal build");
    std::thread::sleep(Duration::from_secs(2));
    machine.expect("crash", "no crash")?;
    machine.shut_down()
}

#[test]
fn an_nmi_from_outside_is_not_mistaken_for_a_tick_that_comes_with_it() -> Result<()> {
    let mut machine = boot_probe("--memory 64M --append watchdog=100")?;
    let mut qmp = Qmp::connect(machine.instance())?;
    for line in ["", "fault hang\n", "", "fault hang\n"] {
        machine.run("put note kept")?;
        machine.send(line)?;
        if !line.is_empty() {
            machine.read_until(&[line], false)?;
        }
        // The RTC ticks while the machine is paused.
        qmp.call("stop", json!({}))?;
        std::thread::sleep(Duration::from_millis(300));
        qmp.call("inject-nmi", json!({}))?;
        qmp.call("cont", json!({}))?;
        assert_eq!(machine.wait_for_prompt()?.matches("probe: non-maskable interrupt").count(), 1);
    }
    machine.expect("get note", "kept").map(drop)
}

#[test]
fn a_successor_that_knows_nothing_of_recovery_gets_no_nmi() -> Result<()> {
    let mut payload = vec![0; 0x200];
    baton_boot::Manifest::new("halt", &[4], &[1]).write_to_payload(&mut payload);
    // mov dx, 0x3f8; mov al, '!'; out dx, al; hlt. With no IDT, an NMI would reset the machine.
    payload.extend([0x66, 0xba, 0xf8, 0x03, 0xb0, b'!', 0xee, 0xf4]);
    let image = baton_boot::pack(&[], &payload, 4096)?;
    let mut machine = boot_with("--memory 64M --append watchdog=1", &[("halt", &image)])?;
    machine.expect("kexec load halt", "no way back")?;
    assert!(!machine.run("kexec load teal.bzImage")?.contains("warning"));
    machine.send("kexec halt\n")?;
    machine.read_until(&["!"], true)?;
    std::thread::sleep(Duration::from_secs(1));
    let command = json!({ "command-line": "info registers" });
    assert_has(
        &Qmp::connect(machine.instance())?.call("human-monitor-command", command)?.to_string(),
        "HLT=1",
    );
    Ok(())
}

#[test]
fn push_of_a_bad_kernel_says_what_went_wrong_and_the_next_push_works() -> Result<()> {
    let mut terminal = Terminal::run(&["--memory", "64M"])?;
    let pid = terminal.child.id().to_string();
    let push = |args: &[&str]| finish(tool(&["push", "--machine", &pid]).args(args), b"");
    terminal.command("put note kept\r")?;
    let (status, output) = push(&["--exec", BROKEN])?;
    for part in [
        "panic: this build is broken",
        "broken::start (",
        "broken.rs:",
        "runs again with its files",
    ] {
        assert_has(&output, part);
    }
    assert_eq!((status, push(&["--release"])?.0), (1, 0));
    assert_has(&terminal.command("")?, RECOVERED);
    terminal.command("")?;
    assert_has(&terminal.command("get note\r")?, "kept");
    Ok(())
}

#[test]
fn many_bad_pushes_in_a_row_are_no_loop_of_crashes() -> Result<()> {
    let mut machine = boot_with("--memory 64M", &[("broken", &read(BROKEN))])?;
    machine.write_files()?;
    for _ in 0..10 {
        Link::connect(machine.instance())?.kexec("broken")?;
        machine.read_until(&[RECOVERED], false)?;
        machine.wait_for_prompt()?;
    }
    clear_and_finish(machine)
}

#[test]
fn a_kernel_whose_code_is_damaged_crashes_before_it_hands_over() -> Result<()> {
    let mut machine =
        Machine::boot(&PROJECT, &Config { gdb: true, ..Config::from_flags("--memory 64M")? })?;
    machine.write_files()?;
    let mut debugger = Debugger::attach(machine.instance())?;
    let offset = function("shell3map3map") as u64;
    let addr = debugger.find_kernel()? + offset;
    let byte = debugger.read(addr, 1)?[0];
    debugger.write(addr, &[byte ^ 1])?;
    debugger.resume()?;
    machine.expect("kexec teal.bzImage", &format!("code is damaged at +{offset:#x}"))?;
    machine.expect("kexec teal.bzImage", "teal build")?;
    clear_and_finish(machine)
}

#[test]
fn the_load_warns_that_the_core_loses_the_report_of_a_crash() -> Result<()> {
    let mut machine = boot_with("--memory 64M", &[("core", &crate::CORE_IMAGE)])?;
    assert!(!machine.run("kexec load core --relay")?.contains("report"));
    inject_nmi(&mut machine)?;
    machine.expect("kexec load core --relay", "warning: the report of the last crash").map(drop)
}

#[test]
fn a_successor_with_damaged_code_does_not_end_its_start() -> Result<()> {
    let mut machine =
        Machine::boot(&PROJECT, &Config { gdb: true, ..Config::from_flags("--memory 64M")? })?;
    machine.write_files()?;
    machine.run("kexec load teal.bzImage")?;
    let (scratch, mut debugger) = (machine.scratch()?, Debugger::attach(machine.instance())?);
    let running = debugger.find_kernel()?;
    let pages = scratch.regions().iter().flat_map(|it| (it.addr()..it.end_addr()).step_by(4096));
    let loaded = pages
        .filter(|base| *base != running)
        .find(|base| debugger.read(base + 0x180, 8).is_ok_and(|magic| magic == b"BATONIMG"));
    debugger.write(loaded.unwrap() + function("shell3map3map") as u64, UD2)?;
    debugger.resume()?;
    machine.run("kexec exec")?;
    assert_has(&machine.wait_for_prompt()?, "code is damaged");
    machine.expect("uname", "amber build")?;
    clear_and_finish(machine)
}
