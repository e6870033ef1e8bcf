//! One frame of a zstd file.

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
/// The decoder's other buffers, at their largest: for sequences, literals and a block, and its tables.
const OTHER_BYTES: [u64; 3] = [2 << 20, 1 << 20, 1 << 20];

pub fn is_at(bytes: &[u8]) -> bool {
    matches!(bytes, [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..])
}

/// Input that notes when it is asked for more than it has.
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
    fn fault(&self) -> Error {
        if self.has_run_out { TRUNCATED } else { DAMAGED }
    }
}

/// Returns what follows the frame.
pub fn unpack<'a>(bytes: &'a [u8], sink: Sink<'_>) -> Result<&'a [u8], Error> {
    if let [0x50..=0x5f, _, _, _, rest @ ..] = bytes {
        // A frame that is to be skipped.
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
    let (mut assured, mut buffer) = (0, [0; 4096]);
    while !decoder.is_finished() {
        // The decoder panics if an allocation fails, so its memory is tried first.
        let filled = (decoder.blocks_decoded() as u64 * (128 << 10)).min(window);
        let needed = (filled + BLOCK_BYTES)
            .next_power_of_two()
            .min(window.next_power_of_two().max(BLOCK_BYTES));
        if needed > assured {
            // The window doubles as it fills, and is copied each time.
            try_memory(&[needed + BLOCK_BYTES, needed / 2 + BLOCK_BYTES])?;
            assured = needed;
        }
        // Nothing comes out until the window is full, which can take long.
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

/// Finds out whether buffers of these `sizes` are to be had, beside the decoder's others.
fn try_memory(sizes: &[u64]) -> Result<(), Error> {
    let (mut buffers, total) = (Vec::new(), sizes.iter().chain(&OTHER_BYTES).sum());
    for &size in sizes.iter().chain(&OTHER_BYTES) {
        let mut buffer: Vec<u8> = Vec::new();
        buffer.try_reserve_exact(size as usize).map_err(|_| Error::NoRoomForWindow(total))?;
        buffers.push(core::hint::black_box(buffer));
    }
    Ok(())
}

/// The decoder tells the size only when it refuses it.
fn window_size(frame: &[u8]) -> u64 {
    let mut decoder = FrameDecoder::new();
    decoder.set_max_window_size(0);
    match decoder.init(frame) {
        Err(FrameDecoderError::WindowSizeTooBig { requested, .. }) => requested,
        _ => 0,
    }
}
