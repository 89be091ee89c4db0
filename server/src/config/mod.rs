//! The configuration of both roles. Each role ignores the other's keys, so one file serves a whole cluster.

mod load;
mod position;
mod reload;
mod text;
mod upstream;
mod values;
mod watch;

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use load::{ConfigError, RoleArgs, Source};
pub use reload::Reloader;
pub use text::{decode_text, read_text};
pub use upstream::{Host, Protocol, Upstream};
pub use values::{Domain, JoinTarget, Listen, OrNever, Period, Size, Subnet};
pub(crate) use watch::renew;

/// Views are matched by a scan on every query.
const MAX_VIEWS: usize = 255;
const MAX_UPSTREAMS: usize = 16;
const MAX_THREADS: usize = 256;
const MIN_CACHE_MEMORY: u64 = 1 << 20;

/// Declares a section that rejects unknown keys, with each key's default beside it.
macro_rules! section {
    ($(#[$doc:meta])* $name:ident { $($(#[$attr:meta])* $key:ident: $kind:ty = $default:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "a section of keys")]
        #[non_exhaustive]
        pub struct $name { $($(#[$attr])* pub $key: $kind,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

section! {
    /// Every key. `docs/configuration.md` explains them.
    Config {
        name: Option<String> = None,
        bind: IpAddr = Ipv4Addr::LOCALHOST.into(),
        advertise: Option<IpAddr> = None,
        join: Vec<JoinTarget> = Vec::new(),
        threads: Option<usize> = None,
        state_dir: Option<PathBuf> = None,
        shutdown_delay: Period = Period::secs(0),
        listen: Listeners = Listeners::default(),
        allow: Vec<Subnet> = Subnet::private(),
        upstreams: Vec<Upstream> = Vec::new(),
        resolv_conf: PathBuf = "/etc/resolv.conf".into(),
        upstream_ca: Option<PathBuf> = None,
        forward: Vec<Forward> = Vec::new(),
        views: Vec<View> = Vec::new(),
        local: Local = Local::default(),
        cache: Cache = Cache::default(),
        cluster: Cluster = Cluster::default(),
        tls: Tls = Tls::default(),
        dns_tls: DnsTls = DnsTls::default(),
        shield: Shield = Shield::default(),
        filter: Filter = Filter::default(),
        limits: Limits = Limits::default(),
        hot_answers: HotAnswers = HotAnswers::default(),
        log: Log = Log::default(),
    }
}

section! {
    /// Where each service listens.
    Listeners {
        dns: Listen = Listen::port(1053),
        batch: Listen = Listen::port(1054),
        grpc: Listen = Listen::port(1055),
        link: Listen = Listen::port(1056),
        http: Listen = Listen::port(9153),
        dot: Listen = Listen::default(),
        doh: Listen = Listen::default(),
    }
}

/// Upstreams for one zone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Forward {
    pub zone: Domain,
    pub upstreams: Vec<Upstream>,
    pub min_ttl: Option<Period>,
    pub max_ttl: Option<Period>,
    pub max_negative_ttl: Option<Period>,
}

/// Clients that have upstreams and cache entries of their own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct View {
    pub name: String,
    pub clients: Vec<Subnet>,
    #[serde(default)]
    pub upstreams: Vec<Upstream>,
    #[serde(default)]
    pub forward: Vec<Forward>,
}

section! {
    /// Files answered ahead of the cache.
    Local {
        hosts: Vec<PathBuf> = Vec::new(),
        hosts_ttl: Period = Period::secs(60),
        zones: Vec<LocalZone> = Vec::new(),
    }
}

/// A zone file and its origin.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LocalZone {
    pub zone: Domain,
    pub file: PathBuf,
}

section! {
    /// Size, lifetimes and warm start.
    Cache {
        max_memory: Size = Size(256 << 20),
        max_entries: Option<usize> = None,
        policy: Policy = Policy::Lirs,
        min_ttl: Period = Period::secs(0),
        max_ttl: Period = Period::secs(86_400),
        max_negative_ttl: Period = Period::secs(3600),
        failure_ttl: Period = Period::secs(5),
        serve_stale: bool = true,
        max_stale: Period = Period::secs(86_400),
        refresh: bool = true,
        hot_names: Option<PathBuf> = None,
        hot_names_limit: Option<usize> = None,
        hot_names_per_second: u32 = 1000,
        snapshot_interval: OrNever = OrNever(Some(Period::secs(300))),
    }
}

/// The eviction policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    Lirs,
    Lru,
    Heat,
}

section! {
    /// Membership and hand-off.
    Cluster {
        name: String = "shardns".into(),
        insecure: bool = false,
        remove_dead_after: OrNever = OrNever(Some(Period::secs(86_400))),
        drain_grace: Period = Period::secs(25),
        handoff_per_second: u32 = 200_000,
        standby_percent: u8 = 25,
    }
}

section! {
    /// This member's identity for gRPC and the link.
    Tls {
        ca: Option<PathBuf> = None,
        cert: Option<PathBuf> = None,
        key: Option<PathBuf> = None,
    }
}

section! {
    /// The certificate shown to DNS over TLS and DNS over HTTPS clients.
    DnsTls {
        cert: Option<PathBuf> = None,
        key: Option<PathBuf> = None,
    }
}

section! {
    /// The flood shield.
    Shield {
        enabled: bool = true,
        nxdomain_per_second: u32 = 1000,
        exempt: Vec<Domain> = Domain::list(&[
            "in-addr.arpa", "ip6.arpa", "cluster.local", "spamhaus.org", "spamhaus.net", "spamcop.net",
            "barracudacentral.org", "surbl.org", "uribl.com", "dnswl.org", "mailspike.net", "abusix.zone",
            "senderscore.com", "uceprotect.net", "surriel.com",
        ]),
    }
}

section! {
    /// Queries answered without an upstream.
    Filter {
        invalid_hostnames: bool = false,
    }
}

section! {
    /// Bounds on what clients can make a process hold.
    Limits {
        misses_in_flight: usize = 4096,
        waiters_per_name: usize = 1024,
        open_queries: usize = 16_384,
        tcp_connections: usize = 4096,
        tcp_connections_per_client: usize = 256,
        tcp_idle_timeout: Period = Period::secs(30),
        tcp_slow_timeout: Period = Period::secs(10),
        batch_memory: Size = Size(64 << 20),
        link_queue: usize = 65_536,
        grpc_message_size: Size = Size(4 << 20),
        client_queries_per_second: Option<u32> = None,
    }
}

section! {
    /// The router's store of its most asked-for answers.
    HotAnswers {
        enabled: bool = true,
        entries: usize = 4096,
    }
}

section! {
    /// Logging, to standard error.
    Log {
        level: LogLevel = LogLevel::Info,
        format: LogFormat = LogFormat::Text,
        queries: bool = false,
    }
}

/// The least severe level that is logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

/// How log lines are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

impl Tls {
    fn files(&self) -> Option<[PathBuf; 3]> {
        Some([self.ca.clone()?, self.cert.clone()?, self.key.clone()?])
    }

    /// A task that calls `reload` whenever the files have changed.
    pub fn renew<E: std::fmt::Display, F: Fn() -> Result<(), E>>(
        &self,
        reload: F,
    ) -> std::io::Result<impl Future<Output = ()> + use<E, F>> {
        renew(self.files().into_iter().flatten().collect(), reload)
    }
}

/// A rule that a value breaks: the key, and what is wrong with it.
type Violation = (String, String);

fn require(holds: bool, key: &str, problem: impl Into<String>) -> Result<(), Violation> {
    if holds {
        Ok(())
    } else {
        Err((key.to_owned(), problem.into()))
    }
}

impl Config {
    /// The number of workers: one for each core that the process may use, unless set.
    pub fn workers(&self) -> usize {
        self.threads.unwrap_or_else(|| {
            std::thread::available_parallelism()
                .map_or(1, usize::from)
                .min(MAX_THREADS)
        })
    }

    /// The CA, certificate and key for gRPC and the link. Doing without is an error if that traffic is `exposed` beyond
    /// loopback, unless the operator has said so.
    pub fn cluster_tls(
        &self,
        exposed: Option<impl std::fmt::Display>,
    ) -> anyhow::Result<Option<[PathBuf; 3]>> {
        match (self.tls.files(), exposed) {
            (None, Some(address)) if !self.cluster.insecure => anyhow::bail!(
                "cluster traffic would use {address} without TLS; set tls.ca, tls.cert and tls.key (`shardns certs` makes \
                 them), or set cluster.insecure: true on a network that you trust"
            ),
            (files, _) => Ok(files),
        }
    }

    /// The top-level keys whose change to `new` has no effect before a restart.
    fn needs_restart(&self, new: &Self) -> Vec<&'static str> {
        let sizing = |c: &Cache| {
            (
                c.max_memory,
                c.max_entries,
                c.policy,
                c.snapshot_interval,
                c.hot_names.clone(),
            )
        };
        [
            ("name", self.name != new.name),
            ("bind", self.bind != new.bind),
            ("advertise", self.advertise != new.advertise),
            ("join", self.join != new.join),
            ("threads", self.threads != new.threads),
            ("state_dir", self.state_dir != new.state_dir),
            ("shutdown_delay", self.shutdown_delay != new.shutdown_delay),
            ("listen", self.listen != new.listen),
            ("cache", sizing(&self.cache) != sizing(&new.cache)),
            ("cluster", self.cluster != new.cluster),
            ("tls", self.tls != new.tls),
            ("dns_tls", self.dns_tls != new.dns_tls),
            ("shield", self.shield != new.shield),
            ("limits", self.limits != new.limits),
            ("hot_answers", self.hot_answers != new.hot_answers),
            ("log", self.log != new.log),
        ]
        .into_iter()
        .filter_map(|(key, changed)| changed.then_some(key))
        .collect()
    }

    /// Makes the paths of a config file relative to its folder.
    fn anchor(&mut self, folder: &Path) {
        let Self {
            state_dir,
            upstream_ca,
            cache,
            tls,
            dns_tls,
            local,
            resolv_conf,
            ..
        } = self;
        [
            state_dir,
            upstream_ca,
            &mut cache.hot_names,
            &mut tls.ca,
            &mut tls.cert,
            &mut tls.key,
        ]
        .into_iter()
        .chain([&mut dns_tls.cert, &mut dns_tls.key])
        .flatten()
        .chain([resolv_conf])
        .chain(&mut local.hosts)
        .chain(local.zones.iter_mut().map(|zone| &mut zone.file))
        .for_each(|path| *path = folder.join(&*path));
    }

    /// The rules that span keys, or that types do not express.
    fn validate(&self) -> Result<(), Violation> {
        let Self {
            cache,
            cluster,
            limits,
            tls,
            dns_tls,
            listen,
            ..
        } = self;
        for (key, name) in [
            ("name", self.name.as_ref()),
            ("cluster.name", Some(&cluster.name)),
        ] {
            require(
                name.is_none_or(|name| shardns_proto::is_member_name(name)),
                key,
                NAME_RULE,
            )?;
        }
        require(
            (1..=MAX_THREADS).contains(&self.workers()),
            "threads",
            format!("must be 1 to {MAX_THREADS}"),
        )?;
        require(
            cache.max_memory.0 >= MIN_CACHE_MEMORY,
            "cache.max_memory",
            "must be at least 1MiB",
        )?;
        require(
            cache.min_ttl <= cache.max_ttl,
            "cache.min_ttl",
            "is above cache.max_ttl",
        )?;
        require(
            cluster.standby_percent <= 50,
            "cluster.standby_percent",
            "must be 0 to 50",
        )?;
        require(
            limits.grpc_message_size.0 >= 1 << 20,
            "limits.grpc_message_size",
            "must be at least 1MiB",
        )?;
        require(
            self.hot_answers.entries <= 1 << 20,
            "hot_answers.entries",
            "must be at most 1048576",
        )?;
        for (key, value) in [
            ("cache.max_entries", cache.max_entries.unwrap_or(1)),
            (
                "cache.hot_names_per_second",
                cache.hot_names_per_second as usize,
            ),
            (
                "cache.snapshot_interval",
                cache
                    .snapshot_interval
                    .0
                    .map_or(1, |period| period.0.as_millis() as usize),
            ),
            (
                "cluster.handoff_per_second",
                cluster.handoff_per_second as usize,
            ),
            (
                "shield.nxdomain_per_second",
                self.shield.nxdomain_per_second as usize,
            ),
            ("limits.misses_in_flight", limits.misses_in_flight),
            ("limits.waiters_per_name", limits.waiters_per_name),
            ("limits.open_queries", limits.open_queries),
            ("limits.tcp_connections", limits.tcp_connections),
            (
                "limits.tcp_connections_per_client",
                limits.tcp_connections_per_client,
            ),
            (
                "limits.tcp_idle_timeout",
                limits.tcp_idle_timeout.0.as_millis() as usize,
            ),
            (
                "limits.tcp_slow_timeout",
                limits.tcp_slow_timeout.0.as_millis() as usize,
            ),
            ("limits.batch_memory", limits.batch_memory.bytes()),
            ("limits.link_queue", limits.link_queue),
            (
                "limits.client_queries_per_second",
                limits.client_queries_per_second.unwrap_or(1) as usize,
            ),
            ("hot_answers.entries", self.hot_answers.entries),
        ] {
            require(value > 0, key, "must be above 0")?;
        }
        let whole = tls.ca.is_some() == tls.cert.is_some() && tls.ca.is_some() == tls.key.is_some();
        require(whole, "tls", "needs all of ca, cert and key, or none")?;
        let served = dns_tls.cert.is_some() && dns_tls.key.is_some();
        require(
            served || listen.dot.is_off(),
            "listen.dot",
            "needs dns_tls.cert and dns_tls.key",
        )?;
        require(
            served || listen.doh.is_off(),
            "listen.doh",
            "needs dns_tls.cert and dns_tls.key",
        )?;
        require(
            listen.grpc.is_off() || !listen.link.is_off() || self.join.is_empty(),
            "listen.link",
            LINK_RULE,
        )?;
        validate_routes("", &self.upstreams, &self.forward)?;
        self.validate_views()
    }

    fn validate_views(&self) -> Result<(), Violation> {
        require(
            self.views.len() <= MAX_VIEWS,
            "views",
            format!("holds more than {MAX_VIEWS} views"),
        )?;
        let (mut names, mut subnets) = (BTreeSet::new(), BTreeSet::new());
        for (index, view) in self.views.iter().enumerate() {
            let key = |key: &str| format!("views[{index}].{key}");
            require(
                shardns_proto::is_member_name(&view.name),
                &key("name"),
                NAME_RULE,
            )?;
            require(
                names.insert(&view.name),
                &key("name"),
                format!("two views are named {}", view.name),
            )?;
            require(!view.clients.is_empty(), &key("clients"), "names no subnet")?;
            for subnet in &view.clients {
                require(
                    subnets.insert(subnet.0),
                    &key("clients"),
                    format!("{subnet} is listed twice"),
                )?;
            }
            validate_routes(&key(""), &view.upstreams, &view.forward)?;
        }
        Ok(())
    }
}

const NAME_RULE: &str = "must be 1 to 253 printable ASCII characters without spaces";
const LINK_RULE: &str = "cannot be off on a node that joins a cluster";

fn validate_routes(
    prefix: &str,
    upstreams: &[Upstream],
    forward: &[Forward],
) -> Result<(), Violation> {
    let too_many = format!("holds more than {MAX_UPSTREAMS} upstreams");
    require(
        upstreams.len() <= MAX_UPSTREAMS,
        &format!("{prefix}upstreams"),
        &too_many,
    )?;
    let mut zones = BTreeSet::new();
    for (index, rule) in forward.iter().enumerate() {
        let key = |key: &str| format!("{prefix}forward[{index}].{key}");
        require(
            zones.insert(rule.zone.0.wire()),
            &key("zone"),
            format!("{} is forwarded twice", rule.zone),
        )?;
        require(
            !rule.upstreams.is_empty(),
            &key("upstreams"),
            "names no upstream",
        )?;
        require(
            rule.upstreams.len() <= MAX_UPSTREAMS,
            &key("upstreams"),
            &too_many,
        )?;
        let ordered = rule
            .min_ttl
            .zip(rule.max_ttl)
            .is_none_or(|(min, max)| min <= max);
        require(ordered, &key("min_ttl"), "is above max_ttl")?;
    }
    Ok(())
}
