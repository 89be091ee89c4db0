//! The library's blocking and async clients, against a real node.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;

use cluster_tests::dns::names;
use cluster_tests::{Action, Address, Gate, PATIENCE, Spec, Transport, Upstream};
use cluster_tests::{address_of, port};
use shardns_client::{Answer, AsyncClient, Client, Code, Error};
use tokio::runtime::Runtime;

/// Makes each scenario a test of each client.
macro_rules! for_both_clients {
    ($($scenario:ident),* $(,)?) => {$(
        mod $scenario {
            #[test]
            fn blocking() {
                super::$scenario(super::Kind::Blocking);
            }

            #[test]
            fn asynchronous() {
                super::$scenario(super::Kind::Async);
            }
        }
    )*};
}

for_both_clients!(
    a_short_list_needs_only_udp,
    cached_names_do_not_wait_for_pending_ones,
    a_lost_first_reply_is_asked_for_over_tcp,
    a_lost_second_reply_repeats_no_answer,
    a_list_may_be_longer_than_one_request,
    a_closed_connection_is_replaced,
    a_missing_server_is_an_error,
);

fn a_short_list_needs_only_udp(kind: Kind) {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream).start();
    let relay = Address::claim();
    let server = relay.port(port::BATCH);
    relay_udp(server, node.batch_addr(), usize::MAX);
    let mut client = AnyClient::new(kind, server);
    let list = ["a.example", "b.example"];
    assert_eq!(client.cached_flags(&list), [false, false]);
    assert_eq!(client.cached_flags(&list), [true, true]);

    let mut results = Vec::new();
    let each = |answer: Answer<'_>| results.push(answer.result);
    client.resolve(&["not*a*host"], each).unwrap();
    assert_eq!(results, [Err(Code::NotAHost)]);
}

fn cached_names_do_not_wait_for_pending_ones(kind: Kind) {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream).start();
    node.udp().resolve("warm.example");
    let mut client = AnyClient::new(kind, node.batch_addr());
    // The first list fits a datagram, and the second does not.
    for count in [1, 300] {
        let gate = Gate::default();
        let held = gate.clone();
        upstream.script(move |request| Action::send(request.usual()).behind(&held));
        let mut list = names(count, &format!("cold{count}.example"));
        list.push("warm.example".into());
        let mut answered = Vec::new();
        let each = |answer: Answer<'_>| {
            assert_eq!(answer.result, Ok(address_of(answer.name)));
            assert_eq!(answer.cached, answer.name == "warm.example");
            answered.push(answer.index);
            gate.open();
        };
        client.resolve(&list, each).unwrap();
        assert_eq!(answered[0], count);
        assert_eq!(answered[1..], Vec::from_iter(0..count));
    }
}

fn a_lost_first_reply_is_asked_for_over_tcp(kind: Kind) {
    let flags = resolve_with_loss(kind, 0);
    assert!(flags[1], "the warm name was cached");
}

fn a_lost_second_reply_repeats_no_answer(kind: Kind) {
    assert_eq!(resolve_with_loss(kind, 1), [false, true]);
}

fn a_list_may_be_longer_than_one_request(kind: Kind) {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream).start();
    let warm = names(100, "warm.example");
    node.batch(Transport::Tcp).resolve(&warm);
    let mut list = Vec::new();
    let mut expected = Vec::new();
    for cold in names(66, "cold.example") {
        list.push(cold);
        expected.push(false);
        list.extend(warm.iter().cycle().take(1000).cloned());
        expected.extend([true; 1000]);
    }
    let flags = AnyClient::new(kind, node.batch_addr()).cached_flags(&list);
    assert!(flags == expected, "only the warm names were cached");
}

fn a_closed_connection_is_replaced(kind: Kind) {
    let upstream = Upstream::start();
    let mut node = Spec::node(&upstream).start();
    let mut client = AnyClient::new(kind, node.batch_addr());
    assert_eq!(client.cached_flags(&names(201, "a.example")), [false; 201]);
    node.restart();
    assert_eq!(client.cached_flags(&names(201, "b.example")), [false; 201]);
}

fn a_missing_server_is_an_error(kind: Kind) {
    let nobody = Address::claim();
    let mut client = AnyClient::new(kind, nobody.port(port::BATCH));
    let each = |answer: Answer<'_>| panic!("{answer:?} came from nowhere");
    client.resolve(&[""; 0], each).unwrap();
    match client.resolve(&["a.example"], each) {
        Err(Error::Io(error)) => assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused),
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn a_cancelled_call_leaves_the_async_client_usable() {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream).start();
    node.udp().resolve("warm.example");
    let gate = Gate::default();
    let held = gate.clone();
    upstream.script(move |request| Action::send(request.usual()).behind(&held));
    let mut client = AsyncClient::new(node.batch_addr());
    let mut list = names(201, "cold.example");
    list.push("warm.example".into());
    let first_answer = tokio::sync::Notify::new();
    tokio::select! {
        result = client.resolve(&list, |_| first_answer.notify_one()) => panic!("{result:?}"),
        () = first_answer.notified() => {}
    }
    gate.open();
    // Spawning also shows that the future is `Send`.
    let call = tokio::spawn(async move {
        let mut right = 0;
        let each = |answer: Answer<'_>| {
            right += usize::from(answer.result == Ok(address_of(answer.name)));
        };
        client.resolve(list, each).await.unwrap();
        right
    });
    assert_eq!(call.await.unwrap(), 202);
}

#[derive(Clone, Copy)]
enum Kind {
    Blocking,
    Async,
}

enum AnyClient {
    Blocking(Client),
    Async(AsyncClient, Runtime),
}

impl AnyClient {
    fn new(kind: Kind, server: SocketAddr) -> Self {
        match kind {
            Kind::Blocking => Self::Blocking(Client::new(server)),
            Kind::Async => {
                let mut builder = tokio::runtime::Builder::new_current_thread();
                let runtime = builder.enable_all().build().unwrap();
                Self::Async(AsyncClient::new(server), runtime)
            }
        }
    }

    fn resolve(
        &mut self,
        list: &[impl AsRef<str>],
        each: impl FnMut(Answer<'_>),
    ) -> Result<(), Error> {
        match self {
            Self::Blocking(client) => client.resolve(list, each),
            Self::Async(client, runtime) => runtime.block_on(client.resolve(list, each)),
        }
    }

    /// Checks that each name gets its address exactly once, and says which ones were cached.
    fn cached_flags(&mut self, list: &[impl AsRef<str>]) -> Vec<bool> {
        let mut flags = vec![None; list.len()];
        let each = |answer: Answer<'_>| {
            assert_eq!(answer.name, list[answer.index].as_ref());
            assert_eq!(answer.result, Ok(address_of(answer.name)));
            assert_eq!(flags[answer.index], None, "{answer:?} came twice");
            flags[answer.index] = Some(answer.cached);
        };
        self.resolve(list, each).unwrap();
        let flags: Option<Vec<bool>> = flags.into_iter().collect();
        flags.expect("an answer for every name")
    }
}

/// Resolves a cold and a warm name over a path that loses all but the first `replies` datagrams.
fn resolve_with_loss(kind: Kind, replies: usize) -> Vec<bool> {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream).start();
    node.udp().resolve("warm.example");
    let relay = Address::claim();
    let server = relay.port(port::BATCH);
    relay_udp(server, node.batch_addr(), replies);
    let connection = relay_tcp(server, node.batch_addr());
    let flags = AnyClient::new(kind, server).cached_flags(&["cold.example", "warm.example"]);
    cluster_tests::wait_for("the client used TCP", || connection.is_finished());
    flags
}

/// Passes one client's datagrams to `node`, and the first `replies` of the node's back.
fn relay_udp(listen: SocketAddr, node: SocketAddr, mut replies: usize) {
    let socket = UdpSocket::bind(listen).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    thread::spawn(move || {
        let mut buffer = [0; 2048];
        let mut client = None;
        while let Ok((length, sender)) = socket.recv_from(&mut buffer) {
            if sender != node {
                client = Some(sender);
                socket.send_to(&buffer[..length], node).unwrap();
            } else if replies > 0 {
                replies -= 1;
                socket.send_to(&buffer[..length], client.unwrap()).unwrap();
            }
        }
    });
}

/// Passes one connection to `node`. The thread ends when the client closes that connection.
fn relay_tcp(listen: SocketAddr, node: SocketAddr) -> thread::JoinHandle<()> {
    let listener = TcpListener::bind(listen).unwrap();
    thread::spawn(move || {
        let (mut from_client, _) = listener.accept().unwrap();
        let mut to_client = from_client.try_clone().unwrap();
        let mut from_node = TcpStream::connect(node).unwrap();
        let mut to_node = from_node.try_clone().unwrap();
        thread::spawn(move || io::copy(&mut from_node, &mut to_client));
        io::copy(&mut from_client, &mut to_node).unwrap();
    })
}
