//! Blocking reads into a large buffer.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use ebbpool::{BufferPool, Pool};

use super::{Cost, KIB, measured};

// The recipe:

static CHUNKS: Pool<Box<[u8]>> = Pool::new(|| vec![0; 64 << 10].into());

fn forward(from: &mut impl Read, to: &mut impl Write) -> io::Result<()> {
    let mut chunk = CHUNKS.lease();
    let received = from.read(&mut chunk)?;
    to.write_all(&chunk[..received])
}

// What it replaces:

static BUFFERS: BufferPool = BufferPool::new(1 << 20);

fn forward_through(chunk: &mut [u8], from: &mut TcpStream, to: &mut Vec<u8>) -> io::Result<()> {
    let received = from.read(chunk)?;
    to.write_all(&chunk[..received])
}

/// Forwards 1,000 messages of 1 KiB.
fn cost(way: &str, forward: fn(&mut TcpStream, &mut Vec<u8>) -> io::Result<()>) -> Cost {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    client.set_nodelay(true).unwrap();
    let (mut server, _) = listener.accept().unwrap();
    let mut output = Vec::with_capacity(KIB);
    let start = Cost::so_far();
    for _ in 0..1000 {
        client.write_all(&[7; KIB]).unwrap();
        output.clear();
        while output.len() < KIB {
            forward(&mut server, &mut output).unwrap();
        }
        assert_eq!(output, [7; KIB]);
    }
    let cost = Cost::since(start);
    eprintln!("1,000 blocking reads, {way}: {cost:?}");
    cost
}

#[test]
fn a_full_length_buffer_is_neither_allocated_nor_zeroed_again() {
    measured(|| {
        let anew = cost("a new `Vec`", |from, to| {
            forward_through(&mut vec![0; 64 * KIB], from, to)
        });
        let zeroed = cost("`lease_zeroed`", |from, to| {
            forward_through(&mut BUFFERS.lease_zeroed(64 * KIB)?, from, to)
        });
        let recipe = cost("the recipe", forward);
        assert!(anew.bytes >= 1000 * 64 * KIB);
        assert!(recipe.bytes.max(zeroed.bytes) < 2 * 64 * KIB);

        // Both pools save the allocation, but only the recipe saves the zeroing.
        assert_eq!(BUFFERS.lease_zeroed(64 * KIB).unwrap()[0], 0);
        assert_eq!(CHUNKS.lease()[0], 7);
    });
}
