//! The upstream, the floor and the peers: one worker each, caches that hold everything, and no traffic off loopback.

use std::fs;
use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use tempfile::TempDir;

use crate::bench::Bench;
use crate::client::{self, SOCKET_BUFFER};
use crate::names::Names;
use crate::process::{DNS_PORT, Process, Service};

/// NSD on the load's core, serving the names.
pub(crate) fn upstream(bench: &Bench, names: &Names) -> Result<Process> {
    let (ip, folder) = (bench.address(), bench.folder()?);
    let path = folder.path().display();
    let config = format!(
        r#"server:
  ip-address: {ip}@{DNS_PORT}
  do-ip6: no
  server-count: 1
  minimal-responses: yes
  rrl-ratelimit: 0
  rrl-whitelist-ratelimit: 0
  receive-buffer-size: {SOCKET_BUFFER}
  username: ""
  database: ""
  pidfile: ""
  zonesdir: "{path}"
  xfrdir: "{path}"
  xfrdfile: "xfrd.state"
  zonelistfile: "zone.list"
remote-control:
  control-enable: no
zone:
  name: "."
  zonefile: "zone"
"#
    );
    fs::write(folder.path().join("zone"), names.zone())?;
    fs::write(folder.path().join("config"), config)?;
    let args = ["-d", "-c", "config"];
    answering(
        Process::start("nsd".as_ref(), &args, ip, &[bench.load_core()], folder)?.stopped_gently(),
    )
}

/// This program as a bare echo.
pub(crate) fn floor(bench: &Bench) -> Result<Process> {
    let (ip, program) = (bench.address(), std::env::current_exe()?);
    let args = [format!("--echo={ip}:{DNS_PORT}")];
    answering(Process::start(
        &program,
        &args,
        ip,
        &bench.server_cores(1),
        bench.folder()?,
    )?)
}

pub(crate) fn unbound(bench: &Bench, upstream: SocketAddr) -> Result<Process> {
    configured(
        bench,
        bench.folder()?,
        "unbound",
        &["-d", "-c", "config"],
        |ip| {
            format!(
                r#"server:
  interface: {ip}@{DNS_PORT}
  outgoing-interface: {ip}
  do-ip6: no
  do-not-query-localhost: no
  module-config: "iterator"
  unblock-lan-zones: yes
  qname-minimisation: no
  minimal-responses: yes
  num-threads: 1
  msg-cache-size: 512m
  rrset-cache-size: 1g
  outgoing-range: 900
  num-queries-per-thread: 900
  incoming-num-tcp: 100
  so-rcvbuf: {SOCKET_BUFFER}
  username: ""
  chroot: ""
  directory: ""
  pidfile: ""
  use-syslog: no
forward-zone:
  name: "."
  forward-addr: {}@{}
"#,
                upstream.ip(),
                upstream.port()
            )
        },
    )
}

pub(crate) fn knot(bench: &Bench, upstream: SocketAddr) -> Result<Process> {
    // Its cache is a mapped file, and is slower on a disk.
    let cache = TempDir::new_in("/dev/shm")?;
    configured(bench, cache, "kresd", &["-n", "-c", "config", "."], |ip| {
        format!(
            "for _, name in ipairs({{'priming', 'detect_time_skew', 'ta_update', 'ta_signal_query', 'ta_sentinel'}}) do
  if _G[name] then modules.unload(name) end
end
trust_anchors.remove('.')
net.ipv6 = false
net.outgoing_v4('{ip}')
net.listen('{ip}', {DNS_PORT}, {{kind = 'dns'}})
cache.size = 256 * MB
-- A stub keeps its answers for only the least TTL.
cache.min_ttl(3600)
policy.add(policy.all(policy.STUB('{}@{}')))
",
            upstream.ip(),
            upstream.port()
        )
    })
}

/// dnsdist hashing over the backends, with a packet cache for `cached` names if given.
pub(crate) fn dnsdist(
    bench: &Bench,
    backends: &[SocketAddr],
    cached: Option<usize>,
) -> Result<Process> {
    configured(
        bench,
        bench.folder()?,
        "dnsdist",
        &["--supervised", "--disable-syslog", "-C", "config"],
        |ip| {
            let mut config = format!(
                "setSecurityPollSuffix('')
setLocal('{ip}:{DNS_PORT}', {{maxInFlight = 256}})
setUDPMultipleMessagesVectorSize(64)
setMaxTCPClientThreads(1)
setServerPolicy(chashed)
local limit = tonumber(io.open('/proc/sys/net/core/rmem_max'):read())
setUDPSocketBufferSizes(math.min(limit, {SOCKET_BUFFER}), 0)
"
            );
            // chashed needs large weights to spread names evenly, and maxInFlight lets TCP be pipelined.
            let server = |at| {
                format!(
                    "newServer({{address = '{at}', weight = 1000, maxInFlight = 256}}):setUp()\n"
                )
            };
            config.extend(backends.iter().map(server));
            // The cache is split into shards that fill unevenly, hence the spare room.
            config.extend(cached.map(|names| {
                format!(
                    "getPool(''):setCache(newPacketCache({}))\n",
                    2 * names + 1000
                )
            }));
            config
        },
    )
}

/// dnsdist in front of three Unbounds.
pub(crate) fn cluster(
    bench: &Bench,
    upstream: SocketAddr,
    cached: Option<usize>,
) -> Result<Service> {
    let behind = (0..3)
        .map(|_| unbound(bench, upstream))
        .collect::<Result<Vec<_>>>()?;
    let backends: Vec<_> = behind.iter().map(Process::dns).collect();
    Ok(Service {
        front: dnsdist(bench, &backends, cached)?,
        behind,
    })
}

/// Starts a peer on the servers' core, with the file `config` written for its address.
fn configured(
    bench: &Bench,
    folder: TempDir,
    program: &str,
    args: &[&str],
    config: impl Fn(IpAddr) -> String,
) -> Result<Process> {
    let ip = bench.address();
    fs::write(folder.path().join("config"), config(ip))?;
    answering(Process::start(
        program.as_ref(),
        args,
        ip,
        &bench.server_cores(1),
        folder,
    )?)
}

fn answering(mut process: Process) -> Result<Process> {
    process.wait_until("answering", |process| client::replies(process.dns()))?;
    Ok(process)
}
