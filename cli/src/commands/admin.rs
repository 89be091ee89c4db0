//! `locate`, `flush`, `dump`, `drain` and `remove`.

use std::time::Duration;

use shardns_proto::dns::Name;
use shardns_proto::grpc::{
    CachedEntry, DumpRequest, FlushRequest, LocateRequest, NodeRequest, flush,
};

use super::connect::Connect;
use super::print;

/// How long a router may keep a hot answer.
const HOT_ANSWERS_LAST: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Locate {
    name: Name,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connect: Connect,
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").required(true).args(["name", "zone", "all"])))]
pub(crate) struct Flush {
    /// One name, with all its types and in all views
    name: Option<Name>,
    /// A name and everything below it
    #[arg(long)]
    zone: Option<Name>,
    /// The whole cache
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    connect: Connect,
}

#[derive(clap::Args)]
pub(crate) struct Dump {
    /// Only this name and those below it
    #[arg(long)]
    zone: Option<Name>,
    /// Standby copies too
    #[arg(long)]
    standby: bool,
    /// Print a JSON object on each line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connect: Connect,
}

#[derive(clap::Args)]
pub(crate) struct Node {
    /// The node's name or gRPC address
    node: String,
    #[command(flatten)]
    connect: Connect,
}

pub(crate) async fn locate(
    Locate {
        name,
        json,
        connect,
    }: Locate,
) -> anyhow::Result<()> {
    let found = connect
        .open()?
        .call(async |mut admin| {
            admin
                .locate(LocateRequest {
                    name: name.to_string(),
                })
                .await
        })
        .await?;
    if json {
        return print(serde_json::to_string_pretty(&found)?);
    }
    let level = match found.level {
        0 => "none: no node is live".into(),
        1 => "1".into(),
        level => format!("{level}, because {} is dead", found.home),
    };
    let node = |name: &str| {
        if name.is_empty() {
            "none".to_owned()
        } else {
            name.into()
        }
    };
    print(format_args!(
        "name     {}\nchunk    {}\nvariant  {}\nlevel    {level}",
        found.name, found.chunk, found.variant
    ))?;
    print(format_args!(
        "owner    {}\nstandby  {}",
        node(&found.owner),
        node(&found.standby)
    ))?;
    print(if found.cached.is_empty() {
        "cached   nothing"
    } else {
        "cached"
    })?;
    found
        .cached
        .iter()
        .try_for_each(|entry| print(format_args!("  {}", describe(entry))))
}

pub(crate) async fn flush(
    Flush {
        name,
        zone,
        connect,
        all: _,
    }: Flush,
) -> anyhow::Result<()> {
    let (scope, name) = match (name, zone) {
        (Some(name), _) => (flush::Scope::Name, name.to_string()),
        (_, Some(zone)) => (flush::Scope::Zone, zone.to_string()),
        (None, None) => (flush::Scope::All, String::new()),
    };
    let reply = connect
        .open()?
        .call(async |mut admin| {
            admin
                .flush(FlushRequest {
                    scope: scope.into(),
                    name,
                })
                .await
        })
        .await?;
    // So that no client gets the old answer once this command has returned.
    tokio::time::sleep(HOT_ANSWERS_LAST).await;
    print(format_args!("flushed on {}", reply.flushed.join(", ")))?;
    reply.unreachable.iter().try_for_each(|node| {
        print(format_args!(
            "{node} did not answer, and will flush when it is back"
        ))
    })
}

pub(crate) async fn dump(
    Dump {
        zone,
        standby,
        json,
        connect,
    }: Dump,
) -> anyhow::Result<()> {
    let request = DumpRequest {
        zone: zone.map(|zone| zone.to_string()).unwrap_or_default(),
        ..DumpRequest::default()
    };
    let (admin, mut missing) = (connect.open()?, Vec::new());
    let mut replies = admin
        .call(async |mut admin| admin.dump(request).await)
        .await?;
    while let Some(reply) = replies
        .message()
        .await
        .map_err(|status| admin.explain(&status))?
    {
        for entry in reply
            .entries
            .iter()
            .filter(|entry| standby || !entry.standby)
        {
            print(if json {
                serde_json::to_string(entry)?
            } else {
                describe(entry)
            })?;
        }
        missing.extend(reply.unreachable);
    }
    anyhow::ensure!(
        missing.is_empty(),
        "the dump lacks the entries of {}, which did not answer",
        missing.join(", ")
    );
    Ok(())
}

pub(crate) async fn drain(Node { node, connect }: Node) -> anyhow::Result<()> {
    connect
        .open()?
        .call(async |mut admin| admin.drain(NodeRequest { node: node.clone() }).await)
        .await?;
    print(format_args!(
        "{node} has handed its entries over and is exiting"
    ))
}

pub(crate) async fn remove(Node { node, connect }: Node) -> anyhow::Result<()> {
    connect
        .open()?
        .call(async |mut admin| admin.remove(NodeRequest { node: node.clone() }).await)
        .await?;
    print(format_args!("{node} is removed from the table"))
}

/// One line, with tabs between the name, the type, the response code, the rest and each record.
fn describe(entry: &CachedEntry) -> String {
    let CachedEntry {
        node,
        view,
        name,
        r#type,
        rcode,
        ttl,
        uses,
        records,
        ..
    } = entry;
    let view = if view.is_empty() {
        String::new()
    } else {
        format!(" view={view}")
    };
    let marks = [
        (entry.dnssec_ok, " do"),
        (entry.checking_disabled, " cd"),
        (entry.standby, " standby"),
        (*ttl < 0, " expired"),
    ];
    let marks = marks
        .iter()
        .filter(|mark| mark.0)
        .map(|mark| mark.1)
        .collect::<String>();
    let records = records
        .iter()
        .map(|record| format!("\t{record}"))
        .collect::<String>();
    format!("{name}\t{type}\t{rcode}\tnode={node} ttl={ttl} uses={uses}{view}{marks}{records}")
}
