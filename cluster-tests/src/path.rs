//! A TCP relay that stands for a network path, which can be cut, slowed or led elsewhere.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use socket2::SockRef;

use crate::{Address, port};

/// 100 kbit/s is a byte in this time.
const THROTTLED_BYTE: Duration = Duration::from_micros(80);
/// How often held bytes are looked at.
const TICK: Duration = Duration::from_millis(2);
/// The pieces of up to 1 KiB that may be on their way in one direction of a connection.
const PIECES_IN_FLIGHT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Clear,
    /// A connection that sends anything stays silent for good, as if TCP had backed off without end.
    Cut,
    /// Each connection carries 100 kbit/s from the server.
    Throttled,
    /// A round trip takes this long.
    Delayed(Duration),
    /// What the server sends waits until the condition changes.
    Held,
}

/// The paths to a node's gRPC and link ports, from an address that the node is to advertise.
pub struct Detour {
    pub grpc: Path,
    pub link: Path,
    pub front: Address,
}

impl Detour {
    /// Leads to the default ports of `node`.
    pub fn to(node: IpAddr) -> Self {
        let front = Address::claim();
        Self {
            grpc: Path::start(front.port(port::GRPC), (node, port::GRPC).into()),
            link: Path::start(front.port(port::LINK), (node, port::LINK).into()),
            front,
        }
    }

    /// Changes both paths.
    pub fn set(&self, condition: Condition) {
        self.grpc.set(condition);
        self.link.set(condition);
    }
}

pub struct Path {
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

struct Piece {
    bytes: Vec<u8>,
    due: Instant,
}

impl Path {
    pub fn start(at: SocketAddr, server: SocketAddr) -> Self {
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
                    thread::spawn(move || copy(&from, to, direction, &state));
                }
            }
        });
        path
    }

    pub fn set(&self, condition: Condition) {
        self.state.lock().unwrap().condition = condition;
    }

    /// Closes every connection, and leads new ones to `server`.
    pub fn lead_to(&self, server: SocketAddr) {
        let mut state = self.state.lock().unwrap();
        state.server = server;
        for client in state.clients.drain(..) {
            let _ = client.shutdown(Shutdown::Both);
        }
    }

    /// The number of connections since the start, or since [`Self::lead_to`].
    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().clients.len()
    }
}

impl Drop for Path {
    fn drop(&mut self) {
        // This lets go of the threads that hold bytes.
        self.set(Condition::Cut);
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
    }
}

fn copy(mut from: &TcpStream, to: Arc<TcpStream>, direction: Direction, state: &Mutex<State>) {
    let (sender, pieces) = mpsc::sync_channel(PIECES_IN_FLIGHT);
    thread::spawn(move || deliver(pieces, &to));
    let condition = || state.lock().unwrap().condition;
    let mut buffer = [0; 1024];
    let mut is_silent = false;
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        while direction == Direction::ToClient && condition() == Condition::Held {
            thread::sleep(TICK);
        }
        let mut due = Instant::now();
        match condition() {
            Condition::Cut => is_silent = true,
            Condition::Throttled if direction == Direction::ToClient => {
                thread::sleep(THROTTLED_BYTE * length as u32);
            }
            Condition::Delayed(round_trip) => due += round_trip / 2,
            _ => {}
        }
        let bytes = buffer[..length].to_vec();
        if !is_silent && sender.send(Piece { bytes, due }).is_err() {
            return;
        }
    }
}

fn deliver(pieces: Receiver<Piece>, mut to: &TcpStream) -> io::Result<()> {
    to.set_nodelay(true)?;
    for piece in pieces {
        thread::sleep(piece.due.saturating_duration_since(Instant::now()));
        to.write_all(&piece.bytes)?;
    }
    to.shutdown(Shutdown::Both)
}
