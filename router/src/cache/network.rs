//! The clients that may share an answer.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The addresses of one family that begin with the same bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Network {
    pub(super) is_ipv4: bool,
    pub(super) scope: u8,
    /// The leading bits, from the top. The rest are 0.
    pub(super) bits: u128,
}

impl Network {
    /// The addresses that share `scope` leading bits with `address`.
    #[inline]
    pub(crate) fn of(address: IpAddr, scope: u8) -> Self {
        let (bits, width) = match address {
            IpAddr::V4(address) => (u128::from(address.to_bits()) << 96, Ipv4Addr::BITS),
            IpAddr::V6(address) => (address.to_bits(), Ipv6Addr::BITS),
        };
        let scope = scope.min(width as u8);
        Self {
            is_ipv4: address.is_ipv4(),
            scope,
            bits: bits & !u128::MAX.unbounded_shr(scope.into()),
        }
    }

    #[inline]
    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        *self == Self::of(address, self.scope)
    }

    /// Reads a subnet such as `10.0.0.0/8`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (address, scope) = text.split_once('/')?;
        Some(Self::of(address.parse().ok()?, scope.parse().ok()?))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = if self.is_ipv4 {
            IpAddr::from(Ipv4Addr::from_bits((self.bits >> 96) as u32))
        } else {
            IpAddr::from(Ipv6Addr::from_bits(self.bits))
        };
        write!(f, "{address}/{}", self.scope)
    }
}
