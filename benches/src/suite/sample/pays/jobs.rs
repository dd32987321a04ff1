//! The objects that programs pool, and a piece of work for each.

use std::collections::HashMap;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use flate2::{Compress, Compression, FlushCompress, Status};
use regex_automata::Input;
use regex_automata::meta::{Cache, Regex};
use zstd_safe::{CCtx, CDict, CLEVEL_DEFAULT};

use super::inputs::{DICTIONARY, FILES, LOG_LINES, MESSAGE, MESSAGES, ORDERS, TEXTS};
use super::{Job, Row, sample};

#[rustfmt::skip]
pub const ROWS: [Row; 8] = [
    row::<RegexCache>       ("regex cache",                     "search one log line"),
    row::<ReadBuffer<false>>("64 KiB buffer, `Pool::lease`",    "read 1 KiB from memory"),
    row::<ReadBuffer<true>> ("64 KiB buffer, `Pool::lease`",    "read a cached 1 KiB file"),
    row::<Zstd<false>>      ("zstd context, own dictionary",    "compress 1 KiB of JSON"),
    row::<Zstd<true>>       ("zstd context, shared dictionary", "compress 1 KiB of JSON"),
    row::<WordCounts>       ("`HashMap`",                       "count 100 words"),
    row::<Deflate>          ("flate2 encoder",                  "compress 1 KiB of JSON"),
    row::<JsonBuffer>       ("serde_json buffer",               "write an order of 5 items"),
];

const fn row<J: Job>(object: &'static str, work: &'static str) -> Row {
    Row {
        object,
        work,
        sample: sample::<J>,
    }
}

struct RegexCache;

static FAILED_CALL: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new("(GET|POST|PUT) /api/v[0-9]+/[a-z]+/[0-9]+ [45][0-9]{2} [0-9]{3,}ms").unwrap()
});

impl Job for RegexCache {
    type Object = Box<Cache>;

    fn create() -> Box<Cache> {
        Box::new(FAILED_CALL.create_cache())
    }

    fn work(cache: &mut Box<Cache>, input: usize, output: impl FnOnce(&[u8])) {
        let found = FAILED_CALL.is_match_with(cache, &Input::new(&LOG_LINES[input]));
        output(&[found.into()]);
    }
}

/// `Read` needs initialised bytes. A used buffer has them, so it is not zeroed again.
struct ReadBuffer<const FROM_FILE: bool>;

impl<const FROM_FILE: bool> Job for ReadBuffer<FROM_FILE> {
    type Object = Vec<u8>;

    fn create() -> Vec<u8> {
        vec![0; 64 << 10]
    }

    fn work(buffer: &mut Vec<u8>, input: usize, output: impl FnOnce(&[u8])) {
        let read = if FROM_FILE {
            FILES[input].read_at(buffer, 0)
        } else {
            MESSAGES[input].as_slice().read(buffer)
        };
        output(&buffer[..read.unwrap()]);
    }
}

/// Each context prepares the dictionary for itself, or all share one that was prepared once.
struct Zstd<const SHARED: bool>;

static PREPARED: LazyLock<CDict<'static>> =
    LazyLock::new(|| CDict::create(&DICTIONARY, CLEVEL_DEFAULT));

impl<const SHARED: bool> Job for Zstd<SHARED> {
    type Object = CCtx<'static>;

    fn create() -> CCtx<'static> {
        let mut context = CCtx::create();
        if SHARED {
            context.ref_cdict(&PREPARED).unwrap();
        } else {
            context.load_dictionary(&DICTIONARY).unwrap();
        }
        context
    }

    fn work(context: &mut CCtx<'static>, input: usize, output: impl FnOnce(&[u8])) {
        let mut frame = [0; MESSAGE];
        let length = context.compress2(&mut frame[..], &MESSAGES[input]).unwrap();
        output(&frame[..length]);
    }
}

struct WordCounts;

impl Job for WordCounts {
    type Object = HashMap<&'static str, u8>;

    fn create() -> Self::Object {
        HashMap::new()
    }

    fn reset(counts: &mut Self::Object) {
        counts.clear();
    }

    fn work(counts: &mut Self::Object, input: usize, output: impl FnOnce(&[u8])) {
        for word in &TEXTS[input] {
            *counts.entry(word).or_default() += 1;
        }
        let highest = counts.values().copied().max().unwrap();
        output(&[counts.len() as u8, highest]);
    }
}

struct Deflate;

impl Job for Deflate {
    type Object = Compress;

    fn create() -> Compress {
        Compress::new(Compression::default(), false)
    }

    fn reset(encoder: &mut Compress) {
        encoder.reset();
    }

    fn work(encoder: &mut Compress, input: usize, output: impl FnOnce(&[u8])) {
        let mut stream = [0; MESSAGE];
        let status = encoder.compress(&MESSAGES[input], &mut stream, FlushCompress::Finish);
        assert_eq!(status.unwrap(), Status::StreamEnd);
        output(&stream[..encoder.total_out() as usize]);
    }
}

struct JsonBuffer;

impl Job for JsonBuffer {
    type Object = Vec<u8>;

    /// Has the capacity that `serde_json::to_vec` starts with.
    fn create() -> Vec<u8> {
        Vec::with_capacity(128)
    }

    fn reset(buffer: &mut Vec<u8>) {
        buffer.clear();
    }

    fn work(buffer: &mut Vec<u8>, input: usize, output: impl FnOnce(&[u8])) {
        serde_json::to_writer(&mut *buffer, &ORDERS[input]).unwrap();
        output(buffer);
    }
}
