//! `lab`: a router and some nodes, as processes on this machine.

pub(crate) mod made_up;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_util::future::select_all;
use shardns_server::Termination;
use shardns_server::config::Upstream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStdin, Command};

use crate::commands::{print, print_table};

const START: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The number of nodes
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: u16,
    /// A resolver to forward to (repeatable) [default: the system's]
    #[arg(long, value_name = "IP[:PORT]")]
    upstream: Vec<Upstream>,
    /// Use a built-in upstream whose answers are made up
    #[arg(long, conflicts_with = "upstream")]
    offline: bool,
    /// The router's address. The nodes share it if it is a loopback address
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The router's DNS port
    #[arg(long, default_value_t = 1053, value_name = "PORT")]
    port: u16,
    /// The router's batch port
    #[arg(long, default_value_t = 1054, value_name = "PORT")]
    batch_port: u16,
    /// The first node's gRPC port; the nodes' other gRPC and link ports follow it
    #[arg(long, default_value_t = 1055, value_name = "PORT")]
    grpc_port: u16,
    /// The router's HTTP port; the nodes' follow it
    #[arg(long, default_value_t = 9153, value_name = "PORT")]
    http_port: u16,
    /// Any config key, for every process (repeatable)
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

struct Process {
    name: String,
    listens: String,
    http: SocketAddr,
    arguments: Vec<String>,
    child: Child,
    /// The child exits when this closes, however the lab ends.
    _lifeline: Option<ChildStdin>,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let (mut termination, mut processes) = (Termination::new()?, Vec::new());
    let result = tokio::select! {
        result = args.supervise(&mut processes) => result,
        () = termination.requested() => Ok(()),
    };
    // All are signalled before any is waited for, so that none has time to report the others' end.
    processes
        .iter_mut()
        .rev()
        .for_each(|process| _ = process.child.start_kill());
    for process in &mut processes {
        process.child.wait().await?;
    }
    result
}

impl Args {
    fn nodes_ip(&self) -> IpAddr {
        if self.bind.is_loopback() {
            self.bind
        } else {
            Ipv4Addr::LOCALHOST.into()
        }
    }

    async fn supervise(&self, processes: &mut Vec<Process>) -> anyhow::Result<()> {
        self.check_ports()?;
        let mut upstreams = self
            .upstream
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>();
        if self.offline {
            let socket = UdpSocket::bind((self.nodes_ip(), 0))?;
            upstreams.push(socket.local_addr()?.to_string());
            std::thread::spawn(move || made_up::serve(&socket));
        }
        for index in 0..self.nodes {
            processes.push(self.start_node(index, &upstreams)?);
            wait_until_ready(&mut processes[usize::from(index)]).await?;
        }
        processes.push(self.start_router()?);
        wait_until_ready(&mut processes[usize::from(self.nodes)]).await?;
        self.introduce(processes, &upstreams)?;
        while !processes.is_empty() {
            let (status, index, _) = select_all(
                processes
                    .iter_mut()
                    .map(|process| Box::pin(process.child.wait())),
            )
            .await;
            let Process {
                name, arguments, ..
            } = processes.remove(index);
            print(format_args!(
                "\n{name} has ended ({}). To start it again:\n  {} {}",
                status?,
                program(),
                arguments.join(" ")
            ))?;
        }
        Ok(())
    }

    fn check_ports(&self) -> anyhow::Result<()> {
        let (router, nodes, count) = (self.bind, self.nodes_ip(), u32::from(self.nodes));
        let mut taken = Vec::new();
        for (flag, ip, first, ports, has_udp) in [
            ("--port", router, self.port, 0..1, true),
            ("--batch-port", router, self.batch_port, 0..1, true),
            ("--grpc-port", nodes, self.grpc_port, 0..2 * count, false),
            ("--http-port", router, self.http_port, 0..1, false),
            ("--http-port", nodes, self.http_port, 1..1 + count, false),
        ] {
            for port in ports.map(|offset| u32::from(first) + offset) {
                let port = u16::try_from(port)
                    .ok()
                    .filter(|&port| port > 0)
                    .with_context(|| format!("{flag} is out of range"))?;
                ensure!(
                    !taken.contains(&port),
                    "the lab would use port {port} twice; move it with {flag}"
                );
                taken.push(port);
                let udp = if has_udp {
                    UdpSocket::bind((ip, port)).map(drop)
                } else {
                    Ok(())
                };
                match udp.and_then(|()| TcpListener::bind((ip, port))) {
                    Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => {
                        bail!("port {port} on {ip} is in use; move it with {flag}")
                    }
                    bound => drop(bound.with_context(|| {
                        format!("cannot use port {port} on {ip} ({flag}, --bind)")
                    })?),
                }
            }
        }
        Ok(())
    }

    fn start_node(&self, index: u16, upstreams: &[String]) -> anyhow::Result<Process> {
        let (ip, name) = (self.nodes_ip(), format!("node{}", index + 1));
        let (grpc, link, http) = (
            self.grpc_port + 2 * index,
            self.grpc_port + 2 * index + 1,
            self.http_port + 1 + index,
        );
        let ports =
            format!("--set listen.grpc={grpc} --set listen.link={link} --set listen.http={http}");
        let mut arguments = words(&format!(
            "node --name {name} --bind {ip} {ports} --set listen.dns=off --set listen.batch=off"
        ));
        arguments.extend(
            upstreams
                .iter()
                .flat_map(|upstream| ["--upstream".into(), upstream.clone()]),
        );
        let listens = format!(
            "gRPC {}, link :{link}, HTTP :{http}",
            SocketAddr::new(ip, grpc)
        );
        // The first node has nobody to wait for, until it is started a second time.
        let mut process = self.start(
            name,
            listens,
            SocketAddr::new(ip, http),
            arguments,
            0..index.min(2),
        )?;
        process
            .arguments
            .extend(self.joins(1..self.nodes.min(2)).filter(|_| index == 0));
        Ok(process)
    }

    fn start_router(&self) -> anyhow::Result<Process> {
        let Self {
            bind,
            port,
            batch_port,
            http_port,
            ..
        } = *self;
        let ports = format!(
            "--set listen.dns={port} --set listen.batch={batch_port} --set listen.http={http_port}"
        );
        let listens = format!(
            "DNS {}, batch :{batch_port}, HTTP :{http_port}",
            SocketAddr::new(bind, port)
        );
        let arguments = words(&format!("router --bind {bind} {ports}"));
        self.start(
            "router".into(),
            listens,
            SocketAddr::new(self.router_ip(), http_port),
            arguments,
            0..self.nodes.min(3),
        )
    }

    fn router_ip(&self) -> IpAddr {
        if self.bind.is_unspecified() {
            self.nodes_ip()
        } else {
            self.bind
        }
    }

    fn joins(&self, nodes: std::ops::Range<u16>) -> impl Iterator<Item = String> {
        nodes.flat_map(|index| {
            [
                "--join".into(),
                SocketAddr::new(self.nodes_ip(), self.grpc_port + 2 * index).to_string(),
            ]
        })
    }

    fn start(
        &self,
        name: String,
        listens: String,
        http: SocketAddr,
        mut arguments: Vec<String>,
        joins: std::ops::Range<u16>,
    ) -> anyhow::Result<Process> {
        arguments.extend(self.joins(joins).chain(words("--set log.level=warn")));
        arguments.extend(
            self.set
                .iter()
                .flat_map(|setting| ["--set".into(), setting.clone()]),
        );
        let mut command = Command::new(std::env::current_exe()?);
        // In a group of their own they do not see Ctrl-C, and so do not hand their entries around before they end.
        command
            .arg("--exit-with-parent")
            .args(&arguments)
            .stdin(Stdio::piped())
            .process_group(0);
        let mut child = command
            .spawn()
            .with_context(|| format!("cannot start {name}"))?;
        Ok(Process {
            name,
            listens,
            http,
            arguments,
            _lifeline: child.stdin.take(),
            child,
        })
    }

    fn introduce(&self, processes: &[Process], upstreams: &[String]) -> anyhow::Result<()> {
        let row = |process: &Process| {
            [
                process.name.clone(),
                process.child.id().unwrap_or(0).to_string(),
                process.listens.clone(),
            ]
        };
        print_table(["PROCESS", "PID", "LISTENS ON"], processes.iter().map(row))?;
        match upstreams {
            _ if self.offline => print(
                "\nOffline: the built-in upstream's answers are made up, not real addresses.",
            )?,
            [] => print("\nForwarding to the system's resolvers.")?,
            _ => print(format_args!("\nForwarding to {}.", upstreams.join(", ")))?,
        }
        let flag = |ip, port, default| match SocketAddr::new(ip, port) {
            address if address == (Ipv4Addr::LOCALHOST, default).into() => String::new(),
            address => format!(" --server {address}"),
        };
        let (program, ip) = (program(), self.router_ip());
        print(format_args!(
            "\nTry:\n  dig @{ip} -p {} example.com",
            self.port
        ))?;
        print(format_args!(
            "  {program} query{} example.com example.org",
            flag(ip, self.batch_port, 1054)
        ))?;
        print(format_args!(
            "  {program} status{}",
            flag(self.nodes_ip(), self.grpc_port, 1055)
        ))?;
        print(format_args!(
            "  http://{}/\n\nKill a node to watch the others take over. Ctrl-C stops everything.",
            SocketAddr::new(ip, self.http_port)
        ))
    }
}

fn words(line: &str) -> Vec<String> {
    line.split(' ').map(Into::into).collect()
}

/// This program, as the user called it.
fn program() -> String {
    std::env::args().next().unwrap_or_else(|| "shardns".into())
}

async fn wait_until_ready(process: &mut Process) -> anyhow::Result<()> {
    let is_ready = async || {
        let (mut stream, mut reply) =
            (tokio::net::TcpStream::connect(process.http).await?, [0; 12]);
        stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
        stream
            .read_exact(&mut reply)
            .await
            .map(|_| reply.ends_with(b"200"))
    };
    let ready = async {
        while !is_ready().await.unwrap_or(false) {
            tokio::time::sleep(POLL).await;
        }
    };
    tokio::select! {
        ready = tokio::time::timeout(START, ready) => ready.with_context(|| format!("{} did not become ready", process.name)),
        status = process.child.wait() => bail!("{} did not start ({})", process.name, status?),
    }
}
