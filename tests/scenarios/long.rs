//! Scenarios that only repeat, many times or at a large size, what a shorter one checks, and those
//! that need a browser.
//! `test --long` runs them.

use anyhow::Result;
use baton::released::{SECOND, THIRD};
use baton::soak::{self, Fault, soak_crashes};

use crate::{
    PROJECT, answers, chapter, explain, handover, link, programs, released, remote, serve, trials,
    watchdog,
};

#[test]
fn a_chain_of_50_hops() -> Result<()> {
    handover::chain(50)
}

#[test]
fn programs_notice_nothing_of_100_hops_on_one_cpu() -> Result<()> {
    programs::across_hops(100, 1)
}

#[test]
fn programs_notice_nothing_of_100_hops_on_four_cpus() -> Result<()> {
    programs::across_hops(100, 4)
}

#[test]
fn clients_keep_their_connections_through_50_hops() -> Result<()> {
    serve::through_hops(50)
}

#[test]
fn the_card_is_stopped_for_the_second_release() -> Result<()> {
    released::build(SECOND)?.map_or(Ok(()), |image| serve::stops_for(&image))
}

#[test]
fn sqlite_and_lua_do_what_they_do_on_linux() -> Result<()> {
    answers::sqlite_and_lua()
}

#[test]
fn the_second_release_hands_over_and_takes_over_again() -> Result<()> {
    released::there_and_back(SECOND)
}

#[test]
fn the_second_release_shares_programs_and_the_safety_net() -> Result<()> {
    released::with_programs_and_crashes(SECOND)
}

#[test]
fn the_third_release_hands_over_and_takes_over_again() -> Result<()> {
    released::there_and_back(THIRD)
}

#[test]
fn the_third_release_runs_programs_on_in_both_directions() -> Result<()> {
    released::programs_there_and_back(THIRD)
}

#[test]
fn the_third_release_and_the_present_kernel_are_each_others_fallback() -> Result<()> {
    released::each_as_fallback(THIRD)
}

#[test]
fn the_third_release_keeps_the_web_server_going_in_both_directions() -> Result<()> {
    released::build(THIRD)?.map_or(Ok(()), |image| serve::there_and_back(&image))
}

#[test]
fn the_third_release_is_a_good_kernel_to_go_back_to() -> Result<()> {
    released::build(THIRD)?.map_or(Ok(()), |image| trials::with_a_release(&image))
}

#[test]
fn the_tool_says_what_the_third_release_lacks() -> Result<()> {
    released::build(THIRD)?.map_or(Ok(()), |image| remote::against_a_release(&image))
}

#[test]
fn the_default_watchdog_spares_an_extension_unless_it_is_on_trial() -> Result<()> {
    trials::an_extension_is_spared()
}

#[test]
fn the_demo_of_trials_loses_no_request() -> Result<()> {
    baton::serve::trial_demo::play(&PROJECT)
}

#[test]
fn push_builds_and_starts_the_kernel_with_the_profile_for_editing() -> Result<()> {
    link::push_of_the_quick_build()
}

#[test]
fn the_shortest_watchdog_lets_each_command_work_on_gigabytes() -> Result<()> {
    watchdog::large_sizes()
}

#[test]
fn the_shortest_watchdog_lets_a_jump_copy_a_large_initrd() -> Result<()> {
    watchdog::large_staged_jump()
}

#[test]
fn the_hobby_demo_plays_here_and_from_a_copy_that_names_a_git_url() -> Result<()> {
    crate::hobby::demo_here_and_outside()
}

#[test]
fn the_shortest_watchdog_lets_a_large_initrd_be_unpacked() -> Result<()> {
    watchdog::large_compressed_initrds()
}

#[test]
fn a_short_soak() -> Result<()> {
    soak::run(&PROJECT, &soak::Options { hops: 30, seed: 7 })
}

#[test]
fn a_short_soak_with_crashes() -> Result<()> {
    let tallies = soak_crashes(&PROJECT, 24, &[Fault::Invalid, Fault::Astray], 7)?;
    assert!(tallies.iter().all(|tally| tally.recovered == 12));
    Ok(())
}

#[test]
fn the_exercises_of_the_first_chapter() -> Result<()> {
    chapter::the_changed_examples_print_what_the_chapter_says()
}

#[test]
fn explain_in_the_browser() -> Result<()> {
    explain::a_reader_follows_a_file_through_the_hop()
}

#[test]
fn explain_a_large_machine() -> Result<()> {
    explain::a_large_machine_is_summarised()
}

#[test]
#[ignore = "needs --linux"]
fn explain_a_hop_from_linux() -> Result<()> {
    explain::a_hop_from_linux()
}

#[test]
fn on_bochs() -> Result<()> {
    crate::bochs::boots_hops_and_rolls_back()
}
