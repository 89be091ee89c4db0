//! Special-use names, such as `localhost`, are answered here unless a `forward` rule names them.

use shardns_server::observe::Counter;

use crate::resolve::outcome::{Origin, Outcome};
use crate::resolve::request::Request;
use crate::settings::Settings;

#[inline]
pub(super) fn check(settings: &Settings, request: &Request<'_>) -> Option<Outcome> {
    let zone = settings.special_zone(request.view, request.question)?;
    let fresh = zone.answer(request.question)?;
    Counter::Local.add();
    let origin = Origin::Local { ttl: fresh.ttl };
    Some(Outcome::answer(&fresh.bytes, origin))
}
