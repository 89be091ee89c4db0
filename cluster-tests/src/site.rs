//! Running one case on a lone node and through a router.

use std::ops::Deref;

use crate::{Cluster, Process, Spec, Upstream};

/// Makes two tests of each listed `fn(Layout)`, in the modules `lone_node` and `through_router`.
#[macro_export]
macro_rules! both_ways {
    ($($(#[$attribute:meta])* $case:ident),* $(,)?) => {
        mod lone_node {
            $(#[test] $(#[$attribute])* fn $case() { super::$case($crate::Layout::LoneNode) })*
        }
        mod through_router {
            $(#[test] $(#[$attribute])* fn $case() { super::$case($crate::Layout::ThroughRouter) })*
        }
    };
}

/// What stands between a client and the upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    LoneNode,
    ThroughRouter,
}

impl Layout {
    pub fn nodes(self) -> usize {
        match self {
            Self::LoneNode => 1,
            Self::ThroughRouter => 3,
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
        let cluster = match self {
            Self::LoneNode => Cluster::of([front(node())], []),
            Self::ThroughRouter => {
                Cluster::of((0..self.nodes()).map(|_| node()), [front(Spec::router())])
            }
        };
        Site { cluster }
    }
}

/// A started [`Layout`]. It stands for the process that clients talk to.
#[derive(Debug)]
pub struct Site {
    pub cluster: Cluster,
}

impl Deref for Site {
    type Target = Process;

    fn deref(&self) -> &Process {
        self.cluster.front()
    }
}
