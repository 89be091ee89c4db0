//! Running one case on a lone node, and through a router with and without its cache.

use std::ops::Deref;

use crate::{Cluster, Process, Spec, Upstream};

/// Makes three tests of each listed `fn(Layout)`, in the modules `lone_node`, `through_router` and `through_link`.
#[macro_export]
macro_rules! every_layout {
    ($($(#[$attribute:meta])* $case:ident),* $(,)?) => {
        mod lone_node {
            $(#[test] $(#[$attribute])* fn $case() { super::$case($crate::Layout::LoneNode) })*
        }
        mod through_router {
            $(#[test] $(#[$attribute])* fn $case() { super::$case($crate::Layout::ThroughRouter) })*
        }
        mod through_link {
            $(#[test] $(#[$attribute])* fn $case() { super::$case($crate::Layout::ThroughLink) })*
        }
    };
}

/// What stands between a client and the upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    LoneNode,
    /// A router with its cache, and three nodes.
    ThroughRouter,
    /// A router without its cache, and two nodes: every query crosses the link.
    ThroughLink,
}

impl Layout {
    pub fn nodes(self) -> usize {
        match self {
            Self::LoneNode => 1,
            Self::ThroughRouter => 3,
            Self::ThroughLink => 2,
        }
    }

    /// Starts with default settings.
    pub fn start(self, upstream: &Upstream) -> Site {
        self.start_with(|| Spec::node(upstream))
    }

    /// Starts with nodes made by `node`.
    pub fn start_with(self, node: impl Fn() -> Spec) -> Site {
        self.start_with_front(node, |front| front)
    }

    /// The same, with a change to the process that clients talk to.
    pub fn start_with_front(
        self,
        node: impl Fn() -> Spec,
        front: impl FnOnce(Spec) -> Spec,
    ) -> Site {
        let nodes = (0..self.nodes()).map(|_| node());
        let cluster = match self {
            Self::LoneNode => Cluster::of([front(node())], []),
            Self::ThroughRouter => Cluster::of(nodes, [front(Spec::router())]),
            Self::ThroughLink => Cluster::of(nodes, [front(Spec::uncached_router())]),
        };
        Site {
            cluster,
            layout: self,
        }
    }
}

/// A started [`Layout`]. It stands for the process that clients talk to.
#[derive(Debug)]
pub struct Site {
    pub cluster: Cluster,
    pub layout: Layout,
}

impl Deref for Site {
    type Target = Process;

    fn deref(&self) -> &Process {
        self.cluster.front()
    }
}
