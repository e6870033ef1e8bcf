//! The table of commands: finding the one that a line calls, and listing them all.
//!
//! The core, the additions and the image's extension each bring some, and a name may have several words.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Result, anyhow, ensure};
use baton_console::distance;

use super::{Args, files, kexec, kho, system};
use crate::{ADDITIONS, CLIENT_COMMANDS, Kernel, println};

/// One command.
pub struct Command {
    /// The words that call it.
    pub name: &'static str,
    /// The arguments that follow.
    pub usage: &'static str,
    /// What it does, in one line.
    pub help: &'static str,
    /// Runs the command. One that fails has changed nothing.
    pub run: fn(&mut Kernel, Args) -> Result<()>,
}

impl Command {
    /// The name with all its arguments, as `help` shows it.
    pub(super) fn synopsis(&self) -> String {
        let mut synopsis = format!("{} {}", self.name, self.usage);
        if self.usage == kexec::LOAD_USAGE {
            for flag in kexec::added_flags() {
                synopsis += &format!(" [{flag}]");
            }
        }
        synopsis
    }

    fn is_called_by(&self, words: &[String]) -> bool {
        let mut typed = words.iter();
        self.words().all(|word| typed.next().is_some_and(|typed| typed.as_bytes() == word))
    }

    /// The words of its name.
    pub(super) fn words(&self) -> impl Iterator<Item = &[u8]> {
        self.name.as_bytes().split(|byte| *byte == b' ')
    }

    /// Whether its name starts with the words of `topic`.
    fn is_under(&self, topic: &str) -> bool {
        let Some(rest) = self.name.strip_prefix(topic) else { return false };
        topic.is_empty() || rest.is_empty() || rest.starts_with(' ')
    }
}

/// All commands. The extension's come last, so that one of them replaces any other of its name.
fn all(kernel: &Kernel) -> impl Iterator<Item = &'static Command> {
    let added = ADDITIONS.iter().rev().map(|addition| addition.syntax().commands);
    let own = [files::COMMANDS, kexec::COMMANDS, kho::COMMANDS];
    let core = own.into_iter().chain(CLIENT_COMMANDS).chain([system::COMMANDS]);
    core.chain(added).chain([kernel.boot.extension.commands]).flatten()
}

/// The command with the longest name that `words` start with. Of two with one name, the later counts.
pub fn find(kernel: &Kernel, words: &[String]) -> Result<&'static Command> {
    let found = all(kernel).filter(|it| it.is_called_by(words)).max_by_key(|it| it.name.len());
    found.ok_or_else(|| unknown(kernel, &words[0]))
}

/// Each command whose name starts with the words of `topic`, once.
fn under(kernel: &Kernel, topic: &str) -> Vec<&'static Command> {
    let mut commands: Vec<&Command> = Vec::new();
    for command in all(kernel).filter(|command| command.is_under(topic)) {
        match commands.iter_mut().find(|earlier| earlier.name == command.name) {
            Some(earlier) => *earlier = command,
            None => commands.push(command),
        }
    }
    commands
}

/// Says what may have been meant by a line that starts with `word`.
fn unknown(kernel: &Kernel, word: &str) -> anyhow::Error {
    let family: Vec<&str> = under(kernel, word).iter().map(|command| command.name).collect();
    if !family.is_empty() {
        return anyhow!("expected one of: {}", family.join(", "));
    }
    let names = all(kernel).filter_map(|command| command.name.split(' ').next());
    let nearest = names.min_by_key(|name| (distance(word, name), name.len().abs_diff(word.len())));
    match nearest.filter(|name| usize::from(distance(word, name)) <= word.len().div_ceil(2)) {
        Some(name) => anyhow!("unknown command {word}: did you mean {name}? `help` lists them"),
        None => anyhow!("unknown command {word}: `help` lists them"),
    }
}

pub fn help(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let topic = args.rest().unwrap_or_default();
    let commands = under(kernel, &topic);
    ensure!(!commands.is_empty(), "unknown command {topic}");
    for command in commands {
        match command.synopsis() {
            call if call.len() < 28 => println!("{call:28}{}", command.help),
            call => println!("{call}\n{:28}{}", "", command.help),
        }
    }
    Ok(())
}
