//! Lists entries as text, from this node or from all.

use std::sync::Arc;

use futures_util::future::join_all;
use shardns_cache::{Cursor, Millis, Record, Verdict};
use shardns_cluster::Member;
use shardns_proto::dns::{self, Answer, Name, Question, Ttl};
use shardns_proto::grpc::admin_client::AdminClient;
use shardns_proto::grpc::{CachedEntry, DumpReply, DumpRequest};
use shardns_server::clock::Now;
use tonic::Status;

use super::admin::parse_name;
use super::{Replies, Reply, Sender, stream};
use crate::node::Node;

/// Text is up to four times the size of an answer, and a message must stay under a client's 4 MiB.
const MESSAGE_BYTES: usize = 64 << 10;

pub(super) fn run(node: Arc<Node>, request: DumpRequest) -> Reply<Replies<DumpReply>> {
    let zone = if request.zone.is_empty() {
        Name::ROOT
    } else {
        parse_name(&request.zone)?
    };
    stream(async move |replies| {
        dump_own(&node, &zone, request.exact, &replies).await?;
        let (view, me) = (node.gossip.view(), node.gossip.me());
        let relay = async |peer: &Member| {
            let result = async {
                let mut client = AdminClient::new(node.peers.get(peer.grpc));
                let mut entries = client
                    .dump(DumpRequest {
                        local: true,
                        ..request.clone()
                    })
                    .await?
                    .into_inner();
                while let Some(reply) = entries.message().await? {
                    replies.send(reply).await?;
                }
                Ok::<_, Status>(())
            };
            result.await.err().map(|_| peer.name.clone())
        };
        let peers = view
            .base
            .iter()
            .filter(|row| !request.local && row.is_up() && row.name != me.name);
        let unreachable = join_all(peers.map(relay))
            .await
            .into_iter()
            .flatten()
            .collect();
        replies
            .send(DumpReply {
                entries: Vec::new(),
                unreachable,
            })
            .await
    })
}

async fn dump_own(
    node: &Node,
    zone: &Name,
    exact: bool,
    replies: &Sender<DumpReply>,
) -> Result<(), Status> {
    let (me, settings) = (node.gossip.me().name, node.settings.load_full());
    let (mut cursor, mut more, mut entries, mut bytes) = (Cursor::default(), true, Vec::new(), 0);
    while more {
        // Only copies are made under the cache's lock; the text comes after.
        let (now, mut found) = (Now::read().millis(), Vec::new());
        let collect = |record: &Record<'_>| {
            if record.question.name.is_in(zone) {
                found.push((
                    Record {
                        answer: &[],
                        question: record.question.clone(),
                        ..*record
                    },
                    record.answer.to_vec(),
                ));
            }
            Verdict::Keep
        };
        more = if exact {
            (node.cache.visit_name(zone, now, collect), false).1
        } else {
            node.cache.scan(&mut cursor, now, collect)
        };
        for (record, answer) in found {
            bytes += answer.len() + record.question.name.wire().len() + 64;
            let entry = describe(&record, &answer, now).unwrap_or_default();
            entries.push(CachedEntry {
                node: me.clone(),
                view: settings.view_name(record.view).into(),
                ..entry
            });
            if bytes >= MESSAGE_BYTES {
                bytes = 0;
                replies
                    .send(DumpReply {
                        entries: std::mem::take(&mut entries),
                        unreachable: Vec::new(),
                    })
                    .await?;
            }
        }
        tokio::task::coop::consume_budget().await;
    }
    replies
        .send(DumpReply {
            entries,
            unreachable: Vec::new(),
        })
        .await
}

fn describe(record: &Record<'_>, answer: &[u8], now: Millis) -> Option<CachedEntry> {
    let (answer, left) = (
        Answer::parse(answer)?,
        (record.expires - now).div_euclid(1000),
    );
    let age = Ttl::Aged((i64::from(record.ttl) - left).try_into().unwrap_or(0));
    let records =
        dns::answer_section(&dns::plain_reply(&record.question, &answer, age)).unwrap_or_default();
    let Question {
        ref name,
        rtype,
        dnssec_ok,
        checking_disabled,
        ..
    } = record.question;
    Some(CachedEntry {
        name: name.to_string(),
        r#type: dns::type_name(rtype),
        dnssec_ok,
        checking_disabled,
        rcode: dns::rcode_name(answer.rcode()).into(),
        ttl: left,
        standby: record.standby,
        uses: record.uses.into(),
        records: records
            .iter()
            .map(|record| {
                format!(
                    "{} {} {} {}",
                    record.name, record.ttl, record.rtype, record.data
                )
            })
            .collect(),
        ..CachedEntry::default()
    })
}
