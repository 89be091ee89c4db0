//! The ways in: DNS, batches, the link and gRPC. Each turns its messages into requests for the pipeline.

mod batch;
mod dns;
pub(crate) mod grpc;
mod landing;
pub(crate) mod link;
pub(crate) mod link_end;
mod pace;
mod service;
mod worker;

pub(crate) use worker::{Worker, WorkerParts};
