//! The base table: one versioned row for each node. Merging is order-independent, so all members converge.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use shardns_proto::grpc;
pub use shardns_proto::grpc::member::State;

/// Rows of nodes, and of removed nodes, beyond these numbers are dropped: the former as they come, the latter oldest
/// first.
const MAX_MEMBERS: usize = 1024;
const MAX_TOMBSTONES: usize = 1024;

/// One row. `shardns/v1/cluster.proto` explains the fields.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    pub name: String,
    pub grpc: SocketAddr,
    pub link: SocketAddr,
    pub boot: u64,
    pub version: u64,
    pub state: State,
    pub instance: u64,
}

impl Member {
    /// `None` if the row is malformed.
    pub fn from_wire(row: &grpc::Member) -> Option<Self> {
        Some(Self {
            name: Some(&row.name)
                .filter(|name| shardns_proto::is_member_name(name))?
                .clone(),
            grpc: row.grpc_address.parse().ok()?,
            link: row.link_address.parse().ok()?,
            boot: row.boot,
            version: row.version,
            state: State::try_from(row.state).ok()?,
            instance: row.instance,
        })
    }

    pub fn to_wire(&self) -> grpc::Member {
        let Self {
            ref name,
            grpc,
            link,
            boot,
            version,
            state,
            instance,
        } = *self;
        let (name, grpc_address, link_address) = (name.clone(), grpc.to_string(), link.to_string());
        grpc::Member {
            name,
            grpc_address,
            link_address,
            boot,
            version,
            state: state.into(),
            instance,
        }
    }

    pub fn with_state(&self, state: State) -> Self {
        Self {
            state,
            ..self.clone()
        }
    }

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

    pub fn is_tombstone(&self) -> bool {
        matches!(self.state, State::Expired | State::Removed)
    }

    /// Whether this row replaces `other`. A tombstone outlasts every version of the process that it buried.
    pub fn outranks(&self, other: &Self) -> bool {
        let rank = |row: &Self| {
            let tombstone = row.is_tombstone().then_some(row.state);
            (
                row.boot,
                row.instance,
                tombstone,
                row.version,
                row.state,
                row.grpc,
                row.link,
            )
        };
        rank(self) > rank(other)
    }
}

/// The rows, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BaseTable(BTreeMap<String, Member>);

impl BaseTable {
    pub fn from_wire(rows: &[grpc::Member]) -> Self {
        rows.iter().filter_map(Member::from_wire).collect()
    }

    pub fn to_wire(&self) -> Vec<grpc::Member> {
        self.iter().map(Member::to_wire).collect()
    }

    pub fn get(&self, name: &str) -> Option<&Member> {
        self.0.get(name)
    }

    /// In order of name.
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

    fn make_room(&mut self, row: &Member) -> bool {
        let tombstones = self.iter().filter(|row| row.is_tombstone());
        let count = tombstones.clone().count();
        if !row.is_tombstone() {
            return self.0.len() - count < MAX_MEMBERS;
        }
        let oldest = tombstones
            .chain([row])
            .min_by_key(|row| (row.boot, &row.name))
            .filter(|_| count >= MAX_TOMBSTONES);
        let oldest = oldest.map(|oldest| oldest.name.clone());
        oldest.is_none_or(|oldest| self.0.remove(&oldest).is_some() && oldest != row.name)
    }
}

impl FromIterator<Member> for BaseTable {
    fn from_iter<I: IntoIterator<Item = Member>>(rows: I) -> Self {
        let mut table = Self::default();
        rows.into_iter().for_each(|row| _ = table.merge(row));
        table
    }
}
