//! Machines that lack what QEMU's default PC has, and firmware that does things in other ways.

use std::arch::x86_64::_rdtsc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use baton::debugger::{Debugger, Register};
use baton::inspect::{self, Dump, Qmp};
use baton::instance::GDB_SOCKET;
use baton::machine::{Machine, TIME_OUT};
use baton::qemu::Config;
use baton_boot::{BootParams, E820Entry, acpi};
use zerocopy::{FromBytes, IntoBytes};

use crate::recovery::{RECOVERED, clear_and_finish};
use crate::tool::finish;
use crate::{MIB, PROJECT, Scenario, assert_has};

/// Where QEMU's loader enters a kernel.
const ENTRY: u64 = MIB;
/// Where `boot_params` have the length of the memory map, and its entries.
const COUNT: usize = 0x1e8;
const TABLE: usize = 0x2d0;

/// All that a machine of this type prints for `lines`. A microvm has no bus for the tool's devices.
fn output_on(machine: &str, lines: &str) -> Result<String> {
    let mut qemu = std::process::Command::new("timeout");
    qemu.args(["60", "qemu-system-x86_64", "-machine", machine, "-device", "isa-debug-exit"]);
    qemu.args(
        "-nodefaults -display none -serial stdio -kernel baton.bzImage -initrd initrd.cpio"
            .split(' '),
    );
    let (status, text) =
        finish(qemu.current_dir(&PROJECT.dist), format!("\n\n{lines}\nexit\n").as_bytes())?;
    assert_eq!(status, 1, "{machine}: {text}");
    Ok(text)
}

#[test]
fn the_shell_and_sleep_work_without_a_pit_or_a_pic_and_what_is_unknown_is_said() -> Result<()> {
    let long = "x".repeat(300);
    let lines = format!("put a {long}\nstart count 3\nkexec teal.bzImage\nwait 1\nget a");
    for (machine, warnings) in [
        ("pc,pit=off", &[][..]),
        ("microvm,pic=off", &[]),
        ("microvm,pit=off", &["all times are guesses"]),
        ("microvm,rtc=off", &["a hang will go unnoticed", "it is 1970"]),
    ] {
        let text = output_on(machine, &lines)?;
        for expected in warnings.iter().chain(&["count 3", "exit 0", &format!("\n{long}")]) {
            assert_has(&text, expected);
        }
        assert_eq!(text.contains("warning"), !warnings.is_empty(), "{text}");
    }
    Ok(())
}

/// The rate of the host's time-stamp counter, which an emulated CPU shares.
fn ticks_per_ms_of_host() -> f64 {
    let reading = || {
        // SAFETY: reading the counter has no effect.
        let readings = (0..100).map(|_| unsafe { (_rdtsc(), Instant::now(), _rdtsc()) });
        readings.min_by_key(|(before, _, after)| after - before).unwrap()
    };
    let first = reading();
    sleep(Duration::from_millis(300));
    let last = reading();
    (last.0 - first.0) as f64 / (last.1 - first.1).as_secs_f64() / 1e3
}

#[test]
fn the_clock_is_measured_to_a_thousandth() -> Result<()> {
    for flags in ["--memory 64M", "--memory 64M -- -machine pit=off"] {
        let mut machine =
            Machine::boot(&PROJECT, &Config { ram_file: true, ..Config::from_flags(flags)? })?;
        machine.run("kexec load teal.bzImage")?;
        let (ram, mut rate) = (Dump::shared_ram(machine.instance())?, [0; 8]);
        let (hop, _) = inspect::newest(&ram)?
            .subtrees
            .into_iter()
            .find(|it| it.0.name == "baton-hop")
            .unwrap();
        ram.read(hop.addr + 8, &mut rate)?;
        let error = u64::from_le_bytes(rate) as f64 / ticks_per_ms_of_host() - 1.0;
        assert!(error.abs() < 0.001, "{flags}: {error}");
    }
    Ok(())
}

/// Boots a machine, and lets `change` alter what the loader has left for the kernel.
fn boot_changed(
    flags: &str,
    change: impl FnOnce(&mut BootParams, &Dump, &mut Debugger) -> Result<()>,
) -> Result<(Machine, Debugger)> {
    let mut config = Config { gdb: true, ram_file: true, ..Config::from_flags(flags)? };
    config.qemu_args.push("-S".into());
    let (mut machine, start) = (Machine::start(&PROJECT, &config)?, Instant::now());
    while !machine.instance().join(GDB_SOCKET).exists() || Qmp::connect(machine.instance()).is_err()
    {
        assert!(start.elapsed() < TIME_OUT);
        sleep(Duration::from_millis(10));
    }
    let mut debugger = Debugger::attach_and_pause(machine.instance())?;
    debugger.run_to(ENTRY)?;
    let (ram, addr) =
        (Dump::shared_ram(machine.instance())?, debugger.get(Register::Rsi)? & 0xffff_ffff);
    let mut params = BootParams::read_from_bytes(&{
        let mut bytes = [0; 4096];
        ram.read(addr, &mut bytes)?;
        bytes
    })
    .unwrap();
    change(&mut params, &ram, &mut debugger)?;
    ram.write(addr, params.as_bytes())?;
    debugger.resume()?;
    machine.boot_log = machine.wait_for_prompt()?;
    Ok((machine, debugger))
}

fn entry(addr: u64, size: u64, kind: u32) -> E820Entry {
    E820Entry { addr: addr.into(), size: size.into(), kind: kind.into() }
}

fn add_to_map(params: &mut BootParams, entry: E820Entry) {
    let at = TABLE + size_of_val(params.e820());
    entry.write_to_prefix(&mut params.as_mut_bytes()[at..]).unwrap();
    params.as_mut_bytes()[COUNT] += 1;
}

#[test]
fn a_memory_map_may_be_full_of_holes() -> Result<()> {
    for (flags, first, step) in
        [("--memory 512M", 32 * MIB, 3 * MIB), ("--memory 4G", 4100 * MIB, 7 * MIB)]
    {
        let (mut machine, _) = boot_changed(flags, |params, _, _| {
            for hole in 0..128 - params.e820().len() as u64 {
                add_to_map(params, entry(first + hole * step + 8192, 4096, E820Entry::RESERVED));
            }
            Ok(())
        })?;
        assert!(!machine.boot_log.contains("ignoring"), "{}", machine.boot_log);
        machine.write_files()?;
        machine.run("kexec teal.bzImage")?;
        if first < 1 << 32 {
            machine.poison()?;
        }
        assert_has(&crate::recovery::inject_nmi(&mut machine)?, RECOVERED);
        machine.check_files()?;
    }
    Ok(())
}

fn with_checksum(mut bytes: Vec<u8>, at: usize, len: usize) -> Vec<u8> {
    bytes[at] = bytes[..len].iter().fold(0u8, |sum, byte| sum.wrapping_sub(*byte));
    bytes
}

#[test]
fn acpis_tables_may_lie_high_in_memory_of_any_kind() -> Result<()> {
    // That is where the RAM of this machine ends, but for one MiB.
    const HIGH: u64 = 5119 * MIB;
    for kind in [E820Entry::NVS, E820Entry::RESERVED] {
        let (mut machine, _) = boot_changed("--memory 4G --cpus 2", |params, ram, _| {
            let reader = ram.reader();
            let find =
                |name| acpi::find_table(&reader, acpi::find_rsdp(&reader).unwrap(), name).unwrap();
            let mut list = [&b"XSDT"[..], &52u32.to_le_bytes(), &[0; 28]].concat();
            for (page, name) in (2..).zip([*b"FACP", *b"APIC"]) {
                ram.write(HIGH + 4096 * page, find(name))?;
                list.extend((HIGH + 4096 * page).to_le_bytes());
            }
            ram.write(HIGH + 4096, &with_checksum(list, 9, 52))?;
            let root = [
                &b"RSD PTR \0BATON \x02\0\0\0\0\x24\0\0\0"[..],
                &(HIGH + 4096).to_le_bytes(),
                &[0; 4],
            ];
            ram.write(HIGH, &with_checksum(root.concat(), 8, 20))?;
            params.acpi_rsdp_addr = HIGH.into();
            let top = params.e820().iter().position(|it| it.addr == 1 << 32).unwrap();
            let shorter = entry(1 << 32, HIGH - (1 << 32), E820Entry::RAM);
            shorter.write_to_prefix(&mut params.as_mut_bytes()[TABLE + 20 * top..]).unwrap();
            add_to_map(params, entry(HIGH, MIB, kind));
            Ok(())
        })?;
        // Only the tables tell of the second CPU.
        machine.run("kexec teal.bzImage")?;
        machine.run("start holds")?;
        machine.await_aside("pieces held")?;
        let programs = machine.run("ps")?;
        assert_eq!(
            programs.lines().last().unwrap().split_whitespace().nth(2),
            Some("1"),
            "{programs}"
        );
    }
    let (machine, _) = boot_changed("--memory 64M", |params, _, _| {
        params.acpi_rsdp_addr = HIGH.into();
        Ok(())
    })?;
    assert_has(&machine.boot_log, "ignoring ACPI's tables");
    Ok(())
}

/// QEMU emulates that mode from version 9 on. On an older one this tests only the usual mode.
#[test]
fn a_loader_may_leave_the_apic_in_x2apic_mode() -> Result<()> {
    let (mut machine, mut debugger) = boot_changed(
        "--memory 96M --cpus 2 --append watchdog=2 -- -cpu max",
        |_, ram, debugger| {
            // If the CPU has the mode, this sets its bit in the MSR. Then it goes on to the entry.
            const STUB: u64 = 0x7000;
            let code = [
                &[0x31, 0xc0, 0x40, 0x0f, 0xa2][..], // xor eax, eax; inc eax; cpuid
                &[0x0f, 0xba, 0xe1, 21, 0x73, 14],   // bt ecx, 21; jnc to the end
                &[0xb9, 0x1b, 0, 0, 0, 0x0f, 0x32],  // mov ecx, 0x1b; rdmsr
                &[0x0d, 0, 4, 0, 0, 0x0f, 0x30],     // or eax, 1 << 10; wrmsr
                &[0x31, 0xdb, 0xb8, 0, 0, 0x10, 0, 0xff, 0xe0], // xor ebx, ebx; mov eax, ENTRY; jmp eax
            ];
            ram.write(STUB, &code.concat())?;
            debugger.set(Register::Rip, STUB)
        },
    )?;
    machine.write_files()?;
    machine.run("start count")?;
    machine.run("kexec teal.bzImage")?;
    machine.poison()?;
    debugger.hang_kernel()?;
    assert_has(&machine.wait_for_prompt()?, "watchdog timeout");
    machine.run("start count 2")?;
    machine.expect("wait 2", "exit 0")?;
    machine.run("kill 1")?;
    clear_and_finish(machine)
}

#[test]
fn the_watchdog_works_after_a_loader_that_has_left_interrupt_remapping_on() -> Result<()> {
    let flags = format!("--memory 96M --append watchdog=2 -- {}", baton::serve::IOMMU);
    let (mut machine, mut debugger) = boot_changed(&flags, |_, ram, debugger| {
        const STUB: u64 = 0x7000;
        let code = [
            &[0xc7, 0x05, 0x18, 0, 0xd9, 0xfe, 0, 0, 0, 2][..], // mov [the IOMMU's command], 1 << 25
            &[0xf7, 0x05, 0x1c, 0, 0xd9, 0xfe, 0, 0, 0, 2, 0x74, 0xf4], // wait for that bit in its status
            &[0xb8, 0, 0, 0x10, 0, 0xff, 0xe0],                         // mov eax, ENTRY; jmp eax
        ];
        ram.write(STUB, &code.concat())?;
        debugger.set(Register::Rip, STUB)
    })?;
    machine.write_files()?;
    // The kernel looks at the IOMMU when it is first idle.
    sleep(Duration::from_secs(1));
    debugger.hang_kernel()?;
    assert_has(&machine.wait_for_prompt()?, "watchdog timeout");
    clear_and_finish(machine)
}
