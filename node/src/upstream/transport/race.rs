//! Connects to whichever of a host's addresses works first (RFC 8305).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

/// The head start that each address has on the next (RFC 8305 5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// The addresses of one host that are tried.
const MAX_ADDRESSES: usize = 16;

/// Keeps the resolver's order within each family, and lets the families take turns (RFC 8305 4).
pub(super) fn interleave(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let starts_with_v6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (preferred, others): (Vec<_>, Vec<_>) = addresses
        .into_iter()
        .partition(|address| address.is_ipv6() == starts_with_v6);
    let mut others = others.into_iter();
    let mut ordered = Vec::new();
    for address in preferred {
        ordered.push(address);
        ordered.extend(others.next());
    }
    ordered.extend(others);
    ordered.truncate(MAX_ADDRESSES);
    ordered
}

/// Starts on each address when an earlier one has failed or had its head start, and returns the first success.
pub(super) async fn first_to_connect<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let mut untried = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut last_error = io::Error::other("the host has no address");
    loop {
        attempts.extend(untried.next().map(&connect));
        tokio::select! {
            result = attempts.next() => match result {
                Some(Ok(connected)) => return Ok(connected),
                // A rejected certificate tells the operator more than an unreachable family does.
                Some(Err(_)) if last_error.kind() == io::ErrorKind::InvalidData => {}
                Some(Err(error)) => last_error = error,
                None => return Err(last_error),
            },
            () = tokio::time::sleep(ATTEMPT_DELAY), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(text: &str) -> Vec<SocketAddr> {
        text.split(' ').map(|one| one.parse().unwrap()).collect()
    }

    #[test]
    fn the_families_take_turns() {
        assert_eq!(
            interleave(addresses("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4")),
            addresses("[::1]:1 127.0.0.1:4 [::1]:2 [::1]:3")
        );
        assert_eq!(
            interleave(addresses("127.0.0.1:1 [::1]:2 [::1]:3")),
            addresses("127.0.0.1:1 [::1]:2 [::1]:3")
        );
    }

    #[tokio::test]
    async fn silent_and_refusing_addresses_are_passed_over() {
        let connect = async |address: SocketAddr| match address.port() {
            1 => std::future::pending().await,
            2 => Err(io::Error::from(io::ErrorKind::ConnectionRefused)),
            port => Ok(port),
        };
        let winner = first_to_connect(addresses("[::1]:1 [::1]:2 [::1]:3 [::1]:4"), connect);
        assert_eq!(winner.await.unwrap(), 3);
        let error = first_to_connect(addresses("[::1]:2 [::1]:2"), connect).await;
        assert_eq!(error.unwrap_err().kind(), io::ErrorKind::ConnectionRefused);
    }
}
