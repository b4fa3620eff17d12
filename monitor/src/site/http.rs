//! As much HTTP as a scraper and a browser need: one GET or HEAD for each connection.
//!
//! Each connection has a limit on its request's size and on its time.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use socket2::Socket;

use crate::accept::Sender;

const MAX_REQUEST_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);

/// With trusted types required, the page cannot turn text into markup even by mistake.
const COMMON_HEADERS: &str = "Allow: GET, HEAD\r\n\
    Cache-Control: no-store\r\n\
    Connection: close\r\n\
    Content-Security-Policy: default-src 'none'; connect-src 'self'; img-src data:; \
    script-src 'unsafe-inline'; style-src 'unsafe-inline'; require-trusted-types-for 'script'\r\n\
    X-Content-Type-Options: nosniff\r\n";

pub struct Response {
    code: u16,
    content_type: &'static str,
    body: String,
}

impl Response {
    pub fn ok(content_type: &'static str, body: String) -> Self {
        Self {
            code: 200,
            content_type,
            body,
        }
    }

    pub fn text(code: u16, line: &str) -> Self {
        Self {
            code,
            ..Self::ok("text/plain; charset=utf-8", format!("{line}\n"))
        }
    }

    fn head(&self) -> String {
        let (code, content_type, length) = (self.code, self.content_type, self.body.len());
        let reason = match code {
            200 => "OK",
            404 => "Not Found",
            405 => "Method Not Allowed",
            431 => "Request Header Fields Too Large",
            503 => "Service Unavailable",
            _ => "Bad Request",
        };
        format!(
            "HTTP/1.1 {code} {reason}\r\nContent-Type: {content_type}\r\n\
             Content-Length: {length}\r\n{COMMON_HEADERS}\r\n"
        )
    }
}

pub fn converse(stream: &Socket, get: impl Fn(&str) -> Response) -> io::Result<()> {
    let mut client = Timed(stream, Instant::now() + CONNECTION_TIMEOUT);
    let (mut buffer, mut filled) = (vec![0; MAX_REQUEST_BYTES], 0);
    let (response, is_head) = loop {
        match client.read(&mut buffer[filled..])? {
            0 => return Ok(()),
            read => filled += read,
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let parsed = request
            .parse(&buffer[..filled])
            .map(|head| head.is_complete());
        let response = match (parsed, request.method, request.path) {
            (Ok(true), Some("GET" | "HEAD"), Some(target)) => {
                get(target.split_once('?').map_or(target, |(path, _)| path))
            }
            (Ok(true), ..) => Response::text(405, "This port is read-only."),
            (Ok(false), ..) if filled < MAX_REQUEST_BYTES => continue,
            (Ok(false) | Err(httparse::Error::TooManyHeaders), ..) => {
                Response::text(431, "The request is too large.")
            }
            (Err(_), ..) => Response::text(400, "This port speaks HTTP."),
        };
        break (response, request.method == Some("HEAD"));
    };
    let body = if is_head { "" } else { &response.body };
    client.write_all((response.head() + body).as_bytes())?;
    // Closing with input unread would reset the connection, and could take the answer with it.
    stream.shutdown(Shutdown::Write)?;
    io::copy(
        &mut client.take(4 * MAX_REQUEST_BYTES as u64),
        &mut io::sink(),
    )
    .map(drop)
}

/// A stream with one deadline for all its reads and writes.
struct Timed<'a>(&'a Socket, Instant);

impl Timed<'_> {
    /// Zero is refused as a timeout, which ends the connection.
    fn time_left(&self) -> Option<Duration> {
        Some(self.1.saturating_duration_since(Instant::now()))
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.0.set_read_timeout(self.time_left())?;
        self.0.read(bytes)
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.set_write_timeout(self.time_left())?;
        Sender(self.0).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
