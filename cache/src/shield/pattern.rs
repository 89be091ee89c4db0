//! Greatest-common-pattern extraction: what the made-up prefixes of a flood have in common.

use std::fmt;

/// Fewer letters than this say too little about a name to refuse it.
const MIN_LETTERS: usize = 3;
/// The pairs of samples that are compared in one round.
const PAIRS: usize = 48;
/// Bounds the table of the longest common subsequence.
const MAX_COMPARED: usize = 64;

/// Runs of letters with a gap between each and the next. An empty first or last run leaves that end open.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(Vec<Vec<u8>>);

impl Pattern {
    /// `None` unless `pieces` have a gap, and enough letters but no more than a name holds.
    pub fn new(pieces: Vec<Vec<u8>>) -> Option<Self> {
        let pattern = Self(pieces);
        ((2..=32).contains(&pattern.0.len()) && (MIN_LETTERS..=255).contains(&pattern.letters()))
            .then_some(pattern)
    }

    pub fn pieces(&self) -> &[Vec<u8>] {
        &self.0
    }

    /// The longest common subsequence of two prefixes, less what two random ones would share too.
    pub fn common(a: &[u8], b: &[u8]) -> Option<Self> {
        let head = a.iter().zip(b).take_while(|(a, b)| a == b).count();
        let tail = a[head..]
            .iter()
            .rev()
            .zip(b[head..].iter().rev())
            .take_while(|(a, b)| a == b)
            .count();
        // Digits beside a gap are the slow end of a counter or a clock.
        let is_letter = |byte: &u8| !byte.is_ascii_digit();
        let trim_end =
            |run: &[u8]| run[..run.iter().rposition(is_letter).map_or(0, |at| at + 1)].to_vec();
        let trim_start =
            |run: &[u8]| run[run.iter().position(is_letter).unwrap_or(run.len())..].to_vec();
        let inner = common_runs(&a[head..a.len() - tail], &b[head..b.len() - tail]);
        let inner = inner
            .into_iter()
            .map(|run| trim_start(&trim_end(run)))
            .filter(|run| run.len() >= MIN_LETTERS);
        Self::new(
            [trim_end(&a[..head])]
                .into_iter()
                .chain(inner)
                .chain([trim_start(&a[a.len() - tail..])])
                .collect(),
        )
    }

    pub fn matches(&self, prefix: &[u8]) -> bool {
        let [first, inner @ .., last] = &self.0[..] else {
            return false;
        };
        let middle = prefix
            .strip_prefix(&first[..])
            .and_then(|rest| rest.strip_suffix(&last[..]));
        let find =
            |rest: &'_ [u8], run: &[u8]| (0..=rest.len()).find(|&at| rest[at..].starts_with(run));
        middle
            .and_then(|rest| {
                inner.iter().try_fold(rest, |rest, run| {
                    Some(&rest[find(rest, run)? + run.len()..])
                })
            })
            .is_some()
    }

    fn letters(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &self
                .0
                .iter()
                .map(|run| run.escape_ascii().to_string())
                .collect::<Vec<_>>()
                .join("*"),
        )
    }
}

/// The patterns that each cover at least `quorum` of `samples`. A pattern of chance letters covers only its own pair.
pub(super) fn extract(mut samples: Vec<&[u8]>, quorum: usize) -> Vec<Pattern> {
    let mut candidates = Vec::new();
    // Neighbours at several distances, since floods that are mixed often take turns.
    for (index, a) in samples.iter().enumerate().take(PAIRS) {
        let b = samples[(index + 1 + index % 11) % samples.len()];
        candidates.extend(Pattern::common(a, b).filter(|pattern| !candidates.contains(pattern)));
    }
    let mut patterns = Vec::new();
    loop {
        let support = |pattern: &Pattern| {
            samples
                .iter()
                .filter(|sample| pattern.matches(sample))
                .count()
        };
        let scored = candidates
            .iter()
            .map(|pattern| (support(pattern), pattern))
            .filter(|(n, _)| *n >= quorum.max(1));
        // Squaring prefers `kiosk*` and `kiowa*` to `kio*`, but not `kioska*` to `kiosk*`.
        let Some((_, best)) =
            scored.max_by_key(|(support, pattern)| support * pattern.letters().pow(2))
        else {
            return patterns;
        };
        samples.retain(|sample| !best.matches(sample));
        patterns.push(best.clone());
    }
}

/// The runs of a longest common subsequence that are unbroken in both `a` and `b`.
fn common_runs<'a>(a: &'a [u8], b: &[u8]) -> Vec<&'a [u8]> {
    let (a, b) = (
        &a[..a.len().min(MAX_COMPARED)],
        &b[..b.len().min(MAX_COMPARED)],
    );
    // longest[i][j] is for a[i..] and b[j..].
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
    let (mut runs, mut i, mut j) = (Vec::new(), 0, 0);
    while i < a.len() && j < b.len() {
        match a[i..]
            .iter()
            .zip(&b[j..])
            .take_while(|(a, b)| a == b)
            .count()
        {
            0 if longest[i + 1][j] >= longest[i][j + 1] => i += 1,
            0 => j += 1,
            run => {
                runs.push(&a[i..i + run]);
                (i, j) = (i + run, j + run);
            }
        }
    }
    runs
}
