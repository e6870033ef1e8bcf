//! Unpacking one part of an initrd that is compressed with zstd. Such a part is called a frame.
//!
//! The crate `ruzstd` does the decoding. It keeps a window of earlier output, which can take many
//! MiB, and it panics if it cannot allocate that. A kernel must not panic over a large initrd, so
//! this module decodes one block at a time, and tests beforehand that the memory is there.

use alloc::vec::Vec;

use baton_mem::progress;
use ruzstd::decoding::errors::FrameDecoderError;
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};
use ruzstd::io::Read;

use crate::error::{Error, LIMIT, Sink};

const TRUNCATED: Error = Error::Truncated("zstd");
const DAMAGED: Error = Error::Damaged("zstd");
/// The most that one block adds to the window, even if it is damaged.
const BLOCK_BYTES: u64 = 512 << 10;
/// The largest sizes of the decoder's other buffers: those for sequences, for literals, and for a
/// block and the decoding tables.
const OTHER_BYTES: [u64; 3] = [2 << 20, 1 << 20, 1 << 20];

/// Whether `bytes` start with a zstd frame, or with a skippable frame, which holds no compressed
/// data.
pub fn is_at(bytes: &[u8]) -> bool {
    matches!(bytes, [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..])
}

/// Input for the decoder that notes when it is asked for more than it has. That tells a truncated
/// frame from a damaged one.
struct Input<'a> {
    rest: &'a [u8],
    has_run_out: bool,
}

impl Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, ruzstd::io::Error> {
        self.has_run_out |= buffer.len() > self.rest.len();
        self.rest.read(buffer)
    }
}

impl Input<'_> {
    /// The error to report after the decoder has failed.
    fn fault(&self) -> Error {
        if self.has_run_out { TRUNCATED } else { DAMAGED }
    }
}

/// Unpacks the frame at the start of `bytes` into `sink`, and returns the bytes that follow it.
pub fn unpack<'a>(bytes: &'a [u8], sink: Sink<'_>) -> Result<&'a [u8], Error> {
    if let [0x50..=0x5f, _, _, _, rest @ ..] = bytes {
        // A skippable frame has its length after the magic number.
        let (len, rest) = rest.split_first_chunk().ok_or(TRUNCATED)?;
        return rest.get(u32::from_le_bytes(*len) as usize..).ok_or(TRUNCATED);
    }
    let (window, mut decoder) = (window_size(bytes), FrameDecoder::new());
    if window > LIMIT {
        return Err(Error::WindowTooLarge(window));
    }
    let mut input = Input { rest: bytes, has_run_out: false };
    decoder.set_max_window_size(LIMIT);
    decoder.init(&mut input).map_err(|_| input.fault())?;
    let (mut tested, mut buffer) = (0, [0; 4096]);
    while !decoder.is_finished() {
        // Each block adds up to 128 KiB to the window. If the next one may make the decoder enlarge
        // its buffer, test first that the allocation would succeed.
        let filled = (decoder.blocks_decoded() as u64 * (128 << 10)).min(window);
        let needed = (filled + BLOCK_BYTES)
            .next_power_of_two()
            .min(window.next_power_of_two().max(BLOCK_BYTES));
        if needed > tested {
            // The buffer doubles as it fills, and the old one exists beside the new one while it is
            // copied.
            try_memory(&[needed + BLOCK_BYTES, needed / 2 + BLOCK_BYTES])?;
            tested = needed;
        }
        // No output appears until the window is full. That can take long, so the watchdog is told
        // that work is going on.
        progress::note();
        decoder
            .decode_blocks(&mut input, BlockDecodingStrategy::UptoBlocks(1))
            .map_err(|_| input.fault())?;
        while let count @ 1.. = decoder.read(&mut buffer).map_err(|_| DAMAGED)? {
            sink(&buffer[..count])?;
        }
    }
    match decoder.get_checksum_from_data() {
        Some(sum) if Some(sum) != decoder.get_calculated_checksum() => Err(DAMAGED),
        _ => Ok(input.rest),
    }
}

/// Tests that buffers of these `sizes` can be allocated together with the decoder's other buffers.
/// All of them are freed again.
fn try_memory(sizes: &[u64]) -> Result<(), Error> {
    let (mut buffers, total) = (Vec::new(), sizes.iter().chain(&OTHER_BYTES).sum());
    for &size in sizes.iter().chain(&OTHER_BYTES) {
        let mut buffer: Vec<u8> = Vec::new();
        buffer.try_reserve_exact(size as usize).map_err(|_| Error::NoRoomForWindow(total))?;
        // The compiler may remove an allocation that is never used, and the test with it.
        buffers.push(core::hint::black_box(buffer));
    }
    Ok(())
}

/// The size of the window that `frame` asks for, or 0 if its header cannot be read. The decoder
/// reveals that size only in an error, so this function sets a limit that every window exceeds.
fn window_size(frame: &[u8]) -> u64 {
    let mut decoder = FrameDecoder::new();
    decoder.set_max_window_size(0);
    match decoder.init(frame) {
        Err(FrameDecoderError::WindowSizeTooBig { requested, .. }) => requested,
        _ => 0,
    }
}
