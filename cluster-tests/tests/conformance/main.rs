//! What a caching forwarder must get right, filed by RFC. Every case runs on a lone node, and through a router with
//! and without its cache.
//!
//! The harness's client checks of every reply that it echoes the ID, RD, CD and question, that it has an OPT record
//! only if the query had one, and that it fits the client's size.

mod captures;
mod floods;
mod resolv_conf;
mod rfc1034_aliases;
mod rfc1034_routes;
mod rfc1035_messages;
mod rfc1035_truncation;
mod rfc1794_rotation;
mod rfc2181_ttls;
mod rfc2308_denials;
mod rfc3597_compression;
mod rfc3597_record_data;
mod rfc4035_dnssec;
mod rfc4343_names;
mod rfc5452_forgery;
mod rfc6761_special_names;
mod rfc6891_edns;
mod rfc7766_tcp;
mod rfc8484_https;
mod rfc8767_stale;
mod rfc8767_zones;
mod rfc9520_failures;
mod source_addresses;
mod stream_upstream;
mod support;
mod upstream_addresses;
mod upstream_choice;
mod upstream_connections;
mod upstream_countdown;
mod upstream_faults;
mod upstream_judging;
mod upstream_rate;
