//! Server processes: starting and ending them, and reading their CPU time and memory.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use tempfile::TempDir;

/// Every server has an address of its own, so all use shardns's default port.
pub(crate) const DNS_PORT: u16 = cluster_tests::port::DNS;
const START_LIMIT: Duration = Duration::from_secs(60);
/// Long enough for a merge of millions of names.
const SETTLE_LIMIT: Duration = Duration::from_secs(180);
/// The share of a core below which a process is idle.
const IDLE_SHARE: f64 = 0.03;

/// A child process with a working folder of its own. Both end when it is dropped.
pub(crate) struct Process {
    pub(crate) ip: IpAddr,
    name: String,
    command: Command,
    child: Child,
    folder: TempDir,
    stop: Signal,
}

impl Process {
    pub(crate) fn start(
        program: &Path,
        args: &[impl AsRef<OsStr>],
        ip: IpAddr,
        cores: &[usize],
        folder: TempDir,
    ) -> Result<Self> {
        let log = File::create(folder.path().join("log"))?;
        let cores: Vec<_> = cores.iter().map(usize::to_string).collect();
        let mut command = Command::new("setpriv");
        // Both wrappers exec, so the child's id is the server's. The signal ends it should the benchmark be killed.
        command
            .args(["--pdeathsig", "TERM", "taskset", "-c", &cores.join(",")])
            .arg(program)
            .args(args);
        // The caller's own SHARDNS_* settings must not reach a measured server.
        command
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
            .current_dir(&folder)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        let child = command.spawn().context("running setpriv, of util-linux")?;
        Ok(Self {
            ip,
            name: format!("{} at {ip}", program.display()),
            command,
            child,
            folder,
            stop: Signal::SIGKILL,
        })
    }

    /// For a server that must end children of its own.
    pub(crate) fn stopped_gently(mut self) -> Self {
        self.stop = Signal::SIGTERM;
        self
    }

    pub(crate) fn dns(&self) -> SocketAddr {
        (self.ip, DNS_PORT).into()
    }

    /// Polls until the condition holds. Fails, with the end of the log, if the process exits or takes too long.
    pub(crate) fn wait_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> Result<()> {
        let start = Instant::now();
        while !holds(self) {
            if let Some(status) = self.child.try_wait()? {
                bail!(
                    "{} ended ({status}) before it was {what}:\n{}",
                    self.name,
                    self.log_tail()
                );
            }
            ensure!(
                start.elapsed() < START_LIMIT,
                "{} was never {what}:\n{}",
                self.name,
                self.log_tail()
            );
            sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        kill(self.pid(), signal).with_context(|| format!("sending {signal} to {}", self.name))
    }

    /// Runs a server's control program in the server's folder, and returns what it prints.
    pub(crate) fn control(&self, program: &Path, args: &[&str]) -> Result<String> {
        let output = Command::new(program)
            .args(args)
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .current_dir(&self.folder)
            .output()
            .with_context(|| format!("running {}", program.display()))?;
        let printed = String::from_utf8_lossy(&output.stdout);
        ensure!(
            output.status.success(),
            "{} {args:?} failed for {}: {printed}{}",
            program.display(),
            self.name,
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(printed.into_owned())
    }

    /// Sends SIGTERM and waits for a clean exit.
    pub(crate) fn terminate(&mut self) -> Result<()> {
        self.signal(Signal::SIGTERM)?;
        self.wait_for_exit()
    }

    /// Waits for the clean exit of a process that has been told to stop.
    pub(crate) fn wait_for_exit(&mut self) -> Result<()> {
        let start = Instant::now();
        while self.child.try_wait()?.is_none() {
            ensure!(
                start.elapsed() < START_LIMIT,
                "{} did not stop when told to:\n{}",
                self.name,
                self.log_tail()
            );
            sleep(Duration::from_millis(20));
        }
        let status = self.child.wait()?;
        ensure!(
            status.success(),
            "{} ended ({status}) when told to stop:\n{}",
            self.name,
            self.log_tail()
        );
        Ok(())
    }

    /// Adds a flag to the command, from the next restart on.
    pub(crate) fn add_flag(&mut self, flag: &str) {
        self.command.arg(flag);
    }

    /// Runs the same command again, once it has been terminated.
    pub(crate) fn restart(&mut self) -> Result<()> {
        self.child = self.command.spawn()?;
        Ok(())
    }

    /// The scheduler's count of nanoseconds on a core. It is the sum of `/proc/PID/task/*/schedstat`, except that it
    /// keeps the time of threads that have ended, as one that ran a merge may have.
    pub(crate) fn cpu(&self) -> Result<Duration> {
        Ok(clock_getcpuclockid(self.pid())?.now()?.into())
    }

    /// Resident bytes, mapped files included: Knot Resolver's cache is one.
    pub(crate) fn resident(&self) -> Result<f64> {
        self.status_bytes("VmRSS:")
    }

    pub(crate) fn peak_resident(&self) -> Result<f64> {
        self.status_bytes("VmHWM:")
    }

    fn status_bytes(&self, key: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let kib = status
            .lines()
            .find_map(|line| line.strip_prefix(key)?.split_whitespace().next());
        Ok(kib
            .with_context(|| format!("{} has ended:\n{}", self.name, self.log_tail()))?
            .parse::<f64>()?
            * 1024.0)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    fn log_tail(&self) -> String {
        let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(20)..].join("\n")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = kill(self.pid(), self.stop);
            let _ = self.child.wait();
        }
    }
}

/// The processes that answer together, measured as one.
pub(crate) struct Service {
    /// The one that clients ask.
    pub(crate) front: Process,
    pub(crate) behind: Vec<Process>,
}

impl From<Process> for Service {
    fn from(front: Process) -> Self {
        Self {
            front,
            behind: Vec::new(),
        }
    }
}

impl Service {
    pub(crate) fn dns(&self) -> SocketAddr {
        self.front.dns()
    }

    pub(crate) fn cpu(&self) -> Result<Duration> {
        self.behind
            .iter()
            .chain([&self.front])
            .map(Process::cpu)
            .sum()
    }

    /// Waits until the processes have been idle for a whole `period`.
    pub(crate) fn settle(&self, period: Duration) -> Result<()> {
        let allowance = period.mul_f64(IDLE_SHARE * (1 + self.behind.len()) as f64);
        let start = Instant::now();
        while start.elapsed() < SETTLE_LIMIT {
            let before = self.cpu()?;
            sleep(period);
            if self.cpu()? - before < allowance {
                return Ok(());
            }
        }
        bail!(
            "{} is still busy {SETTLE_LIMIT:?} after its last query",
            self.front.name
        )
    }
}
