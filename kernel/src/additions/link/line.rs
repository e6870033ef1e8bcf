//! Running a shell command for the host, and sending it the output.
//!
//! The kernel sends only when the host asks, so the output collects in a buffer. It goes out when
//! the buffer is full, while the command waits, and when the command ends. If the host has gone
//! away, the command goes on and prints to the console.

use alloc::format;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use baton_console::link::{JUMPS, Kind, Wire};
use spin::mutex::SpinMutex;

use super::virtio;
use crate::{Kernel, println, shell};

const BUFFER_SIZE: usize = 4096;
/// A command that waits serves further requests once its host has gone, and each of those takes
/// more of the stack.
const MAX_DEPTH: u32 = 3;

/// The output that has not been sent yet, while a host is waiting for it.
static OUTPUT: SpinMutex<Option<Vec<u8>>> = SpinMutex::new(None);
static DEPTH: AtomicU32 = AtomicU32::new(0);

/// Whether [`run`] can take another command.
pub fn has_room() -> bool {
    DEPTH.load(Relaxed) < MAX_DEPTH
}

/// Runs `line`. The device must not be locked, since the command may end in a jump.
pub fn run(kernel: &mut Kernel, line: &str) {
    *OUTPUT.lock() = Some(Vec::with_capacity(BUFFER_SIZE));
    DEPTH.fetch_add(1, Relaxed);
    let outcome = shell::run_line(kernel, line);
    DEPTH.fetch_sub(1, Relaxed);
    match outcome {
        Ok(()) => _ = finish(Kind::Done, 0, ""),
        Err(cause) if finish(Kind::Failed, 0, &format!("{cause:#}")) => {}
        Err(cause) => log::error!("{cause:#}"),
    }
}

/// Keeps `bytes` for the host, and says whether there is one.
pub fn take_output(bytes: &[u8]) -> bool {
    // The lock is taken already if a panic or a message of the driver has interrupted this module.
    let Some(mut output) = OUTPUT.try_lock() else { return false };
    for piece in bytes.chunks(BUFFER_SIZE) {
        if output.as_ref().is_some_and(|buffer| buffer.len() + piece.len() > BUFFER_SIZE) {
            send_buffer(&mut output);
        }
        let Some(buffer) = &mut *output else { return false };
        buffer.extend(piece);
    }
    output.is_some()
}

/// Sends the output so far, and says whether a host is still waiting for more.
pub fn flush() -> bool {
    let mut output = OUTPUT.lock();
    send_buffer(&mut output);
    output.is_some()
}

/// Tells a host that is waiting that its command ends in a jump, or is cut short by one.
pub fn before_jump(is_ending_trial: bool) {
    let has_host = if is_ending_trial {
        finish(Kind::Failed, 0, "the trial has ended")
    } else {
        finish(Kind::Done, JUMPS, "")
    };
    if has_host {
        // The successor's greeting would stand on the line of this kernel's prompt.
        println!();
    }
}

/// Sends the rest of the output and then a last frame. Says whether a host has got them.
fn finish(kind: Kind, number: u64, message: &str) -> bool {
    let Some(buffer) = OUTPUT.lock().take() else { return false };
    let message = &message.as_bytes()[..message.len().min(2 * BUFFER_SIZE)];
    (buffer.is_empty() || answer(Kind::Data, 0, &buffer)) && answer(kind, number, message)
}

fn send_buffer(output: &mut Option<Vec<u8>>) {
    if let Some(buffer) = output {
        let is_sent = answer(Kind::Data, 0, buffer);
        buffer.clear();
        output.take_if(|_| !is_sent);
    }
}

/// Sends a frame as soon as the host asks for the next, and says whether it has asked.
fn answer(kind: Kind, number: u64, payload: &[u8]) -> bool {
    let is_sent = virtio::with_device(|device| {
        // A host that hears nothing says hello now and then, in case the kernel has crashed.
        // A hello with a nonce comes from another host, so the first has gone.
        loop {
            match device.receive(&mut []).map(|frame| (frame.kind, frame.number)) {
                Ok((Kind::Hello, 0)) => {}
                Ok((Kind::Next, _)) => return device.send(kind, number, payload).is_ok(),
                _ => return false,
            }
        }
    });
    is_sent == Some(true)
}
