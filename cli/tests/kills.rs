//! A server is killed again and again under concurrent writes, and loses none that it acknowledged.

mod fixture;

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use fastrand::Rng;
use fixture::Site;

const KILLS: u64 = 50;
const WRITERS: u64 = 4;
const KEYS_PER_WRITER: u8 = 60;
const JOURNAL_BYTES: usize = 8 << 20;
const PATIENCE: Duration = Duration::from_secs(60);

type Rows = BTreeMap<String, String>;

/// A write that has been sent: its key, the value that it leaves, and the reply that it must get.
struct Sent {
    key: String,
    value: Option<String>,
    reply: String,
}

/// Owns some keys, and so knows what each must hold.
struct Writer {
    id: u64,
    random: Rng,
    acknowledged: Rows,
    /// Each of these may or may not have survived.
    unanswered: VecDeque<Sent>,
}

impl Writer {
    fn key(&self, index: u8) -> String {
        format!("w{}:{index}", self.id)
    }

    /// Makes up a write on top of those sent so far. A third of the keys are counters.
    fn next_request(&mut self) -> String {
        let index = self.random.u8(..KEYS_PER_WRITER);
        let key = self.key(index);
        let latest = self.unanswered.iter().rfind(|sent| sent.key == key);
        let old = latest.map_or(self.acknowledged.get(&key), |sent| sent.value.as_ref());
        let number = self.random.u32(1..);
        let store = |name, data: &str| format!("{name} {key} 0 0 {}\r\n{data}\r\n", data.len());

        let (request, value, reply) = match (self.random.u8(..10), index < 20, old) {
            (0, _, Some(_)) => (format!("delete {key}\r\n"), None, "DELETED".into()),
            (_, true, None) => (store("add", "0"), Some("0".into()), "STORED".into()),
            (_, true, Some(count)) => {
                let sum = (count.parse::<u64>().unwrap() + u64::from(number)).to_string();
                (format!("incr {key} {number}\r\n"), Some(sum.clone()), sum)
            }
            (1, false, Some(start)) => {
                let end = format!("+{number}");
                let whole = start.clone() + &end;
                (store("append", &end), Some(whole), "STORED".into())
            }
            (_, false, _) => {
                let text = format!("{number:x}.").repeat(self.random.usize(..1500));
                (store("set", &text), Some(text), "STORED".into())
            }
        };
        self.unanswered.push_back(Sent { key, value, reply });
        request
    }

    /// Sends pipelines, and reports the size of each once it is acknowledged.
    fn write(
        &mut self,
        server: SocketAddr,
        pipelines: u64,
        done: &Sender<usize>,
    ) -> io::Result<()> {
        let mut client = connect(server)?;
        for _ in 0..pipelines {
            let depth = self.random.usize(1..8);
            let requests: String = (0..depth).map(|_| self.next_request()).collect();
            client.get_mut().write_all(requests.as_bytes())?;
            for _ in 0..depth {
                let reply = read_line(&mut client)?;
                let sent = self.unanswered.pop_front().unwrap();
                assert_eq!(reply, sent.reply, "{}", sent.key);
                self.settle(sent.key, sent.value);
            }
            done.send(requests.len()).unwrap();
        }
        Ok(())
    }

    /// Checks that each key holds its last acknowledged write, or one that was sent after it.
    fn read_back(&mut self, server: SocketAddr) {
        let mut client = connect(server).unwrap();
        let unanswered = std::mem::take(&mut self.unanswered);
        for index in 0..KEYS_PER_WRITER {
            let key = self.key(index);
            let request = format!("get {key}\r\n");
            client.get_mut().write_all(request.as_bytes()).unwrap();
            let lines = std::iter::repeat_with(|| read_line(&mut client).unwrap());
            let lines = lines.inspect(|line| assert!(!line.contains("ERROR"), "{line}"));
            let found = lines.take_while(|line| line != "END").last();

            let expected = self.acknowledged.get(&key);
            let is_later = (unanswered.iter()).any(|sent| sent.key == key && sent.value == found);
            assert!(
                found.as_ref() == expected || is_later,
                "{key} holds {found:?}, after {expected:?} was acknowledged"
            );
            self.settle(key, found);
        }
    }

    fn settle(&mut self, key: String, value: Option<String>) {
        match value {
            Some(value) => self.acknowledged.insert(key, value),
            None => self.acknowledged.remove(&key),
        };
    }
}

fn connect(server: SocketAddr) -> io::Result<BufReader<TcpStream>> {
    let stream = TcpStream::connect(server)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_nodelay(true)?;
    Ok(BufReader::new(stream))
}

fn read_line(client: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    client.read_line(&mut line)?;
    let whole = line.strip_suffix("\r\n").map(Into::into);
    whole.ok_or(io::ErrorKind::UnexpectedEof.into())
}

fn table(site: &Site) -> Rows {
    let database =
        rusqlite::Connection::open(site.0.path().join("holdback-data/store.db")).unwrap();
    let query = "SELECT CAST(k AS TEXT), CAST(v AS TEXT) FROM holdback_kv";
    let mut statement = database.prepare(query).unwrap();
    let rows = statement.query_map([], |row| row.try_into()).unwrap();
    rows.map(Result::unwrap).collect()
}

fn survive_kills(medium: &str, seed: u64) {
    println!("seed {seed}");
    let (site, mut random) = (Site::new(), Rng::with_seed(seed));
    let writer = |id| Writer {
        id,
        random: random.fork(),
        acknowledged: Rows::new(),
        unanswered: VecDeque::new(),
    };
    let mut writers: Vec<_> = (0..WRITERS).map(writer).collect();
    let serve = |max_delay| {
        site.serve(&format!(
            "--medium {medium} -m 1 -t 2 --max-delay {max_delay}"
        ))
    };
    let (done, acknowledgements) = mpsc::channel();

    let mut written_bytes = 0;
    for _ in 0..KILLS {
        // Short delays put the kill inside a checkpoint, and long ones leave a backlog.
        let server = serve(random.choice(["1ms", "20ms", "1h"]).unwrap());
        let address = server.address;
        (writers.iter_mut()).for_each(|writer| writer.read_back(address));
        let kill_at = written_bytes + random.usize(1..3 << 20);
        std::thread::scope(|scope| {
            for writer in &mut writers {
                let done = &done;
                scope.spawn(move || writer.write(address, u64::MAX, done).unwrap_err());
            }
            while written_bytes < kill_at {
                written_bytes += acknowledgements.recv_timeout(PATIENCE).unwrap();
            }
            drop(server);
        });
        written_bytes += acknowledgements.try_iter().sum::<usize>();
    }
    assert!(written_bytes > 5 * JOURNAL_BYTES, "too few wraps");

    // The last kill finds no write in flight, so the table has exactly one right content.
    let server = serve("1h");
    for writer in &mut writers {
        writer.read_back(server.address);
        writer.write(server.address, 20, &done).unwrap();
    }
    drop(server);
    let drained = site.command(&format!("drain --medium {medium}")).output();
    assert!(drained.as_ref().unwrap().status.success(), "{drained:?}");
    let expected: Rows = writers
        .iter()
        .flat_map(|w| w.acknowledged.clone())
        .collect();
    assert!(table(&site) == expected, "the table differs");

    let server = serve("1h");
    (writers.iter_mut()).for_each(|writer| writer.read_back(server.address));
    assert!(server.terminate().contains("0 pending writes"));
}

#[test]
fn acknowledged_writes_survive_fifty_kills_on_ssd() {
    survive_kills("ssd", 1);
}

#[test]
fn acknowledged_writes_survive_fifty_kills_on_emulated_pmem() {
    survive_kills("emulated", 2);
}
