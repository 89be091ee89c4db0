//! Builds the configuration from its layers: the file, then `SHARDNS_*` variables, then flags.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde_yaml::Value;

use super::{Config, JoinTarget, position, read_text};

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
    /// The process's environment, over a file if there is one.
    pub fn with_environment(file: Option<PathBuf>) -> Self {
        let mut source = Self {
            file,
            overrides: Vec::new(),
        };
        source.add_environment(|name| std::env::var(name).ok());
        source
    }

    /// The flags, over the process's environment and the file that they name.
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

    pub fn path(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// Every key, such as `cache.max_memory`.
    pub fn keys() -> Vec<String> {
        let top = serde_yaml::to_value(Config::default()).unwrap_or_default();
        let names = |section: &Value| -> Vec<String> {
            section
                .as_mapping()
                .into_iter()
                .flatten()
                .filter_map(|(key, _)| key.as_str().map(Into::into))
                .collect()
        };
        let expand = |key: String| match names(&top[&key]) {
            inner if inner.is_empty() => vec![key],
            inner => inner.iter().map(|inner| format!("{key}.{inner}")).collect(),
        };
        names(&top).into_iter().flat_map(expand).collect()
    }

    /// Variables that name no key are left alone: Kubernetes sets `SHARDNS_PORT` and others for a Service of that name.
    fn add_environment(&mut self, variable: impl Fn(&str) -> Option<String>) {
        for key in Self::keys() {
            let flag = (key == "upstreams").then(|| "upstream".to_owned());
            for spelling in flag
                .into_iter()
                .chain([key.replace('.', "_"), key.replace('.', "__")])
            {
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
        config.validate().map_err(|(key, problem)| {
            let is_within =
                |change: &&Override| key.starts_with(&change.key) || change.key.starts_with(&key);
            let place = match (self.overrides.iter().rfind(is_within), &self.file) {
                (Some(change), _) => change.origin.clone(),
                (None, Some(path)) => place(path, position::line_of(&text, &key)),
                (None, None) => "config".into(),
            };
            ConfigError {
                place,
                problem: format!("{key} {problem}"),
            }
        })?;
        Ok(config)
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
        fail(
            line,
            if is_tabbed {
                "YAML is indented with spaces, not tabs".into()
            } else {
                explain(&error)
            },
        )
    })?;
    config.anchor(path.parent().unwrap_or(Path::new("")));
    Ok((config, text))
}

/// serde's message, without the position, and with the nearest valid key in place of a list of all.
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
    let nearest = |keys: &mut dyn Iterator<Item = String>| {
        keys.max_by_key(|valid| {
            (strsim::normalized_damerau_levenshtein(valid, &key.to_lowercase()) * 1e6) as u32
        })
    };
    let nearest = nearest(&mut { misplaced })
        .or_else(|| nearest(&mut { siblings }))
        .unwrap_or_default();
    format!(
        "unknown key {}; the nearest valid key is {nearest}",
        key.escape_debug()
    )
}

/// `config` with `key` set to `text`: YAML, a bare string, or a list with commas.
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
        *key.split('.')
            .fold(&mut tree, |section, step| &mut section[step]) = value;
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
        assert_eq!(
            (config.threads, config.name.as_deref(), config.cache.min_ttl),
            (Some(3), Some("12"), Period::secs(7))
        );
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
