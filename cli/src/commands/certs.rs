//! `certs`: a CA, and a certificate for each role.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, ensure};
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use shardns_cluster::{Identity, Role, TlsFiles};
use time::{Duration, OffsetDateTime};

use crate::output::print;

/// The CA outlasts many renewals, since replacing it takes every host at once.
const CA_DAYS: u16 = 20 * 365;
/// A certificate is valid from this long ago, for hosts whose clocks are behind.
const CLOCK_SLACK: Duration = Duration::days(1);
/// A certified name that ends in this grants a role.
const ROLE_SUFFIX: &str = ".shardns";
/// Only its owner may read a private key.
const KEY_MODE: u32 = 0o600;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to write them. A CA that is there already is kept, and the certificates are renewed
    #[arg(default_value = "certs")]
    folder: PathBuf,
    /// How long the certificates last
    #[arg(long, default_value_t = 730, value_parser = clap::value_parser!(u16).range(1..=i64::from(CA_DAYS)))]
    days: u16,
    /// Also make dns.pem and dns.key, for DNS over TLS and HTTPS at this name or address (repeatable)
    #[arg(long, value_name = "HOST")]
    dns_name: Vec<String>,
}

/// The paths of a certificate and its private key.
struct Pair {
    cert: PathBuf,
    key: PathBuf,
}

impl Pair {
    fn at(folder: &Path, stem: &str) -> Self {
        Self {
            cert: folder.join(stem).with_extension("pem"),
            key: folder.join(stem).with_extension("key"),
        }
    }
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    ensure!(
        !args.dns_name.iter().any(|name| grants_role(name)),
        "--dns-name cannot end in .shardns, since those names grant roles"
    );
    let folder = &args.folder;
    fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    // Everything is made and tried beside the old files, so a failure leaves them whole.
    let scratch = tempfile::tempdir_in(folder)
        .with_context(|| format!("cannot write to {}", folder.display()))?;
    let draft = scratch.path();
    let issuer = authority(folder, draft)?;
    let ca = [folder.join("ca.pem"), draft.join("ca.pem")]
        .into_iter()
        .find(|ca| ca.exists())
        .context("no ca.pem")?;
    for role in Role::ALL {
        let name = role.certified_name();
        let mut params = parameters(name, vec![name.into()], args.days)?;
        params.extended_key_usages = match role {
            Role::Node => vec![ClientAuth, ServerAuth],
            _ => vec![ClientAuth],
        };
        let pair = issue(draft, name.trim_end_matches(ROLE_SUFFIX), &params, &issuer)?;
        let files = TlsFiles {
            ca: ca.clone(),
            cert: pair.cert,
            key: pair.key,
        };
        Identity::load(files, role)
            .context("ca.pem and ca.key are not a CA that this command made")?;
    }
    if let Some(first) = args.dns_name.first() {
        let mut params = parameters(first, args.dns_name.clone(), args.days)?;
        params.extended_key_usages = vec![ServerAuth];
        issue(draft, "dns", &params, &issuer)?;
    }
    for path in move_files(draft, folder)? {
        print(path.display())?;
    }
    print(
        "Give each host ca.pem and its role's pair. Keep ca.key to yourself: it makes new members.",
    )
}

fn grants_role(name: &str) -> bool {
    name.to_lowercase()
        .trim_end_matches('.')
        .ends_with(ROLE_SUFFIX)
}

/// Moves every file from `draft` to `folder`, and returns the new paths in order.
fn move_files(draft: &Path, folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(draft)? {
        files.push(entry?.file_name());
    }
    files.sort();
    for file in &files {
        fs::rename(draft.join(file), folder.join(file))?;
    }
    Ok(files.iter().map(|file| folder.join(file)).collect())
}

/// The CA in `folder`, or a new one, which is written to `draft`.
fn authority(folder: &Path, draft: &Path) -> anyhow::Result<Issuer<'static, KeyPair>> {
    let mut params = parameters("shardns cluster CA", Vec::new(), CA_DAYS)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let ca = Pair::at(folder, "ca");
    ensure!(
        ca.cert.exists() == ca.key.exists(),
        "{} holds only one of ca.pem and ca.key; restore the other, or use a new folder",
        folder.display()
    );
    if ca.key.exists() {
        let pem = fs::read_to_string(&ca.key).context("cannot read ca.key")?;
        let key = KeyPair::from_pem(&pem).context("cannot read ca.key")?;
        return Ok(Issuer::new(params, key));
    }
    let key = KeyPair::generate()?;
    write_pair(draft, "ca", &params.self_signed(&key)?.pem(), &key)?;
    Ok(Issuer::new(params, key))
}

fn parameters(
    common_name: &str,
    names: Vec<String>,
    days: u16,
) -> anyhow::Result<CertificateParams> {
    let mut params = CertificateParams::new(names)?;
    let now = OffsetDateTime::from(SystemTime::now());
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params.not_before = now - CLOCK_SLACK;
    params.not_after = now + Duration::days(days.into());
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.use_authority_key_identifier_extension = true;
    Ok(params)
}

fn issue(
    folder: &Path,
    stem: &str,
    params: &CertificateParams,
    issuer: &Issuer<'_, KeyPair>,
) -> anyhow::Result<Pair> {
    let key = KeyPair::generate()?;
    write_pair(folder, stem, &params.signed_by(&key, issuer)?.pem(), &key)
}

fn write_pair(folder: &Path, stem: &str, certificate: &str, key: &KeyPair) -> anyhow::Result<Pair> {
    let pair = Pair::at(folder, stem);
    fs::write(&pair.cert, certificate)?;
    let mut file = fs::File::create(&pair.key)?;
    file.set_permissions(fs::Permissions::from_mode(KEY_MODE))?;
    file.write_all(key.serialize_pem().as_bytes())?;
    Ok(pair)
}
