//! The commands for Linux's self-test of KHO, with which either kernel can check the other.
//!
//! `baton_kho::subtree::selftest` has the format, and does the work.

use anyhow::{Context, Result, bail, ensure};
use baton_kho::Error;
use baton_kho::subtree::selftest::{self, Saved};
use baton_mem::{PAGE_SIZE, Size};
use baton_store::Pattern;
use baton_update::RestoreFailure;

use crate::arch::clock;
use crate::shell::{Args, Command};
use crate::{Kernel, println};

/// Linux's test has this size by default too.
const DEFAULT_TEST_SIZE: u64 = 8 << 20;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "kho test save",
        usage: "[SIZE]",
        help: "preserve data for Linux's self-test",
        run: save,
    },
    Command {
        name: "kho test check",
        usage: "",
        help: "verify and free the self-test data that came in",
        run: check,
    },
    Command {
        name: "kho test drop",
        usage: "",
        help: "free the self-test data that was saved",
        run: drop_saved,
    },
];

fn save(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let size = args.optional_number()?.unwrap_or(DEFAULT_TEST_SIZE);
    args.end()?;
    ensure!(size > 0, "the size has to be at least one byte");
    ensure!(kernel.selftest.is_none(), "self-test data is saved already: `kho test drop` frees it");
    let (space, mut pattern) = (kernel.address_space(), Pattern::new(clock::now()));
    let saved = Saved::new(kernel.outgoing()?, space, size, &mut |bytes| pattern.fill(bytes));
    let saved = kernel.selftest.insert(saved.context("cannot save the self-test data")?);
    println!("saved {} in {} folios", Size(size.next_multiple_of(PAGE_SIZE)), saved.folios());
    Ok(())
}

fn drop_saved(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let saved = kernel.selftest.take().context("no self-test data is saved")?;
    saved.withdraw(kernel.outgoing()?);
    Ok(())
}

fn check(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let space = kernel.address_space();
    match kernel.incoming().map(|incoming| selftest::check(incoming, space)) {
        Some(Ok(summary)) => println!("KHO restore succeeded: {} folios", summary.folios),
        None | Some(Err(Error::NoSubtree(_))) => {
            bail!("no self-test data came in, or it has been checked already")
        }
        Some(Err(cause)) => bail!("{}", RestoreFailure::new(selftest::NAME, cause)),
    }
    if let Some(incoming) = kernel.incoming() {
        incoming.trim();
    }
    Ok(())
}
