//! A node from start to exit.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use arc_swap::ArcSwap;
use shardns_cache::Cache;
use shardns_cluster::gossip::{Gossip, Trouble};
use shardns_cluster::{Channels, FlushLog, Identity, Member, Role, State, TlsFiles};
use shardns_proto::grpc::envelope::Body;
use shardns_server::clock::{Now, unix_millis};
use shardns_server::config::{Config, Listen, Reloader, Source};
use shardns_server::limits::Budget;
use shardns_server::listen::{self, Sockets};
use shardns_server::observe::{self, Counter, Meter};
use shardns_server::{Gate, Termination, Workers, socket};
use tokio::sync::{RwLock, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::flights::Flights;
use crate::flood::{self, Flood};
use crate::handoff::Mover;
use crate::names::NameList;
use crate::node::{self, Node, Phase, blocking};
use crate::settings::Settings;
use crate::state::StateDir;
use crate::worker::Worker;
use crate::{grpc, link, reload, warm};

/// Time for the news of this node's death to reach the routers.
const FAREWELL: Duration = Duration::from_millis(250);

/// Runs a node until it is told to stop.
pub fn run(source: Source) -> anyhow::Result<()> {
    let config = source.load()?;
    shardns_server::run_control(&config, serve(source, config.clone()))
}

/// Reads all that a node with this configuration would, and starts nothing.
pub fn check(config: &Config) -> anyhow::Result<()> {
    prepare(config)?;
    listen::check_certificate(&config.dns_tls)
}

fn prepare(config: &Config) -> anyhow::Result<(Settings, Identity)> {
    let cluster_ports = config
        .listen
        .grpc
        .addresses(config.bind)
        .chain(config.listen.link.addresses(config.bind));
    let exposed = cluster_ports
        .map(|address| address.ip())
        .find(|address| !address.is_loopback());
    let files = config.cluster_tls(exposed)?.map(TlsFiles::from);
    let identity = files
        .map(|files| Identity::load(files, Role::Node))
        .transpose()?
        .unwrap_or_default();
    ensure!(
        config.join.is_empty() || !config.listen.grpc.is_off(),
        "listen.grpc cannot be off on a node that joins a cluster"
    );
    if let Some(path) = &config.cache.hot_names {
        ensure!(
            path.is_file(),
            "cache.hot_names: {} is not a file",
            path.display()
        );
        NameList::open(path)
            .with_context(|| format!("cache.hot_names: cannot read {}", path.display()))?;
    }
    Ok((Settings::load(config, None, Now::read())?, identity))
}

async fn serve(source: Source, config: Config) -> anyhow::Result<()> {
    let mut termination = Termination::new()?;
    let reloader = Reloader::new(source, &config, Settings::files(&config))?;
    let (settings, identity) = prepare(&config)?;
    let sockets = Sockets::bind(&config)?;
    let grpc_listeners = listen::bind("grpc", &config.listen.grpc, config.bind)?;
    let link_listeners = listen::bind("link", &config.listen.link, config.bind)?;
    let http_listeners = listen::bind("http", &config.listen.http, config.bind)?;
    let state = config
        .state_dir
        .as_deref()
        .map(StateDir::open)
        .transpose()?
        .map(Arc::new);
    let node = assemble(config, settings, &identity, state.as_deref()).await?;
    let (config, gossip) = (&node.config, &node.gossip);

    let (gate, mover) = (Gate::new(config), Mover::new(node.clone()));
    let workers = Workers::start(config.workers(), gate.clone(), with(&node, Worker::new))?;
    observe::serve_http(http_listeners, &node, &gate, &node.meter);
    let api = grpc::Api {
        node: node.clone(),
        mover: mover.clone(),
        workers: workers.clone(),
        state: state.clone(),
    };
    grpc::serve(grpc_listeners, &identity, api)?;
    tokio::spawn(reload::run(reloader, node.clone(), gate, state.clone()));
    tokio::spawn(
        config
            .tls
            .renew(with(&identity, |identity| identity.reload()))?,
    );
    std::thread::Builder::new()
        .name("maintenance".into())
        .spawn(with(&node, |node| node.maintain()))?;

    let targets = config
        .join
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>();
    if let Err(rival) = gossip.join(&targets).await {
        return Err(name_taken(&rival));
    }
    let mut trouble = tokio::spawn(gossip.clone().run(targets));
    // No client is served from a snapshot before the flushes that it missed are applied.
    node.apply_flushes().await;
    tokio::spawn(follow_cluster(node.clone(), state.clone()));
    sockets.serve(&workers);

    let live = async {
        link::serve(link_listeners, &identity, &workers);
        go_live(&node, &mover).await;
        node.advance(Phase::Serving);
        tracing::info!(name = %gossip.me().name, "ready");
        tokio::spawn(mover.clone().run());
        tokio::spawn(flood::warn_peers(node.clone()));
        if let Some(path) = config.cache.hot_names.clone() {
            let (node, workers) = (node.clone(), workers.clone());
            std::thread::Builder::new()
                .name("warm".into())
                .spawn(move || warm::run(&node, &workers, &path))?;
        }
        tokio::spawn(save_at_intervals(node.clone(), state.clone()));
        let mut changes = gossip.changes();
        loop {
            // A node that went live alone may find that a cluster has been holding its share.
            if gossip.me().state == State::Dead {
                go_live(&node, &mover).await;
            }
            changes.changed().await?;
        }
    };
    tokio::select! {
        result = live => return result,
        () = termination.requested() => {}
        () = node.reached(Phase::Draining) => {}
        trouble = &mut trouble => match trouble? {
            Trouble::Rival(rival) => return Err(name_taken(&rival)),
            Trouble::Removed => tracing::warn!("this node has been removed from the cluster"),
        },
    }
    tokio::select! {
        () = leave(&node, &mover, state) => Ok(()),
        () = termination.requested() => bail!("stopped by a second signal, before the hand-off was done"),
    }
}

/// Fetches this node's entries from the others, and then takes its names.
async fn go_live(node: &Node, mover: &Mover) {
    let live = node.gossip.me().with_state(State::Live);
    if timeout(node.config.cluster.drain_grace.0, mover.prepare_all(&live))
        .await
        .is_err()
    {
        tracing::warn!(
            "cluster.drain_grace has passed; going live with the entries fetched so far"
        );
    }
    node.gossip
        .with(|membership, now| membership.set_state(State::Live, now));
}

/// A closure that calls `call` with a clone of `value`.
fn with<T: Clone, R, F: Fn(T) -> R + Clone>(
    value: &T,
    call: F,
) -> impl Fn() -> R + Clone + use<T, R, F> {
    let value = value.clone();
    move || call(value.clone())
}

fn name_taken(rival: &Member) -> anyhow::Error {
    anyhow::anyhow!(
        "the name {} is in use by a running node at {}; give each node its own with --name",
        rival.name,
        rival.grpc
    )
}

async fn assemble(
    config: Config,
    settings: Settings,
    identity: &Identity,
    state: Option<&StateDir>,
) -> anyhow::Result<Arc<Node>> {
    let host = advertised_host(&config).await;
    let address = |listen: &Listen| {
        let first = listen
            .addresses(config.bind)
            .next()
            .unwrap_or((config.bind, 0).into());
        SocketAddr::new(
            config.advertise.unwrap_or(if first.ip().is_unspecified() {
                host
            } else {
                first.ip()
            }),
            first.port(),
        )
    };
    let (grpc, link) = (address(&config.listen.grpc), address(&config.listen.link));
    let name = config.name.clone().unwrap_or_else(|| grpc.to_string());
    let me = Member {
        name,
        grpc,
        link,
        boot: unix_millis(),
        version: 0,
        state: State::Joining,
        instance: rand::random(),
    };
    let remove_dead_after = config.cluster.remove_dead_after.0.map(|after| after.0);
    let gossip = Gossip::new(
        config.cluster.name.clone(),
        me,
        remove_dead_after,
        identity.clone(),
    );
    let sizing = node::sizing(&config);
    let (cache, flushed) = state.map_or_else(
        || (Cache::new(sizing), FlushLog::default()),
        |state| state.load_snapshot(sizing, &settings),
    );
    for stored in state
        .and_then(|state| state.load_cluster(gossip.cluster()))
        .into_iter()
        .chain([flushed.to_wire()])
    {
        gossip.with(|membership, now| membership.receive(grpc, Body::Update(stored), now));
    }
    Ok(Arc::new(Node {
        settings: ArcSwap::from_pointee(settings),
        cache,
        flights: Flights::new(&config.limits),
        open_queries: Budget::new(config.limits.open_queries, Counter::LimitOpenQueries),
        flood: Flood::new(&config.shield),
        gossip,
        peers: Channels::new(identity.clone()),
        flushed: RwLock::new(flushed),
        phase: watch::Sender::new(Phase::Starting),
        board: Default::default(),
        meter: Meter::start(),
        config,
    }))
}

/// What to advertise for a wildcard listener: the address that faces the other nodes, or else the default route.
async fn advertised_host(config: &Config) -> IpAddr {
    let mut listeners = config
        .listen
        .grpc
        .addresses(config.bind)
        .chain(config.listen.link.addresses(config.bind));
    if config.advertise.is_some() || !listeners.any(|address| address.ip().is_unspecified()) {
        return config.bind;
    }
    let mut peers = Vec::new();
    for target in &config.join {
        peers.extend(
            shardns_cluster::resolve(&target.to_string())
                .await
                .unwrap_or_default(),
        );
    }
    let usable = peers
        .into_iter()
        .filter(|peer| peer.is_ipv4() || config.bind.is_ipv6());
    usable.map(Some).chain([None]).find_map(|peer| socket::source_address(peer).ok()).unwrap_or_else(|| {
        tracing::warn!("cannot tell this host's address, so only this host can reach the node; set `advertise`");
        std::net::Ipv4Addr::LOCALHOST.into()
    })
}

/// Applies the flushes that gossip brings, and stores each new state of the cluster.
async fn follow_cluster(node: Arc<Node>, state: Option<Arc<StateDir>>) {
    let mut changes = node.gossip.changes();
    loop {
        node.apply_flushes().await;
        if let Some((state, node)) = state.clone().zip(Some(node.clone())) {
            blocking(move || state.save_cluster(&node)).await;
        }
        // The sender lives as long as `node`.
        let _ = changes.changed().await;
    }
}

async fn save_at_intervals(node: Arc<Node>, state: Option<Arc<StateDir>>) {
    let Some((state, interval)) = state.zip(node.config.cache.snapshot_interval.0) else {
        return;
    };
    loop {
        sleep(interval.0).await;
        let (state, node) = (state.clone(), node.clone());
        blocking(move || state.save_snapshot(&node)).await;
    }
}

/// Hands the entries over, marks this node dead, finishes what is open and saves, all within the grace.
async fn leave(node: &Arc<Node>, mover: &Mover, state: Option<Arc<StateDir>>) {
    node.advance(Phase::Draining);
    tracing::info!("shutting down");
    sleep(node.config.shutdown_delay.0).await;
    let (start, grace, me) = (
        Instant::now(),
        node.config.cluster.drain_grace.0,
        node.gossip.me(),
    );
    let view = node.gossip.view();
    let has_heirs = view
        .base
        .iter()
        .any(|row| row.is_live() && row.name != me.name);
    let was_live = view.base.get(&me.name).is_some_and(Member::is_live);
    if has_heirs
        && was_live
        && timeout_at(
            start + grace * 6 / 10,
            mover.prepare_all(&me.with_state(State::Dead)),
        )
        .await
        .is_err()
    {
        tracing::warn!("cluster.drain_grace is too short for all entries to be handed over");
    }
    let last_state = if me.state == State::Joining {
        State::Abandoned
    } else {
        State::Dead
    };
    node.gossip
        .with(|membership, now| membership.set_state(last_state, now));
    node.advance(Phase::Drained);
    let left = Now::read();
    let finish = async {
        sleep(if has_heirs { FAREWELL } else { FAREWELL / 10 }).await;
        while node.open_queries.used() + node.flights.len() > 0 && start.elapsed() < grace * 7 / 10
        {
            sleep(FAREWELL / 10).await;
        }
        if has_heirs && me.is_live() {
            mover.send_latecomers(left).await;
        }
    };
    let is_finished = timeout_at(start + grace * 8 / 10, finish).await.is_ok();
    let node = node.clone();
    let save = blocking(move || {
        state.iter().for_each(|state| state.save_cluster(&node));
        state.iter().for_each(|state| state.save_snapshot(&node));
    });
    let is_saved = timeout_at(start + grace, save).await.is_ok();
    tracing::info!(is_finished, is_saved, "stopped");
}
