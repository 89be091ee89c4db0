//! Every transport against an upstream that goes wrong at random. `SHARDNS_TEST_SEED` chooses other faults.
//!
//! Each round is a burst of new names. Its faults together cost less than a query's time, so retries can answer
//! every name, and none may fail.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{env, thread};

use cluster_tests::dns::names;
use cluster_tests::{
    Action, Layout, Process, Request, Transport, Upstream, every_layout, wait_for,
};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::stream_upstream::{Act, Protocol, StreamUpstream, for_each};

every_layout!(no_query_fails_that_a_retry_could_answer);

const ROUNDS: usize = 6;
const NAMES: usize = 20;

/// The faults that are yet to happen, by the number of the arrival that each strikes.
#[derive(Clone, Default)]
struct Plan(Arc<Mutex<Arrivals>>);

#[derive(Default)]
struct Arrivals {
    count: usize,
    faults: HashMap<usize, Act>,
}

fn no_query_fails_that_a_retry_could_answer(layout: Layout) {
    let seed = env::var("SHARDNS_TEST_SEED").map_or(1, |seed| seed.parse().expect("a number"));
    println!("SHARDNS_TEST_SEED={seed}");
    thread::scope(|scope| {
        scope.spawn(|| {
            let plan = Plan::default();
            let script = plan.clone();
            let upstream = Upstream::scripted(move |request| over_udp(script.next(), request));
            run_rounds(&layout.start(&upstream), &plan, seed);
        });
        for_each(&Protocol::ALL, |protocol| {
            let plan = Plan::default();
            let script = plan.clone();
            let upstream = StreamUpstream::start(protocol, move |_| script.next());
            run_rounds(&layout.start_with(|| upstream.node()), &plan, seed);
        });
    });
}

fn run_rounds(site: &Process, plan: &Plan, seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    for round in 0..ROUNDS {
        plan.replace(draw_faults(&mut random, round));
        site.resolve_all(&names(NAMES, &format!("round{round}.example")));
        wait_for("every fault to have struck", || plan.is_done());
    }
}

/// One silence, which costs up to 1.5 s, and five faults that cost little. They strike retries as well as first tries.
fn draw_faults(random: &mut StdRng, round: usize) -> HashMap<usize, Act> {
    let mut faults = vec![[Act::Freeze, Act::Ignore][round % 2]];
    for _ in 0..5 {
        faults.push(match random.random_range(0..6) {
            0 => Act::Delay(Duration::from_millis(random.random_range(1..600))),
            1 => Act::Close,
            2 => Act::Reset,
            3 => Act::Cut,
            4 => Act::AnswerAndReset,
            _ => Act::AnswerAndGoAway,
        });
    }
    let mut arrivals: Vec<_> = (0..NAMES).collect();
    arrivals.shuffle(random);
    arrivals.into_iter().zip(faults).collect()
}

/// A datagram has no connection to lose, so those faults truncate it and strike the TCP that follows.
fn over_udp(act: Act, request: &Request) -> Action {
    match (act, request.transport) {
        (Act::Answer | Act::AnswerAndGoAway, _) => request.usual().into(),
        (Act::Delay(delay), _) => Action::send(request.usual()).after(delay),
        (Act::Ignore | Act::Freeze, _) => Action::silence(),
        (_, Transport::Udp) => request.usual().truncate().into(),
        (_, Transport::Tcp) => Action::hang_up(),
    }
}

impl Plan {
    fn replace(&self, faults: HashMap<usize, Act>) {
        *self.0.lock().unwrap() = Arrivals { count: 0, faults };
    }

    fn next(&self) -> Act {
        let mut arrivals = self.0.lock().unwrap();
        let number = arrivals.count;
        arrivals.count += 1;
        arrivals.faults.remove(&number).unwrap_or(Act::Answer)
    }

    fn is_done(&self) -> bool {
        self.0.lock().unwrap().faults.is_empty()
    }
}
