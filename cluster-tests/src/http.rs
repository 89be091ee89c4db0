//! Enough HTTP to read the status port.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::PATIENCE;

#[derive(Debug)]
pub struct HttpResponse {
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    pub body: String,
}

/// Sends a GET. It speaks HTTP/1.0, so that the body is never chunked and ends with the connection.
pub fn http_get(server: SocketAddr, path: &str) -> io::Result<HttpResponse> {
    let mut stream = TcpStream::connect_timeout(&server, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {server}\r\n\r\n").as_bytes())?;
    let mut text = String::new();
    stream.read_to_string(&mut text)?;
    let parse = || {
        let (head, body) = text.split_once("\r\n\r\n")?;
        Some(HttpResponse {
            status: head.split(' ').nth(1)?.parse().ok()?,
            head: head.into(),
            body: body.into(),
        })
    };
    parse().ok_or_else(|| io::Error::other(format!("not an HTTP response: {text:?}")))
}

/// One scrape of `/metrics`.
#[derive(Debug)]
pub struct Metrics(pub String);

impl Metrics {
    /// The sum of the series that match `name` or `name{label="value",...}`, if any does. They may have more labels.
    pub fn sum(&self, selector: &str) -> Option<f64> {
        let (wanted_name, wanted_labels) = split_series(selector);
        let matching = self
            .0
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| {
                let (series, value) = line.rsplit_once(' ')?;
                let (name, labels) = split_series(series);
                let matches =
                    name == wanted_name && wanted_labels.iter().all(|label| labels.contains(label));
                matches.then(|| value.parse::<f64>().expect("a number"))
            });
        matching.reduce(|sum, value| sum + value)
    }
}

fn split_series(series: &str) -> (&str, Vec<&str>) {
    let (name, labels) = series.split_once('{').unwrap_or((series, ""));
    (
        name,
        labels.trim_end_matches('}').split_terminator(',').collect(),
    )
}
