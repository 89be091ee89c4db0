//! Samples, ratios and verdicts, as Markdown and JSON.

use std::fmt;

use serde_json::{Value, json};

/// How many names were asked for, and how many of them got a correct answer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) asked: usize,
    pub(crate) correct: usize,
}

/// A limit on a row's ratio if it has one, and on its median otherwise.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtMost(f64),
    AtLeast(f64),
}

/// One quantity, with a sample from each run.
pub(crate) struct Row {
    label: String,
    unit: &'static str,
    samples: Vec<f64>,
    tally: Tally,
    /// The other row's label, and the median of the ratios to it run by run.
    pub(crate) ratio: Option<(String, f64)>,
    pub(crate) target: Option<Target>,
}

impl Row {
    pub(crate) fn new(label: impl Into<String>, unit: &'static str) -> Self {
        Self {
            label: label.into(),
            unit,
            samples: Vec::new(),
            tally: Tally::default(),
            ratio: None,
            target: None,
        }
    }

    /// A quantity measured once.
    pub(crate) fn single(label: impl Into<String>, unit: &'static str, sample: f64) -> Self {
        let mut row = Self::new(label, unit);
        row.add(sample, Tally::default());
        row
    }

    pub(crate) fn add(&mut self, sample: f64, tally: Tally) {
        eprintln!("  {}: {} {}", self.label, figure(sample), self.unit);
        self.samples.push(sample);
        self.tally.asked += tally.asked;
        self.tally.correct += tally.correct;
    }

    pub(crate) fn versus(mut self, other: &Self) -> Self {
        let ratios = self
            .samples
            .iter()
            .zip(&other.samples)
            .map(|(ours, theirs)| ours / theirs);
        self.ratio = Some((other.label.clone(), median(ratios.collect())));
        self
    }

    pub(crate) fn at_most(self, limit: f64) -> Self {
        Self {
            target: Some(Target::AtMost(limit)),
            ..self
        }
    }

    pub(crate) fn at_least(self, limit: f64) -> Self {
        Self {
            target: Some(Target::AtLeast(limit)),
            ..self
        }
    }

    pub(crate) fn median(&self) -> f64 {
        median(self.samples.clone())
    }

    fn loss(&self) -> Option<f64> {
        (self.tally.asked > 0).then(|| 1.0 - self.tally.correct as f64 / self.tally.asked as f64)
    }

    /// The target in words, and whether it is met.
    pub(crate) fn verdict(&self) -> Option<(String, bool)> {
        let value = self
            .ratio
            .as_ref()
            .map_or_else(|| self.median(), |(_, ratio)| *ratio);
        self.target.map(|target| match target {
            Target::AtMost(limit) => (format!("at most {limit}"), value <= limit),
            Target::AtLeast(limit) => (format!("at least {limit}"), value >= limit),
        })
    }

    fn cells(&self) -> [String; 6] {
        let extreme =
            |pick: fn(f64, f64) -> f64| figure(self.samples.iter().copied().fold(f64::NAN, pick));
        let range = (self.samples.len() > 1)
            .then(|| format!("{} to {}", extreme(f64::min), extreme(f64::max)));
        [
            Some(self.label.clone()),
            Some(format!("{} {}", figure(self.median()), self.unit)),
            range,
            self.ratio
                .as_ref()
                .map(|(other, ratio)| format!("{} of {other}", figure(*ratio))),
            self.loss().map(|loss| format!("{:.3}%", loss * 100.0)),
            self.verdict().map(|(target, met)| {
                format!("{target}: {}", if met { "met" } else { "**missed**" })
            }),
        ]
        .map(Option::unwrap_or_default)
    }

    fn json(&self) -> Value {
        json!({
            "label": self.label,
            "unit": self.unit,
            "samples": self.samples,
            "median": self.median(),
            "ratio": self.ratio.as_ref().map(|(other, ratio)| json!({ "to": other, "median": ratio })),
            "loss": self.loss(),
            "target": self.verdict().map(|(limit, met)| json!({ "limit": limit, "met": met })),
        })
    }
}

/// The result of a case.
pub(crate) struct Table {
    title: String,
    pub(crate) rows: Vec<Row>,
}

impl Table {
    pub(crate) fn new(title: impl Into<String>, rows: impl Into<Vec<Row>>) -> Self {
        Self {
            title: title.into(),
            rows: rows.into(),
        }
    }

    pub(crate) fn json(&self) -> Value {
        json!({ "title": self.title, "rows": self.rows.iter().map(Row::json).collect::<Vec<_>>() })
    }
}

/// The title, and a Markdown table without its empty columns.
impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows: Vec<_> = self.rows.iter().map(Row::cells).collect();
        let head = [
            ["what", "median", "range", "ratio", "loss", "target"],
            ["---"; 6],
        ]
        .map(|row| row.map(String::from));
        writeln!(out, "{}", self.title)?;
        for row in head.iter().chain(&rows) {
            let used =
                (0..row.len()).filter(|&column| rows.iter().any(|row| !row[column].is_empty()));
            write!(
                out,
                "\n| {} |",
                used.map(|column| row[column].as_str())
                    .collect::<Vec<_>>()
                    .join(" | ")
            )?;
        }
        Ok(())
    }
}

/// Three significant digits, or the whole number if it has more.
pub(crate) fn figure(value: f64) -> String {
    let decimals = if value == 0.0 {
        0.0
    } else {
        (2.0 - value.abs().log10().floor()).clamp(0.0, 3.0)
    };
    format!("{value:.*}", decimals as usize)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
