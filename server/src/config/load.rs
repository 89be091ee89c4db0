//! Builds the configuration from its layers: the file, then `SHARDNS_*` variables, then flags.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde_yaml::Value;

use super::position;
use super::schema::Config;
use super::section::Paths;
use super::text::read_text;
use super::validate::{Violation, validate};
use super::values::JoinTarget;

/// The flags of both roles.
#[derive(Clone, Debug, clap::Args)]
pub struct RoleArgs {
    /// A YAML config file
    #[arg(long, value_name = "FILE", env = "SHARDNS_CONFIG")]
    config: Option<PathBuf>,
    /// The address of every listener [default: 127.0.0.1]
    #[arg(long, value_name = "IP")]
    bind: Option<IpAddr>,
    /// A node's gRPC address, or a name that resolves to many (repeatable)
    #[arg(long, value_name = "HOST:PORT")]
    join: Vec<JoinTarget>,
    /// The number of workers [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<usize>,
    /// Any config key, such as cache.max_memory=1GiB (repeatable)
    #[arg(long, value_name = "KEY=VALUE", value_parser = split_assignment)]
    set: Vec<(String, String)>,
}

fn split_assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(key, value)| (key.trim().into(), value.into()))
        .ok_or("write it as KEY=VALUE")
}

/// A configuration that cannot be used: where, and why.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    place: String,
    problem: String,
}

/// Everything that the configuration is made from. It can be loaded again when the file changes.
#[derive(Clone, Debug, Default)]
pub struct Source {
    file: Option<PathBuf>,
    overrides: Vec<Override>,
}

#[derive(Clone, Debug)]
struct Override {
    /// The flag or variable, for messages.
    origin: String,
    key: String,
    text: String,
}

impl Source {
    /// Layers the process's environment over `file`, if there is one.
    pub fn with_environment(file: Option<PathBuf>) -> Self {
        let mut source = Self {
            file,
            overrides: Vec::new(),
        };
        source.add_environment(|name| std::env::var(name).ok());
        source
    }

    /// Layers the flags over the process's environment and the file that they name.
    pub fn new(args: RoleArgs) -> Self {
        let mut source = Self::with_environment(args.config);
        for (key, text) in args.set {
            source.overrides.push(Override {
                origin: format!("--set {key}"),
                key,
                text,
            });
        }
        source.flag("--bind", "bind", args.bind);
        source.flag("--threads", "threads", args.threads);
        source.flag(
            "--join",
            "join",
            Some(args.join).filter(|join| !join.is_empty()),
        );
        source
    }

    /// Lets `flag` override `key`, if it was given.
    pub fn flag(&mut self, flag: &str, key: &str, value: Option<impl serde::Serialize>) {
        if let Some(text) = value.and_then(|value| serde_json::to_string(&value).ok()) {
            self.overrides.push(Override {
                origin: flag.into(),
                key: key.into(),
                text,
            });
        }
    }

    /// Returns the path of the config file, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// Lists the full name of every key, such as `cache.max_memory`.
    pub fn keys() -> Vec<String> {
        Config::keys().into_iter().map(|key| key.name).collect()
    }

    /// Variables that name no key are left alone: Kubernetes sets `SHARDNS_PORT` and others for a Service of that name.
    fn add_environment(&mut self, variable: impl Fn(&str) -> Option<String>) {
        for key in Self::keys() {
            let mut spellings = Vec::new();
            if key == "upstreams" {
                // This variable is named after the flag `--upstream`.
                spellings.push("upstream".to_owned());
            }
            spellings.push(key.replace('.', "_"));
            spellings.push(key.replace('.', "__"));
            for spelling in spellings {
                let origin = format!("SHARDNS_{}", spelling.to_uppercase());
                if let Some(text) = variable(&origin).filter(|text| !text.is_empty()) {
                    self.overrides.push(Override {
                        origin,
                        key: key.clone(),
                        text,
                    });
                }
            }
        }
    }

    /// Reads the file, applies the overrides and validates the result.
    pub fn load(&self) -> Result<Config, ConfigError> {
        let (mut config, text) = match &self.file {
            Some(path) => read_file(path)?,
            None => Default::default(),
        };
        for change in &self.overrides {
            let place = change.origin.clone();
            config = apply(&config, &change.key, &change.text)
                .map_err(|problem| ConfigError { place, problem })?;
        }
        validate(&config).map_err(|violation| self.blame(violation, &text))?;
        Ok(config)
    }

    /// Names the layer that broke a rule: the last override of the key, or else the key's line in the file's `text`.
    fn blame(&self, violation: Violation, text: &str) -> ConfigError {
        let Violation { key, problem } = violation;
        let touches_key =
            |change: &&Override| key.starts_with(&change.key) || change.key.starts_with(&key);
        let place = match (self.overrides.iter().rfind(touches_key), &self.file) {
            (Some(change), _) => change.origin.clone(),
            (None, Some(path)) => place(path, position::line_of(text, &key)),
            (None, None) => "config".into(),
        };
        ConfigError {
            place,
            problem: format!("{key} {problem}"),
        }
    }
}

fn place(path: &Path, line: Option<usize>) -> String {
    line.map_or_else(
        || path.display().to_string(),
        |line| format!("{}:{line}", path.display()),
    )
}

fn read_file(path: &Path) -> Result<(Config, String), ConfigError> {
    let fail = |line, problem| ConfigError {
        place: place(path, line),
        problem,
    };
    let text = read_text(path).map_err(|error| fail(None, error.to_string()))?;
    let mut config = serde_yaml::from_str::<Config>(&text).map_err(|error| {
        let line = error.location().map(|location| location.line());
        let is_tabbed = line
            .and_then(|line| text.lines().nth(line - 1))
            .is_some_and(|line| line.starts_with('\t'));
        let problem = if is_tabbed {
            "YAML is indented with spaces, not tabs".into()
        } else {
            explain(&error)
        };
        fail(line, problem)
    })?;
    config.resolve_paths(path.parent().unwrap_or(Path::new("")));
    Ok((config, text))
}

/// Returns serde's message, without the position, and with the nearest valid key in place of a list of all.
fn explain(error: &serde_yaml::Error) -> String {
    let message = error.to_string();
    let Some((section, rest)) = message.split_once("unknown field `") else {
        return message
            .split(" at line ")
            .next()
            .unwrap_or_default()
            .to_owned();
    };
    let mut quoted = rest.split('`').step_by(2);
    let section = section.replace(": ", ".");
    let key = format!("{section}{}", quoted.next().unwrap_or_default());
    unknown_key(
        &key,
        quoted
            .filter(|valid| !valid.is_empty())
            .map(|valid| format!("{section}{valid}")),
    )
}

fn unknown_key(key: &str, siblings: impl Iterator<Item = String>) -> String {
    let last = |key: &str| key.rsplit('.').next().unwrap_or_default().to_lowercase();
    // A key that is spelt right but stands in the wrong section is nearest of all.
    let misplaced = Source::keys()
        .into_iter()
        .filter(|valid| last(valid) == last(key));
    let nearest = nearest_key(key, misplaced)
        .or_else(|| nearest_key(key, siblings))
        .unwrap_or_default();
    format!(
        "unknown key {}; the nearest valid key is {nearest}",
        key.escape_debug()
    )
}

/// Picks the candidate whose spelling is most like that of `key`.
fn nearest_key(key: &str, candidates: impl Iterator<Item = String>) -> Option<String> {
    let key = key.to_lowercase();
    let likeness = |valid: &str| strsim::normalized_damerau_levenshtein(valid, &key);
    candidates.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// Returns `config` with `key` set to `text`, which is YAML, a bare string, or a list with commas.
fn apply(config: &Config, key: &str, text: &str) -> Result<Config, String> {
    let tree = serde_yaml::to_value(config).map_err(|error| error.to_string())?;
    let Some(old) = key
        .split('.')
        .try_fold(&tree, |section, step| section.get(step))
    else {
        return Err(unknown_key(key, Source::keys().into_iter()));
    };
    let with = |value: Value| {
        let mut tree = tree.clone();
        let mut slot = &mut tree;
        for step in key.split('.') {
            slot = &mut slot[step];
        }
        *slot = value;
        serde_yaml::from_value::<Config>(tree).map_err(|error| explain(&error))
    };
    let yaml = serde_yaml::from_str::<Value>(text).unwrap_or_else(|_| text.into());
    if old.is_sequence() && !yaml.is_sequence() {
        let items = text
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty());
        return with(items.collect()).or_else(|error| with(yaml).map_err(|_| error));
    }
    with(yaml).or_else(|error| with(text.into()).map_err(|_| error))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Period, Size};

    fn load(text: impl AsRef<[u8]>, change: impl FnOnce(&mut Source)) -> Result<Config, String> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("c.yaml"), text).unwrap();
        let mut source = Source {
            file: Some(folder.path().join("c.yaml")),
            overrides: Vec::new(),
        };
        change(&mut source);
        source.load().map_err(|error| {
            error
                .to_string()
                .replace(&format!("{}/", folder.path().display()), "")
        })
    }

    #[test]
    fn flags_override_variables_which_override_the_file() {
        let config = load("threads: 1\nname: file\ncache:\n  min_ttl: 7\n", |source| {
            let variables = [
                ("SHARDNS_THREADS", "2"),
                ("SHARDNS_NAME", "12"),
                ("SHARDNS_UPSTREAM", "::1, 127.0.0.1:5"),
            ];
            source.add_environment(|name| {
                variables
                    .iter()
                    .find(|pair| pair.0 == name)
                    .map(|pair| pair.1.into())
            });
            source.flag("--threads", "threads", Some(3));
        })
        .unwrap();
        assert_eq!(config.threads, Some(3));
        assert_eq!(config.name.as_deref(), Some("12"));
        assert_eq!(config.cache.min_ttl, Period::secs(7));
        assert_eq!(
            config
                .upstreams
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>(),
            ["[::1]:53", "127.0.0.1:5"]
        );
    }

    #[test]
    fn errors_name_the_line_the_key_and_the_nearest_key() {
        for (text, expected) in [
            (
                "name: a\ncache:\n  max_memroy: 1G\n",
                "c.yaml:3: unknown key cache.max_memroy; the nearest valid key is cache.max_memory",
            ),
            (
                "max_memory: 1G\n",
                "c.yaml:1: unknown key max_memory; the nearest valid key is cache.max_memory",
            ),
            (
                "forward:\n- zon: a\n",
                "c.yaml:2: unknown key forward[0].zon; the nearest valid key is forward[0].zone",
            ),
            (
                "\ncache:\n  max_memory: lots\n",
                "c.yaml:3: cache.max_memory: \"lots\" is not a size",
            ),
            (
                "cache:\n  policy: lru\n  max_memory: 256\n",
                "c.yaml:3: cache.max_memory must be at least 1MiB",
            ),
            (
                "views:\n- {name: a, clients: [10.0.0.1]}\n- {name: b, clients: []}\n",
                "c.yaml:3: views[1].clients names no",
            ),
            (
                "cache:\n\tpolicy: lru\n",
                "c.yaml:2: YAML is indented with spaces",
            ),
            (
                "upstreams: [dns.example]\n",
                "c.yaml:1: upstreams[0]: \"dns.example\" is not an upstream",
            ),
        ] {
            let error = load(text, |_| {}).unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    #[test]
    fn files_of_windows_editors_load() {
        let text = "# caf\u{e9}\r\ncache:\r\n  max_memory: 1 GB\r\n";
        let utf16 = |bytes: fn(u16) -> [u8; 2]| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(bytes)
                .collect()
        };
        let latin1 = text.chars().map(|c| c as u8).collect();
        for bytes in [
            format!("\u{feff}{text}").into_bytes(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
            latin1,
        ] {
            assert_eq!(
                load(bytes, |_| {}).unwrap().cache.max_memory,
                Size(1_000_000_000)
            );
        }
    }

    #[test]
    fn sizes_are_read_as_kubernetes_and_people_write_them() {
        for (text, bytes) in [
            ("256MiB", 256 << 20),
            ("512Mi", 512 << 20),
            ("1G", 1_000_000_000),
            ("1.5 gib", 3 << 29),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)));
        }
    }

    #[test]
    fn empty_files_and_sections_give_the_defaults() {
        for text in ["", "# nothing\n", "cache:\nupstreams:\n"] {
            assert_eq!(load(text, |_| {}).unwrap(), Config::default());
        }
    }
}
