//! How to start a node or a router.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::{Address, Netns, PATIENCE, Process, Running, Upstream, binary, binary_in, port};

/// A process's address, folder, flags and surroundings. They outlive its restarts.
#[derive(Debug)]
pub struct Spec {
    is_node: bool,
    ip: IpAddr,
    _claim: Address,
    folder: TempDir,
    threads: usize,
    args: Vec<String>,
    settings: BTreeMap<String, String>,
    env: Vec<(String, String)>,
    netns: Option<Netns>,
    binaries: Option<PathBuf>,
    pub(crate) seeds: Vec<SocketAddr>,
}

impl Spec {
    /// A node that forwards to `upstream`.
    pub fn node(upstream: &Upstream) -> Self {
        Self::bare_node().upstream(upstream.addr())
    }

    /// A node that is yet to be given upstreams. Its resolv.conf names its own address, never the machine's resolvers.
    pub fn bare_node() -> Self {
        let spec = Self::new(true);
        let resolv_conf = spec.write("resolv.conf", format!("nameserver {}\n", spec.ip));
        spec.set("resolv_conf", resolv_conf.display())
    }

    /// A router, run from the `shardns-router` binary.
    pub fn router() -> Self {
        Self::new(false)
    }

    /// A router that keeps no answer, for tests in which every query must reach a node.
    pub fn uncached_router() -> Self {
        Self::router().set("hot_answers.enabled", false)
    }

    fn new(is_node: bool) -> Self {
        let (address, folder) = (
            Address::claim(),
            TempDir::new().expect("a temporary folder"),
        );
        let (args, settings, env, netns, seeds) = Default::default();
        Self {
            is_node,
            ip: address.ip(),
            _claim: address,
            folder,
            threads: 2,
            args,
            settings,
            env,
            netns,
            binaries: None,
            seeds,
        }
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl Display>) -> Self {
        self.args
            .extend(args.into_iter().map(|arg| arg.to_string()));
        self
    }

    /// Sets a config key to a YAML value. The harness follows a `listen.*` key that is one port or one address.
    pub fn set(mut self, key: &str, value: impl Display) -> Self {
        self.settings.insert(key.into(), value.to_string());
        self
    }

    pub fn upstream(self, upstream: impl Display) -> Self {
        self.args(["--upstream", &upstream.to_string()])
    }

    /// Adds the gRPC address of a node to join.
    pub fn join(mut self, seed: SocketAddr) -> Self {
        self.seeds.push(seed);
        self
    }

    pub fn name(self, name: impl Display) -> Self {
        self.set("name", name)
    }

    pub fn threads(self, threads: usize) -> Self {
        Self { threads, ..self }
    }

    /// Uses a config file, `config.yaml` in the process's folder.
    pub fn config(self, yaml: impl AsRef<[u8]>) -> Self {
        let path = self.write("config.yaml", yaml);
        self.args(["--config", &path.to_string_lossy()])
    }

    /// Uses a state folder, `state` in the process's folder.
    pub fn state_dir(self) -> Self {
        let path = self.path("state");
        self.args(["--state-dir", &path.to_string_lossy()])
    }

    pub fn env(mut self, key: &str, value: impl Display) -> Self {
        self.env.push((key.into(), value.to_string()));
        self
    }

    /// Binds to `ip`, not to a fresh loopback address.
    pub fn bind(self, ip: IpAddr) -> Self {
        Self { ip, ..self }
    }

    /// Runs in a namespace. The process's own clients and HTTP requests go there too.
    pub fn netns(self, netns: &Netns) -> Self {
        Self {
            netns: Some(netns.clone()),
            ..self
        }
    }

    /// Runs the binary in `folder`, or with `None` the one under test.
    pub fn binaries(self, folder: Option<PathBuf>) -> Self {
        Self {
            binaries: folder,
            ..self
        }
    }

    /// Starts the process and waits until it is ready.
    #[track_caller]
    pub fn start(self) -> Process {
        let mut process = self.spawn();
        process.wait_ready();
        process
    }

    /// Starts the process without waiting.
    pub fn spawn(self) -> Process {
        Process::new(self)
    }

    /// The message of a process that must refuse to start.
    #[track_caller]
    pub fn refusal(self) -> String {
        self.launch().finish(PATIENCE).failure()
    }

    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    pub fn dns_addr(&self) -> SocketAddr {
        self.listener("listen.dns", port::DNS)
    }

    pub fn batch_addr(&self) -> SocketAddr {
        self.listener("listen.batch", port::BATCH)
    }

    pub fn grpc_addr(&self) -> SocketAddr {
        self.listener("listen.grpc", port::GRPC)
    }

    pub fn link_addr(&self) -> SocketAddr {
        self.listener("listen.link", port::LINK)
    }

    pub fn http_addr(&self) -> SocketAddr {
        self.listener("listen.http", port::HTTP)
    }

    /// The name given with [`Spec::name`].
    pub fn given_name(&self) -> Option<&str> {
        self.settings.get("name").map(String::as_str)
    }

    /// A path in the process's folder.
    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    /// Replaces a file in the process's folder in one step, so that a reload never sees half of it.
    pub fn write(&self, file: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let (draft, path) = (self.path(".draft"), self.path(file));
        fs::write(&draft, content)
            .and_then(|()| fs::rename(&draft, &path))
            .expect("writing a file");
        path
    }

    /// Runs `work` in the process's network namespace.
    pub fn nearby<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match &self.netns {
            Some(netns) => netns.enter(work),
            None => work(),
        }
    }

    pub(crate) fn launch(&self) -> Running {
        self.nearby(|| Running::spawn_childless(&mut self.command()))
    }

    fn command(&self) -> Command {
        let name = if self.is_node {
            "shardns"
        } else {
            "shardns-router"
        };
        let mut command = match &self.binaries {
            Some(folder) => binary_in(folder, name),
            None => binary(name),
        };
        command
            .args(self.is_node.then_some("node"))
            .envs(self.env.iter().cloned());
        command.args([
            "--bind",
            &self.ip.to_string(),
            "--threads",
            &self.threads.to_string(),
        ]);
        command.args(
            self.seeds
                .iter()
                .flat_map(|seed| ["--join".into(), seed.to_string()]),
        );
        command.args(
            self.settings
                .iter()
                .flat_map(|(key, value)| ["--set".into(), format!("{key}={value}")]),
        );
        command.args(&self.args);
        command
    }

    fn listener(&self, key: &str, default: u16) -> SocketAddr {
        let value = self
            .settings
            .get(key)
            .map_or("", |value| value.trim_matches('"'));
        match value.parse::<SocketAddr>() {
            Ok(addr) if addr.ip().is_unspecified() => SocketAddr::new(self.ip, addr.port()),
            Ok(addr) => addr,
            Err(_) => SocketAddr::new(self.ip, value.parse().unwrap_or(default)),
        }
    }
}
