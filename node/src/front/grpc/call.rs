//! What all services share: who may call, and how replies are streamed.

use std::net::SocketAddr;
use std::pin::Pin;

use futures_util::Stream;
use shardns_cluster::Role;
use shardns_proto::dns::Name;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Status};

pub(super) type Replies<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;
pub(super) type Reply<T> = Result<tonic::Response<T>, Status>;

/// The other end of a connection.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub(super) address: SocketAddr,
    pub(super) role: Role,
}

/// A call that its caller is allowed to make.
pub(super) struct Admitted<T> {
    pub(super) caller: SocketAddr,
    pub(super) message: T,
}

/// Refuses the call unless the caller has at least `role`.
pub(super) fn admit<T>(request: Request<T>, role: Role) -> Result<Admitted<T>, Status> {
    let caller = request.extensions().get::<Caller>().copied();
    if let Some(caller) = caller
        && caller.role >= role
    {
        return Ok(Admitted {
            caller: caller.address,
            message: request.into_inner(),
        });
    }
    let name = role.certified_name();
    let address = caller.map(|caller| caller.address);
    tracing::warn!(caller = ?address, "refused a call that needs a certificate for {name}");
    Err(Status::permission_denied(format!(
        "this call needs a certificate for {name}"
    )))
}

/// Runs `produce` as a task, and streams what it sends and then its error.
pub(super) fn stream<T, F>(produce: impl FnOnce(Sender<T>) -> F) -> Replies<T>
where
    T: Send + 'static,
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(1);
    let task = produce(Sender(sender.clone()));
    tokio::spawn(async move {
        if let Err(status) = task.await {
            // The caller may have gone.
            let _ = sender.send(Err(status)).await;
        }
    });
    Box::pin(ReceiverStream::new(receiver))
}

/// The way into a stream of replies.
pub(super) struct Sender<T>(mpsc::Sender<Result<T, Status>>);

impl<T> Sender<T> {
    /// Waits until the caller has gone.
    pub(super) async fn closed(&self) {
        self.0.closed().await;
    }

    pub(super) async fn send(&self, message: T) -> Result<(), Status> {
        let sent = self.0.send(Ok(message)).await;
        sent.map_err(|_| Status::cancelled("the caller has gone"))
    }
}

pub(super) fn parse_name(text: &str) -> Result<Name, Status> {
    text.parse().map_err(|error| {
        Status::invalid_argument(format!("{text:?} is not a domain name: {error}"))
    })
}
