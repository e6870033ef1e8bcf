//! The host link, over which the host tool copies files in and out, and starts a kexec.
//!
//! A live update needs a way to get the next kernel into the running machine, and the serial
//! console is slow and belongs to the user. So the host tool sends its requests over a virtio
//! console, and the kernel serves them while the shell is idle.

mod config;
mod virtio;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Result, bail, ensure};
use baton_console::link::{Kind, MAX_PAYLOAD, Wire};
use baton_store::Placement;
use baton_update::{Handovers, Hop};

use self::virtio::Device;
use super::crashes;
use crate::arch::trap::ResidentTables;
use crate::files::{self, FileView};
use crate::hooks::{Addition, Moment};
use crate::image::manifest;
use crate::loader::{Load, Successor};
use crate::participants::ByType;
use crate::{Kernel, kexec, println};

pub struct Hooks;

impl Addition for Hooks {
    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        if moment == Moment::Idle {
            poll(kernel);
        }
    }

    fn before_jump(
        &self,
        _: &mut ByType,
        _: &Handovers,
        _: &Hop,
        _: &Successor,
    ) -> Option<ResidentTables> {
        virtio::stop();
        None
    }
}

/// Serves the requests that are waiting.
fn poll(kernel: &mut Kernel) {
    let then = virtio::with_device(|device| {
        while device.has_input() {
            match serve(kernel, device, &mut [0; MAX_PAYLOAD]) {
                Ok(Then::Stay) => {}
                Ok(Then::Jump) => return Then::Jump,
                Err(error) => drop(device.send(Kind::Failed, 0, format!("{error:#}").as_bytes())),
            }
        }
        Then::Stay
    });
    // The jump stops the device, so it can begin only after `with_device` has released the lock.
    if let Some(Then::Jump) = then
        && let Err(error) = kexec::exec(kernel, false)
    {
        log::error!("{error:#}");
    }
}

/// What the kernel does after a request.
enum Then {
    Stay,
    Jump,
}

fn serve(kernel: &mut Kernel, wire: &mut Device, buffer: &mut [u8]) -> Result<Then> {
    let request = wire.receive(buffer)?;
    let (kind, number) = (request.kind, request.number);
    let name: Vec<u8> = request.payload.iter().copied().take(baton_console::MAX_LINE).collect();
    let name = String::from_utf8_lossy(&name);
    match kind {
        Kind::Hello => {
            let hop = &kernel.participants().hop;
            let (id, micros) = (manifest().build_id(), hop.blackout().as_micros());
            let mut identity = format!(
                "{id:08x} {} {micros} {} {}",
                hop.count,
                crashes::crash_count(),
                kernel.failures
            );
            identity.extend(crashes::last_crash().map(|crash| format!("\n{crash}")));
            wire.send(Kind::Identity, number, identity.as_bytes())?;
        }
        Kind::Put => receive_file(kernel, wire, buffer, &name, number)?,
        Kind::Get => send_file(kernel, wire, buffer, &name)?,
        Kind::Kexec => {
            println!();
            kernel.announce(Moment::Request);
            let load =
                Load { file: name.into_owned(), relay: true, at_once: true, ..Load::default() };
            kexec::load(kernel, &load)?;
            wire.send(Kind::Ready, 0, &[])?;
            return Ok(Then::Jump);
        }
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
    files::write(kernel, name, &mut |editor, _| {
        editor.write(name.as_bytes(), size, Placement::default(), |_, chunks| {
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
        })
    })?;
    Ok(wire.send(Kind::Done, crc.finalize().into(), &[])?)
}

fn send_file(kernel: &Kernel, wire: &mut Device, buffer: &mut [u8], name: &str) -> Result<()> {
    let file = FileView::of(kernel).open(name)?;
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
