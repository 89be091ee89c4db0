//! Load from dnsperf.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::bench::Bench;
use crate::names::Names;
use crate::report::Tally;

/// A file of queries for addresses.
pub(crate) struct Queries {
    folder: TempDir,
    transport: &'static str,
}

impl Queries {
    pub(crate) fn new(
        bench: &Bench,
        names: &Names,
        indices: impl IntoIterator<Item = usize>,
    ) -> Result<Self> {
        let folder = bench.folder()?;
        let lines: String = indices
            .into_iter()
            .map(|index| format!("{} A\n", names.get(index)))
            .collect();
        fs::write(folder.path().join("queries"), lines)?;
        Ok(Self {
            folder,
            transport: "udp",
        })
    }

    pub(crate) fn zipf(bench: &Bench, names: &Names) -> Result<Self> {
        Self::new(bench, names, names.zipf(bench.sizes.draws))
    }

    pub(crate) fn over_tcp(self) -> Self {
        Self {
            transport: "tcp",
            ..self
        }
    }

    pub(crate) fn repeat(&self, server: SocketAddr, time: Duration) -> Result<Tally> {
        self.run(server, ["-l", &time.as_secs_f64().to_string()])
    }

    pub(crate) fn once(&self, server: SocketAddr) -> Result<Tally> {
        self.run(server, ["-n", "1"])
    }

    fn run(&self, server: SocketAddr, limit: [&str; 2]) -> Result<Tally> {
        let output = Command::new("dnsperf")
            .args([
                "-s",
                &server.ip().to_string(),
                "-p",
                &server.port().to_string(),
                "-m",
                self.transport,
            ])
            .args(["-d", "queries", "-c", "64", "-q", "256", "-t", "1"])
            .args(limit)
            .current_dir(&self.folder)
            .output()
            .context("running dnsperf")?;
        ensure!(
            output.status.success(),
            "dnsperf failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        parse(&String::from_utf8_lossy(&output.stdout))
    }
}

/// NOERROR counts as correct, SERVFAIL and REFUSED as lost, and any other code is an error.
fn parse(output: &str) -> Result<Tally> {
    let field = |key: &str| {
        let value = output
            .lines()
            .find_map(|line| line.trim_start().strip_prefix(key));
        value.with_context(|| format!("dnsperf printed no {key:?}"))
    };
    let mut tally = Tally {
        asked: field("Queries sent:")?.trim().parse()?,
        correct: 0,
    };
    for item in field("Response codes:")?.split(',') {
        match item.split_whitespace().collect::<Vec<_>>()[..] {
            ["NOERROR", count, _] => tally.correct = count.parse()?,
            [] | ["SERVFAIL" | "REFUSED", ..] => {}
            _ => anyhow::bail!("wrong answers: {}", item.trim()),
        }
    }
    Ok(tally)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_are_loss_and_denials_are_wrong() {
        let counts = |codes: &str| {
            let tally = parse(&format!(
                "  Queries sent:    100\n  Response codes:  {codes}\n"
            ))
            .ok()?;
            Some((tally.asked, tally.correct))
        };
        assert_eq!(
            counts("NOERROR 90 (94.74%), SERVFAIL 5 (5.26%)"),
            Some((100, 90))
        );
        assert_eq!(counts(""), Some((100, 0)));
        assert_eq!(counts("NOERROR 99 (99.00%), NXDOMAIN 1 (1.00%)"), None);
    }
}
