//! Greatest-common-pattern extraction: what the made-up prefixes of a flood have in common.

use std::fmt;

/// Fewer letters than this say too little about a name to refuse it.
const MIN_LETTERS: usize = 3;
/// The number of pairs of samples that are compared in one round.
const PAIRS: usize = 48;
/// Bounds the table of the longest common subsequence.
const MAX_COMPARED: usize = 64;
/// A pattern has at least 1 gap, and so 2 pieces.
const MIN_PIECES: usize = 2;
/// Bounds the work of matching a pattern, which may come from another node.
const MAX_PIECES: usize = 32;
/// No name is longer than 255 bytes (RFC 1035, section 2.3.4).
const MAX_LETTERS: usize = 255;
/// The samples of a pair are from 1 to this many places apart, since floods that are mixed often take turns.
const MAX_DISTANCE: usize = 11;

/// Runs of letters with a gap between each and the next. An empty first or last run leaves that end open.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(Vec<Vec<u8>>);

impl Pattern {
    /// Makes a pattern of these runs. Returns `None` unless there are 2 to 32 of them, with 3 to 255 letters in
    /// all.
    pub fn new(pieces: Vec<Vec<u8>>) -> Option<Self> {
        let pattern = Self(pieces);
        let pieces_fit = (MIN_PIECES..=MAX_PIECES).contains(&pattern.0.len());
        let letters_fit = (MIN_LETTERS..=MAX_LETTERS).contains(&pattern.letters());
        (pieces_fit && letters_fit).then_some(pattern)
    }

    /// The runs of letters, in order.
    pub fn pieces(&self) -> &[Vec<u8>] {
        &self.0
    }

    /// The longest common subsequence of two prefixes, less what two random ones would share too.
    pub fn common(a: &[u8], b: &[u8]) -> Option<Self> {
        let head = common_head(a, b);
        let tail = a[head..]
            .iter()
            .rev()
            .zip(b[head..].iter().rev())
            .take_while(|(a, b)| a == b)
            .count();
        let middle_a = &a[head..a.len() - tail];
        let middle_b = &b[head..b.len() - tail];
        // Digits beside a gap are the slow end of a counter or a clock, so they are left out.
        let mut pieces = vec![trim_end_digits(&a[..head]).to_vec()];
        for run in common_runs(middle_a, middle_b) {
            let run = trim_start_digits(trim_end_digits(run));
            if run.len() >= MIN_LETTERS {
                pieces.push(run.to_vec());
            }
        }
        pieces.push(trim_start_digits(&a[a.len() - tail..]).to_vec());
        Self::new(pieces)
    }

    /// Whether `prefix` begins with the first run, ends with the last, and holds the others in order between them.
    pub fn matches(&self, prefix: &[u8]) -> bool {
        let [first, inner @ .., last] = &self.0[..] else {
            return false;
        };
        let Some(rest) = prefix.strip_prefix(&first[..]) else {
            return false;
        };
        let Some(mut rest) = rest.strip_suffix(&last[..]) else {
            return false;
        };
        for run in inner {
            let Some(start) = (0..=rest.len()).find(|&at| rest[at..].starts_with(run)) else {
                return false;
            };
            rest = &rest[start + run.len()..];
        }
        true
    }

    fn letters(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs: Vec<String> = self
            .0
            .iter()
            .map(|run| run.escape_ascii().to_string())
            .collect();
        f.write_str(&runs.join("*"))
    }
}

/// The patterns that each cover at least `quorum` of `samples`. A pattern of chance letters covers only its own pair.
pub(super) fn extract(mut samples: Vec<&[u8]>, quorum: usize) -> Vec<Pattern> {
    let mut candidates = Vec::new();
    for (index, a) in samples.iter().enumerate().take(PAIRS) {
        let distance = 1 + index % MAX_DISTANCE;
        let b = samples[(index + distance) % samples.len()];
        if let Some(pattern) = Pattern::common(a, b)
            && !candidates.contains(&pattern)
        {
            candidates.push(pattern);
        }
    }
    let mut patterns = Vec::new();
    while let Some(best) = best_candidate(&candidates, &samples, quorum) {
        samples.retain(|sample| !best.matches(sample));
        patterns.push(best.clone());
    }
    patterns
}

/// The candidate with the highest score among those that cover at least `quorum` of `samples`. The last wins a tie.
fn best_candidate<'a>(
    candidates: &'a [Pattern],
    samples: &[&[u8]],
    quorum: usize,
) -> Option<&'a Pattern> {
    let mut best = None;
    let mut best_score = 0;
    for pattern in candidates {
        let support = samples
            .iter()
            .filter(|sample| pattern.matches(sample))
            .count();
        // Squaring prefers `kiosk*` and `kiowa*` to `kio*`, but not `kioska*` to `kiosk*`.
        let score = support * pattern.letters().pow(2);
        if support >= quorum.max(1) && score >= best_score {
            best = Some(pattern);
            best_score = score;
        }
    }
    best
}

/// The runs of a longest common subsequence that are unbroken in both `a` and `b`.
fn common_runs<'a>(a: &'a [u8], b: &[u8]) -> Vec<&'a [u8]> {
    let a = &a[..a.len().min(MAX_COMPARED)];
    let b = &b[..b.len().min(MAX_COMPARED)];
    // `longest[i][j]` is the length of the longest common subsequence of `a[i..]` and `b[j..]`.
    let mut longest = [[0u8; MAX_COMPARED + 1]; MAX_COMPARED + 1];
    for i in (0..a.len()).rev() {
        for j in (0..b.len()).rev() {
            let skipping = longest[i + 1][j].max(longest[i][j + 1]);
            longest[i][j] = if a[i] == b[j] {
                longest[i + 1][j + 1] + 1
            } else {
                skipping
            };
        }
    }
    let mut runs = Vec::new();
    let mut i = 0;
    let mut j = 0;
    while i < a.len() && j < b.len() {
        let run = common_head(&a[i..], &b[j..]);
        if run > 0 {
            runs.push(&a[i..i + run]);
            i += run;
            j += run;
        } else if longest[i + 1][j] >= longest[i][j + 1] {
            i += 1;
        } else {
            j += 1;
        }
    }
    runs
}

/// The number of bytes that `a` and `b` share at their start.
fn common_head(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

fn trim_start_digits(run: &[u8]) -> &[u8] {
    let digits = run.iter().take_while(|byte| byte.is_ascii_digit()).count();
    &run[digits..]
}

fn trim_end_digits(run: &[u8]) -> &[u8] {
    let digits = run
        .iter()
        .rev()
        .take_while(|byte| byte.is_ascii_digit())
        .count();
    &run[..run.len() - digits]
}
