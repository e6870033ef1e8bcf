//! Questions to a guest's shell, with typed answers.

use anyhow::{Context, Result, bail};
use baton_mem::{Scratch, Span};

use crate::machine::Machine;

/// One line of `ls`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: String,
    pub size: u64,
    pub addr: u64,
}

/// Whether `line` ends the machine. An `exit` with a bad status is a command that fails.
pub(crate) fn is_exit(line: &str) -> bool {
    match &baton_console::split_words(line).unwrap_or_default()[..] {
        [verb] => verb == "exit",
        [verb, status] => verb == "exit" && status.parse::<i8>().is_ok_and(|status| status >= 0),
        _ => false,
    }
}

impl Listed {
    pub fn parse(line: &str) -> Option<Self> {
        let [size, addr, name] =
            line.trim_start().splitn(3, "  ").collect::<Vec<_>>().try_into().ok()?;
        Some(Self { name: name.to_owned(), size: size.parse().ok()?, addr: hex(addr).ok()? })
    }
}

/// The word that follows `label` in `text`.
pub fn word_after<'a>(text: &'a str, label: &str) -> Result<&'a str> {
    let word = text.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
    word.with_context(|| format!("no {label:?} in:\n{text}"))
}

pub fn number_after<T: std::str::FromStr<Err: std::error::Error + Send + Sync + 'static>>(
    text: &str,
    label: &str,
) -> Result<T> {
    Ok(word_after(text, label)?.parse()?)
}

pub fn hex(word: &str) -> Result<u64> {
    u64::from_str_radix(word.trim_start_matches("0x"), 16)
        .with_context(|| format!("{word:?} is not hexadecimal"))
}

/// The region in a line of `kho scratch`.
fn region_in(line: &str) -> Result<Span> {
    let failure = || format!("cannot read {line:?}");
    let word = line.split(' ').next().and_then(|word| word.split_once('-'));
    let (start, end) = word.with_context(failure)?;
    Span::exact(hex(start)?, hex(end)? - hex(start)?).with_context(failure)
}

/// What `sum` prints for a file that `fill` wrote.
pub fn pattern_crc(size: u64, seed: u64) -> u32 {
    let (mut crc, mut pattern, mut buffer) =
        (crc32fast::Hasher::new(), baton_store::Pattern::new(seed), [0; 1 << 16]);
    for offset in (0..size).step_by(buffer.len()) {
        let part = &mut buffer[..(size - offset).min(1 << 16) as usize];
        pattern.fill(part);
        crc.update(part);
    }
    crc.finalize()
}

impl Machine {
    pub fn free_kib(&mut self) -> Result<u64> {
        number_after(&self.run("mem")?, "free ")
    }

    pub fn hop(&mut self) -> Result<u32> {
        number_after(&self.run("uname")?, "hop ")
    }

    pub fn sum(&mut self, name: &str) -> Result<u32> {
        let output = self.run(&format!("sum {name}"))?;
        Ok(hex(word_after(&output, "")?).with_context(|| format!("`sum` printed:\n{output}"))?
            as u32)
    }

    pub fn ls(&mut self) -> Result<Vec<Listed>> {
        self.run("ls")?
            .lines()
            .map(|line| Listed::parse(line).with_context(|| format!("cannot read {line:?}")))
            .collect()
    }

    pub fn scratch(&mut self) -> Result<Scratch> {
        let regions: Result<Vec<Span>> = self.run("kho scratch")?.lines().map(region_in).collect();
        regions.map(Scratch::inherit)
    }

    /// Writes files called `poison-N` until no page is free, and returns how many there are.
    pub fn fill_memory(&mut self) -> Result<usize> {
        let (mut size, mut files) = (self.free_kib()?, 0);
        while size >= 4 {
            if self.command(&format!("fill poison-{files} {size}K --seed 666"))?.is_empty() {
                (size, files) = (self.free_kib()?, files + 1);
            } else {
                size = size * 15 / 16 / 4 * 4;
            }
        }
        Ok(files)
    }

    /// Overwrites all free memory, so that no data survives by luck.
    pub fn poison(&mut self) -> Result<()> {
        // A program that ends meanwhile frees its memory, so this may take a second go.
        for _ in 0..2 {
            let (files, left) = (self.fill_memory()?, self.free_kib()?);
            for file in 0..files {
                self.run(&format!("rm poison-{file}"))?;
            }
            // A last page may be left that the index would need for itself.
            if left <= 4 {
                return Ok(());
            }
        }
        bail!("memory could not be filled")
    }
}
