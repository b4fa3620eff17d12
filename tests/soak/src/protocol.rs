//! A connection that speaks memcached's text protocol.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use holdback_test_databases::PATIENCE;

use crate::model::{Command, Item, Reply, Text};

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn open(server: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(server)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn send(&mut self, requests: &str) -> io::Result<()> {
        self.0.get_mut().write_all(requests.as_bytes())
    }

    /// The next reply, and the version if it is a hit.
    pub fn receive(&mut self) -> io::Result<(Reply, Option<u64>)> {
        let line = self.line()?;
        let reply = match line.split(' ').collect::<Vec<_>>()[..] {
            ["VALUE", _, flags, len, version] => {
                let (value, flags) = (self.value(number(len)?)?, number(flags)?);
                return Ok((Reply::Hit { value, flags }, Some(number(version)?)));
            }
            ["END"] => Reply::Miss,
            ["STORED"] => Reply::Stored,
            ["NOT_STORED"] => Reply::NotStored,
            ["DELETED"] => Reply::Deleted,
            ["NOT_FOUND"] => Reply::NotFound,
            ["EXISTS"] => Reply::Exists,
            ["SERVER_ERROR", "the", "key", "is", "deleted,", ..] => Reply::DeletedUnseen,
            ["SERVER_ERROR", ..] => Reply::Refused,
            _ => Reply::Number(number(&line)?),
        };
        Ok((reply, None))
    }

    /// Those of the server's figures that are whole numbers.
    pub fn stats(&mut self) -> io::Result<HashMap<String, u64>> {
        self.send("stats\r\n")?;
        let mut figures = HashMap::new();
        while let ["STAT", name, figure] = self.line()?.splitn(3, ' ').collect::<Vec<_>>()[..] {
            figures.extend(figure.parse().ok().map(|figure| (name.into(), figure)));
        }
        Ok(figures)
    }

    fn value(&mut self, len: usize) -> io::Result<Text> {
        const END: &str = "\r\nEND\r\n";
        let mut bytes = vec![0; len + END.len()];
        self.0.read_exact(&mut bytes)?;
        match String::from_utf8_lossy(&bytes).strip_suffix(END) {
            Some(value) => Ok(Text(value.into())),
            None => Err(unexpected("a value of another length")),
        }
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let whole = line.strip_suffix("\r\n").map(Into::into);
        whole.ok_or(io::ErrorKind::UnexpectedEof.into())
    }
}

pub fn encode(key: &str, command: &Command) -> String {
    let store = |name: &str, item: &Item, version: &str| {
        let (value, flags, expiry) = (&item.value.0, item.flags, item.expires_at.unwrap_or(0));
        let len = value.len();
        format!("{name} {key} {flags} {expiry} {len}{version}\r\n{value}\r\n")
    };
    match command {
        Command::Get => format!("gets {key}\r\n"),
        Command::Set(item) => store("set", item, ""),
        Command::Delete => format!("delete {key}\r\n"),
        Command::Increment(amount) => format!("incr {key} {amount}\r\n"),
        Command::Append(Text(end)) => format!("append {key} 0 0 {}\r\n{end}\r\n", end.len()),
        Command::Swap(item, token) => store("cas", item, &format!(" {}", token.version)),
    }
}

fn number<T: std::str::FromStr>(word: &str) -> io::Result<T> {
    word.parse().map_err(|_| unexpected(word))
}

fn unexpected(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("got {what:?}"))
}
