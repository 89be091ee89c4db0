//! Back ends with bounded caches behind a front without a cache, and the way that an operator changes each kind.

use std::net::SocketAddr;

use anyhow::Result;
use cluster_tests::port;

use crate::bench::Bench;
use crate::process::{Process, Service};
use crate::product::HOT_ANSWERS_OFF;
use crate::{peers, product};

/// How many back ends a fleet starts with.
pub(crate) const BACK_ENDS: usize = 4;

/// A service whose back ends can be changed while it answers. An index is a place in [`Service::behind`].
pub(crate) trait Fleet {
    fn service(&self) -> &Service;

    /// How many entries the back end holds.
    fn entries(&self, index: usize) -> Result<usize>;

    /// Restarts the back end gracefully, and waits until it serves again.
    fn restart(&mut self, index: usize) -> Result<()>;

    /// Starts one more back end, in the last place.
    fn add(&mut self, bench: &Bench) -> Result<()>;

    /// Takes the back end out for good, and ends it.
    fn remove(&mut self, bench: &Bench, index: usize) -> Result<()>;
}

/// shardns nodes behind a router.
pub(crate) struct Nodes {
    service: Service,
    upstream: SocketAddr,
    bound_flag: String,
}

impl Nodes {
    /// Each node holds at most `entries`.
    pub(crate) fn start(bench: &Bench, upstream: SocketAddr, entries: usize) -> Result<Self> {
        let bound_flag = format!("--set=cache.max_entries={entries}");
        let mut service = product::cluster_with_node_flags(
            bench,
            upstream,
            BACK_ENDS,
            &[&bound_flag],
            &[HOT_ANSWERS_OFF],
            None,
        )?;
        // The first node had none to join, but like the others it needs one when it restarts.
        let join = product::join_flag(&service.behind[1]);
        service.behind[0].add_flag(&join);
        Ok(Self {
            service,
            upstream,
            bound_flag,
        })
    }

    fn wait_for_links(&mut self) -> Result<()> {
        product::wait_for_links(&mut self.service.front, self.service.behind.len())
    }
}

impl Fleet for Nodes {
    fn service(&self) -> &Service {
        &self.service
    }

    fn entries(&self, index: usize) -> Result<usize> {
        // Standby copies take their room from the same bound.
        let node = &self.service.behind[index];
        let copies = product::metric(node, "shardns_cache_standby_entries")?;
        Ok((product::entries(node)? + copies) as usize)
    }

    fn restart(&mut self, index: usize) -> Result<()> {
        let node = &mut self.service.behind[index];
        node.terminate()?;
        node.restart()?;
        product::wait_for_ready(node)?;
        self.wait_for_links()
    }

    fn add(&mut self, bench: &Bench) -> Result<()> {
        let join = product::join_flag(&self.service.behind[0]);
        let node = product::node(bench, self.upstream, &[&self.bound_flag, &join])?;
        self.service.behind.push(node);
        self.wait_for_links()
    }

    fn remove(&mut self, bench: &Bench, index: usize) -> Result<()> {
        let mut node = self.service.behind.remove(index);
        let name = format!("{}:{}", node.ip, port::GRPC);
        let other = &self.service.behind[0];
        let server = format!("--server={}:{}", other.ip, port::GRPC);
        other.control(&bench.binary("shardns"), &["remove", &name, &server])?;
        // A removed node ends by itself, and a signal would cut its hand-off short.
        node.wait_for_exit()
    }
}

/// Unbounds behind dnsdist, which is told of every planned change on its console.
pub(crate) struct Unbounds {
    service: Service,
    upstream: SocketAddr,
    cache_kib: usize,
}

impl Unbounds {
    /// Each Unbound has a message cache of `cache_kib`.
    pub(crate) fn start(bench: &Bench, upstream: SocketAddr, cache_kib: usize) -> Result<Self> {
        let behind = (0..BACK_ENDS)
            .map(|_| peers::bounded_unbound(bench, upstream, cache_kib))
            .collect::<Result<Vec<_>>>()?;
        let backends: Vec<_> = behind.iter().map(Process::dns).collect();
        let front = peers::managed_dnsdist(bench, &backends)?;
        Ok(Self {
            service: Service { front, behind },
            upstream,
            cache_kib,
        })
    }
}

impl Fleet for Unbounds {
    fn service(&self) -> &Service {
        &self.service
    }

    fn entries(&self, index: usize) -> Result<usize> {
        peers::unbound_entries(&self.service.behind[index])
    }

    fn restart(&mut self, index: usize) -> Result<()> {
        let Service { front, behind } = &mut self.service;
        let unbound = &mut behind[index];
        peers::console(front, &format!("getServer({index}):setDown()"))?;
        unbound.terminate()?;
        unbound.restart()?;
        peers::wait_for_answers(unbound)?;
        peers::console(front, &format!("getServer({index}):setAuto()"))
    }

    fn add(&mut self, bench: &Bench) -> Result<()> {
        let unbound = peers::bounded_unbound(bench, self.upstream, self.cache_kib)?;
        peers::console(&self.service.front, &peers::new_server(unbound.dns()))?;
        self.service.behind.push(unbound);
        Ok(())
    }

    fn remove(&mut self, _: &Bench, index: usize) -> Result<()> {
        peers::console(&self.service.front, &format!("rmServer({index})"))?;
        self.service.behind.remove(index).terminate()
    }
}
