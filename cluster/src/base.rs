//! The base table: one versioned row for each node. Merging is order-independent, so all members converge.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use shardns_proto::grpc;
pub use shardns_proto::grpc::member::State;

/// Rows of nodes beyond this number are refused.
const MAX_MEMBERS: usize = 1024;
/// Rows of removed nodes beyond this number are dropped, oldest first.
const MAX_TOMBSTONES: usize = 1024;

/// One row. `shardns/v1/cluster.proto` explains the fields.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    /// The node's name, which decides its places in the distribution table.
    pub name: String,
    /// The address at which the node serves gRPC.
    pub grpc: SocketAddr,
    /// The address at which the node accepts links from routers.
    pub link: SocketAddr,
    /// Orders the processes that have run under this name. The row of a later one wins.
    pub boot: u64,
    /// Orders the rows of one process.
    pub version: u64,
    /// Where the node stands in the cluster.
    pub state: State,
    /// Tells apart two processes with the same name and `boot`.
    pub instance: u64,
}

impl Member {
    /// Reads a row. `None` means that it is malformed.
    pub fn from_wire(row: &grpc::Member) -> Option<Self> {
        if !shardns_proto::is_member_name(&row.name) {
            return None;
        }
        Some(Self {
            name: row.name.clone(),
            grpc: row.grpc_address.parse().ok()?,
            link: row.link_address.parse().ok()?,
            boot: row.boot,
            version: row.version,
            state: State::try_from(row.state).ok()?,
            instance: row.instance,
        })
    }

    /// The row as a gRPC message.
    pub fn to_wire(&self) -> grpc::Member {
        grpc::Member {
            name: self.name.clone(),
            grpc_address: self.grpc.to_string(),
            link_address: self.link.to_string(),
            boot: self.boot,
            version: self.version,
            state: self.state.into(),
            instance: self.instance,
        }
    }

    /// A copy of the row with another state.
    pub fn with_state(&self, state: State) -> Self {
        Self {
            state,
            ..self.clone()
        }
    }

    /// Whether the node serves its share of the names.
    pub fn is_live(&self) -> bool {
        self.state == State::Live
    }

    /// Whether the node is believed to be running.
    pub fn is_up(&self) -> bool {
        matches!(self.state, State::Joining | State::Live)
    }

    /// Whether the node is in the distribution table.
    pub fn has_share(&self) -> bool {
        matches!(self.state, State::Live | State::Dead)
    }

    /// Whether the row only records that the node is gone.
    pub fn is_tombstone(&self) -> bool {
        matches!(self.state, State::Expired | State::Removed)
    }

    /// Whether this row replaces `other`. A tombstone outlasts every version of the process that it buried.
    pub fn outranks(&self, other: &Self) -> bool {
        self.rank() > other.rank()
    }

    fn rank(&self) -> Rank {
        Rank {
            boot: self.boot,
            instance: self.instance,
            tombstone: self.is_tombstone().then_some(self.state),
            version: self.version,
            state: self.state,
            grpc: self.grpc,
            link: self.link,
        }
    }
}

/// The order of rows with the same name. The fields are compared from first to last.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    boot: u64,
    instance: u64,
    tombstone: Option<State>,
    version: u64,
    state: State,
    grpc: SocketAddr,
    link: SocketAddr,
}

/// The rows, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BaseTable(BTreeMap<String, Member>);

impl BaseTable {
    /// Reads a table, and skips its malformed rows.
    pub fn from_wire(rows: &[grpc::Member]) -> Self {
        rows.iter().filter_map(Member::from_wire).collect()
    }

    /// The rows as gRPC messages.
    pub fn to_wire(&self) -> Vec<grpc::Member> {
        self.iter().map(Member::to_wire).collect()
    }

    /// The row of the node called `name`.
    pub fn get(&self, name: &str) -> Option<&Member> {
        self.0.get(name)
    }

    /// The rows in order of name.
    pub fn iter(&self) -> impl Iterator<Item = &Member> + Clone {
        self.0.values()
    }

    /// Takes `row` unless it is outranked, and says whether the table changed.
    pub fn merge(&mut self, row: Member) -> bool {
        let held = self.get(&row.name);
        if held.is_some_and(|held| !row.outranks(held)) {
            return false;
        }
        let is_new_of_its_kind = held.is_none_or(|held| held.is_tombstone() != row.is_tombstone());
        if is_new_of_its_kind
            && self.0.len() >= MAX_MEMBERS.min(MAX_TOMBSTONES)
            && !self.make_room(&row)
        {
            return false;
        }
        self.0.insert(row.name.clone(), row);
        true
    }

    /// Says whether `row` may be added. For a tombstone, this drops the oldest one if there are too many.
    fn make_room(&mut self, row: &Member) -> bool {
        let tombstones = self.iter().filter(|row| row.is_tombstone());
        let count = tombstones.clone().count();
        if !row.is_tombstone() {
            return self.0.len() - count < MAX_MEMBERS;
        }
        if count < MAX_TOMBSTONES {
            return true;
        }
        let oldest = tombstones
            .chain([row])
            .min_by_key(|row| (row.boot, &row.name))
            .unwrap_or(row);
        let oldest = oldest.name.clone();
        let removed = self.0.remove(&oldest);
        removed.is_some() && oldest != row.name
    }
}

impl FromIterator<Member> for BaseTable {
    fn from_iter<I: IntoIterator<Item = Member>>(rows: I) -> Self {
        let mut table = Self::default();
        for row in rows {
            table.merge(row);
        }
        table
    }
}
