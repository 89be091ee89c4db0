//! A router: it sends each name to the node that owns it, over outbound connections only.

mod batch;
mod hot;
mod link;
mod worker;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;
use shardns_cluster::{Identity, TlsFiles, Watch};
use shardns_proto::dns::Name;
use shardns_proto::grpc::{ClusterStatus, Location};
use shardns_server::config::{Config, Reloader, Source};
use shardns_server::listen::{self, Sockets};
use shardns_server::observe::{self, Meter, Metrics, Role};
use shardns_server::{Gate, Termination, Workers};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use worker::Worker;

/// Queries wait in the kernel this long for the first table, rather than fail.
const FIRST_TABLE: Duration = Duration::from_secs(1);
/// Longer than a query can stay open.
const LAST_REPLIES: Duration = Duration::from_secs(4);

/// What the threads of a router share.
struct Router {
    config: Config,
    identity: Identity,
    watch: Watch,
    /// Tells the workers that `watch` has a new table.
    changes: watch::Sender<()>,
    workers: Mutex<Vec<Arc<Gauges>>>,
    is_stopping: AtomicBool,
}

/// What one worker reports.
#[derive(Default)]
struct Gauges {
    links_up: AtomicUsize,
    /// Counting links to nodes that the table holds for dead.
    usable_links: AtomicUsize,
    open: AtomicUsize,
}

/// Runs a router until it is told to stop.
pub fn run(source: Source) -> anyhow::Result<()> {
    let config = source.load()?;
    shardns_server::run_control(&config, serve(source, config.clone()))
}

/// Reads all that a router with this configuration would, and starts nothing.
pub fn check(config: &Config) -> anyhow::Result<()> {
    identity(config)?;
    listen::check_certificate(&config.dns_tls)
}

fn identity(config: &Config) -> anyhow::Result<Identity> {
    let files = config
        .cluster_tls(config.join.iter().find(|target| !target.is_loopback()))?
        .map(TlsFiles::from);
    Ok(files
        .map(|files| Identity::load(files, shardns_cluster::Role::Router))
        .transpose()?
        .unwrap_or_default())
}

async fn serve(source: Source, config: Config) -> anyhow::Result<()> {
    let (mut termination, mut reloader) =
        (Termination::new()?, Reloader::new(source, &config, [])?);
    let (identity, sockets, gate) = (
        identity(&config)?,
        Sockets::bind(&config)?,
        Gate::new(&config),
    );
    let http_listeners = listen::bind("http", &config.listen.http, config.bind)?;
    let renewed = identity.clone();
    tokio::spawn(config.tls.renew(move || renewed.reload())?);

    let mut targets = config
        .join
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>();
    targets.extend(targets.is_empty().then(|| "127.0.0.1:1055".into()));
    let address = || {
        config
            .listen
            .dns
            .addresses(config.bind)
            .next()
            .map(|address| address.to_string())
    };
    let name = config
        .name
        .clone()
        .or_else(address)
        .unwrap_or_else(|| "router".into());
    let watch = Watch::new(config.cluster.name.clone(), name, targets, identity.clone());
    let (workers, is_stopping) = Default::default();
    let router = Arc::new(Router {
        config,
        identity,
        watch,
        changes: watch::Sender::new(()),
        workers,
        is_stopping,
    });

    let shared = router.clone();
    let workers = Workers::start(router.config.workers(), gate.clone(), move || {
        Worker::start(shared.clone())
    })?;
    observe::serve_http(http_listeners, &router, &gate, &Meter::start());
    let first_links = async {
        let linked = async {
            while router.readiness().is_err() {
                sleep(FIRST_TABLE / 200).await;
            }
        };
        // Without any, clients get SERVFAIL until there are.
        let _ = timeout(FIRST_TABLE, linked).await;
        sockets.serve(&workers);
        loop {
            gate.reload(&reloader.next(|_| Vec::new()).await);
            Reloader::report(Ok(()));
        }
    };
    tokio::select! {
        () = router.watch.run(|| router.changes.send_replace(())) => {}
        () = first_links => {}
        () = router.stop(&mut termination) => {}
    }
    Ok(())
}

impl Router {
    /// Waits for a signal, turns unready, and serves on while clients move away. A second signal cuts that short.
    async fn stop(&self, termination: &mut Termination) {
        termination.requested().await;
        self.is_stopping.store(true, Relaxed);
        tracing::info!(delay = %self.config.shutdown_delay, "shutting down");
        let finish = async {
            sleep(self.config.shutdown_delay.0 + 2 * link::TICK).await;
            let quiet = async {
                while self.open() > 0 {
                    sleep(link::TICK).await;
                }
            };
            // Clients that are still asking then are too late.
            let _ = timeout(LAST_REPLIES, quiet).await;
        };
        tokio::select! {
            () = finish => {}
            () = termination.requested() => {}
        }
    }

    fn open(&self) -> usize {
        self.workers
            .lock()
            .iter()
            .map(|gauges| gauges.open.load(Relaxed))
            .sum()
    }

    /// The least of a gauge over all workers.
    fn least(&self, gauge: impl Fn(&Gauges) -> &AtomicUsize) -> usize {
        self.workers
            .lock()
            .iter()
            .map(|gauges| gauge(gauges).load(Relaxed))
            .min()
            .unwrap_or(0)
    }
}

impl Role for Router {
    const KIND: &'static str = "router";

    fn readiness(&self) -> Result<(), &'static str> {
        match self.least(|gauges| &gauges.usable_links) {
            _ if self.is_stopping.load(Relaxed) => Err("shutting down"),
            0 => Err("no node is reachable"),
            _ => Ok(()),
        }
    }

    fn metrics(&self, metrics: &mut Metrics) {
        let table = self.watch.table.load();
        metrics.table(table.live_count(), table.dead_count(), table.fingerprint());
        metrics.gauge(
            "links_up",
            "Live nodes that every worker has a link to",
            &[],
            self.least(|gauges| &gauges.links_up) as f64,
        );
        metrics.gauge(
            "watch_up",
            "Whether a node is sending the table",
            &[],
            self.watch.is_connected().into(),
        );
        metrics.gauge(
            "open_queries",
            "Queries that wait for an answer",
            &[],
            self.open() as f64,
        );
    }

    async fn status(&self) -> ClusterStatus {
        self.watch.status().await
    }

    fn locate(&self, name: &Name) -> Location {
        self.watch.table.load().locate(name)
    }
}
