//! Length-delimited frames, beside `tokio_util`'s codec for them.

use std::collections::VecDeque;
use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use ebbpool::{BufferLease, BufferPool, Policy, Pool};
use futures_lite::{StreamExt, future};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio_util::codec::{Decoder, Encoder, FramedRead, LengthDelimitedCodec};

use super::sockets::connect;
use super::{Cost, KIB, measured, tokio};

// The recipe:

static FRAMES: BufferPool = BufferPool::new(64 << 20);
const LONGEST: usize = 8 << 20;

struct Frames;

impl Decoder for Frames {
    type Item = BufferLease<'static>;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Self::Item>> {
        let Some(head) = input.first_chunk() else {
            return Ok(None);
        };
        let length = u32::from_be_bytes(*head) as usize;
        if length > LONGEST {
            return Err(io::ErrorKind::InvalidData.into());
        }
        if input.len() < 4 + length {
            input.reserve(4 + length - input.len());
            return Ok(None);
        }
        let mut frame = FRAMES.lease(length)?;
        frame.extend_from_slice(&input[4..4 + length]);
        input.advance(4 + length);
        Ok(Some(frame))
    }
}

impl Encoder<&[u8]> for Frames {
    type Error = io::Error;

    fn encode(&mut self, frame: &[u8], output: &mut BytesMut) -> io::Result<()> {
        if frame.len() > LONGEST {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        output.put_u32(frame.len() as u32);
        output.put_slice(frame);
        Ok(())
    }
}

// What it replaces:

const WARM_UP: usize = 200;
const COUNTED: usize = 1000;

/// Streams frames of `size` bytes to a reader that holds the last `queued`, as a queue to a worker
/// would. Allocations count after the warm-up, and the live heap from the start.
fn stream<D: Decoder<Error = io::Error>, F: AsRef<[u8]>>(
    way: &str,
    (size, queued): (usize, usize),
    decoder: D,
    convert: impl Fn(D::Item) -> F,
) -> Cost {
    FRAMES.clear();
    let mut wire = u32::try_from(size).unwrap().to_be_bytes().to_vec();
    wire.resize(4 + size, 7);
    let cost = tokio().block_on(async {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (mut client, server) = connect(&listener).await.unwrap();
        let write = async {
            for _ in 0..WARM_UP + COUNTED {
                client.write_all(&wire).await.unwrap();
            }
        };
        let read = async {
            let mut queue = VecDeque::with_capacity(queued + 1);
            let (start, mut warm) = (Cost::so_far(), None);
            let mut frames = FramedRead::new(server, decoder);
            for index in 0..WARM_UP + COUNTED {
                if index == WARM_UP {
                    warm = Some(Cost::so_far());
                }
                let frame = convert(frames.next().await.unwrap().unwrap());
                assert_eq!(frame.as_ref(), &wire[4..]);
                queue.push_back(frame);
                queue.drain(..queue.len().saturating_sub(queued));
            }
            Cost {
                live: Cost::since(start).live,
                ..Cost::since(warm.unwrap())
            }
        };
        future::zip(write, read).await.1
    });
    eprintln!("{COUNTED} frames of {size} bytes, {queued} queued, {way}: {cost:?}");
    cost
}

fn codec_alone(load: (usize, usize)) -> Cost {
    let codec = LengthDelimitedCodec::new();
    stream("the codec alone", load, codec, BytesMut::freeze)
}

fn as_leases(load: (usize, usize)) -> Cost {
    stream("as leases", load, Frames, |lease| lease)
}

fn as_bytes(load: (usize, usize)) -> Cost {
    stream("as leases in `Bytes`", load, Frames, Bytes::from_owner)
}

#[test]
fn large_frames_that_are_queued_allocate_almost_nothing() {
    measured(|| {
        let load = (64 * KIB, 8);
        assert!(codec_alone(load).bytes > COUNTED * 32 * KIB);
        assert!(as_leases(load).bytes < COUNTED * KIB);
        assert!(as_bytes(load).bytes < COUNTED * KIB);
    });
}

/// The codec makes room for the next frame while this one still shares its buffer.
#[test]
fn copying_the_codecs_frames_into_leases_saves_nothing() {
    measured(|| {
        let (load, codec) = ((64 * KIB, 0), LengthDelimitedCodec::new());
        let copied = stream("copied from the codec", load, codec, |frame| {
            let mut copy = FRAMES.lease(frame.len()).unwrap();
            copy.extend_from_slice(&frame);
            copy
        });
        assert!(copied.bytes > COUNTED * 32 * KIB);
    });
}

#[test]
fn the_decoder_waits_for_a_whole_frame_and_refuses_a_huge_one() {
    measured(|| {
        let (mut input, mut frames) = (BytesMut::new(), Vec::new());
        for &byte in b"\0\0\0\x03ebb\0\0\0\0" {
            input.extend_from_slice(&[byte]);
            frames.extend(Frames.decode(&mut input).unwrap().map(|it| it.to_vec()));
        }
        assert_eq!(frames, [&b"ebb"[..], b""]);
        assert!(Frames.decode(&mut BytesMut::from(&[0xff; 4][..])).is_err());
    });
}

#[test]
fn the_encoder_sends_only_what_the_decoder_takes() {
    measured(|| {
        let (frame, mut wire) = (vec![7; LONGEST + 1], BytesMut::new());
        assert!(Frames.encode(&frame, &mut wire).is_err());
        assert!(wire.is_empty());
        Frames.encode(&frame[1..], &mut wire).unwrap();
        assert_eq!(Frames.decode(&mut wire).unwrap().unwrap().len(), LONGEST);
    });
}

#[test]
fn replies_that_are_sent_as_slices_allocate_nothing_and_read_back() {
    measured(|| {
        let (mut wire, mut codec) = (BytesMut::with_capacity(200), LengthDelimitedCodec::new());
        let start = Cost::so_far();
        for _ in 0..COUNTED {
            let mut reply = FRAMES.lease(100).unwrap();
            reply.extend_from_slice(&[7; 100]);
            Frames.encode(&reply, &mut wire).unwrap();
            assert_eq!(codec.decode(&mut wire).unwrap().unwrap(), reply[..]);
        }
        assert!(Cost::since(start).allocations < COUNTED / 10);
    });
}

#[test]
fn small_frames_share_the_codecs_allocations() {
    measured(|| {
        let load = (100, 8);
        assert!(codec_alone(load).allocations < COUNTED / 10);
        assert!(as_leases(load).allocations < COUNTED / 10);
        assert!(as_bytes(load).allocations >= COUNTED);
        assert!(codec_alone((4000, 0)).allocations < COUNTED / 10);
    });
}

#[test]
fn a_pool_of_bytes_mut_hits_and_saves_nothing() {
    measured(|| {
        let pool = Pool::with_policy(BytesMut::new, Policy::new().reset(BytesMut::clear));
        pool.prefill(1);
        let (payload, mut queue) = ([7; 16 * KIB], VecDeque::with_capacity(9));
        let start = Cost::so_far();
        for _ in 0..COUNTED {
            let mut buffer = pool.lease();
            buffer.extend_from_slice(&payload);
            queue.push_back(buffer.split().freeze());
            queue.drain(..queue.len().saturating_sub(8));
        }
        let cost = Cost::since(start);
        eprintln!("{COUNTED} frames of 16 KiB, split from a pooled `BytesMut`: {cost:?}");
        assert_eq!(pool.stats().misses, 0);
        assert!(cost.bytes >= COUNTED * payload.len());
    });
}

#[test]
fn a_split_bytes_mut_hides_its_size_from_a_limit() {
    measured(|| {
        let policy = Policy::new().max_idle_bytes(256 * KIB, BytesMut::capacity);
        let pool = Pool::with_policy(|| BytesMut::with_capacity(64 * KIB), policy);
        let start = Cost::so_far();
        for mut buffer in Vec::from_iter((0..400).map(|_| pool.lease())) {
            buffer.resize(63 * KIB, 7);
            drop(buffer.split().freeze());
        }
        let cost = Cost::since(start);
        eprintln!("split buffers under a limit of 256 KiB: {cost:?}");
        assert!(cost.live > 32 * 256 * KIB);
    });
}
