//! The floor: what the kernel charges for receiving and sending datagrams in batches, with no other work.

use std::io::{IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use anyhow::Result;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmmsg};
use socket2::SockRef;

use crate::client::SOCKET_BUFFER;

const BATCH: usize = 64;

/// Returns each query to its sender, marked as a response.
pub(crate) fn serve(address: SocketAddr) -> Result<()> {
    let socket = UdpSocket::bind(address)?;
    SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER)?;
    let mut buffers = [[0; 512]; BATCH];
    let mut incoming = MultiHeaders::<SockaddrIn>::preallocate(BATCH, None);
    let mut outgoing = MultiHeaders::<SockaddrIn>::preallocate(BATCH, None);
    loop {
        let mut slices = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let received = recvmmsg(
            socket.as_raw_fd(),
            &mut incoming,
            &mut slices,
            MsgFlags::MSG_WAITFORONE,
            None,
        )?;
        let (lengths, senders): (Vec<_>, Vec<_>) = received
            .map(|message| (message.bytes, message.address))
            .unzip();
        let replies = buffers.iter_mut().zip(lengths).map(|(buffer, length)| {
            buffer[2] |= 0x80;
            [IoSlice::new(&buffer[..length])]
        });
        let replies: Vec<_> = replies.collect();
        sendmmsg(
            socket.as_raw_fd(),
            &mut outgoing,
            &replies,
            senders,
            [],
            MsgFlags::empty(),
        )?;
    }
}
