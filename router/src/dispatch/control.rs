//! The rare messages of a link: a node's rules and local names, and its inquiries.

use shardns_proto::grpc::control::Message as Control;
use shardns_proto::link;
use shardns_server::clock::Now;

use super::interface::{LinkError, Sink};
use super::link::Link;
use crate::cache::Shared;

/// Takes the body of a control frame.
pub(super) fn receive<R: Sink, O: Sink>(
    link: &mut Link<R, O>,
    shared: &Shared,
    body: &[u8],
    now: Now,
) -> Result<(), LinkError> {
    match link::decode_control(body).map_err(LinkError::BadFrame)? {
        Some(Control::Rules(rules)) => {
            link.rules = Some(shared.learn_rules(&link.name, rules));
            ask_for_local_names(link, shared, now);
        }
        Some(Control::LocalNames(names)) => {
            if let Some(rules) = &link.rules {
                rules.set_local_names(names);
            }
        }
        Some(Control::Inquiry(inquiry)) => {
            link.send_control(Control::Report(shared.report(&inquiry, now)))
        }
        Some(
            Control::RouterHello(_)
            | Control::WantLocalNames(_)
            | Control::Confirmed(_)
            | Control::Report(_),
        ) => {
            return Err(LinkError::OutOfTurn);
        }
        None => {}
    }
    Ok(())
}

/// Asks for the names that must be kept from the fallback, if they are needed and no link has just done so.
pub(super) fn ask_for_local_names<R: Sink, O: Sink>(link: &Link<R, O>, shared: &Shared, now: Now) {
    if shared.has_fallback
        && let Some(rules) = &link.rules
        && rules.claim_local_names(now)
    {
        link.send_control(Control::WantLocalNames(rules.digest));
    }
}
