//! The host link, over which the host tool copies files in and out, runs commands, and starts a kexec.
//!
//! A live update needs a way to get the next kernel into the running machine, and the serial
//! console is slow and belongs to the user. So the host tool sends its requests over a virtio
//! console, and the kernel serves them while the shell is idle.

mod config;
mod line;
mod virtio;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use anyhow::{Result, bail, ensure};
use baton_console::MAX_LINE;
use baton_console::link::{Kind, MAX_PAYLOAD, RUN_LINE, Wire};
use baton_kho::Incoming;
use baton_store::Placement;
use baton_update::{Handovers, Hop};

use self::virtio::{Device, Pausing};
use super::crashes;
use crate::arch::clock;
use crate::arch::trap::ResidentTables;
use crate::files::{self, FileView};
use crate::hooks::{Addition, Moment};
use crate::image::manifest;
use crate::loader::{Load, Successor};
use crate::participants::ByType;
use crate::{Kernel, kexec, println};

/// A host that has many requests sends the next within this time, which is much less than a tick.
const NEXT_REQUEST: Duration = Duration::from_millis(2);
/// After this long the shell gets its turn.
const LONGEST_TURN: Duration = Duration::from_millis(100);

pub struct Hooks;

impl Addition for Hooks {
    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        match moment {
            Moment::Idle if !line::flush() => poll(kernel),
            // Sending takes time, which should not be part of the blackout.
            Moment::Loaded => _ = line::flush(),
            _ => {}
        }
    }

    fn before_jump(
        &self,
        participants: &mut ByType,
        _: &Handovers,
        _: &Hop,
        _: &Successor,
    ) -> Option<ResidentTables> {
        line::before_jump(crashes::is_ending_trial(participants));
        virtio::stop();
        None
    }

    fn take_output(&self, bytes: &[u8]) -> bool {
        // Without a safety net the report of a crash is printed at once, and nothing sends it.
        line::take_output(bytes) && crashes::is_net_active()
    }
}

/// Serves the requests that are waiting, and those that follow them closely.
fn poll(kernel: &mut Kernel) {
    let start = clock::now();
    while virtio::with_device(Device::has_input) == Some(true) {
        // A jump stops the device, so whatever may lead to one runs after `with_device` has returned.
        match virtio::with_device(|device| serve_or_refuse(kernel, device)) {
            Some(Then::Kexec(name)) => load_and_jump(kernel, name),
            Some(Then::Run(line)) => {
                kernel.announce(Moment::Request);
                line::run(kernel, &line);
            }
            Some(Then::Stay) | None => {}
        }
        let answered = clock::now();
        if clock::between(start, answered) > LONGEST_TURN {
            return;
        }
        while virtio::with_device(Device::has_input) == Some(false)
            && clock::between(answered, clock::now()) < NEXT_REQUEST
        {
            kernel.pause();
        }
    }
}

/// What is left to do after a request.
enum Then {
    Stay,
    Kexec(String),
    Run(String),
}

/// This is never inlined, so that its large buffer is off the stack when a command runs.
#[inline(never)]
fn serve_or_refuse(kernel: &mut Kernel, device: &mut Device) -> Then {
    serve(kernel, device, &mut [0; MAX_PAYLOAD]).unwrap_or_else(|error| {
        refuse(device, &error);
        Then::Stay
    })
}

fn refuse(device: &mut Device, error: &anyhow::Error) {
    // If the host has gone, there is nobody to tell.
    let _ = device.send(Kind::Failed, 0, format!("{error:#}").as_bytes());
}

fn load_and_jump(kernel: &mut Kernel, file: String) {
    println!();
    kernel.announce(Moment::Request);
    let load = Load { file, relay: true, at_once: true, ..Load::default() };
    if let Err(error) = kexec::load(kernel, &load) {
        virtio::with_device(|device| refuse(device, &error));
    } else if virtio::with_device(|device| device.send(Kind::Ready, 0, &[])) == Some(Ok(()))
        && let Err(error) = kexec::exec(kernel, false)
    {
        log::error!("{error:#}");
    }
}

/// The kernel's answer to a hello.
fn identity(kernel: &Kernel) -> String {
    let hop = &kernel.participants().hop;
    let (id, micros) = (manifest().build_id(), hop.blackout().as_micros());
    let (crashes, failures) = (crashes::crash_count(), kernel.failures);
    let mut text = format!("{id:08x} {} {micros} {crashes} {failures} runs-lines", hop.count);
    if kernel.handovers().refusal().is_some() {
        text += " rescue";
    }
    for subtree in kernel.handovers().incoming().into_iter().flat_map(Incoming::subtrees) {
        let state = if subtree.is_refused() { "refused" } else { "unclaimed" };
        text += &format!(" {state}={}", subtree.name);
    }
    text += &crashes::identity_words(kernel);
    text.extend(crashes::last_crash().map(|crash| format!("\n{crash}")));
    text
}

fn serve(kernel: &mut Kernel, wire: &mut Device, buffer: &mut [u8]) -> Result<Then> {
    let request = kernel.with_pauses(|view| Pausing::new(wire, view.pause).receive(buffer))?;
    let (kind, number) = (request.kind, request.number);
    let name: Vec<u8> = request.payload.iter().copied().take(MAX_LINE).collect();
    let is_whole = name.len() == request.payload.len();
    let name = String::from_utf8_lossy(&name);
    match kind {
        Kind::Hello => wire.send(Kind::Identity, number, identity(kernel).as_bytes())?,
        Kind::Put => receive_file(kernel, wire, buffer, &name, number)?,
        Kind::Get if number == RUN_LINE => {
            ensure!(is_whole, "a line has at most {MAX_LINE} bytes");
            ensure!(
                line::has_room(),
                "too many commands are still waiting: stop them at the console"
            );
            wire.send(Kind::Ready, 0, &[])?;
            return Ok(Then::Run(name.into_owned()));
        }
        Kind::Get => kernel.with_pauses(|view| send_file(view, wire, buffer, &name))?,
        Kind::Kexec => return Ok(Then::Kexec(name.into_owned())),
        _ => bail!("no transfer is under way"),
    }
    Ok(Then::Stay)
}

/// Receives a file of `size` bytes. It appears, or replaces an old one, only if all of it arrives
/// intact.
fn receive_file(
    kernel: &mut Kernel,
    wire: &mut Device,
    buffer: &mut [u8],
    name: &str,
    size: u64,
) -> Result<()> {
    let mut crc = crc32fast::Hasher::new();
    files::write_in_slices(kernel, name, size, Placement::default(), &mut |view, chunks| {
        let wire = &mut Pausing::new(wire, view.pause);
        wire.send(Kind::Ready, 0, &[])?;
        let mut room: &mut [u8] = &mut [];
        loop {
            let frame = wire.receive(buffer)?;
            if frame.kind == Kind::Done {
                let whole = room.is_empty()
                    && chunks.next().is_none()
                    && frame.number == u64::from(crc.clone().finalize());
                ensure!(whole, "the file did not arrive whole");
                return Ok(());
            }
            ensure!(frame.kind == Kind::Data, "the transfer was cut short by another request");
            crc.update(frame.payload);
            let mut data = frame.payload;
            while !data.is_empty() {
                if room.is_empty() {
                    let Some(next) = chunks.next() else {
                        bail!("the file is longer than announced")
                    };
                    room = next;
                }
                let (now, later) = room.split_at_mut(data.len().min(room.len()));
                now.copy_from_slice(&data[..now.len()]);
                (data, room) = (&data[now.len()..], later);
            }
        }
    })?;
    Ok(wire.send(Kind::Done, crc.finalize().into(), &[])?)
}

fn send_file(view: FileView<'_>, wire: &mut Device, buffer: &mut [u8], name: &str) -> Result<()> {
    let (file, wire) = (view.open(name)?, &mut Pausing::new(wire, view.pause));
    wire.send(Kind::Ready, file.size(), &[])?;
    let mut crc = crc32fast::Hasher::new();
    let mut pieces = file.chunks().flat_map(|chunk| chunk.chunks(MAX_PAYLOAD));
    loop {
        ensure!(
            wire.receive(buffer)?.kind == Kind::Next,
            "the transfer was cut short by another request"
        );
        let Some(piece) = pieces.next() else {
            return Ok(wire.send(Kind::Done, crc.finalize().into(), &[])?);
        };
        crc.update(piece);
        wire.send(Kind::Data, 0, piece)?;
    }
}
