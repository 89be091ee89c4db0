//! How the operator's commands reach a node's gRPC port.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use shardns_cluster::{Channels, Identity, Role, TlsFiles, describe};
use shardns_proto::grpc::admin_client::AdminClient;
use shardns_server::config::Source;
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct Connect {
    /// Any node's gRPC address [default: 127.0.0.1:1055]
    #[arg(long, short, value_name = "HOST:PORT", env = "SHARDNS_SERVER")]
    server: Option<String>,
    /// A folder with ca.pem, admin.pem and admin.key, as `shardns certs` makes it
    #[arg(long, value_name = "DIR", env = "SHARDNS_CERTS")]
    certs: Option<PathBuf>,
    /// A config file to take the address and the certificate from, such as a node's own
    #[arg(long, value_name = "FILE", env = "SHARDNS_CONFIG")]
    config: Option<PathBuf>,
}

pub(super) struct Admin {
    pub(super) address: SocketAddr,
    channels: Channels,
}

impl Connect {
    pub(super) fn open(self) -> anyhow::Result<Admin> {
        let config = Source::with_environment(self.config).load()?;
        let reachable = |address: SocketAddr| match address.ip().is_unspecified() {
            true => SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), address.port()),
            false => address,
        };
        let address = match (
            &self.server,
            config.listen.grpc.addresses(config.bind).next(),
        ) {
            (None, Some(own)) => reachable(own),
            (server, _) => super::server_address(server.as_deref().unwrap_or("127.0.0.1"), 1055)?,
        };
        let given = self
            .certs
            .map(|folder| ["ca.pem", "admin.pem", "admin.key"].map(|file| folder.join(file)));
        let files = given
            .or(config.cluster_tls(None::<&str>)?)
            .map(TlsFiles::from);
        // The node decides what the certificate may do.
        let identity = files
            .map(|files| Identity::load(files, Role::Router))
            .transpose()?
            .unwrap_or_default();
        Ok(Admin {
            address,
            channels: Channels::new(identity),
        })
    }
}

impl Admin {
    pub(super) async fn call<T>(
        &self,
        call: impl AsyncFnOnce(AdminClient<Channel>) -> Result<Response<T>, Status>,
    ) -> anyhow::Result<T> {
        let client =
            AdminClient::new(self.channels.get(self.address)).max_decoding_message_size(64 << 20);
        call(client)
            .await
            .map(Response::into_inner)
            .map_err(|status| self.explain(&status))
    }

    pub(super) fn explain(&self, status: &Status) -> anyhow::Error {
        let (address, why) = (self.address, describe(status));
        self.channels.forget(address);
        match status.code() {
            Code::Unavailable => {
                anyhow::anyhow!("cannot reach a node at {address}: {why}; name one with --server")
            }
            Code::Unknown | Code::Cancelled | Code::Internal => {
                anyhow::anyhow!(
                    "the call to {address} failed: {why}; if the cluster uses TLS, give --certs"
                )
            }
            _ => anyhow::anyhow!(why),
        }
    }
}
