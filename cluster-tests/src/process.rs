//! A running node or router.

use std::ops::Deref;

use serde_json::Value;

use crate::{
    Client, HttpResponse, Metrics, Output, PATIENCE, Query, Running, Signal, Spec, Transport,
    address_of, batch, http_get, shardns, wait_for,
};

/// A node or router, killed when dropped. Its addresses and files are those of its [`Spec`].
#[derive(Debug)]
pub struct Process {
    running: Running,
    pub(crate) spec: Spec,
}

/// Where a member's table puts a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub owner: String,
    pub standby: Option<String>,
    pub level: u64,
}

impl Process {
    pub(crate) fn new(spec: Spec) -> Self {
        Self {
            running: spec.launch(),
            spec,
        }
    }

    /// Waits for `/readyz`.
    #[track_caller]
    pub fn wait_ready(&mut self) {
        let spec = &self.spec;
        self.running.wait_until("it was ready", |_| is_ready(spec));
    }

    pub fn is_ready(&self) -> bool {
        is_ready(&self.spec)
    }

    pub fn is_running(&mut self) -> bool {
        self.running.status().is_none()
    }

    pub fn pid(&self) -> u32 {
        self.running.pid()
    }

    pub fn signal(&self, signal: Signal) {
        self.running.signal(signal);
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self) {
        if self.is_running() {
            self.signal(Signal::KILL);
            self.wait_exit();
        }
    }

    /// Sends SIGTERM and waits for a clean end.
    #[track_caller]
    pub fn terminate(&mut self) {
        self.signal(Signal::TERM);
        self.wait_exit().success();
    }

    #[track_caller]
    pub fn wait_exit(&mut self) -> Output {
        self.running.finish(PATIENCE)
    }

    /// Kills the process if it runs, starts it again with an empty log, and waits until it is ready.
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        self.running = self.spec.launch();
        self.wait_ready();
    }

    /// Kills the process and gives back its spec, to be changed and started again.
    pub fn into_spec(self) -> Spec {
        self.spec
    }

    /// The standard error of the present run.
    pub fn log(&self) -> String {
        self.running.stderr()
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_for(&format!("{words:?} in the log"), || {
            self.log().contains(words)
        });
    }

    pub fn client(&self, transport: Transport) -> Client {
        self.nearby(|| Client::connect(transport, self.dns_addr()))
    }

    pub fn udp(&self) -> Client {
        self.client(Transport::Udp)
    }

    pub fn tcp(&self) -> Client {
        self.client(Transport::Tcp)
    }

    pub fn batch(&self, transport: Transport) -> batch::Client {
        self.nearby(|| batch::Client::connect(transport, self.batch_addr()))
    }

    /// Asks for every name over UDP, and checks its address.
    #[track_caller]
    pub fn resolve_all(&self, names: &[String]) {
        let replies = self.udp().ask_all(names.iter().map(|name| Query::a(name)));
        for (name, reply) in names.iter().zip(replies) {
            assert_eq!(reply.address(), address_of(name), "{name}");
        }
    }

    /// Runs an operator command, such as `["flush", "--all"]`, with this process as its `--server`.
    pub fn cli(&self, args: &[&str]) -> Output {
        let server = if args.first() == Some(&"query") {
            self.batch_addr()
        } else {
            self.grpc_addr()
        };
        self.nearby(|| shardns([args, &["--server", &server.to_string()]].concat()))
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> HttpResponse {
        self.nearby(|| http_get(self.http_addr(), path))
            .expect("an HTTP response")
    }

    #[track_caller]
    pub fn metrics(&self) -> Metrics {
        Metrics(self.get("/metrics").body)
    }

    /// The value of a metric that must exist. See [`Metrics::sum`].
    #[track_caller]
    pub fn metric(&self, selector: &str) -> f64 {
        self.metrics()
            .sum(selector)
            .unwrap_or_else(|| panic!("there is no metric {selector}"))
    }

    #[track_caller]
    pub fn wait_for_metric(&self, selector: &str, value: usize) {
        let what = format!("{selector} to be {value} on {}", self.ip());
        wait_for(&what, || self.metrics().sum(selector) == Some(value as f64));
    }

    #[track_caller]
    pub fn locate(&self, name: &str) -> Location {
        let body = self.get(&format!("/locate?name={name}")).body;
        let parse = || {
            let json: Value = serde_json::from_str(&body).ok()?;
            let text = |key| json[key].as_str().map(String::from);
            Some(Location {
                owner: text("owner")?,
                standby: text("standby"),
                level: json["level"].as_u64()?,
            })
        };
        parse().unwrap_or_else(|| panic!("not a location: {body}"))
    }
}

impl Deref for Process {
    type Target = Spec;

    fn deref(&self) -> &Spec {
        &self.spec
    }
}

fn is_ready(spec: &Spec) -> bool {
    spec.nearby(|| http_get(spec.http_addr(), "/readyz"))
        .is_ok_and(|response| response.status == 200)
}
