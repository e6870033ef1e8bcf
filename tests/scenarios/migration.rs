//! A change of a subsystem's format, with crashes and rollbacks on the way.

use anyhow::Result;
use baton::images;
use baton::link::Link;

use crate::recovery::{RECOVERED, UD2, clear_and_finish, patched_build};
use crate::{PROJECT, Scenario, assert_has, boot_image, boot_probe};

#[test]
fn the_old_form_stays_whole_until_the_new_kernel_has_started() -> Result<()> {
    let [first, second] = ["counter", "counter2"].map(|it| images::build_example(&PROJECT, it));
    let mut machine = boot_image("--memory 64M", "first", &first?)?;
    // This build migrates the counter, and then crashes before its prompt.
    for (name, image) in
        [("second", second?), ("bad", patched_build("counter2", "shell3run17", UD2))]
    {
        Link::connect(machine.instance())?.put(name, image.len() as u64, &mut &image[..])?;
    }
    machine.write_files()?;
    machine.expect("count", "count 1")?;
    assert!(!machine.expect("kexec bad", RECOVERED)?.contains("refused"));
    machine.poison()?;
    machine.expect("count", "count 2")?;
    machine.run("kexec second")?;
    machine.poison()?;
    machine.expect("count", "count 3, starts 1")?;

    machine.expect("rollback", "subtree counter refused: its blob has the unknown version 2")?;
    machine.poison()?;
    machine.refuse("count", "has not been restored")?;
    machine.refuse("kexec second", "--force")?;
    machine.run("kexec second --relay")?;
    machine.expect("count", "count 4, starts 2")?;
    clear_and_finish(machine)
}

#[test]
fn dropping_a_subtree_takes_force_once_the_typed_state_has_refused_it() -> Result<()> {
    let mut machine = boot_probe("--memory 64M")?;
    machine.run("publish typed")?;
    machine.run("kexec probe")?;
    assert_has(&machine.run("kexec load probe")?, "will be dropped: subtree typed");
    machine.refuse("restore", "size")?;
    machine.refuse("kexec exec", "this would drop subtree typed")?;
    machine.run("kexec exec --force")?;
    machine.shut_down()
}
