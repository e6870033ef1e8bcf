//! The verb `conform` itself. `.ci/run` runs its whole table.

use std::fs;

use anyhow::Result;

use crate::assert_has;
use crate::linux::IMAGE;
use crate::tool::{finish, tool};

fn conform(filter: &str, image: &std::path::Path) -> Result<(i32, String)> {
    finish(&mut tool(&["conform", filter, "--linux-image", image.to_str().unwrap()]), b"")
}

#[test]
#[ignore = "needs --linux"]
fn it_prints_tap_and_says_by_its_status_how_it_went() -> Result<()> {
    let (status, output) = conform("legal/adjacent/memfd", &IMAGE)?;
    assert_has(&output, "TAP version 13\n1..1\n");
    assert_has(&output, "\nok 1 - legal/adjacent/memfd\n");
    assert_eq!(status, 0);
    assert_has(&conform("damaged/luo/version", &IMAGE)?.1, "version # panicked\n");
    assert_has(&conform("selftests", &IMAGE)?.1, "# SKIP they are built from a tree");
    assert_eq!(conform("no such case", &IMAGE)?.0, 2);
    assert_eq!(conform("legal", &IMAGE.with_file_name("none"))?.0, 2);
    Ok(())
}

#[test]
#[ignore = "needs --linux"]
fn a_failure_gives_the_command_that_repeats_it() -> Result<()> {
    let (mut image, file) = (fs::read(&*IMAGE)?, tempfile::NamedTempFile::new()?);
    // QEMU ignores this limit on the command line, and Baton does not.
    image[0x238..0x23c].copy_from_slice(&9u32.to_le_bytes());
    fs::write(&file, image)?;
    let (status, output) = conform("legal/dense/memfd", file.path())?;
    assert_has(&output, "# to repeat it: cargo xtask conform legal/dense/memfd --linux-image '");
    assert_has(&output, "\nnot ok 1 - legal/dense/memfd\n");
    assert_eq!(status, 1);
    Ok(())
}
