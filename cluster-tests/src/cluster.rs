//! Nodes and routers that know each other.

use crate::{Process, Spec, Upstream};

/// Nodes, named `node-0` and so on unless their specs name them, and routers.
#[derive(Debug)]
pub struct Cluster {
    pub routers: Vec<Process>,
    pub nodes: Vec<Process>,
}

impl Cluster {
    /// Starts a cluster with default settings.
    pub fn start(nodes: usize, routers: usize, upstream: &Upstream) -> Self {
        Self::of(
            (0..nodes).map(|_| Spec::node(upstream)),
            (0..routers).map(|_| Spec::router()),
        )
    }

    /// The same with routers that keep no answer.
    pub fn start_uncached(nodes: usize, routers: usize, upstream: &Upstream) -> Self {
        Self::of(
            (0..nodes).map(|_| Spec::node(upstream)),
            (0..routers).map(|_| Spec::uncached_router()),
        )
    }

    /// Starts and joins the members, and waits until each sees every node live and every router has all its links.
    pub fn of(
        nodes: impl IntoIterator<Item = Spec>,
        routers: impl IntoIterator<Item = Spec>,
    ) -> Self {
        let mut cluster = Self {
            routers: Vec::new(),
            nodes: Vec::new(),
        };
        for node in nodes {
            cluster.add_node(node);
        }
        for router in routers {
            cluster.add_router(router);
        }
        cluster.wait_for_live(cluster.nodes.len());
        cluster
    }

    /// Starts a node and waits until it is ready. The older members will join through it too when they restart.
    pub fn add_node(&mut self, mut spec: Spec) -> &mut Process {
        if spec.given_name().is_none() {
            spec = spec.name(format!("node-{}", self.nodes.len()));
        }
        let node = self.join(spec);
        for member in self.nodes.iter_mut().chain(&mut self.routers) {
            member.spec.seeds.push(node.grpc_addr());
        }
        self.nodes.push_mut(node)
    }

    /// Starts a router and waits until it is ready.
    pub fn add_router(&mut self, spec: Spec) -> &mut Process {
        let router = self.join(spec);
        self.routers.push_mut(router)
    }

    /// The first router.
    pub fn router(&self) -> &Process {
        &self.routers[0]
    }

    /// The first router, or else the first node.
    pub fn front(&self) -> &Process {
        self.routers.first().unwrap_or_else(|| &self.nodes[0])
    }

    /// The index of the node that owns `name`, by the table of [`Cluster::front`].
    pub fn owner_of(&self, name: &str) -> usize {
        let owner = self.front().locate(name).owner;
        self.nodes
            .iter()
            .position(|node| node.given_name() == Some(&owner))
            .expect("the owner is one of the nodes")
    }

    /// Waits until every running member counts `live` nodes, and every running router has a link to as many.
    /// A frozen member cannot be asked: with one, wait on the others' metrics instead.
    #[track_caller]
    pub fn wait_for_live(&mut self, live: usize) {
        for member in self.nodes.iter_mut().chain(&mut self.routers) {
            if member.is_running() {
                member.wait_for_metric(r#"shardns_nodes{state="live"}"#, live);
            }
        }
        for router in &mut self.routers {
            if router.is_running() {
                router.wait_for_metric("shardns_links_up", live);
            }
        }
    }

    fn join(&self, spec: Spec) -> Process {
        self.nodes
            .iter()
            .fold(spec, |spec, node| spec.join(node.grpc_addr()))
            .start()
    }
}
