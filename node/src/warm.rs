//! The warm start: the node indexes the popular names that it owns, and resolves them at a bounded rate.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use shardns_cache::{Found, Key, ViewId};
use shardns_proto::dns::{Question, rtype};
use shardns_server::Workers;
use shardns_server::clock::Now;

use crate::names::{NameList, Problem};
use crate::node::Node;
use crate::worker::Worker;

/// Names go to the workers in this many lots a second, and wait when lots of four seconds are still open.
const LOTS: u32 = 50;
const MAX_OPEN_LOTS: usize = 4 * LOTS as usize;
const REPORT_EVERY: Duration = Duration::from_secs(10);
/// A cluster that starts together settles on its table within a few rounds.
const MAX_ROUNDS: usize = 5;

/// It reads the list as it goes and holds none of it. It has a thread of its own.
pub(crate) fn run(node: &Node, workers: &Arc<Workers<Worker>>, path: &Path) {
    for round in 0..MAX_ROUNDS {
        let table = node.gossip.view().table.fingerprint();
        if let Err(error) =
            reserve(node, path, round == 0).and_then(|total| resolve(node, workers, path, total))
        {
            tracing::error!("cannot read the hot names in {}: {error}", path.display());
            break;
        }
        if table == node.gossip.view().table.fingerprint() {
            break;
        }
    }
    node.cache.drop_reserved();
}

/// The questions of the list that this node owns at the time.
fn owned<'a>(
    node: &'a Node,
    path: &'a Path,
    report: bool,
) -> std::io::Result<impl Iterator<Item = std::io::Result<Question>>> {
    let names = NameList::open(path)?.filter_map(move |item| match item {
        Ok(listed) => Some(Ok(Question::new(
            listed.name,
            listed.rtype.unwrap_or(rtype::A),
        ))),
        Err(Problem::Io(error)) => Some(Err(error)),
        Err(bad) if report => {
            tracing::warn!("{}: {bad}", path.display());
            None
        }
        Err(_) => None,
    });
    let me = node.gossip.me().name;
    let is_owned = move |question: &Question| {
        let table = &node.gossip.view().table;
        table
            .owner(question.name.placement())
            .is_some_and(|owner| table.nodes()[owner].name == me)
    };
    // The types that only a query can have are not cached.
    let is_wanted = move |question: &Question| {
        question.rtype != rtype::OPT
            && !(rtype::TKEY..=rtype::ANY).contains(&question.rtype)
            && is_owned(question)
    };
    Ok(names
        .take(node.config.cache.hot_names_limit.unwrap_or(usize::MAX))
        .filter(move |question| question.as_ref().map_or(true, &is_wanted)))
}

/// Builds the static tries from as many of the names as fit, and returns their number.
fn reserve(node: &Node, path: &Path, report: bool) -> std::io::Result<u64> {
    let mut total = 0;
    for question in owned(node, path, report)? {
        if !node.cache.reserve(
            &Key::new(ViewId::default(), &question?),
            Now::read().millis(),
        ) {
            tracing::warn!(
                names = total,
                "the cache has no room for the rest of the hot names"
            );
            break;
        }
        total += 1;
    }
    node.cache.merge(shardns_cache::Activity::Quiet);
    Ok(total)
}

fn resolve(
    node: &Node,
    workers: &Arc<Workers<Worker>>,
    path: &Path,
    total: u64,
) -> std::io::Result<()> {
    let (rate, board) = (node.config.cache.hot_names_per_second, &node.board);
    board.hot_names_done.store(0, Relaxed);
    board.hot_names_total.store(total, Relaxed);
    tracing::info!(names = total, per_second = rate, "resolving the hot names");
    let is_missing = |question: &Question| {
        let key = Key::new(ViewId::default(), question);
        let is_cached = node.cache.peek(&key, Now::read().millis(), |found| {
            matches!(found, Found::Fresh { .. })
        });
        board.hot_names_done.fetch_add(is_cached.into(), Relaxed);
        !is_cached
    };
    let mut missing = owned(node, path, false)?
        .take(total as usize)
        .filter(|question| question.as_ref().map_or(true, is_missing));
    let (mut open, mut failed, mut reported) = (VecDeque::new(), 0, Instant::now());
    loop {
        let lot = missing
            .by_ref()
            .take(rate.div_ceil(LOTS) as usize)
            .collect::<Result<Vec<_>, _>>()?;
        let size = lot.len() as u32;
        open.push_back(workers.spawn(move |front| async move {
            let results = join_all(lot.iter().map(|question| front.service.warm(question))).await;
            front
                .service
                .node
                .board
                .hot_names_done
                .fetch_add(size.into(), Relaxed);
            results.iter().filter(|&&answered| !answered).count()
        }));
        let excess = if size == 0 {
            open.len()
        } else {
            open.len().saturating_sub(MAX_OPEN_LOTS)
        };
        failed += open
            .drain(..excess)
            .filter_map(|lot| lot.blocking_recv().ok())
            .sum::<usize>();
        let done = board.hot_names_done.load(Relaxed);
        if size == 0 {
            board.hot_names_total.store(done, Relaxed);
            tracing::info!(names = done, failed, "resolved the hot names");
            return Ok(());
        }
        if reported.elapsed() >= REPORT_EVERY {
            reported = Instant::now();
            tracing::info!(done, total, "resolving the hot names");
        }
        std::thread::sleep(Duration::from_secs(size.into()) / rate);
    }
}
