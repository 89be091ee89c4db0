//! One system call for each datagram. A reply from a wildcard socket leaves from the address that routing picks.

use std::io;
use std::mem::ManuallyDrop;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, FromRawFd};

use socket2::Socket;

use super::{Inbound, Outbound, Path};

#[derive(Default)]
pub(super) struct Scratch {}

pub(super) fn receive(socket: &Socket, inbound: &mut Inbound) -> io::Result<()> {
    let Inbound {
        bytes,
        size,
        room,
        received,
        scratch: Scratch {},
    } = inbound;
    // SAFETY: the descriptor stays open while `socket` is borrowed, and `ManuallyDrop` keeps this view from closing it.
    let socket = ManuallyDrop::new(unsafe { UdpSocket::from_raw_fd(socket.as_raw_fd()) });
    for place in bytes.chunks_mut(*size).take(*room) {
        match socket.recv_from(place) {
            Ok((len, peer)) => received.push((len, Path { peer, local: None })),
            Err(error) if received.is_empty() || error.kind() != io::ErrorKind::WouldBlock => {
                return Err(error);
            }
            Err(_) => break,
        }
    }
    Ok(())
}

pub(super) fn send(socket: &Socket, outbound: &mut Outbound, first: usize) -> io::Result<usize> {
    let Outbound {
        bytes,
        queued,
        scratch: Scratch {},
    } = outbound;
    match queued[first].clone() {
        (
            range,
            Some(Path {
                peer,
                local: _unknown_here,
            }),
        ) => socket.send_to(&bytes[range], &peer.into()),
        (range, None) => socket.send(&bytes[range]),
    }
    .map(|_| 1)
}

pub(super) fn report_destination(_: &Socket, _: bool) -> io::Result<()> {
    Ok(())
}

/// False: a socket keeps its port here, so a new port takes a new socket.
pub fn release_port(_: socket2::SockRef<'_>) -> bool {
    false
}
