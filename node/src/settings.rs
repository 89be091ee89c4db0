//! The part of the configuration that can be reloaded, ready for the query path: views, routes and local data.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use ipnet::IpNet;
use shardns_cache::{MAX_TTL, Record, ViewId};
use shardns_proto::dns::{Name, TtlBounds};
use shardns_server::config::{Config, Forward, Host, Period, Protocol, Upstream, read_text};

use crate::local::Local;
use crate::upstream::{Health, Trust};

const MAX_RETIRED: usize = 16;

/// The upstreams of one zone in one view.
#[derive(Clone)]
pub(crate) struct Route {
    pub(crate) zone: Name,
    pub(crate) upstreams: Vec<Arc<Health>>,
    pub(crate) bounds: TtlBounds,
    /// A hash of the upstreams, which entries carry into snapshots and to other nodes. It is odd for the default ones.
    pub(crate) source: u64,
}

#[derive(Clone)]
struct Routes {
    default: Route,
    /// By the zone's name in wire format.
    zones: HashMap<Vec<u8>, Route>,
}

pub(crate) struct Settings {
    /// By `ViewId`; the default view is "". A view that a reload took away keeps its name and number.
    pub(crate) view_names: Vec<String>,
    views: Vec<Option<Routes>>,
    default_source: u64,
    /// The default upstreams that reloads have replaced.
    retired: Vec<u64>,
    /// Longest prefix first.
    clients: Vec<(IpNet, ViewId)>,
    allow: Vec<IpNet>,
    pub(crate) upstreams: Vec<Arc<Health>>,
    pub(crate) trust: Trust,
    pub(crate) local: Local,
    pub(crate) filter_hostnames: bool,
    pub(crate) refresh: bool,
    pub(crate) serve_stale: bool,
    pub(crate) max_stale: u32,
    pub(crate) failure_ttl: u32,
}

impl Settings {
    /// The files that `load` reads.
    pub(crate) fn files(config: &Config) -> Vec<PathBuf> {
        let resolv_conf = config.upstreams.is_empty().then_some(&config.resolv_conf);
        let zones = config.local.zones.iter().map(|zone| &zone.file);
        config
            .local
            .hosts
            .iter()
            .chain(zones)
            .chain(resolv_conf)
            .chain(&config.upstream_ca)
            .cloned()
            .collect()
    }

    /// Views keep their numbers, and upstreams their health, from `old`.
    pub(crate) fn load(config: &Config, old: Option<&Self>) -> anyhow::Result<Self> {
        let mut builder = Builder {
            config,
            old,
            upstreams: Vec::new(),
        };
        let defaults = if config.upstreams.is_empty() {
            system_upstreams(config)?
        } else {
            config.upstreams.clone()
        };
        let mut base = Routes {
            default: builder.route(&defaults, None)?,
            zones: HashMap::new(),
        };
        base.default.source |= 1;
        let mut retired = old.map_or_else(Vec::new, |old| {
            [&old.retired[..], &[old.default_source]].concat()
        });
        retired.retain(|source| *source != base.default.source);
        retired.drain(..retired.len().saturating_sub(MAX_RETIRED));
        builder.add_zones(&mut base, &config.forward)?;
        let mut view_names = old.map_or_else(|| vec![String::new()], |old| old.view_names.clone());
        let (mut views, mut clients) = (vec![Some(base.clone())], Vec::new());
        for view in &config.views {
            let index = view_names
                .iter()
                .position(|name| *name == view.name)
                .unwrap_or(view_names.len());
            let id = ViewId::new(index)
                .context("views: too many names have been used; restart the node")?;
            view_names.extend((index == view_names.len()).then(|| view.name.clone()));
            let mut routes = base.clone();
            if !view.upstreams.is_empty() {
                routes.default = builder.route(&view.upstreams, None)?;
                routes.zones.remove(Name::ROOT.wire());
            }
            builder.add_zones(&mut routes, &view.forward)?;
            views.resize(views.len().max(index + 1), None);
            views[index] = Some(routes);
            clients.extend(view.clients.iter().map(|subnet| (subnet.0, id)));
        }
        clients.sort_by_key(|(subnet, _)| std::cmp::Reverse(subnet.prefix_len()));
        let is_encrypted = |health: &Arc<Health>| {
            !matches!(health.upstream.protocol, Protocol::Udp | Protocol::Tcp)
        };
        Ok(Self {
            view_names,
            views,
            default_source: base.default.source,
            retired,
            clients,
            allow: config.allow.iter().map(|subnet| subnet.0).collect(),
            trust: Trust::load(
                config.upstream_ca.as_deref(),
                builder.upstreams.iter().any(is_encrypted),
            )?,
            upstreams: builder.upstreams,
            local: Local::load(&config.local)?,
            filter_hostnames: config.filter.invalid_hostnames,
            refresh: config.cache.refresh,
            serve_stale: config.cache.serve_stale,
            max_stale: config.cache.max_stale.ttl().min(MAX_TTL),
            failure_ttl: config.cache.failure_ttl.ttl(),
        })
    }

    pub(crate) fn view_of(&self, client: IpAddr) -> ViewId {
        self.clients
            .iter()
            .find(|(subnet, _)| subnet.contains(&client))
            .map_or_else(ViewId::default, |(_, view)| *view)
    }

    pub(crate) fn view_named(&self, name: &str) -> Option<ViewId> {
        ViewId::new(self.view_names.iter().position(|known| known == name)?)
    }

    pub(crate) fn view_name(&self, view: ViewId) -> &str {
        self.view_names.get(view.index()).map_or("", String::as_str)
    }

    /// The route of the longest zone that holds `name`. `None` means that the view is gone.
    pub(crate) fn route(&self, view: ViewId, name: &Name) -> Option<&Route> {
        let Routes { default, zones } = self.views.get(view.index())?.as_ref()?;
        if zones.is_empty() {
            return Some(default);
        }
        Some(
            name.suffixes()
                .find_map(|suffix| zones.get(suffix))
                .unwrap_or(default),
        )
    }

    /// Whether an entry from elsewhere is one that this node could have fetched itself. Default upstreams may
    /// differ from host to host, so any will do but those that this node has been told to leave.
    pub(crate) fn accepts(&self, record: &Record<'_>, source: u64) -> bool {
        let route = self.route(record.view, &record.question.name);
        let is_alike =
            |own: u64| own == source || own & source & 1 == 1 && !self.retired.contains(&source);
        route.is_some_and(|route| is_alike(route.source) && record.ttl <= route.bounds.max)
    }

    /// The source that `record` carries when it leaves. No route has the one that a lost view gets.
    pub(crate) fn source(&self, record: &Record<'_>) -> u64 {
        self.route(record.view, &record.question.name)
            .map_or(0, |route| route.source)
    }

    /// The number of leading bits of `client` that decide its view and its access.
    pub(crate) fn scope(&self, client: IpAddr) -> u8 {
        let bits = |address: IpAddr| match address {
            IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
            IpAddr::V6(address) => address.to_bits(),
        };
        let subnets = self
            .allow
            .iter()
            .chain(self.clients.iter().map(|(subnet, _)| subnet));
        let deciding = |subnet: &IpNet| {
            ((bits(subnet.addr()) ^ bits(client)).leading_zeros() + 1)
                .min(subnet.prefix_len().into())
        };
        subnets
            .filter(|subnet| subnet.addr().is_ipv4() == client.is_ipv4())
            .map(deciding)
            .max()
            .unwrap_or(0) as u8
    }
}

struct Builder<'a> {
    config: &'a Config,
    old: Option<&'a Settings>,
    upstreams: Vec<Arc<Health>>,
}

impl Builder<'_> {
    fn add_zones(&mut self, routes: &mut Routes, rules: &[Forward]) -> anyhow::Result<()> {
        for rule in rules {
            routes.zones.insert(
                rule.zone.0.wire().into(),
                self.route(&rule.upstreams, Some(rule))?,
            );
        }
        Ok(())
    }

    fn route(&mut self, upstreams: &[Upstream], rule: Option<&Forward>) -> anyhow::Result<Route> {
        let cache = &self.config.cache;
        let bound = |own: fn(&Forward) -> Option<Period>, default: Period| {
            rule.and_then(own).unwrap_or(default).ttl().min(MAX_TTL)
        };
        let bounds = TtlBounds {
            min: bound(|rule| rule.min_ttl, cache.min_ttl),
            max: bound(|rule| rule.max_ttl, cache.max_ttl),
            max_negative: bound(|rule| rule.max_negative_ttl, cache.max_negative_ttl),
        };
        let mut names = upstreams
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>();
        names.sort();
        let source = xxhash_rust::xxh3::xxh3_64(names.join(" ").as_bytes()) & !1;
        let mut healths = Vec::<Arc<Health>>::new();
        for upstream in upstreams {
            ensure!(
                !is_own_listener(self.config, upstream),
                "upstream {upstream} is this node itself: a forwarding loop"
            );
            if !healths.iter().any(|health| health.upstream == *upstream) {
                healths.push(self.health(upstream));
            }
        }
        let zone = rule.map_or(Name::ROOT, |rule| rule.zone.0.clone());
        Ok(Route {
            zone,
            upstreams: healths,
            bounds,
            source,
        })
    }

    fn health(&mut self, upstream: &Upstream) -> Arc<Health> {
        let find = |known: &[Arc<Health>]| {
            known
                .iter()
                .find(|health| health.upstream == *upstream)
                .cloned()
        };
        find(&self.upstreams).unwrap_or_else(|| {
            let health = self
                .old
                .and_then(|old| find(&old.upstreams))
                .unwrap_or_else(|| Health::new(upstream.clone()));
            self.upstreams.push(health.clone());
            health
        })
    }
}

fn is_own_listener(config: &Config, upstream: &Upstream) -> bool {
    let Host::Address(address) = upstream.host else {
        return false;
    };
    let is_served = |ip: IpAddr| {
        ip == address.ip()
            || ip.is_unspecified()
                && address.ip().is_loopback()
                && (ip.is_ipv6() || address.is_ipv4())
    };
    config
        .listen
        .dns
        .addresses(config.bind)
        .any(|own| own.port() == address.port() && is_served(own.ip()))
}

/// The name servers of resolv.conf. Like the C library, this passes over the lines that it does not understand.
fn system_upstreams(config: &Config) -> anyhow::Result<Vec<Upstream>> {
    let path = config.resolv_conf.display();
    let text = read_text(&config.resolv_conf)
        .with_context(|| format!("cannot read {path}; name an upstream with --upstream"))?;
    let mut upstreams = Vec::new();
    for server in resolv_conf::Config::parse_with_errors(text.as_bytes())
        .0
        .nameservers
    {
        let text = match server {
            resolv_conf::ScopedIp::V6(address, Some(interface)) => format!("{address}%{interface}"),
            other => IpAddr::from(other).to_string(),
        };
        match text.parse() {
            Ok(upstream) if is_own_listener(config, &upstream) => {
                tracing::warn!(
                    "{path}: skipping {text}, which is this node itself: a forwarding loop"
                );
            }
            Ok(upstream) => upstreams.push(upstream),
            Err(why) => tracing::warn!("{path}: skipping {text}: {why}"),
        }
    }
    if upstreams.is_empty() {
        bail!("{path} names no usable name server; name an upstream with --upstream");
    }
    Ok(upstreams)
}
