//! The snapshot in `--state-dir`.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use cluster_tests::dns::{ResponseCode, names};
use cluster_tests::{
    Client, Process, Query, Signal, Spec, Transport, Upstream, address_of, run, wait_for,
};

use crate::stored::{self, VERSION};
use crate::support::{ENTRIES, dump, fetched};

const SAVED: &str = r#"shardns_snapshots_total{result="ok"}"#;
const FAILED: &str = r#"shardns_snapshots_total{result="error"}"#;
const SNAPSHOT: &str = "state/snapshot";
const DRAFT: &str = "state/snapshot.tmp";

#[test]
fn ttls_are_aged_by_the_time_away() {
    let upstream = Upstream::scripted(|request| {
        request.usual_for(if request.label() == "n0" { 3600 } else { 500 })
    });
    let (mut node, names) = (
        Spec::node(&upstream).state_dir().start(),
        names(2, "aged.example"),
    );
    fetched(&node, &upstream, &names);
    restart_with(&mut node, |snapshot| stored::saved_ago(snapshot, 1000));
    assert!(node.log().contains("loaded the snapshot entries=2"));
    assert!((2570..=2600).contains(&node.udp().ask(&Query::a(&names[0])).ttl()));
    assert_eq!(
        [&names[..1], &names[1..]].map(|names| fetched(&node, &upstream, names)),
        [0, 1]
    );
}

#[test]
fn a_clock_set_back_never_lengthens_a_ttl() {
    let upstream = Upstream::start();
    let (mut node, names) = (
        Spec::node(&upstream).state_dir().start(),
        names(20, "clock.example"),
    );
    fetched(&node, &upstream, &names);
    // While the machine stays up, its uptime tells the time away.
    restart_with(&mut node, |snapshot| stored::saved_ago(snapshot, -86_400));
    assert!((3570..=3600).contains(&node.udp().ask(&Query::a(&names[0])).ttl()));
    assert_eq!(fetched(&node, &upstream, &names), 0);

    restart_with(&mut node, |snapshot| {
        stored::saved_ago(snapshot, -86_400);
        stored::saved_in_another_boot(snapshot);
    });
    assert!(
        node.log()
            .contains("the clock is earlier than the snapshot")
    );
    assert_eq!(fetched(&node, &upstream, &names), names.len());
}

#[test]
fn hot_entries_are_still_hot() {
    let upstream = Upstream::start();
    let mut node = Spec::node(&upstream)
        .state_dir()
        .set("cache.max_entries", 100)
        .start();
    let hot = names(30, "hot.example");
    fetched(&node, &upstream, &names(100, "first.example"));
    (0..4).for_each(|_| _ = fetched(&node, &upstream, &hot));
    let uses = |node: &Process| {
        let mut uses: Vec<_> = dump(node)
            .iter()
            .map(|entry| format!("{} {}", entry["name"], entry["uses"]))
            .collect();
        uses.sort();
        uses
    };
    let before = uses(&node);
    restart_with(&mut node, |_| ());
    assert_eq!(uses(&node), before);
    fetched(&node, &upstream, &names(500, "scan.example"));
    assert_eq!(fetched(&node, &upstream, &hot), 0);
}

#[test]
fn a_node_killed_in_the_middle_of_a_save_starts_from_the_one_before() {
    let (upstream, names) = (Upstream::start(), names(2000, "killed.example"));
    let mut node = saving_often(&upstream).start();
    fetched(&node, &upstream, &names);
    node.wait_for_log("saved the snapshot entries=2000");
    wait_for("a save to be caught", || {
        node.signal(Signal::STOP);
        wait_for("the node to stop", || {
            fs::read_to_string(format!("/proc/{}/stat", node.pid()))
                .unwrap()
                .contains(") T ")
        });
        let is_saving = node.path(DRAFT).exists();
        node.signal(if is_saving {
            Signal::KILL
        } else {
            Signal::CONT
        });
        is_saving
    });
    node.wait_exit();
    node.restart();
    assert_eq!(fetched(&node, &upstream, &names), 0);
    wait_for("the next save", || node.metric(SAVED) > 0.0);
}

#[test]
fn a_save_that_cannot_begin_leaves_the_one_before() {
    let upstream = Upstream::start();
    let node = saving_often(&upstream).start();
    let draft = node.path(DRAFT);
    let block = || wait_for("a moment between saves", || fs::create_dir(&draft).is_ok());
    a_failed_save_leaves_the_one_before(node, &upstream, block, || fs::remove_dir(&draft).unwrap());
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn a_full_disk_leaves_the_snapshot_before() {
    struct Mount(PathBuf);
    impl Drop for Mount {
        fn drop(&mut self) {
            let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
        }
    }
    let (upstream, folder) = (Upstream::start(), tempfile::tempdir().unwrap());
    run(Command::new("mount")
        .args(["-t", "tmpfs", "-o", "size=256k", "tmpfs"])
        .arg(folder.path()))
    .success();
    let (mount, spec) = (Mount(folder.path().into()), saving_often(&upstream));
    std::os::unix::fs::symlink(&mount.0, spec.path("state")).unwrap();
    let (node, ballast) = (spec.start(), mount.0.join("ballast"));
    // This leaves room for the first snapshot and its draft, but not for a draft with the later names.
    let fill = || fs::write(&ballast, [0; 224 << 10]).unwrap();
    a_failed_save_leaves_the_one_before(node, &upstream, fill, || {
        fs::remove_file(&ballast).unwrap()
    });
}

fn a_failed_save_leaves_the_one_before(
    mut node: Process,
    upstream: &Upstream,
    spoil: impl Fn(),
    mend: impl Fn(),
) {
    let (early, late) = (names(20, "early.example"), names(1000, "late.example"));
    fetched(&node, upstream, &early);
    node.wait_for_log("saved the snapshot entries=20");
    spoil();
    fetched(&node, upstream, &late);
    wait_for("a save to fail", || node.metric(FAILED) > 0.0);
    node.wait_for_log("cannot save");
    node.terminate();
    node.restart();
    assert_eq!(fetched(&node, upstream, &early), 0);
    assert!(fetched(&node, upstream, &late) > 0);
    mend();
    let saved = node.metric(SAVED);
    wait_for("saving to work again", || node.metric(SAVED) > saved + 1.0);
    node.restart();
    assert_eq!(fetched(&node, upstream, &late), 0);
}

#[test]
fn a_damaged_snapshot_is_reported_and_gives_no_wrong_answer() {
    let (upstream, names) = (Upstream::start(), names(100, "damaged.example"));
    let mut node = Spec::node(&upstream).state_dir().start();
    fetched(&node, &upstream, &names);
    type Damage = fn(&mut Vec<u8>);
    let cases: [(Damage, &str, usize); 7] = [
        (
            |file| *file.iter_mut().nth_back(12).unwrap() ^= 1,
            "it is damaged",
            100,
        ),
        (|file| file[30] ^= 1, "it is damaged", 100),
        (|file| file[12] = 0xff, "it is damaged", 100),
        (|file| file.truncate(file.len() / 2), "it is cut short", 100),
        (|file| file.truncate(file.len() - 1), "it is cut short", 0),
        (Vec::clear, "it is cut short", 100),
        (|file| file.fill(0), "not a file of this kind", 100),
    ];
    for (index, (damage, words, lost)) in cases.into_iter().enumerate() {
        restart_with(&mut node, damage);
        assert!(node.log().contains(words), "case {index}: {}", node.log());
        assert_eq!(fetched(&node, &upstream, &names), lost, "case {index}");
    }
}

#[test]
fn a_snapshot_of_an_unknown_version_is_set_aside() {
    let upstream = Upstream::start();
    let mut node = Spec::node(&upstream).state_dir().start();
    fetched(&node, &upstream, &names(5, "future.example"));
    restart_with(&mut node, |snapshot| {
        snapshot[VERSION].copy_from_slice(&9u32.to_be_bytes())
    });
    assert!(node.log().contains("format version 9"));
    assert_eq!(node.metric(ENTRIES), 0.0);
    node.terminate();
    assert_eq!(
        fs::read(node.path("state/snapshot.v9")).unwrap()[VERSION],
        9u32.to_be_bytes()
    );
}

#[test]
fn neither_a_damaged_table_nor_an_unusable_directory_stops_a_start() {
    let upstream = Upstream::start();
    let mut node = Spec::node(&upstream).state_dir().start();
    node.terminate();
    node.write("state/cluster", "not a table");
    node.restart();
    assert!(
        node.log()
            .contains("cluster: it is not a file of this kind")
    );

    let spec = Spec::node(&upstream).state_dir();
    spec.write("state", "a file");
    let node = spec.start();
    assert!(node.log().contains("nothing will be saved"));
    assert_eq!(node.udp().resolve("www.example"), address_of("www.example"));
}

#[test]
fn entries_return_to_their_view_by_its_name() {
    let upstreams = [0, 1, 2].map(|mark| {
        Upstream::scripted(move |request| {
            request.answer([request.record(3600, Ipv4Addr::new(192, 0, 2, mark))])
        })
    });
    let config = |views: &[usize]| {
        let view = |&view: &usize| {
            format!(
                "- {{name: v{view}, clients: [127.8.{view}.0/24], upstreams: ['{}']}}\n",
                upstreams[view].addr()
            )
        };
        format!("views:\n{}", views.iter().map(view).collect::<String>())
    };
    let marks = |node: &Process| {
        let client =
            |view| Client::connect_from([127, 8, view, 1].into(), Transport::Udp, node.dns_addr());
        [0, 1, 2].map(|view| client(view).resolve("www.example").octets()[3])
    };
    let mut node = Spec::node(&upstreams[0])
        .state_dir()
        .config(config(&[1, 2]))
        .start();
    assert_eq!(marks(&node), [0, 1, 2]);
    for (views, expected) in [(&[2, 1][..], [0, 1, 2]), (&[2], [0, 0, 2])] {
        node.terminate();
        node.write("config.yaml", config(views));
        node.restart();
        assert_eq!(marks(&node), expected);
    }
    assert_eq!(upstreams.each_ref().map(Upstream::total), [1; 3]);
}

#[test]
fn a_failure_is_not_saved() {
    let upstream = Upstream::scripted(|request| request.reply(ResponseCode::ServFail));
    let mut node = Spec::node(&upstream)
        .state_dir()
        .set("cache.failure_ttl", "60s")
        .start();
    assert_eq!(
        node.udp().ask(&Query::a("www.example")).code(),
        ResponseCode::ServFail
    );
    upstream.script(|request| request.usual());
    restart_with(&mut node, |_| ());
    assert_eq!(node.udp().resolve("www.example"), address_of("www.example"));
}

fn saving_often(upstream: &Upstream) -> Spec {
    Spec::node(upstream)
        .state_dir()
        .set("cache.snapshot_interval", "100ms")
}

/// Stops the node in good order, and starts it with its snapshot changed.
fn restart_with(node: &mut Process, change: impl FnOnce(&mut Vec<u8>)) {
    node.terminate();
    let mut snapshot = fs::read(node.path(SNAPSHOT)).unwrap();
    change(&mut snapshot);
    node.write(SNAPSHOT, snapshot);
    node.restart();
}
