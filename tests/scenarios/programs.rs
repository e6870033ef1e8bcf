//! Real programs, while kernels come and go.

use std::time::{Duration, SystemTime};
use std::{fs, thread};

use anyhow::Result;
use baton::inspect::{self, Dump, Qmp};
use baton::link::Link;
use baton::machine::Machine;
use baton::qemu::Config;
use baton::shell::{hex, pattern_crc, word_after};

use crate::toolbox::*;
use crate::{PROJECT, Scenario, assert_has};

#[test]
fn programs_of_all_kinds_print_what_they_print_on_the_host() -> Result<()> {
    for shape in ["--memory 128M", "--memory 128M --cpus 2 -- -cpu max,la57=on"] {
        let mut machine = boot(shape)?;
        machine.run("cp busybox box")?;
        machine.run("rm box")?;
        let free = machine.free_kib()?;
        for line in [
            "work steady 9",
            "work-pie steady 9",
            "work-musl steady 9",
            "words text",
            "busybox seq 3 7 900",
            "busybox sleep 0.1",
            "busybox false",
            "busybox sha256sum text busybox",
            "busybox awk \"{ n += NF; print toupper($2), n / 7 }\" text",
        ] {
            assert_eq!(run(&mut machine, line)?, on_host(line)?, "{line}");
        }
        let Outcome { text, status } = run(&mut machine, "words none")?;
        assert!(text.contains("NotFound") && status == 101, "{text}");
        let date: u64 = run(&mut machine, "work date")?.text.trim().parse()?;
        assert!(date.abs_diff(SystemTime::UNIX_EPOCH.elapsed()?.as_secs()) < 600);
        assert_eq!(machine.free_kib()?, free);
        machine.shut_down()?;
    }
    Ok(())
}

pub fn across_hops(hops: usize, cpus: u32) -> Result<()> {
    let mut machine = boot(&format!("--memory 80M --cpus {cpus} --append quiet"))?;
    let early = start(&mut machine, "busybox false")?;
    let names = [("work", "steady-a"), ("work-pie", "steady-b"), ("work-musl", "steady-c")];
    let ids =
        names.map(|(file, name)| start(&mut machine, &format!("{file} {name} 9999999")).unwrap());
    let vectors = start(&mut machine, "work-musl vectors 9999999")?;
    // From here on their stacks are as deep as they get, so they can wait when memory is full.
    while names.iter().any(|(_, name)| !machine.aside.contains(&format!("{name} 1 "))) {
        machine.await_aside("steady-")?;
    }
    for hop in 0..hops {
        machine.run(["kexec teal.bzImage", "kexec baton.bzImage"][hop % 2])?;
        let files = machine.fill_memory()?;
        for file in 0..files {
            machine.run(&format!("rm poison-{file}"))?;
        }
        machine.await_aside("steady-")?;
    }
    assert_eq!(machine.run("ps")?.matches(&format!(" KiB  {hops:>4}  ")).count(), 5);
    machine.run("put stop now")?;
    let mut output = String::new();
    for (id, expected) in ids.iter().zip([3; 3]).chain([(&vectors, 3), (&early, 1)]) {
        let Outcome { text, status } = finish(&mut machine, id)?;
        assert_eq!(status, expected, "{text}");
        output += &text;
    }
    let steps = word_after(&output, "vectors ")?;
    assert_has(&output, &on_host(&format!("work-musl vectors {steps}"))?.text);
    let mut lines = 1;
    for (file, name) in names {
        let printed: String =
            output.split_inclusive('\n').filter(|line| line.starts_with(name)).collect();
        assert_eq!(printed, on_host(&format!("{file} {name} {}", printed.lines().count()))?.text);
        lines += printed.lines().count();
    }
    assert!(lines == output.lines().count() && lines > hops, "{output}");
    machine.shut_down()
}

#[test]
fn programs_notice_nothing_of_hops_on_one_cpu() -> Result<()> {
    across_hops(4, 1)
}

#[test]
fn programs_notice_nothing_of_hops_on_four_cpus() -> Result<()> {
    across_hops(4, 4)
}

#[test]
fn a_bad_program_harms_nothing_else() -> Result<()> {
    for cpus in [1, 2] {
        let mut machine = boot(&format!("--memory 128M --cpus {cpus}"))?;
        machine.write_files()?;
        let free = machine.free_kib()?;
        for (file, cause) in [
            ("work-dynamic", "dynamically"),
            ("text", "not an ELF"),
            ("cut", "truncated"),
            ("none", "no such file"),
        ] {
            machine.refuse(&format!("start {file}"), cause)?;
        }
        let bystander = start(&mut machine, "work spin")?;
        machine.await_aside("spins")?;
        for (mode, expected) in [
            ("read-only", 139),
            ("unmapped", 139),
            ("data", 139),
            ("peek 1048576", 139),
            ("peek 140187732541440", 139),
            ("port", 139),
            ("deep 100000", 139),
            ("ldt", 139),
            ("invalid", 132),
            ("divide 0", 136),
        ] {
            let Outcome { text, status } = run(&mut machine, &format!("work {mode}"))?;
            assert!(
                text.contains("(work) is ended: ") && status == expected,
                "{mode}: {status} {text}"
            );
        }
        // AMD's CPUs do not know the instruction in long mode.
        assert!([132, 139].contains(&run(&mut machine, "work sysenter")?.status));
        assert_eq!(run(&mut machine, "work blocked")?, Outcome::new("", 0));
        assert_eq!(run(&mut machine, "work deep 100")?, Outcome::new("100\n", 0));

        let greedy = start(&mut machine, "work greedy")?;
        machine.await_aside("full")?;
        machine.refuse("start work date", "out of memory")?;
        machine.expect("kexec teal.bzImage", "hop 1")?;
        machine.run(&format!("kill {greedy}"))?;
        machine.send(format!("wait {bystander}\nget note\n\x03"))?;
        assert_has(&machine.wait_for_prompt()?, "goes on");
        assert_has(&machine.wait_for_prompt()?, "hello, world");
        machine.run(&format!("kill {bystander}"))?;
        machine.refuse(&format!("kill {bystander}"), "no program")?;
        assert!(free.abs_diff(machine.free_kib()?) < 200);
        machine.finish()?;
    }
    Ok(())
}

#[test]
fn there_can_be_128_and_typing_ahead_of_a_wait_survives_a_hop() -> Result<()> {
    let mut machine = boot("--memory 128M --cpus 2 --append quiet")?;
    for _ in 0..127 {
        start(&mut machine, "count 1")?;
    }
    start(&mut machine, "busybox sleep 1")?;
    machine.refuse("start count", "128 programs at most")?;
    let outputs = machine.paste("wait 128\nkexec teal.bzImage\nwait 1\nps\n", 4)?;
    assert!(
        outputs[2].ends_with("exit 0\n") && outputs[3].matches("exited").count() == 126,
        "{outputs:?}"
    );
    machine.shut_down()
}

#[test]
fn a_program_runs_on_while_the_successor_hangs_and_in_rescue_mode() -> Result<()> {
    let config = Config { ram_file: true, ..config("--memory 128M --cpus 2 --append watchdog=0")? };
    let mut machine = Machine::boot(&PROJECT, &config)?;
    start(&mut machine, "work spin")?;
    machine.await_aside("spins")?;
    let ram = Dump::shared_ram(machine.instance())?;
    let counter = find_counter(&ram, 128 << 20);
    machine.send("kexec hangs\n")?;
    machine.read_until(&["loaded"], false)?;
    for _ in 0..5 {
        thread::sleep(Duration::from_millis(100));
        assert_advances(&ram, counter)?;
    }
    Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
    assert_has(&machine.wait_for_prompt()?, "+0x200\n");
    machine.run("crash clear")?;
    machine.poison()?;

    machine.run("kexec load teal.bzImage")?;
    let report = inspect::newest(&ram)?;
    assert!(report.violations.is_empty() && report.to_string().contains("programs: 1"), "{report}");
    let (node, mut word) = (report.nodes[0].addr() + 4088, [0; 8]);
    ram.read(node, &mut word)?;
    ram.write(node, &[0xff; 8])?;
    machine.expect("kexec exec", "handover refused")?;
    machine.refuse("start count", "rescue mode")?;
    assert_advances(&ram, counter)?;
    ram.write(node, &word)?;
    machine.run("kexec baton.bzImage")?;
    machine.expect("ps", "running")?;
    assert_advances(&ram, counter)?;

    // Programs that are refused run on until they are given up.
    machine.run("kexec load teal.bzImage")?;
    let table = hex(word_after(&inspect::newest(&ram)?.to_string(), "table: ")?)?;
    ram.write(table + 4095, b"x")?;
    machine.expect("kexec exec", "subtree baton-programs refused: the runner")?;
    assert_advances(&ram, counter)?;
    machine.refuse("start count", "kho discard")?;
    machine.run("kho discard")?;
    machine.poison()?;
    machine.aside.clear();
    assert_eq!(run(&mut machine, "count 1")?, Outcome::new("count 1\n", 0));
    machine.shut_down()
}

#[test]
fn programs_outlive_crashes_and_end_only_by_force() -> Result<()> {
    for cpus in [1, 3] {
        let mut machine = boot(&format!("--memory 128M --cpus {cpus}"))?;
        let id = start(&mut machine, "work steady 9999999")?;
        machine.await_aside("steady 1 ")?;
        machine.expect("kexec broken", "recovered")?;
        machine.await_aside("steady")?;
        machine.run("put stop now")?;
        let Outcome { text, status } = finish(&mut machine, &id)?;
        assert_eq!(
            (&text, status),
            (&on_host(&format!("work steady {}", text.lines().count()))?.text, 3)
        );

        start(&mut machine, "work spin")?;
        machine.await_aside("spins")?;
        machine.expect("ps", "running")?;
        Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
        machine.read_until(&["recovered from a crash"], false)?;
        machine.wait_for_prompt()?;
        machine.poison()?;
        machine.expect("ps", "running")?;
        machine.run("crash clear")?;
        machine.refuse("kexec teal.bzImage --append kho=off", "--force")?;
        machine.expect("kexec teal.bzImage --append kho=off --force", "1 will be ended")?;
        machine.expect("kho in", "unclaimed: 0 KiB")?;
        machine.poison()?;
        machine.aside.clear();
        assert_eq!(run(&mut machine, "count 1")?, Outcome::new("count 1\n", 0));
        machine.shut_down()?;
    }
    Ok(())
}

#[test]
fn a_table_that_lies_elsewhere_than_the_last_harms_no_file() -> Result<()> {
    let mut machine = boot("--memory 80M")?;
    machine.run("kexec load teal.bzImage")?;
    for seed in 0..3 {
        assert_eq!(run(&mut machine, "count 1")?, Outcome::new("count 1\n", 0));
        machine.run(&format!("fill f{seed} 1184K --seed {seed}"))?;
    }
    for seed in 0..3 {
        assert_eq!(machine.sum(&format!("f{seed}"))?, pattern_crc(1184 << 10, seed));
    }
    machine.shut_down()
}

#[test]
fn a_push_gets_through_to_a_shell_that_waits() -> Result<()> {
    let mut machine = boot("--memory 64M")?;
    let id = start(&mut machine, "work steady 9999999")?;
    machine.send(format!("wait {id}\n"))?;
    machine.read_until(&["wait"], false)?;
    Link::connect(machine.instance())?.put("stop", 0, &mut &[][..])?;
    assert_has(&machine.wait_for_prompt()?, "exit 3");
    machine.shut_down()
}

#[test]
fn a_released_kernel_takes_force_and_what_it_relays_runs_again() -> Result<()> {
    let Some(image) = crate::released::build(baton::released::FIRST)? else { return Ok(()) };
    let config = Config { ram_file: true, ..config("--memory 128M --cpus 2")? };
    let mut machine = Machine::boot(&PROJECT, &config)?;
    Link::connect(machine.instance())?.put("old", image.len() as u64, &mut &image[..])?;
    let sleeper = start(&mut machine, "busybox sleep 3")?;
    machine.refuse("kexec old", "--force")?;

    // In rescue mode, nobody knows of the program.
    machine.run("kexec load teal.bzImage")?;
    let ram = Dump::shared_ram(machine.instance())?;
    let (node, mut word) = (inspect::newest(&ram)?.nodes[0].addr() + 4088, [0; 8]);
    ram.read(node, &mut word)?;
    ram.write(node, &[0xff; 8])?;
    machine.expect("kexec exec", "handover refused")?;
    ram.write(node, &word)?;
    Link::connect(machine.instance())?.put("old", image.len() as u64, &mut &image[..])?;
    machine.expect("kexec old", "any that came in are stopped")?;
    machine.run("kexec baton.bzImage --relay")?;
    assert!([0, 137].contains(&finish(&mut machine, &sleeper)?.status));

    start(&mut machine, "work spin")?;
    machine.await_aside("spins")?;
    machine.expect("kexec old --force", "1 will be ended")?;
    machine.poison()?;
    machine.expect("kho in", "unclaimed: 0 KiB")?;
    machine.shut_down()
}

#[test]
#[ignore = "needs --linux"]
fn linux_starts_every_cpu_after_programs_have_run_there() -> Result<()> {
    let mut machine = crate::linux::boot("--memory 512M --cpus 4 -- -cpu max", true)?;
    machine.run("kexec baton.bzImage")?;
    let count = fs::read(FOLDER.join("work"))?;
    Link::connect(machine.instance())?.put("work", count.len() as u64, &mut &count[..])?;
    for _ in 0..2 {
        start(&mut machine, "work spin")?;
        machine.await_aside("spins")?;
    }
    machine.run("kho discard")?;
    machine.run("kho test save")?;
    machine.refuse("kexec linux.bzImage", "--force")?;
    crate::linux::to_linux(&mut machine, "--force", 4, 2)?;
    machine.shut_down()
}

#[test]
fn the_date_is_right_in_each_mode_of_the_rtc() -> Result<()> {
    // Each is on the 6th of May 2031, which began at this time.
    const MIDNIGHT: u64 = 1_935_792_000;
    for (hour, modes) in [(0, [0, 6]), (12, [4, 2]), (23, [0, 4])] {
        let mut machine = boot(&format!("--memory 64M -- -rtc base=2031-05-06T{hour:02}:10:00"))?;
        let mut qmp = Qmp::connect(machine.instance())?;
        machine.run("mem")?;
        for mode in modes {
            for line in ["o /b 0x70 0x0b".to_owned(), format!("o /b 0x71 {mode}")] {
                qmp.call("human-monitor-command", serde_json::json!({ "command-line": line }))?;
            }
            let date: u64 = run(&mut machine, "work date")?.text.trim().parse()?;
            assert_eq!((date - MIDNIGHT) / 3600, hour, "mode {mode}");
        }
    }
    Ok(())
}
