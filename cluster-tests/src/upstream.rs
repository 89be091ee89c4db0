//! A scripted upstream resolver.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use socket2::SockRef;

use crate::net::RECEIVE_BUFFER;
use crate::script::{Payload, Step};
use crate::{Action, Address, Request, Transport, dns, wait_for};

const PORT: u16 = 5300;
/// How often held responses are looked at.
const TICK: Duration = Duration::from_millis(5);

type Script = Box<dyn FnMut(&Request) -> Action + Send>;

/// A DNS server on UDP and TCP that records every query and does what its script says. Dropping it closes its ports.
pub struct Upstream {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    claim: Option<Address>,
}

struct Shared {
    udp: UdpSocket,
    listener: TcpListener,
    stopped: AtomicBool,
    script: Mutex<Script>,
    requests: Mutex<Vec<Arc<Request>>>,
    connections: Mutex<Vec<Arc<TcpStream>>>,
    held: Mutex<Vec<(Arc<Request>, Step)>>,
}

impl Upstream {
    /// Starts on a fresh loopback address, giving [`Request::usual`] answers.
    pub fn start() -> Self {
        let address = Address::claim();
        let mut upstream = Self::at(address.port(PORT));
        upstream.claim = Some(address);
        upstream
    }

    /// Starts on a fresh loopback address with a script.
    pub fn scripted<A: Into<Action>>(script: impl FnMut(&Request) -> A + Send + 'static) -> Self {
        let upstream = Self::start();
        upstream.script(script);
        upstream
    }

    /// Starts on a chosen address.
    pub fn at(addr: SocketAddr) -> Self {
        let shared = Arc::new(
            Shared::bind(addr).unwrap_or_else(|error| panic!("cannot listen on {addr}: {error}")),
        );
        let jobs: [fn(Arc<Shared>); 3] = [Shared::serve_udp, Shared::accept, Shared::release_held];
        let threads = jobs.map(|job| {
            let shared = shared.clone();
            thread::spawn(move || job(shared))
        });
        Self {
            shared,
            threads: threads.into(),
            claim: None,
        }
    }

    /// Replaces the script.
    pub fn script<A: Into<Action>>(&self, mut script: impl FnMut(&Request) -> A + Send + 'static) {
        *lock(&self.shared.script) = Box::new(move |request| script(request).into());
    }

    pub fn addr(&self) -> SocketAddr {
        self.shared.udp.local_addr().expect("a bound socket")
    }

    /// Every query so far, in order of arrival.
    pub fn requests(&self) -> Vec<Arc<Request>> {
        lock(&self.shared.requests).clone()
    }

    /// The number of queries so far.
    pub fn total(&self) -> usize {
        lock(&self.shared.requests).len()
    }

    /// The number of queries for `name`, in any letter case and of any type.
    pub fn count(&self, name: &str) -> usize {
        let name = dns::name(name);
        lock(&self.shared.requests)
            .iter()
            .filter(|request| *request.name() == name)
            .count()
    }

    /// Waits until `name` has been asked at least `count` times.
    #[track_caller]
    pub fn wait_for_count(&self, name: &str, count: usize) {
        wait_for(&format!("upstream query {count} for {name}"), || {
            self.count(name) >= count
        });
    }

    /// Closes every TCP connection.
    pub fn hang_up(&self) {
        for connection in lock(&self.shared.connections).iter() {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        // On Linux this wakes a thread that is blocked on the socket, even where it reports an error.
        for socket in [
            SockRef::from(&self.shared.udp),
            SockRef::from(&self.shared.listener),
        ] {
            let _ = socket.shutdown(Shutdown::Both);
        }
        let ended_well = self.threads.drain(..).all(|thread| thread.join().is_ok());
        self.hang_up();
        assert!(ended_well || thread::panicking(), "the upstream failed");
    }
}

impl Shared {
    fn bind(addr: SocketAddr) -> io::Result<Self> {
        let udp = UdpSocket::bind(addr)?;
        SockRef::from(&udp).set_recv_buffer_size(RECEIVE_BUFFER)?;
        let listener = TcpListener::bind(udp.local_addr()?)?;
        let script: Script = Box::new(|request| request.usual().into());
        let (stopped, requests, connections, held) = Default::default();
        Ok(Self {
            udp,
            listener,
            stopped,
            script: Mutex::new(script),
            requests,
            connections,
            held,
        })
    }

    fn is_running(&self) -> bool {
        !self.stopped.load(Ordering::SeqCst)
    }

    fn serve_udp(self: Arc<Self>) {
        let mut buffer = [0; 4096];
        // The standard `recv_from` cannot take the addressless wake-up that a shutdown causes, so peek first.
        while SockRef::from(&self.udp).peek_sender().is_ok() && self.is_running() {
            let (length, source) = self
                .udp
                .recv_from(&mut buffer)
                .expect("the datagram that was peeked at");
            self.handle(&buffer[..length], source, None);
        }
    }

    fn accept(self: Arc<Self>) {
        while let Ok((stream, source)) = self.listener.accept() {
            let _ = stream.set_nodelay(true);
            let (stream, shared) = (Arc::new(stream), self.clone());
            let mut connections = lock(&self.connections);
            let number = connections.len();
            connections.push(stream.clone());
            thread::spawn(move || shared.serve_tcp(&stream, source, number));
        }
    }

    fn serve_tcp(
        &self,
        mut stream: &TcpStream,
        source: SocketAddr,
        number: usize,
    ) -> io::Result<()> {
        loop {
            let mut length = [0; 2];
            stream.read_exact(&mut length)?;
            let mut message = vec![0; u16::from_be_bytes(length).into()];
            stream.read_exact(&mut message)?;
            self.handle(&message, source, Some(number));
        }
    }

    fn release_held(self: Arc<Self>) {
        while self.is_running() {
            let due: Vec<_> = lock(&self.held)
                .extract_if(.., |(request, step)| step.is_due(request))
                .collect();
            for (request, step) in due {
                self.perform(&request, step);
            }
            thread::sleep(TICK);
        }
    }

    fn handle(&self, bytes: &[u8], source: SocketAddr, connection: Option<usize>) {
        let message = Message::from_vec(bytes)
            .ok()
            .filter(|message| message.queries.len() == 1);
        let message =
            message.unwrap_or_else(|| panic!("the upstream got a malformed query: {bytes:02x?}"));
        let transport = connection.map_or(Transport::Udp, |_| Transport::Tcp);
        let request = Arc::new(Request {
            message,
            source,
            transport,
            connection,
            at: Instant::now(),
        });
        let action = lock(&self.script)(&request);
        lock(&self.requests).push(request.clone());
        for step in action.0 {
            if step.is_due(&request) {
                self.perform(&request, step);
            } else {
                lock(&self.held).push((request.clone(), step));
            }
        }
    }

    /// The asker may have gone, so errors in sending mean nothing.
    fn perform(&self, request: &Request, step: Step) {
        let bytes = match step.payload {
            Payload::Message(message) => Some(encode(&message, request)),
            Payload::Raw(bytes) => Some(bytes),
            Payload::HangUp => None,
        };
        let _ = match (request.connection, bytes, step.source) {
            (Some(number), Some(bytes), _) => {
                (&*lock(&self.connections)[number]).write_all(&dns::framed(&bytes))
            }
            (Some(number), None, _) => lock(&self.connections)[number].shutdown(Shutdown::Both),
            (None, Some(bytes), None) => self.udp.send_to(&bytes, request.source).map(drop),
            (None, Some(bytes), Some(source)) => UdpSocket::bind(source)
                .expect("the other source address")
                .send_to(&bytes, request.source)
                .map(drop),
            (None, None, _) => Ok(()),
        };
    }
}

fn encode(message: &Message, request: &Request) -> Vec<u8> {
    let bytes = dns::encode(message);
    if request.transport == Transport::Udp && bytes.len() > request.message.max_payload().into() {
        return dns::encode(&message.truncate());
    }
    bytes
}

/// A script that panicked has already failed its test; the others' data is still good.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
