//! The router alone, for the edge.

use std::process::ExitCode;

use clap::Parser;
use shardns_server::config::{RoleArgs, Source};

/// Sends each DNS query to the shardns node that owns its name
#[derive(Parser)]
#[command(name = "shardns-router", version)]
struct Args {
    #[command(flatten)]
    role: RoleArgs,
}

fn main() -> ExitCode {
    match shardns_router::run(Source::new(Args::parse().role)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
