//! Connections that are mostly idle, and small messages that are kept.

use std::future::poll_fn;
use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use ebbpool::{BufferLease, BufferPool};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{Cost, KIB, measured, tokio};

// The recipe:

static BUFFERS: BufferPool = BufferPool::new(64 << 20);

async fn receive(socket: &TcpStream) -> io::Result<BufferLease<'static>> {
    loop {
        poll_fn(|cx| socket.poll_read_ready(cx)).await?;
        let mut buffer = BUFFERS.lease(16 << 10)?;
        match socket.try_read_buf(&mut *buffer) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
            result => return result.map(|_| buffer),
        }
    }
}

// What it replaces:

#[derive(Clone, Copy, Debug)]
enum Reader {
    VecForEachConnection,
    VecWhenReadable,
    LeaseWhileWaiting,
    Recipe,
}

static RECEIVED: AtomicUsize = AtomicUsize::new(0);

async fn serve(mut socket: TcpStream, reader: Reader) -> io::Result<()> {
    let mut own = Vec::new();
    loop {
        let received = match reader {
            Reader::VecForEachConnection => {
                own.clear();
                own.reserve(16 * KIB);
                socket.read_buf(&mut own).await?
            }
            Reader::VecWhenReadable => {
                socket.readable().await?;
                match socket.try_read_buf(&mut Vec::with_capacity(16 * KIB)) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                    result => result?,
                }
            }
            Reader::LeaseWhileWaiting => socket.read_buf(&mut *BUFFERS.lease(16 * KIB)?).await?,
            Reader::Recipe => receive(&socket).await?.len(),
        };
        if received == 0 {
            return Ok(());
        }
        RECEIVED.fetch_add(received, Relaxed);
    }
}

/// The client's end and the server's.
pub async fn connect(listener: &TcpListener) -> io::Result<(TcpStream, TcpStream)> {
    let client = TcpStream::connect(listener.local_addr()?).await?;
    client.set_nodelay(true)?;
    Ok((client, listener.accept().await?.0))
}

/// Each of 400 connections sends five messages, and then stays open.
async fn idle_connections(reader: Reader) -> io::Result<Cost> {
    BUFFERS.clear();
    RECEIVED.store(0, Relaxed);
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let (start, mut clients) = (Cost::so_far(), Vec::new());
    for _ in 0..400 {
        let (client, server) = connect(&listener).await?;
        clients.push(client);
        tokio::spawn(serve(server, reader));
    }
    for round in 1..=5 {
        for client in &mut clients {
            client.write_all(&[7; 100]).await?;
        }
        while RECEIVED.load(Relaxed) < round * 400 * 100 {
            tokio::task::yield_now().await;
        }
    }
    Ok(Cost::since(start))
}

#[test]
fn idle_connections_hold_no_buffer() {
    measured(|| {
        use Reader::*;
        let readers = [
            VecForEachConnection,
            LeaseWhileWaiting,
            VecWhenReadable,
            Recipe,
        ];
        let [own, waiting, anew, recipe] = readers.map(|reader| {
            let cost = tokio().block_on(idle_connections(reader)).unwrap();
            eprintln!("400 connections, {reader:?}: {cost:?}");
            cost
        });
        assert!(own.live.min(waiting.live) > 400 * 16 * KIB);
        assert!(recipe.live < own.live / 5);
        // Waiting first is what saves the heap. The pool saves an allocation for each read.
        assert!(recipe.allocations + 1900 < anew.allocations);
        assert!(recipe.bytes < anew.bytes / 20);
    });
}

/// tokio makes a task yield after 128 operations, but `readable` and `try_read_buf` do not count.
#[test]
fn a_socket_that_always_has_data_lets_other_tasks_run() {
    static TURNS: AtomicUsize = AtomicUsize::new(0);

    let upload = async {
        let (client, server) = connect(&TcpListener::bind("127.0.0.1:0").await?).await?;
        let mut client = client.into_std()?;
        tokio::spawn(async {
            loop {
                TURNS.fetch_add(1, Relaxed);
                tokio::task::yield_now().await;
            }
        });
        for _ in 0..10 {
            let before = TURNS.load(Relaxed);
            for _ in 0..300 {
                client.write_all(b"!")?;
                assert_eq!(*receive(&server).await?, b"!");
            }
            assert!(TURNS.load(Relaxed) > before, "300 reads starved a task");
        }
        io::Result::Ok(())
    };
    tokio().block_on(upload).unwrap();
}

/// Receives 1,000 messages of 100 bytes, and keeps them all.
async fn kept(keep: fn(BufferLease<'static>) -> Bytes) -> io::Result<Cost> {
    BUFFERS.clear();
    let (mut client, server) = connect(&TcpListener::bind("127.0.0.1:0").await?).await?;
    let mut kept = Vec::with_capacity(1000);
    let start = Cost::so_far();
    for _ in 0..1000 {
        client.write_all(&[7; 100]).await?;
        kept.push(keep(receive(&server).await?));
    }
    assert!(kept.iter().all(|it| it[..] == [7; 100]));
    Ok(Cost::since(start))
}

#[test]
fn a_small_message_is_best_kept_as_a_copy() {
    measured(|| {
        let cost = |way, keep| {
            let cost = tokio().block_on(kept(keep)).unwrap();
            eprintln!("1,000 messages, kept in {way}: {cost:?}");
            cost
        };
        let whole = cost("the read buffer", Bytes::from_owner);
        let fitted = cost("a lease of their size", |message| {
            let mut copy = BUFFERS.lease(message.len()).unwrap();
            copy.extend_from_slice(&message);
            Bytes::from_owner(copy)
        });
        let copied = cost("a plain copy", |message| Bytes::copy_from_slice(&message));
        assert!(whole.live > 1000 * 16 * KIB);
        assert!(fitted.live < 256 * KIB);
        assert!(copied.live < fitted.live && copied.allocations < fitted.allocations);
    });
}
