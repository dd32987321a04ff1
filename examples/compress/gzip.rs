//! Compresses a stream block by block, as tasks that lease their compressor and buffers.

use ebbpool::{Policy, Pool, runtime};
use flate2::{Compress, Compression, Crc, FlushCompress};
use std::collections::VecDeque;
use std::io::{self, Read, Write};

use super::messages::MESSAGE;

pub const BLOCK: usize = 128 << 10;

/// Deflate, with no name, no time and an unknown system.
pub const HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];

/// An empty deflate block, marked as the last.
const LAST_BLOCK: [u8; 2] = [3, 0];

pub struct Pools {
    pub compressors: Pool<Compress>,
    pub responses: Pool<Vec<u8>>,
    blocks: Pool<Vec<u8>>,
}

pub static POOLED: Pools = Pools {
    compressors: Pool::with_policy(new_compressor, Policy::new().reset(Compress::reset)),
    responses: Pool::with_policy(new_buffer::<MESSAGE>, Policy::new().reset(Vec::clear)),
    blocks: Pool::with_policy(new_buffer::<BLOCK>, Policy::new().reset(Vec::clear)),
};

/// A limit of zero turns pooling off: each lease constructs its object, and then drops it.
pub static UNPOOLED: Pools = Pools {
    compressors: Pool::with_policy(new_compressor, Policy::new().max_idle(0)),
    responses: Pool::with_policy(new_buffer::<MESSAGE>, Policy::new().max_idle(0)),
    blocks: Pool::with_policy(new_buffer::<BLOCK>, Policy::new().max_idle(0)),
};

fn new_compressor() -> Compress {
    Compress::new(Compression::default(), false)
}

/// Has room for `SIZE` bytes that deflate can only make longer, and for gzip's framing.
fn new_buffer<const SIZE: usize>() -> Vec<u8> {
    Vec::with_capacity(SIZE + SIZE / 64 + 32)
}

#[derive(Debug)]
pub enum Error {
    Read(io::Error),
    Write(io::Error),
}

#[derive(Default)]
pub struct Sizes {
    pub read: u64,
    pub written: u64,
}

/// Writes `input` to `output` as one gzip member, so that a copy cut short fails gzip's check.
///
/// At most two blocks per worker are in flight, whatever the input's size.
pub fn compress(
    pools: &'static Pools,
    mut input: impl Read,
    mut output: impl Write,
) -> Result<Sizes, Error> {
    let mut sizes = Sizes::default();
    let mut write = |bytes: &[u8]| {
        sizes.written += bytes.len() as u64;
        output.write_all(bytes).map_err(Error::Write)
    };
    write(&HEADER)?;

    let window = 2 * runtime::workers();
    let mut in_flight = VecDeque::with_capacity(window);
    let mut checksum = Crc::new();
    let mut at_end = false;
    loop {
        while !at_end && in_flight.len() < window {
            let mut block = pools.blocks.lease();
            let read = input.by_ref().take(BLOCK as u64).read_to_end(&mut block);
            at_end = read.map_err(Error::Read)? < BLOCK;
            sizes.read += block.len() as u64;
            in_flight.push_back(runtime::spawn(async move {
                let mut deflated = pools.blocks.lease();
                let checksum = deflate(&mut pools.compressors.lease(), &block, &mut deflated);
                (deflated, checksum)
            }));
        }
        let Some(oldest) = in_flight.pop_front() else {
            break;
        };
        let (deflated, part) = runtime::block_on(oldest);
        checksum.combine(&part);
        write(&deflated)?;
    }

    write(&trailer(&checksum))?;
    Ok(sizes)
}

/// Appends `block`, deflated up to a byte boundary, so that the results can be joined end to end.
pub fn deflate(compressor: &mut Compress, block: &[u8], deflated: &mut Vec<u8>) -> Crc {
    loop {
        let rest = &block[compressor.total_in() as usize..];
        compressor
            .compress_vec(rest, deflated, FlushCompress::Sync)
            .expect("a compressor that was reset accepts any bytes");
        // Room left over shows that the flush is complete.
        if deflated.len() == deflated.capacity() {
            deflated.reserve(1);
        } else if compressor.total_in() == block.len() as u64 {
            break;
        }
    }
    let mut checksum = Crc::new();
    checksum.update(block);
    checksum
}

/// Ends a gzip member. The format keeps the length modulo 2^32, as `Crc` does.
pub fn trailer(checksum: &Crc) -> [u8; 10] {
    let mut trailer = [0; 10];
    trailer[..2].copy_from_slice(&LAST_BLOCK);
    trailer[2..6].copy_from_slice(&checksum.sum().to_le_bytes());
    trailer[6..].copy_from_slice(&checksum.amount().to_le_bytes());
    trailer
}
