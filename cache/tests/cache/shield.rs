//! The flood shield, before an upstream that knows none of a flood's names.

use rand::RngExt;
use rand::rngs::SmallRng;
use shardns_cache::Millis;
use shardns_cache::shield::{Pattern, Rule, Ruling, Shield};
use shardns_proto::dns::Name;

use crate::seed;

const THRESHOLD: u32 = 200;
const HOUR: Millis = 3_600_000;

struct Node {
    shield: Shield,
    now: Millis,
    rng: SmallRng,
    /// Tells the shield what the upstream says of a name.
    upstream: fn(&mut Shield, &Name, Millis),
}

/// The part of a flood's last second that got each ruling.
#[derive(Debug, Default)]
struct Fate {
    passed: f64,
    blocked: f64,
    limited: f64,
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

impl Node {
    fn new() -> Self {
        let exempt = vec![name("in-addr.arpa"), name("cluster.local")];
        Self {
            shield: Shield::new(THRESHOLD, exempt),
            now: 0,
            rng: seed::rng(),
            upstream: |shield, name, now| drop(shield.note_nxdomain(name, now)),
        }
    }

    /// Four seconds at five times the threshold.
    fn flood(&mut self, templates: &[&str]) -> Fate {
        self.send(templates, 3000, 1);
        self.send(templates, 1000, 1)
    }

    /// Sends names from the templates in turn, `gap` milliseconds apart. `?` is a random letter and `#` a counter.
    fn send(&mut self, templates: &[&str], count: usize, gap: Millis) -> Fate {
        let mut fate = Fate::default();
        for template in templates.iter().cycle().take(count) {
            self.now += gap;
            let letter = |c| {
                if c == '?' {
                    self.rng.random_range('a'..='z')
                } else {
                    c
                }
            };
            let name = name(
                &template
                    .chars()
                    .map(letter)
                    .collect::<String>()
                    .replace('#', &self.now.to_string()),
            );
            *match self.shield.judge(&name, self.now, || false) {
                Ruling::Block => &mut fate.blocked,
                Ruling::Limit => &mut fate.limited,
                Ruling::Pass => {
                    (self.upstream)(&mut self.shield, &name, self.now);
                    &mut fate.passed
                }
            } += 1.0 / count as f64;
        }
        fate
    }

    /// The worst of several rulings, since any one may be part of the trickle.
    fn ruling(&mut self, text: &str, is_known: bool) -> Ruling {
        let mut rulings = (0..5).map(|_| self.shield.judge(&name(text), self.now, || is_known));
        rulings
            .find(|&ruling| ruling != Ruling::Pass)
            .unwrap_or(Ruling::Pass)
    }

    fn rules(&mut self) -> Vec<String> {
        let describe = |Rule { zone, pattern }| {
            pattern.map_or(format!("limit {zone}"), |p| format!("{p}.{zone}"))
        };
        let mut rules = self
            .shield
            .rules(self.now)
            .into_iter()
            .map(|held| describe(held.rule))
            .collect::<Vec<_>>();
        rules.sort();
        rules
    }
}

#[test]
fn the_common_pattern_of_two_prefixes() {
    for (a, b, common) in [
        ("kioskqwhd", "kioskzmtrb", Some("kiosk*")),
        ("qw-cdn", "zmt-cdn", Some("*-cdn")),
        ("qqshopww", "zshopy", Some("*shop*")),
        ("host1041", "host1077", Some("host*")),
        ("axbycz", "aqbrcs", None),
    ] {
        let pattern = Pattern::common(a.as_bytes(), b.as_bytes());
        assert_eq!(pattern.as_ref().map(Pattern::to_string).as_deref(), common);
        assert!(
            pattern.is_none_or(
                |pattern| pattern.matches(a.as_bytes()) && pattern.matches(b.as_bytes())
            )
        );
    }
    let ends = Pattern::new(vec![b"aba".into(), b"aba".into()]).unwrap();
    assert!(ends.matches(b"abaaba") && !ends.matches(b"ababa"));
}

#[test]
fn a_patterned_flood_is_stopped_and_real_names_pass() {
    for zone in [
        "example",
        "example.com",
        "example.co.uk",
        "shop.example.com",
    ] {
        let mut node = Node::new();
        let fate = node.flood(&[&format!("kiosk??????.{zone}")]);
        assert!(
            fate.passed > 0.0 && fate.blocked >= 0.95,
            "{zone}: {fate:?}"
        );
        assert_eq!(node.rules(), [format!("kiosk*.{zone}")]);
        assert_eq!(
            node.ruling(&format!("kiosk-south.{zone}"), false),
            Ruling::Block
        );
        for (host, is_known) in [
            ("www", false),
            ("shop7", false),
            ("mykiosk", false),
            ("kiosk-north", true),
        ] {
            assert_eq!(
                node.ruling(&format!("{host}.{zone}"), is_known),
                Ruling::Pass,
                "{host}.{zone}"
            );
        }
        assert_eq!(node.ruling("kiosk1.other.com", false), Ruling::Pass);
    }
}

#[test]
fn several_patterns_are_learnt_at_once() {
    let mut node = Node::new();
    let fate = node.flood(&[
        "kiosk??????.a.com",
        "??????-cdn.a.com",
        "img#.a.com",
        "????shop????.a.com",
    ]);
    assert!(fate.blocked >= 0.95, "{fate:?} with {:?}", node.rules());
    assert_eq!(
        node.rules(),
        ["*-cdn.a.com", "*shop*.a.com", "img*.a.com", "kiosk*.a.com"]
    );
    assert_eq!(node.ruling("www.a.com", false), Ruling::Pass);
}

#[test]
fn random_prefixes_make_no_pattern_and_are_limited() {
    for template in [
        "????.a.com",
        "????????????.a.com",
        "????????????????????????????????????????.a.com",
        "#.a.com",
    ] {
        let mut node = Node::new();
        for _ in 0..3 {
            let fate = node.flood(&[template]);
            assert!(
                fate.passed > 0.0 && fate.limited >= 0.95 && fate.blocked == 0.0,
                "{template}: {fate:?}"
            );
            assert_eq!(node.rules(), ["limit a.com"]);
        }
        assert_eq!(
            [node.ruling("www.a.com", true), node.ruling("a.com", false)],
            [Ruling::Pass; 2]
        );
        node.now += 5000;
        assert_eq!(node.ruling("new.a.com", false), Ruling::Pass);
    }
}

#[test]
fn a_flood_of_a_sub_zone_leaves_the_rest_of_the_domain_alone() {
    let mut node = Node::new();
    assert!(node.flood(&["????????.kiosk.a.com"]).limited >= 0.95);
    assert_eq!(node.rules(), ["limit kiosk.a.com"]);
    assert_eq!(
        [
            node.ruling("new.a.com", false),
            node.ruling("new.mail.a.com", false)
        ],
        [Ruling::Pass; 2]
    );
}

#[test]
fn everyday_denials_never_trigger_it() {
    for (template, gap) in [
        ("#.2.0.192.in-addr.arpa", 1),
        ("api??????.default.svc.cluster.local", 1),
        ("www.??????.com.corp.example.com", 6),
        ("??????.default.svc.k8s.example.com", 6),
        ("kiosk??????.com", 1),
        ("the-same-name.a.com", 1),
        ("kiosk??????.a.com", 6),
    ] {
        let mut node = Node::new();
        let fate = node.send(&[template], 2000, gap);
        assert_eq!(
            (fate.blocked, fate.limited, node.rules()),
            (0.0, 0.0, vec![]),
            "{template}"
        );
    }
}

#[test]
fn extended_names_over_the_rate_get_nxdomain_and_spare_the_rest_of_the_domain() {
    for (template, real) in [
        ("??????.de.corp.example", "corp.example"),
        ("www.??????.com.a.com", "a.com"),
        ("??????.co.za.a.com", "a.com"),
        ("??????.com.??????.a.com", "a.com"),
        ("??????.default.svc.k8s.a.com", "a.com"),
        ("??????.de.lan", "lan"),
    ] {
        let mut node = Node::new();
        let fate = node.flood(&[template]);
        assert!(
            fate.passed < 0.2 && fate.limited == 0.0,
            "{template}: {fate:?}"
        );
        assert_eq!(node.ruling(&format!("www.{real}"), false), Ruling::Pass);
    }
}

#[test]
fn a_quiet_inner_zone_passes_beside_busy_ones() {
    let mut node = Node::new();
    let endings = "de fr it es nl be ch at pl se no dk".split(' ');
    let templates = Vec::from_iter(endings.map(|ending| format!("www.??????.{ending}.a.com")));
    let templates = Vec::from_iter(templates.iter().map(String::as_str));
    let fate = node.flood(&templates);
    assert!(fate.blocked > 0.8 && fate.limited == 0.0, "{fate:?}");
    assert!(node.rules().contains(&"limit a.com".into()));
    assert_eq!(node.ruling("www.a.com", false), Ruling::Pass);
    assert_eq!(node.ruling("db.prod.a.com", false), Ruling::Pass);
}

#[test]
fn an_inconclusive_flood_is_limited_until_its_names_resolve() {
    for template in ["kiosk??????.a.com", "??????.com.a.com"] {
        let mut node = Node::new();
        node.upstream = |shield, name, now| drop(shield.note_inconclusive(name, now));
        let fate = node.flood(&[template]);
        assert!(fate.limited >= 0.95 && fate.blocked == 0.0, "{fate:?}");
        node.upstream = Shield::note_answer;
        let fate = node.flood(&[template]);
        assert_eq!(fate.limited + fate.blocked, 0.0);
    }
}

#[test]
fn empty_answers_for_names_that_have_other_records_are_no_flood() {
    let mut node = Node::new();
    node.upstream = |shield, name, now| {
        shield.note_inconclusive(name, now);
        shield.note_answer(name, now);
    };
    let fate = node.flood(&["??????.a.com"]);
    assert_eq!(fate.limited + fate.blocked, 0.0);
    assert_eq!(node.rules(), [""; 0]);
}

#[test]
fn a_pattern_applies_only_above_the_rate_and_is_kept_for_an_hour() {
    let mut node = Node::new();
    node.flood(&["kiosk??????.a.com"]);
    node.now += 3000;
    assert_eq!(node.ruling("kiosk1.a.com", false), Ruling::Pass);
    node.now = HOUR;
    assert_eq!(node.rules(), ["kiosk*.a.com"]);
    node.now += 5000;
    assert_eq!(node.rules(), [""; 0]);
}

#[test]
fn another_nodes_pattern_applies_while_that_node_reports_it() {
    let rule = |zone| Rule {
        zone: name(zone),
        pattern: Pattern::common(b"kioskx", b"kiosky"),
    };
    let mut node = Node::new();
    assert!(node.shield.adopt(rule("a.com"), 0) && !node.shield.adopt(rule("a.com"), 0));
    assert!(!node.shield.adopt(rule("cluster.local"), 0) && !node.shield.adopt(rule("com"), 0));
    assert_eq!(node.ruling("kiosk1.a.com", false), Ruling::Block);
    node.now = 3000;
    assert_eq!(node.ruling("kiosk1.a.com", false), Ruling::Pass);
}

#[test]
fn rules_are_bounded_in_number() {
    let mut node = Node::new();
    for (domain, pattern) in
        (0..200).flat_map(|domain| (0..40).map(move |pattern| (domain, pattern)))
    {
        let pattern = Pattern::new(vec![format!("p{pattern}-").into(), vec![]]);
        assert!(node.shield.adopt(
            Rule {
                zone: name(&format!("d{domain}.com")),
                pattern
            },
            0
        ));
    }
    assert_eq!(node.rules().len(), 64 * 16);
    assert!(
        node.flood(&["kiosk??????.a.com"]).blocked >= 0.95,
        "a new flood still finds a place"
    );
}
