//! Every wire format of shardns. Nothing here touches a socket or a clock.

pub mod batch;
pub mod dns;
pub mod link;
pub mod sealed;

/// The gRPC messages and services.
#[allow(clippy::all, unreachable_pub)]
pub mod grpc {
    tonic::include_proto!("shardns.v1");

    /// The encoded `FileDescriptorSet`, for reflection.
    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
}

/// Whether `name` may name a node, router, view or cluster. Such names are safe in logs and terminals.
pub fn is_member_name(name: &str) -> bool {
    (1..=253).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic())
}

#[inline]
fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

#[inline]
fn be32(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}
