//! A TCP relay that stands for a network path, which can be cut, throttled or led elsewhere.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use socket2::SockRef;

/// 100 kbit/s is a byte in this time.
const THROTTLED_BYTE: Duration = Duration::from_micros(80);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Condition {
    Clear,
    /// A connection that sends anything stays silent for good, as if TCP had backed off without end.
    Cut,
    /// Each connection carries 100 kbit/s from the server.
    Throttled,
}

pub(crate) struct Path {
    listener: Arc<TcpListener>,
    state: Arc<Mutex<State>>,
}

struct State {
    condition: Condition,
    server: SocketAddr,
    clients: Vec<Arc<TcpStream>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    ToServer,
    ToClient,
}

impl Path {
    pub(crate) fn start(at: SocketAddr, server: SocketAddr) -> Self {
        let listener = Arc::new(TcpListener::bind(at).unwrap());
        let state = Arc::new(Mutex::new(State {
            condition: Condition::Clear,
            server,
            clients: Vec::new(),
        }));
        let path = Self {
            listener: listener.clone(),
            state: state.clone(),
        };
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let server = state.lock().unwrap().server;
                let Ok(server) = TcpStream::connect(server).map(Arc::new) else {
                    continue;
                };
                let client = Arc::new(client);
                state.lock().unwrap().clients.push(client.clone());
                for (from, to, direction) in [
                    (client.clone(), server.clone(), Direction::ToServer),
                    (server, client, Direction::ToClient),
                ] {
                    let state = state.clone();
                    thread::spawn(move || copy(&from, &to, direction, &state));
                }
            }
        });
        path
    }

    pub(crate) fn set(&self, condition: Condition) {
        self.state.lock().unwrap().condition = condition;
    }

    /// Closes every connection, and leads new ones to `server`.
    pub(crate) fn lead_to(&self, server: SocketAddr) {
        let mut state = self.state.lock().unwrap();
        state.server = server;
        for client in state.clients.drain(..) {
            let _ = client.shutdown(Shutdown::Both);
        }
    }

    /// The number of connections since the start, or since [`Self::lead_to`].
    pub(crate) fn connections(&self) -> usize {
        self.state.lock().unwrap().clients.len()
    }
}

impl Drop for Path {
    fn drop(&mut self) {
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
    }
}

fn copy(
    mut from: &TcpStream,
    mut to: &TcpStream,
    direction: Direction,
    state: &Mutex<State>,
) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = [0; 1024];
    let mut is_silent = false;
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let condition = state.lock().unwrap().condition;
        is_silent |= condition == Condition::Cut;
        if condition == Condition::Throttled && direction == Direction::ToClient {
            thread::sleep(THROTTLED_BYTE * length as u32);
        }
        if !is_silent {
            to.write_all(&buffer[..length])?;
        }
    }
    to.shutdown(Shutdown::Both)
}
