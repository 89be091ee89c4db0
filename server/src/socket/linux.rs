//! `recvmmsg` and `sendmmsg`, with each datagram's own local address.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use socket2::{SockRef, Socket};

use super::{BATCH, Inbound, Outbound, Path};

/// Either kind of socket address.
#[repr(C)]
#[derive(Clone, Copy)]
union Address {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

/// Room for one control message with either kind of packet information.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    data: PacketInfo,
}

#[repr(C, align(8))]
union PacketInfo {
    v4: libc::in_pktinfo,
    v6: libc::in6_pktinfo,
}

/// What the kernel reads and writes. The pointers in it are set afresh before each call.
#[repr(C)]
struct Tables {
    headers: [libc::mmsghdr; BATCH],
    vectors: [libc::iovec; BATCH],
    addresses: [Address; BATCH],
    controls: [Control; BATCH],
}

pub(super) struct Scratch(Box<Tables>);

impl Default for Scratch {
    fn default() -> Self {
        // SAFETY: the tables hold only integers and raw pointers, for which all zeros is a value.
        Self(Box::new(unsafe { mem::zeroed() }))
    }
}

fn checked(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

pub(super) fn receive(socket: &Socket, inbound: &mut Inbound) -> io::Result<()> {
    let Tables {
        headers,
        vectors,
        addresses,
        controls,
    } = &mut *inbound.scratch.0;
    let count = inbound.room.min(BATCH);
    let places = headers
        .iter_mut()
        .zip(vectors.iter_mut())
        .zip(addresses.iter_mut().zip(controls.iter_mut()));
    for (room, ((header, vector), (address, control))) in inbound
        .bytes
        .chunks_mut(inbound.size)
        .zip(places)
        .take(count)
    {
        *vector = libc::iovec {
            iov_base: room.as_mut_ptr().cast(),
            iov_len: room.len(),
        };
        point(
            header,
            vector,
            (address, size_of::<Address>()),
            (control, size_of::<Control>()),
        );
    }
    // SAFETY: `count` is at most BATCH, and each of those headers points to live buffers of the lengths that it gives.
    let result = unsafe {
        libc::recvmmsg(
            socket.as_raw_fd(),
            headers.as_mut_ptr(),
            count as _,
            0,
            ptr::null_mut(),
        )
    };
    for ((header, address), control) in headers
        .iter()
        .zip(&*addresses)
        .zip(&*controls)
        .take(checked(result)?)
    {
        let local = (header.msg_hdr.msg_controllen > 0)
            .then(|| read_local(control))
            .flatten();
        inbound.received.push((
            header.msg_len as usize,
            Path {
                peer: read_address(address),
                local,
            },
        ));
    }
    Ok(())
}

/// Sends the queued datagrams from `first` on, and returns how many went.
pub(super) fn send(socket: &Socket, outbound: &mut Outbound, first: usize) -> io::Result<usize> {
    let Tables {
        headers,
        vectors,
        addresses,
        controls,
    } = &mut *outbound.scratch.0;
    let queued = &outbound.queued[first..];
    let places = headers
        .iter_mut()
        .zip(vectors)
        .zip(addresses.iter_mut().zip(controls));
    for ((range, path), ((header, vector), (address, control))) in queued.iter().zip(places) {
        let bytes = &outbound.bytes[range.clone()];
        *vector = libc::iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        let address_len = path.map_or(0, |path| write_address(address, path.peer));
        let control_len = path
            .and_then(|path| path.local)
            .map_or(0, |local| write_local(control, local));
        point(
            header,
            vector,
            (address, address_len),
            (control, control_len),
        );
    }
    let count = queued.len().min(BATCH);
    // SAFETY: each of the first `count` headers points to live buffers of the lengths that it gives, which are only read.
    checked(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count as _, 0) })
}

fn point(
    header: &mut libc::mmsghdr,
    vector: &mut libc::iovec,
    address: (&mut Address, usize),
    control: (&mut Control, usize),
) {
    let header = &mut header.msg_hdr;
    (header.msg_iov, header.msg_iovlen) = (vector, 1);
    header.msg_name = if address.1 > 0 {
        ptr::from_mut(address.0).cast()
    } else {
        ptr::null_mut()
    };
    header.msg_namelen = address.1 as _;
    (header.msg_control, header.msg_controllen) = (ptr::from_mut(control.0).cast(), control.1 as _);
}

fn read_address(address: &Address) -> SocketAddr {
    // SAFETY: both fields are plain integers over memory that began zeroed.
    let (v4, v6) = unsafe { (&address.v4, &address.v6) };
    match v4.sin_family.into() {
        libc::AF_INET => (
            Ipv4Addr::from(v4.sin_addr.s_addr.to_ne_bytes()),
            u16::from_be(v4.sin_port),
        )
            .into(),
        _ => SocketAddrV6::new(
            v6.sin6_addr.s6_addr.into(),
            u16::from_be(v6.sin6_port),
            0,
            v6.sin6_scope_id,
        )
        .into(),
    }
}

fn write_address(address: &mut Address, peer: SocketAddr) -> usize {
    match peer {
        SocketAddr::V4(peer) => {
            let (sin_family, sin_port, sin_addr) =
                (libc::AF_INET as _, peer.port().to_be(), in_addr(*peer.ip()));
            address.v4 = libc::sockaddr_in {
                sin_family,
                sin_port,
                sin_addr,
                sin_zero: [0; 8],
            };
            size_of::<libc::sockaddr_in>()
        }
        SocketAddr::V6(peer) => {
            address.v6 = libc::sockaddr_in6 {
                sin6_family: libc::AF_INET6 as _,
                sin6_port: peer.port().to_be(),
                sin6_flowinfo: 0,
                sin6_addr: libc::in6_addr {
                    s6_addr: peer.ip().octets(),
                },
                sin6_scope_id: peer.scope_id(),
            };
            size_of::<libc::sockaddr_in6>()
        }
    }
}

fn read_local(control: &Control) -> Option<IpAddr> {
    // SAFETY: both fields are plain integers over memory that began zeroed.
    let (v4, v6) = unsafe { (&control.data.v4, &control.data.v6) };
    match (control.header.cmsg_level, control.header.cmsg_type) {
        (libc::IPPROTO_IP, libc::IP_PKTINFO) => Some(v4.ipi_spec_dst.s_addr.to_ne_bytes().into()),
        (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => Some(v6.ipi6_addr.s6_addr.into()),
        _ => None,
    }
}

fn write_local(control: &mut Control, local: IpAddr) -> usize {
    let (level, kind, size) = match local {
        IpAddr::V4(local) => {
            let ipi_addr = in_addr(Ipv4Addr::UNSPECIFIED);
            control.data.v4 = libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: in_addr(local),
                ipi_addr,
            };
            (
                libc::IPPROTO_IP,
                libc::IP_PKTINFO,
                size_of::<libc::in_pktinfo>(),
            )
        }
        IpAddr::V6(local) => {
            control.data.v6 = libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr {
                    s6_addr: local.octets(),
                },
                ipi6_ifindex: 0,
            };
            (
                libc::IPPROTO_IPV6,
                libc::IPV6_PKTINFO,
                size_of::<libc::in6_pktinfo>(),
            )
        }
    };
    let len = mem::offset_of!(Control, data) + size;
    (
        control.header.cmsg_level,
        control.header.cmsg_type,
        control.header.cmsg_len,
    ) = (level, kind, len as _);
    len
}

fn in_addr(address: Ipv4Addr) -> libc::in_addr {
    libc::in_addr {
        s_addr: u32::from_ne_bytes(address.octets()),
    }
}

/// Makes a wildcard socket say which address each datagram was sent to.
pub(super) fn report_destination(socket: &Socket, ipv6: bool) -> io::Result<()> {
    let (level, name) = if ipv6 {
        (libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO)
    } else {
        (libc::IPPROTO_IP, libc::IP_PKTINFO)
    };
    let on: libc::c_int = 1;
    // SAFETY: the pointer and the length are those of `on`.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw const on).cast(),
            size_of_val(&on) as _,
        )
    };
    checked(result).map(drop)
}

/// Disconnects a UDP socket that was never bound by hand. Its next `connect` draws a new random port, at a fraction of
/// the cost of a new socket. False means that it kept its port.
pub fn release_port(socket: SockRef<'_>) -> bool {
    let nowhere = libc::sockaddr {
        sa_family: libc::AF_UNSPEC as _,
        sa_data: [0; 14],
    };
    // SAFETY: the pointer and the length are those of `nowhere`.
    unsafe { libc::connect(socket.as_raw_fd(), &nowhere, size_of_val(&nowhere) as _) == 0 }
}
