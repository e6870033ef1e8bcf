//! Scenarios that boot QEMU. Each ends through the exit device, and a failure shows QEMU's command.

mod answers;
mod api;
mod bochs;
mod boot;
mod chapter;
mod conform;
mod core_alone;
mod damage;
mod devices;
mod explain;
mod grow;
mod handover;
mod hobby;
mod input;
mod inspect;
mod later_linux;
mod layout;
mod link;
mod linux;
mod loaders;
mod long;
mod machines;
mod memfds;
mod migration;
mod options;
mod pauses;
mod programs;
mod recovery;
mod refusal;
mod released;
mod remote;
mod runner;
mod runner_faults;
mod serve;
mod shell;
mod site;
mod tool;
mod toolbox;
mod trials;
mod update;
mod watchdog;

use std::sync::LazyLock;

use anyhow::Result;
use baton::images;
use baton::machine::Machine;
use baton::project::Project;
use baton::qemu::Config;
use baton::shell::pattern_crc;

const MIB: u64 = 1 << 20;

static PROJECT: LazyLock<Project> = LazyLock::new(|| {
    let mut project = Project::locate(false).unwrap();
    if std::env::var_os(baton::test::CORE_VARIABLE).is_some() {
        project = project.core();
    }
    images::build_standard(&project).unwrap();
    project
});

static CORE_IMAGE: LazyLock<Vec<u8>> = LazyLock::new(|| images::build_core(&PROJECT).unwrap());

static PROBE: LazyLock<Vec<u8>> =
    LazyLock::new(|| images::build_example(&PROJECT, "probe").unwrap());

/// Boots the shipped kernel on a machine given by the flags of `run`.
fn boot(flags: &str) -> Result<Machine> {
    Machine::boot(&PROJECT, &Config::from_flags(flags)?)
}

/// The same, with more files in the initrd.
fn boot_with(flags: &str, files: &[(&str, &[u8])]) -> Result<Machine> {
    Machine::boot(
        &PROJECT,
        &Config {
            initrd: Some(images::initrd_with(&PROJECT, files)?),
            ..Config::from_flags(flags)?
        },
    )
}

/// Boots the test build, which is `probe` in the initrd.
fn boot_probe(flags: &str) -> Result<Machine> {
    boot_image(flags, "probe", &PROBE)
}

/// Boots `image`, which is also in the initrd as `name`. The smallest scratch holds an initrd of
/// only two kernels, so the teal one is left out there.
fn boot_image(flags: &str, name: &str, image: &[u8]) -> Result<Machine> {
    let amber = std::fs::read(PROJECT.dist.join(images::KERNEL))?;
    let initrd = Some(match flags.contains("kho_scratch=4M,0,0") {
        true => baton_boot::cpio::write([(images::KERNEL, &amber[..]), (name, image)]),
        false => images::initrd_with(&PROJECT, &[(name, image)])?,
    });
    Machine::boot(
        &PROJECT,
        &Config { kernel: Some(image.to_vec()), initrd, ..Config::from_flags(flags)? },
    )
}

/// The shipped kernel, with a manifest that says it reads only this version of the store.
fn reading_only_store(version: u32) -> Result<Vec<u8>> {
    let file = std::fs::read(PROJECT.dist.join(images::KERNEL))?;
    let footprint = baton_boot::Image::parse(&&file[..])?.footprint();
    let mut payload = file[512 * (usize::from(file[0x1f1]) + 1)..].to_vec();
    baton_boot::Manifest::new("other", &[4], &[version]).write_to_payload(&mut payload);
    Ok(baton_boot::pack(&[], &payload, footprint as u32)?)
}

#[track_caller]
fn assert_has(text: &str, expected: &str) {
    assert!(text.contains(expected), "expected {expected:?} in:\n{text}");
}

/// What scenarios do with a machine again and again.
trait Scenario {
    /// Runs a line whose output has to contain `expected`.
    fn expect(&mut self, line: &str, expected: &str) -> Result<String>;
    /// Runs a line that has to fail with one `error:` line that contains `cause`.
    fn refuse(&mut self, line: &str, cause: &str) -> Result<String>;
    /// Writes three files of different kinds.
    fn write_files(&mut self) -> Result<()>;
    /// Checks those files.
    fn check_files(&mut self) -> Result<()>;
    /// Overwrites all free memory, checks those files, and ends the machine.
    fn finish(self) -> Result<()>;
}

impl Scenario for Machine {
    #[track_caller]
    fn expect(&mut self, line: &str, expected: &str) -> Result<String> {
        let output = self.run(line)?;
        assert_has(&output, expected);
        Ok(output)
    }

    #[track_caller]
    fn refuse(&mut self, line: &str, cause: &str) -> Result<String> {
        let output = self.command(line)?;
        assert!(
            output.starts_with("error: ") && output.lines().count() == 1,
            "`{line:.80}` printed:\n{output}"
        );
        assert_has(&output, cause);
        Ok(output)
    }

    fn write_files(&mut self) -> Result<()> {
        [
            "put note \"hello, world\"",
            "fill large 9000001 --seed 1",
            "fill sparse 1M --seed 2 --scatter",
        ]
        .into_iter()
        .try_for_each(|line| self.run(line).map(drop))
    }

    fn check_files(&mut self) -> Result<()> {
        assert_eq!(self.run("get note")?, "hello, world\n");
        assert_eq!(
            [self.sum("large")?, self.sum("sparse")?],
            [pattern_crc(9_000_001, 1), pattern_crc(MIB, 2)]
        );
        self.expect("check", "ok").map(drop)
    }

    fn finish(mut self) -> Result<()> {
        self.poison()?;
        self.check_files()?;
        self.shut_down()
    }
}
