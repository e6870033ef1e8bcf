//! Serving `push` and `pull` for the host tool, while the shell is idle.

mod virtio;

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Result, bail, ensure};
use baton_boot::Source;
use baton_console::link::{Kind, MAX_PAYLOAD, Wire};
use baton_store::Placement;
use spin::mutex::SpinMutex;

use self::virtio::Device;
use crate::kexec::Load;
use crate::{Kernel, manifest, println};

enum State {
    /// Finding the device is slow, so it waits for the first idle moment.
    Unknown,
    Absent,
    Running(Box<Device>),
}

static LINK: SpinMutex<State> = SpinMutex::new(State::Unknown);

/// Ends all DMA. If no jump follows, the next [`poll`] starts the device again.
pub fn stop() {
    if let State::Running(device) = core::mem::replace(&mut *LINK.lock(), State::Unknown) {
        device.stop();
    }
}

/// Serves the requests that are waiting.
pub fn poll(kernel: &mut Kernel) {
    let mut state = LINK.lock();
    if let State::Unknown = *state {
        *state = Device::find().map(Box::new).map_or(State::Absent, State::Running);
    }
    let State::Running(device) = &mut *state else { return };
    while device.has_input() {
        match serve(kernel, device, &mut [0; MAX_PAYLOAD]) {
            Ok(Then::Stay) => {}
            Ok(Then::Jump) => {
                drop(state);
                return kernel.exec(false).unwrap_or_else(|error| log::error!("{error:#}"));
            }
            Err(error) => drop(device.send(Kind::Failed, 0, format!("{error:#}").as_bytes())),
        }
    }
}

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
            let identity = format!(
                "{:08x} {} {}",
                manifest().build_id(),
                kernel.hop.count,
                kernel.hop.blackout().as_micros()
            );
            wire.send(Kind::Identity, number, identity.as_bytes())?;
        }
        Kind::Put => receive_file(kernel, wire, buffer, &name, number)?,
        Kind::Get => send_file(kernel, wire, buffer, &name)?,
        Kind::Kexec => {
            kernel.check_force(false)?;
            println!();
            kernel.load(&Load { file: name.into_owned(), relay: true, ..Load::default() })?;
            wire.send(Kind::Ready, 0, &[])?;
            return Ok(Then::Jump);
        }
        _ => bail!("no transfer is under way"),
    }
    Ok(Then::Stay)
}

/// The file appears, or replaces an old one, only if all of it arrives intact.
fn receive_file(
    kernel: &mut Kernel,
    wire: &mut Device,
    buffer: &mut [u8],
    name: &str,
    size: u64,
) -> Result<()> {
    let mut crc = crc32fast::Hasher::new();
    let written: Result<()> =
        kernel.store_mut().write(name.as_bytes(), size, Placement::default(), |_, chunks| {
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
        });
    written.map_err(|error| {
        error.downcast().map_or_else(|other| other, |refusal| kernel.explain_write(name, refusal))
    })?;
    Ok(wire.send(Kind::Done, crc.finalize().into(), &[])?)
}

fn send_file(kernel: &Kernel, wire: &mut Device, buffer: &mut [u8], name: &str) -> Result<()> {
    let file = kernel.open(name)?;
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
