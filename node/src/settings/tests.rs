//! Tests of routes, sources and scopes, each from a configuration in YAML.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use shardns_cache::{Record, ViewId};
use shardns_proto::dns::{Question, rtype};
use shardns_server::clock::Now;

use super::Settings;
use crate::upstream::Source;

const ROUTED: &str = "
upstreams: [127.0.0.1:5301]
forward:
  - {zone: corp.example, upstreams: [127.0.0.1:5302], max_ttl: 5s}
  - {zone: lab.corp.example, upstreams: [127.0.0.1:5303, 127.0.0.1:5303]}
views:
  - name: guests
    clients: [10.1.0.0/16]
    upstreams: [127.0.0.1:5304]
    forward: [{zone: lab.corp.example, upstreams: [127.0.0.1:5301]}]
";

#[test]
fn a_name_takes_the_longest_zone_of_its_view() {
    let settings = load(ROUTED, None);
    let base = ViewId::default();
    let guests = settings.view_of("10.1.2.3".parse().unwrap());
    assert_eq!(settings.view_name(guests), "guests");
    for (view, name, port) in [
        (base, "www.example", 5301),
        (base, "notcorp.example", 5301),
        (base, "corp.example", 5302),
        (base, "a.lab.corp.example", 5303),
        (guests, "www.example", 5304),
        (guests, "a.corp.example", 5302),
        (guests, "a.lab.corp.example", 5301),
    ] {
        let route = settings.route(view, &name.parse().unwrap()).unwrap();
        let expected = format!("127.0.0.1:{port}").parse().unwrap();
        assert_eq!(route.upstreams.len(), 1, "{name}");
        assert_eq!(route.upstreams[0].upstream, expected, "{name}");
    }
    assert_eq!(settings.upstreams.len(), 4);
}

#[test]
fn a_reload_keeps_view_numbers_and_health() {
    let old = load(ROUTED, None);
    let yaml = "{upstreams: [127.0.0.1:5301], views: [{name: staff, clients: [10.2.0.0/16]}]}";
    let new = load(yaml, Some(&old));
    let guests = old.view_named("guests").unwrap();
    assert_eq!(new.view_named("guests"), Some(guests));
    assert_eq!(new.view_named("staff"), ViewId::new(2));
    assert!(Arc::ptr_eq(&old.upstreams[0], &new.upstreams[0]));

    let orphan = Record {
        view: guests,
        ..record("www.example", 60)
    };
    assert_eq!(new.source(&orphan).to_wire(), 0);
    assert!(!new.accepts(&orphan, old.source(&orphan)));
}

#[test]
fn a_forwarded_entry_needs_the_same_upstreams() {
    let settings = load(ROUTED, None);
    let entry = record("a.corp.example", 5);
    let source = settings.source(&entry);
    assert!(settings.accepts(&entry, source));
    assert!(!settings.accepts(&entry, source.into_default()));
    assert!(!settings.accepts(&entry, Source::from_wire(2)));
}

#[test]
fn any_default_upstreams_will_do_until_a_reload_leaves_them() {
    let entry = record("www.example", 60);
    let first = load("upstreams: [127.0.0.1:5301]", None);
    let source = first.source(&entry);
    let neighbour = load("upstreams: [127.0.0.1:5302]", None);
    assert!(neighbour.accepts(&entry, source));
    let moved = load("upstreams: [127.0.0.1:5302]", Some(&first));
    assert!(!moved.accepts(&entry, source));
    let moved_again = load("upstreams: [127.0.0.1:5303]", Some(&moved));
    assert!(!moved_again.accepts(&entry, source));
    let back = load("upstreams: [127.0.0.1:5301]", Some(&moved_again));
    assert!(back.accepts(&entry, source));
}

#[test]
fn the_scope_is_no_longer_than_it_must_be() {
    let settings = load(&format!("{ROUTED}allow: [10.0.0.0/8]"), None);
    for (client, scope) in [
        ("10.1.2.3", 16),
        ("10.128.0.1", 9),
        ("192.0.2.1", 1),
        ("::1", 0),
    ] {
        assert_eq!(settings.scope(client.parse().unwrap()), scope, "{client}");
    }
}

#[test]
fn clients_that_share_the_scope_have_the_same_view_and_access() {
    for seed in 0..100 {
        let mut random = StdRng::seed_from_u64(seed);
        // Addresses are drawn near one centre, so that subnets nest and clients fall on their edges.
        let centre = random.random();
        let allow = subnets_near(centre, &mut random);
        let mut yaml = format!("upstreams: [127.0.0.1:5301]\nallow: {allow:?}\nviews:\n");
        for name in ["a", "b", "c"] {
            let clients = subnets_near(centre, &mut random);
            yaml += &format!("  - {{name: {name}, clients: {clients:?}}}\n");
        }
        let settings = load(&yaml, None);
        let is_allowed = |client| settings.allow.iter().any(|subnet| subnet.contains(&client));
        for _ in 0..200 {
            let client = address_near(centre, &mut random);
            let scope = IpNet::new(client, settings.scope(client)).unwrap();
            for other in [
                scope.network(),
                scope.broadcast(),
                address_in(scope, &mut random),
            ] {
                let case = format!("seed {seed}: {other} in {scope}");
                assert_eq!(settings.view_of(other), settings.view_of(client), "{case}");
                assert_eq!(is_allowed(other), is_allowed(client), "{case}");
            }
        }
    }
}

fn load(yaml: &str, old: Option<&Settings>) -> Settings {
    let config = serde_yaml::from_str(yaml).unwrap();
    Settings::load(&config, old, Now::from_millis(0)).unwrap()
}

fn record(name: &str, ttl: u32) -> Record<'static> {
    Record {
        view: ViewId::default(),
        question: Question::new(name.parse().unwrap(), rtype::A),
        answer: &[],
        ttl,
        expires: 0,
        uses: 0,
        hot: false,
        standby: false,
    }
}

/// An address of either family that shares a random number of leading bits with `centre`.
fn address_near(centre: u128, random: &mut StdRng) -> IpAddr {
    if random.random() {
        let noise = random.random::<u32>() >> random.random_range(0..32);
        Ipv4Addr::from_bits(centre as u32 ^ noise).into()
    } else {
        let noise = random.random::<u128>() >> random.random_range(0..128);
        Ipv6Addr::from_bits(centre ^ noise).into()
    }
}

fn address_in(subnet: IpNet, random: &mut StdRng) -> IpAddr {
    match subnet {
        IpNet::V4(subnet) => {
            let host = subnet.hostmask() & Ipv4Addr::from_bits(random.random());
            (subnet.network() | host).into()
        }
        IpNet::V6(subnet) => {
            let host = subnet.hostmask() & Ipv6Addr::from_bits(random.random());
            (subnet.network() | host).into()
        }
    }
}

fn subnets_near(centre: u128, random: &mut StdRng) -> Vec<String> {
    let mut subnets = Vec::new();
    for _ in 0..random.random_range(1..4) {
        let address = address_near(centre, random);
        let longest = IpNet::from(address).max_prefix_len();
        let subnet = IpNet::new(address, random.random_range(0..=longest)).unwrap();
        subnets.push(subnet.trunc().to_string());
    }
    subnets
}
