//! The protocol with which the host tool moves files to and from a running kernel, and makes it
//! kexec.
//!
//! The two are connected by a plain stream of bytes, and either side may stop in the middle of a
//! transfer. So each message is a *frame* that starts with a magic word, by which a reader finds
//! its place again, and carries a checksum. These are the conversations, with each frame's number
//! and payload in brackets:
//!
//! ```text
//! host                            kernel
//! Hello(nonce)               ->   Identity(nonce, "BUILD-ID HOP BLACKOUT-MICROSECONDS CRASHES")
//! Put(size, name)            ->   Ready
//! Data ... Data, Done(crc)   ->   Done(crc)
//! Get(0, name)               ->   Ready(size)
//! Next ... Next              ->   Data ... Data, Done(crc)
//! Kexec(name)                ->   Ready, then the jump
//! Get(RUN_LINE, line)        ->   Ready
//! Next ... Next              ->   Data ... Data with its output, Done(0) or Done(JUMPS)
//! ```
//!
//! If the kernel has a report of its last crash, that report follows the first line of the
//! identity. The first line may have more words, and a reader skips those that it does not know.
//! Older kernels send fewer, and the oldest leaves out `CRASHES` too.
//!
//! | word | means |
//! | --- | --- |
//! | a number, as the fifth word | so many commands at the console have failed |
//! | `runs-lines` | the kernel knows [`RUN_LINE`], and sends the next three words where they apply |
//! | `rescue` | it has refused its handover |
//! | `refused=NAME`, `unclaimed=NAME` | it has refused this subtree, or nobody has asked for it |
//! | `standing=good`, `standing=trial`, `standing=unproven` | it knows trials, and has proved itself so far |
//! | `answers-for=MILLISECONDS` | its start has ended so long ago |
//! | `good=BUILD-ID` | a rollback would lead to this kernel |
//! | `given-up=BUILD-ID` | it has come back in the place of this kernel |
//!
//! The kernel may answer any frame with `Failed(message)`. It sends only when it is asked to,
//! because QEMU's virtio console drops what the host is not ready for.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// The bytes that start every frame. The digit is the protocol's version.
const MAGIC: [u8; 4] = *b"BTN1";
/// The most bytes that one frame carries. It is well below the size of a socket's buffer.
pub const MAX_PAYLOAD: usize = 32 << 10;
/// The number of a [`Kind::Get`] that asks for the output of a shell command, and not for a file. A
/// kernel that does not announce it would take the command for a file's name.
pub const RUN_LINE: u64 = 1;
/// The number of the [`Kind::Done`] with which a command ends in a jump to another kernel.
pub const JUMPS: u64 = 1;

/// What a frame means. The module's table shows what its number and its payload hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    Hello,
    Identity,
    Put,
    Get,
    Kexec,
    Ready,
    Next,
    Data,
    Done,
    Failed,
}

/// All kinds, each at the index that stands for it in a frame's header.
const KINDS: [Kind; 10] = {
    use Kind::*;
    [Hello, Identity, Put, Get, Kexec, Ready, Next, Data, Done, Failed]
};

/// The header of a frame, which lies between [`MAGIC`] and the payload.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Head {
    kind: U32,
    len: U32,
    number: U64,
    /// The CRC-32 of the fields above and of the payload.
    crc: U32,
}

impl Head {
    fn crc(&self, payload: &[u8]) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&self.as_bytes()[..size_of::<Self>() - size_of::<U32>()]);
        crc.update(payload);
        crc.finalize()
    }
}

/// One message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// What the frame means.
    pub kind: Kind,
    /// A nonce, a size or a checksum.
    pub number: u64,
    /// A name, a text or a piece of a file.
    pub payload: &'a [u8],
}

/// Why a frame did not get through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The other side stopped sending, or is gone.
    #[error("the transfer broke off")]
    Interrupted,
    /// A frame failed its checks.
    #[error("a frame arrived damaged")]
    Damaged,
}

/// A stream of bytes in both directions. Its reads and writes give up after a time-out.
pub trait Wire {
    /// Reads until `buffer` is full.
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), Error>;

    /// Sends all of `bytes`.
    fn write(&mut self, bytes: &[u8]) -> Result<(), Error>;

    /// Sends one frame.
    fn send(&mut self, kind: Kind, number: u64, payload: &[u8]) -> Result<(), Error> {
        let mut head = Head {
            kind: (kind as u32).into(),
            len: (payload.len() as u32).into(),
            number: number.into(),
            crc: 0.into(),
        };
        head.crc = head.crc(payload).into();
        self.write(&[&MAGIC, head.as_bytes()].concat())?;
        if payload.is_empty() { Ok(()) } else { self.write(payload) }
    }

    /// Receives one frame, whose payload goes into `buffer`. Bytes that a broken transfer has left
    /// before the frame are skipped.
    fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> Result<Frame<'a>, Error> {
        let mut window = [0; 4];
        while window != MAGIC {
            window.rotate_left(1);
            self.read(&mut window[3..])?;
        }
        let mut head = Head::new_zeroed();
        self.read(head.as_mut_bytes())?;
        let kind = *KINDS.get(head.kind.get() as usize).ok_or(Error::Damaged)?;
        let payload = buffer.get_mut(..head.len.get() as usize).ok_or(Error::Damaged)?;
        self.read(payload)?;
        if head.crc != head.crc(payload) {
            return Err(Error::Damaged);
        }
        Ok(Frame { kind, number: head.number.get(), payload })
    }
}
