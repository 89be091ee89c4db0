//! A TCP relay that can go silent without closing anything.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use socket2::SockRef;

pub(crate) struct Relay {
    listener: Arc<TcpListener>,
    /// The bytes that may still pass from the server to its clients.
    allowance: Arc<AtomicUsize>,
}

impl Relay {
    pub(crate) fn start(at: SocketAddr, server: SocketAddr) -> Self {
        let (listener, allowance) = (
            Arc::new(TcpListener::bind(at).unwrap()),
            Arc::new(AtomicUsize::new(usize::MAX)),
        );
        let relay = Self {
            listener: listener.clone(),
            allowance: allowance.clone(),
        };
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let Ok(server) = TcpStream::connect(server) else {
                    continue;
                };
                let (client, server, unlimited) = (
                    Arc::new(client),
                    Arc::new(server),
                    Arc::new(usize::MAX.into()),
                );
                for (from, to, limit) in [
                    (client.clone(), server.clone(), unlimited),
                    (server, client, allowance.clone()),
                ] {
                    thread::spawn(move || copy(&from, &to, &limit));
                }
            }
        });
        relay
    }

    pub(crate) fn go_silent_after(&self, bytes: usize) {
        self.allowance.store(bytes, SeqCst);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
    }
}

fn copy(mut from: &TcpStream, mut to: &TcpStream, allowance: &AtomicUsize) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = [0; 4096];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let allowed = allowance
            .fetch_update(SeqCst, SeqCst, |left| Some(left.saturating_sub(length)))
            .unwrap_or(0);
        to.write_all(&buffer[..length.min(allowed)])?;
    }
    to.shutdown(Shutdown::Both)
}
