//! Many DNS queries on one TCP connection.

use std::collections::HashMap;
use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::Context;
use shardns_proto::dns::{self, Name, Question, TextRecord};

const WINDOW: usize = 128;
const PATIENCE: Duration = Duration::from_secs(10);

/// The response code and answer section of a reply.
pub(super) fn read_reply(reply: &[u8]) -> Option<(u16, Vec<TextRecord>)> {
    Some(((reply.get(3)? & 0xf).into(), dns::answer_section(reply)?))
}

/// Asks `server` for each name, and gives the replies to `each` as they come.
pub(super) fn resolve(
    server: SocketAddr,
    mut names: impl Iterator<Item = Name>,
    rtype: u16,
    mut each: impl FnMut(&Name, u16, Vec<TextRecord>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let context = || format!("no DNS reply from {server}");
    let stream = TcpStream::connect_timeout(&server, PATIENCE).with_context(context)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_nodelay(true)?;
    let (mut replies, mut open, mut free) = (
        BufReader::new(&stream),
        HashMap::new(),
        Vec::from_iter(0..WINDOW as u16),
    );
    loop {
        while let Some((id, name)) = free.last().and_then(|&id| Some((id, names.next()?))) {
            let mut query = Vec::new();
            Question::new(name.clone(), rtype).write_query(
                &mut query,
                id,
                shardns_proto::dns::Edns::On,
            );
            (&stream)
                .write_all(&[&(query.len() as u16).to_be_bytes(), &query[..]].concat())
                .with_context(context)?;
            free.pop();
            open.insert(id, name);
        }
        if open.is_empty() {
            return Ok(());
        }
        let mut length = [0; 2];
        replies.read_exact(&mut length).with_context(context)?;
        let mut reply = vec![0; u16::from_be_bytes(length).into()];
        replies.read_exact(&mut reply).with_context(context)?;
        let asked = reply
            .first_chunk()
            .and_then(|id| open.remove_entry(&u16::from_be_bytes(*id)));
        let ((id, name), (rcode, records)) = asked
            .zip(read_reply(&reply))
            .with_context(|| format!("{server} does not speak DNS"))?;
        free.push(id);
        each(&name, rcode, records)?;
    }
}
