//! Network namespaces, which need root and iproute2.

use std::fs::File;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::Arc;
use std::{panic, thread};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::run;

/// A host of its own, with only a loopback interface at first. It is deleted when its last handle is dropped.
#[derive(Clone, Debug)]
pub struct Netns(Arc<Named>);

#[derive(Debug)]
struct Named(String);

impl Netns {
    pub fn create() -> Self {
        let name = format!("shardns-{:08x}", rand::random::<u32>());
        run(Command::new("ip").args(["netns", "add", &name])).success();
        let netns = Self(Arc::new(Named(name)));
        netns.exec("ip link set lo up");
        netns
    }

    pub fn name(&self) -> &str {
        &self.0.0
    }

    /// Runs a command line, split at spaces, in the namespace. It must succeed.
    #[track_caller]
    pub fn exec(&self, line: &str) -> String {
        run(Command::new("ip")
            .args(["netns", "exec", self.name()])
            .args(line.split_whitespace()))
        .success()
    }

    /// Runs `work` in the namespace. The sockets, threads and processes that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let file =
            File::open(format!("/run/netns/{}", self.name())).expect("opening the namespace");
        let inside = || {
            move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network))
                .expect("entering the namespace");
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|cause| panic::resume_unwind(cause))
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        let _ = Command::new("ip")
            .args(["netns", "delete", &self.0])
            .status();
    }
}
