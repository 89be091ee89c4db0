//! Every rule of the batch protocol, over TCP and UDP, on a lone node and through a router.

mod framing;
mod replies;
mod values;

use std::net::Ipv4Addr;

fn addresses_of(names: &[impl AsRef<str>]) -> Vec<Ipv4Addr> {
    names
        .iter()
        .map(|name| cluster_tests::address_of(name.as_ref()))
        .collect()
}
