//! Finding the binaries, and running programs.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, thread};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process, kill_process_group, test_kill_process_group};
use tempfile::TempDir;

use crate::{PATIENCE, wait_for, wait_within};

const LOG_LINES_SHOWN: usize = 60;

/// A command for a binary from `SHARDNS_BIN_DIR`, or else from the profile folder that this program was built in.
/// It inherits no `SHARDNS_*` variable.
pub fn binary(name: &str) -> Command {
    let folder = env::var_os("SHARDNS_BIN_DIR")
        .map(PathBuf::from)
        .unwrap_or_else(|| {
            let program = env::current_exe().expect("the path of this program");
            program
                .ancestors()
                .skip(1)
                .find(|folder| !folder.ends_with("deps"))
                .expect("a profile folder")
                .into()
        });
    binary_in(&folder, name)
}

/// The same for a binary from `folder`.
pub fn binary_in(folder: &Path, name: &str) -> Command {
    let path = folder.join(name);
    assert!(
        path.is_file(),
        "{} is missing: run `cargo build` first, or set SHARDNS_BIN_DIR",
        path.display()
    );
    let mut command = Command::new(path);
    for (key, _) in
        env::vars_os().filter(|(key, _)| key.as_encoded_bytes().starts_with(b"SHARDNS_"))
    {
        command.env_remove(key);
    }
    command
}

/// A file of public data, from the folder in `SHARDNS_TEST_DATA`.
pub fn test_data(file: &str) -> PathBuf {
    PathBuf::from(
        env::var_os("SHARDNS_TEST_DATA").expect("SHARDNS_TEST_DATA must name the data folder"),
    )
    .join(file)
}

/// Runs `shardns` to its end.
#[track_caller]
pub fn shardns(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Output {
    run(binary("shardns").args(args))
}

/// Runs any program to its end.
#[track_caller]
pub fn run(command: &mut Command) -> Output {
    Running::spawn(command).finish(PATIENCE)
}

/// What a finished program left.
#[derive(Debug)]
pub struct Output {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// The standard output of a program that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.status.success(), "{}: {}", self.status, self.stderr);
        self.stdout
    }

    /// The standard error of a program that must have failed in good order: no signal and no panic.
    #[track_caller]
    pub fn failure(self) -> String {
        assert!(
            self.status.code().is_some_and(|code| code != 0) && !self.stderr.contains("panicked"),
            "{self:?}"
        );
        self.stderr
    }
}

/// A program with its output captured. Dropping it kills it.
#[derive(Debug)]
pub struct Running {
    child: Child,
    line: String,
    output: TempDir,
}

impl Running {
    /// Starts a program in a process group of its own, so that its children are killed with it.
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_childless(command.process_group(0))
    }

    /// Starts a program in the test's process group, so that interrupting the test ends it too.
    pub(crate) fn spawn_childless(command: &mut Command) -> Self {
        let output = TempDir::new().expect("a temporary folder");
        let file = |name| File::create(output.path().join(name)).expect("a file for output");
        command
            .stdin(Stdio::null())
            .stdout(file("stdout"))
            .stderr(file("stderr"));
        let words = [command.get_program()]
            .into_iter()
            .chain(command.get_args());
        let line = words
            .map(OsStr::to_string_lossy)
            .collect::<Vec<_>>()
            .join(" ");
        let child = command
            .spawn()
            .unwrap_or_else(|error| panic!("cannot run {line}: {error}"));
        Self {
            child,
            line,
            output,
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        self.captured("stdout")
    }

    pub fn stderr(&self) -> String {
        self.captured("stderr")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).expect("sending a signal");
    }

    /// Signals the program and its children, as a terminal does on Ctrl-C.
    pub fn signal_group(&self, signal: Signal) {
        kill_process_group(Pid::from_child(&self.child), signal).expect("sending a signal");
    }

    /// The exit status, once there is one.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the state of a child")
    }

    /// Whether the program or a child of it is left.
    pub fn group_is_alive(&mut self) -> bool {
        self.status().is_none() || test_kill_process_group(Pid::from_child(&self.child)).is_ok()
    }

    /// Waits for `holds`, and fails at once if the program ends first.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut holds: impl FnMut(&Self) -> bool) {
        wait_for(what, || {
            let status = self.status();
            let held = holds(self);
            assert!(
                held || status.is_none(),
                "`{}` ended with {status:?} before {what}",
                self.line
            );
            held
        });
    }

    /// Waits at most `limit` for the program to end.
    #[track_caller]
    pub fn finish(&mut self, limit: Duration) -> Output {
        let status = wait_within(limit, &format!("the end of `{}`", self.line), || {
            self.status()
        });
        Output {
            status,
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }

    fn captured(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(name)).unwrap_or_default())
            .into_owned()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let status = self.child.try_wait().ok().flatten();
        if self.group_is_alive() {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        }
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if thread::panicking() {
            let log = self.stderr();
            let tail: Vec<_> = log
                .lines()
                .skip(log.lines().count().saturating_sub(LOG_LINES_SHOWN))
                .collect();
            let state = status.map_or("running".into(), |status| status.to_string());
            eprintln!("--- {} ({state})\n{}", self.line, tail.join("\n"));
        }
    }
}
