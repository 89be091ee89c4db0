//! Judges every reply that a client gets.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use shardns_cluster::Scope;
use shardns_proto::dns::{Edns, HEADER, Name, Question, rcode, rtype};
use shardns_server::clock::Now;

use super::network::{HOSTS, Host, NODE_HOSTS};
use super::upstream::Upstream;

/// No query may fail once a path has worked for this long.
const RECOVERY: Duration = Duration::from_secs(2);
/// A stub resolver gives up after this.
const STUB_TIMEOUT: Duration = Duration::from_secs(5);
/// `shardns flush` waits this long for the answers that routers keep.
const FLUSH_WAITS: Duration = Duration::from_secs(1);
/// The option that marks a stale answer: its code, its length and the extended error 3.
const STALE_OPTION: [u8; 6] = [0, 15, 0, 2, 0, 3];

struct Asked {
    name: Name,
    router: Host,
    at: Now,
}

struct Flush {
    scope: Scope,
    issued: Now,
    /// From this time on, no older answer may be given.
    binding: Option<Now>,
}

#[derive(Default)]
pub(super) struct Judge {
    /// By the query's ID.
    open: BTreeMap<u16, Asked>,
    next_id: u16,
    flushes: Vec<Flush>,
    /// For each router and node, since when that node has served, with its upstream and in reach.
    working_since: [[Option<Now>; NODE_HOSTS]; HOSTS],
    /// When a node last lost its upstream. A router learns of that from the first failures.
    upstream_lost_at: Option<Now>,
    /// A hash of all replies.
    pub(super) digest: u64,
}

impl Judge {
    /// The message of a new query.
    pub(super) fn ask(&mut self, name: Name, router: Host, now: Now) -> Vec<u8> {
        self.next_id += 1;
        let mut message = Vec::new();
        Question::new(name.clone(), rtype::A).write_query(&mut message, self.next_id, Edns::On);
        self.open.insert(
            self.next_id,
            Asked {
                name,
                router,
                at: now,
            },
        );
        message
    }

    pub(super) fn note_path(&mut self, router: Host, node: Host, works: bool, now: Now) {
        let since = &mut self.working_since[router][node];
        *since = works.then(|| since.unwrap_or(now));
    }

    pub(super) fn note_upstream_lost(&mut self, now: Now) {
        self.upstream_lost_at = Some(now);
    }

    /// Returns the flush's number.
    pub(super) fn note_flush(&mut self, scope: Scope, now: Now) -> usize {
        self.flushes.push(Flush {
            scope,
            issued: now,
            binding: None,
        });
        self.flushes.len() - 1
    }

    pub(super) fn note_flush_succeeded(&mut self, number: usize, now: Now) {
        self.flushes[number].binding = Some(now + FLUSH_WAITS);
    }

    pub(super) fn judge(
        &mut self,
        reply: &[u8],
        upstream: &Upstream,
        now: Now,
    ) -> Result<(), String> {
        self.digest = xxhash_rust::xxh3::xxh3_64_with_seed(reply, self.digest ^ now.micros());
        let id = u16::from_be_bytes([reply[0], reply[1]]);
        let asked = self.open.remove(&id).ok_or("a query got a second reply")?;
        let Asked { name, at, .. } = &asked;
        let rest = &reply[HEADER + name.wire().len() + 4..];
        if u16::from(reply[3] & 0xf) != rcode::NOERROR {
            let why = String::from_utf8_lossy(rest.get(17..).unwrap_or_default());
            return self.excuse_failure(&asked, &format!("failed ({why})"));
        }
        let ttl = u32::from_be_bytes(rest[6..10].try_into().unwrap());
        let address = Ipv4Addr::from(<[u8; 4]>::try_from(&rest[12..16]).unwrap());
        let Some(given) = upstream.trace(address).filter(|given| given.name == *name) else {
            return Err(format!("{name} got another name's address"));
        };
        for flush in self.flushes.iter().filter(|flush| flush.scope.covers(name)) {
            // A router with no node in reach cannot know of the flush.
            let is_in_touch = |since: &Now| *since <= flush.issued || *since + RECOVERY <= *at;
            if !self.working_since[asked.router]
                .iter()
                .flatten()
                .any(is_in_touch)
            {
                continue;
            }
            if given.at < flush.issued && flush.binding.is_some_and(|binding| binding <= *at) {
                let (fetched, flushed) = (given.at.millis(), flush.issued.millis());
                return Err(format!(
                    "{name} got the answer of {fetched} ms, which was flushed at {flushed} ms"
                ));
            }
        }
        // TTLs are whole seconds, so the time left may be rounded up.
        let age = at
            .since(given.at)
            .saturating_sub(Duration::from_millis(150))
            .as_secs() as u32;
        if !reply.ends_with(&STALE_OPTION) && (age > given.ttl || ttl > given.ttl - age) {
            return Err(format!(
                "{name} got TTL {ttl}, {age} s after it was fetched with TTL {}",
                given.ttl
            ));
        }
        Ok(())
    }

    /// Every query gets some reply, whatever is broken.
    pub(super) fn check_unanswered(&self, now: Now) -> Result<(), String> {
        match self
            .open
            .values()
            .find(|asked| now.since(asked.at) > STUB_TIMEOUT)
        {
            Some(asked) => Err(format!(
                "{} was asked at {} ms and got no reply",
                asked.name,
                asked.at.millis()
            )),
            None => Ok(()),
        }
    }

    fn excuse_failure(&self, asked: &Asked, what: &str) -> Result<(), String> {
        if self
            .upstream_lost_at
            .is_some_and(|at| asked.at < at + RECOVERY)
        {
            return Ok(());
        }
        let has_worked =
            |since: &Option<Now>| since.is_some_and(|since| since + RECOVERY <= asked.at);
        match self.working_since[asked.router].iter().position(has_worked) {
            Some(node) => Err(format!(
                "{}, asked of router {} at {} ms, {what} although the node at host {node} could answer",
                asked.name,
                asked.router,
                asked.at.millis(),
            )),
            None => Ok(()),
        }
    }
}
