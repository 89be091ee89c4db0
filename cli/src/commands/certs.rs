//! `certs`: a CA, and a certificate for each role.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use shardns_cluster::{Identity, Role, TlsFiles};
use time::{Duration, OffsetDateTime};

const CA_DAYS: u16 = 20 * 365;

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

pub(crate) fn run(
    Args {
        folder,
        days,
        dns_name,
    }: &Args,
) -> anyhow::Result<()> {
    let grants_role = |name: &String| {
        name.to_lowercase()
            .trim_end_matches('.')
            .ends_with(".shardns")
    };
    ensure!(
        !dns_name.iter().any(grants_role),
        "--dns-name cannot end in .shardns, since those names grant roles"
    );
    fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    // Everything is made and tried beside the old files, so a failure leaves them whole.
    let draft = tempfile::tempdir_in(folder)
        .with_context(|| format!("cannot write to {}", folder.display()))?;
    let (draft, issuer) = (draft.path(), authority(folder, draft.path())?);
    let ca = [folder, draft]
        .map(|folder| folder.join("ca.pem"))
        .into_iter()
        .find(|ca| ca.exists())
        .context("no ca.pem")?;
    for role in Role::ALL {
        let (name, stem) = (
            role.certified_name(),
            role.certified_name().trim_end_matches(".shardns"),
        );
        let mut params = parameters(name, vec![name.into()], *days)?;
        params
            .extended_key_usages
            .push(ExtendedKeyUsagePurpose::ClientAuth);
        params
            .extended_key_usages
            .extend((role == Role::Node).then_some(ExtendedKeyUsagePurpose::ServerAuth));
        let [cert, key] = issue(draft, stem, &params, &issuer)?;
        Identity::load(
            TlsFiles {
                ca: ca.clone(),
                cert,
                key,
            },
            role,
        )
        .context("ca.pem and ca.key are not a CA that this command made")?;
    }
    if let Some(first) = dns_name.first() {
        let mut params = parameters(first, dns_name.clone(), *days)?;
        params
            .extended_key_usages
            .push(ExtendedKeyUsagePurpose::ServerAuth);
        issue(draft, "dns", &params, &issuer)?;
    }
    let mut files = fs::read_dir(draft)?
        .map(|entry| Ok(entry?.file_name()))
        .collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    files
        .iter()
        .try_for_each(|file| fs::rename(draft.join(file), folder.join(file)))?;
    files
        .iter()
        .try_for_each(|file| super::print(folder.join(file).display()))?;
    super::print(
        "Give each host ca.pem and its role's pair. Keep ca.key to yourself: it makes new members.",
    )
}

/// The CA in `folder`, or a new one, which is written to `draft`.
fn authority(folder: &Path, draft: &Path) -> anyhow::Result<Issuer<'static, KeyPair>> {
    let mut params = parameters("shardns cluster CA", Vec::new(), CA_DAYS)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let [cert, key] = ["ca.pem", "ca.key"].map(|file| folder.join(file));
    ensure!(
        cert.exists() == key.exists(),
        "{} holds only one of ca.pem and ca.key; restore the other, or use a new folder",
        folder.display()
    );
    if key.exists() {
        let key = fs::read_to_string(&key)
            .map_err(anyhow::Error::from)
            .and_then(|pem| Ok(KeyPair::from_pem(&pem)?));
        return Ok(Issuer::new(params, key.context("cannot read ca.key")?));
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
    let (mut params, now) = (
        CertificateParams::new(names)?,
        OffsetDateTime::from(std::time::SystemTime::now()),
    );
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    // A day's slack, for hosts whose clocks are behind.
    (params.not_before, params.not_after) =
        (now - Duration::days(1), now + Duration::days(days.into()));
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.use_authority_key_identifier_extension = true;
    Ok(params)
}

fn issue(
    folder: &Path,
    stem: &str,
    params: &CertificateParams,
    issuer: &Issuer<'_, KeyPair>,
) -> anyhow::Result<[PathBuf; 2]> {
    let key = KeyPair::generate()?;
    write_pair(folder, stem, &params.signed_by(&key, issuer)?.pem(), &key)
}

fn write_pair(
    folder: &Path,
    stem: &str,
    certificate: &str,
    key: &KeyPair,
) -> anyhow::Result<[PathBuf; 2]> {
    let paths = ["pem", "key"].map(|extension| folder.join(stem).with_extension(extension));
    fs::write(&paths[0], certificate)?;
    let mut file = fs::File::create(&paths[1])?;
    file.set_permissions(fs::Permissions::from_mode(0o600))?;
    file.write_all(key.serialize_pem().as_bytes())?;
    Ok(paths)
}
