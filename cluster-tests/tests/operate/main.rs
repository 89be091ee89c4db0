//! What an operator does: see it, change it, and fit it into a network.

mod bench;
mod check;
mod encrypted;
mod forward;
mod grpc;
mod hot_answers;
mod inspect;
mod local;
mod logs;
mod reload;
mod support;
mod upstream_restarts;
mod views;
