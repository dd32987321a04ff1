//! The server. Only its executor, sockets and timers differ between the contenders.

use std::convert::Infallible;
use std::net::TcpListener;

use async_io::Async;
use ebbpool::runtime::Runtime;
use futures_lite::future;
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::rt::{Read, Timer, Write};
use hyper::server::conn::{http1, http2};
use hyper::{Response, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use smol_hyper::rt::{FuturesIo, SmolTimer};

use crate::case::{Contender, Workload};
use crate::sample::executors::Task;

/// An executor that lasts as long as the process.
#[derive(Clone, Copy)]
pub enum Host {
    Ebbpool(&'static Runtime),
    Smol(&'static async_executor::Executor<'static>),
    Tokio(&'static tokio::runtime::Runtime),
}

impl Host {
    pub fn start(who: Contender, workers: usize) -> Self {
        let ours = Runtime::builder().workers(workers);
        let build = |ours: ebbpool::runtime::Builder| Box::leak(Box::new(ours.build().unwrap()));
        match who {
            Contender::Ebbpool => Self::Ebbpool(build(ours)),
            Contender::OnAsyncIo => Self::Ebbpool(build(ours.run_workers_with(async_io::block_on))),
            Contender::Smol => {
                let smol: &async_executor::Executor<'_> = Box::leak(Box::default());
                for _ in 0..workers {
                    std::thread::spawn(|| async_io::block_on(smol.run(future::pending::<()>())));
                }
                Self::Smol(smol)
            }
            Contender::Tokio => {
                let mut builder = tokio::runtime::Builder::new_multi_thread();
                let tokio = builder.worker_threads(workers).enable_all().build();
                Self::Tokio(Box::leak(Box::new(tokio.unwrap())))
            }
            _ => panic!("{who:?} is not an executor"),
        }
    }

    pub fn spawn(self, task: impl Task) {
        match self {
            Self::Ebbpool(runtime) => drop(runtime.spawn(task)),
            Self::Smol(smol) => smol.spawn(task).detach(),
            Self::Tokio(runtime) => drop(runtime.spawn(task)),
        }
    }

    pub async fn yield_now(self) {
        match self {
            Self::Ebbpool(_) => ebbpool::runtime::yield_now().await,
            Self::Smol(_) => future::yield_now().await,
            Self::Tokio(_) => tokio::task::yield_now().await,
        }
    }

    /// Starts a task that accepts connections for ever.
    pub fn serve(self, listener: TcpListener, workload: Workload) {
        listener.set_nonblocking(true).unwrap();
        match self {
            Self::Tokio(_) => self.spawn(async move {
                let listener = tokio::net::TcpListener::from_std(listener).unwrap();
                loop {
                    let (socket, _) = listener.accept().await.unwrap();
                    socket.set_nodelay(true).unwrap();
                    self.spawn(self.converse(workload, TokioIo::new(socket), TokioTimer::new()));
                }
            }),
            _ => self.spawn(async move {
                let listener = Async::new(listener).unwrap();
                loop {
                    let (socket, _) = listener.accept().await.unwrap();
                    socket.get_ref().set_nodelay(true).unwrap();
                    self.spawn(self.converse(workload, FuturesIo::new(socket), SmolTimer::new()));
                }
            }),
        }
    }

    /// HTTP/1 sets a timer for each request's header, and HTTP/2 spawns a task for each request.
    async fn converse(
        self,
        workload: Workload,
        socket: impl Read + Write + Unpin + Send + 'static,
        timer: impl Timer + Send + Sync + 'static,
    ) {
        let answer = service_fn(|_| async {
            Ok::<_, Infallible>(Response::new(Full::new(Bytes::from_static(&[b'x'; 512]))))
        });
        // The client reports any failure.
        let _ = match workload {
            Workload::Http2 => {
                let mut server = http2::Builder::new(self);
                server.timer(timer).serve_connection(socket, answer).await
            }
            _ => {
                let mut server = http1::Builder::new();
                server.timer(timer).serve_connection(socket, answer).await
            }
        };
    }
}

impl<F: Task> hyper::rt::Executor<F> for Host {
    fn execute(&self, task: F) {
        self.spawn(task);
    }
}
