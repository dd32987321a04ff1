//! Compresses small messages one by one, as a server does its responses.
//!
//! A compressor is about 300 times the size of a message, so an unpooled job allocates little else.
//! What that costs depends on the allocator, because a reset clears about as much memory as a new
//! compressor does. glibc gives each freed one back to the kernel, and the next one faults its pages
//! in again. It stops doing so once the process has freed a much larger block, and the pool then
//! saves little time.

use ebbpool::{Lease, runtime};
use flate2::bufread::GzDecoder;
use std::io::Read;
use std::sync::Arc;

use super::gzip::{self, Pools};

pub const MESSAGE: usize = 1 << 10;

pub type Response = Lease<'static, Vec<u8>>;

/// Makes a gzip file of each message in `input`, in a task of its own.
pub fn compress(pools: &'static Pools, input: &Arc<Vec<u8>>) -> Vec<Response> {
    let tasks = (0..input.len()).step_by(MESSAGE).map(|start| {
        let input = Arc::clone(input);
        runtime::spawn(async move {
            let message = &input[start..input.len().min(start + MESSAGE)];
            let mut response = pools.responses.lease();
            response.extend(gzip::HEADER);
            let checksum = gzip::deflate(&mut pools.compressors.lease(), message, &mut response);
            response.extend(gzip::trailer(&checksum));
            response
        })
    });
    let tasks: Vec<_> = tasks.collect();
    tasks.into_iter().map(runtime::block_on).collect()
}

/// Whether each response decompresses, alone, to its message.
pub fn restore(responses: &[Response], input: &[u8]) -> bool {
    let messages = input.chunks(MESSAGE);
    responses.len() == messages.len()
        && (responses.iter().zip(messages)).all(|(response, message)| gunzips_to(response, message))
}

pub fn gunzips_to(compressed: &[u8], original: &[u8]) -> bool {
    let mut restored = Vec::with_capacity(original.len());
    let result = GzDecoder::new(compressed).read_to_end(&mut restored);
    result.is_ok() && restored == original
}
