//! The recipe of docs/scale-out.md. Needs nutcracker and postgresql.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Child, Command};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use holdback_test_databases::{Database, Kind, PATIENCE, Port, wait_until};

use crate::fixture::{Serving, Site};
use crate::steps::shipped;

const SHARDS: [&str; 4] = ["shard-a", "shard-b", "shard-c", "shard-d"];
const WRITERS: usize = 4;
const COUNTERS: u64 = 30;

struct Cluster {
    site: Site,
    database: Database,
    ports: [Port; SHARDS.len()],
    proxy_ports: [Port; 2],
}

/// A running nutcracker.
struct Proxy(Child);

impl Drop for Proxy {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

impl Cluster {
    fn new() -> Self {
        let (site, database) = (Site::new(), Database::new(Kind::Postgres));
        let shared = "flush-all = \"refuse\"\njournal-size = \"8M\"\npool-size = 4";
        site.write(
            "shards.toml",
            format!("store = {:?}\n{shared}", database.url()),
        );
        Self {
            site,
            database,
            ports: std::array::from_fn(|_| Port::reserve()),
            proxy_ports: std::array::from_fn(|_| Port::reserve()),
        }
    }

    fn serve(&self, shard: usize) -> Serving {
        let (name, port) = (SHARDS[shard], self.ports[shard].number);
        let arguments = format!("serve --config shards.toml --name {name} --dir {name} -p {port}");
        Serving::start(self.site.command(&arguments))
    }

    fn run(&self, command: &str, shard: usize) {
        self.site.run(
            &format!("{command} --config shards.toml --dir {}", SHARDS[shard]),
            0,
        );
    }

    /// The shipped file with this test's ports, and a fourth server if there is one.
    fn start_proxy(&self, shards: usize) -> Proxy {
        let [port, stats_port] = self
            .proxy_ports
            .each_ref()
            .map(|port| port.number.to_string());
        let mut config = std::fs::read_to_string(shipped("nutcracker.yml")).unwrap();
        if shards == 4 {
            config += "    - 127.0.0.1:11214:1 shard-d\n";
        }
        for (shipped, ours) in (11211..).zip(&self.ports) {
            config = config.replace(&format!(":{shipped}:"), &format!(":{}:", ours.number));
        }
        self.site
            .write("nutcracker.yml", config.replace("22121", &port));
        let mut command = Command::new("nutcracker");
        command.args([
            "-c",
            "nutcracker.yml",
            "-o",
            "proxy.log",
            "-a",
            "127.0.0.1",
            "-s",
            &stats_port,
        ]);
        let proxy = Proxy(command.current_dir(&self.site.0).spawn().unwrap());
        wait_until("the proxy listens", || self.connect().is_some());
        proxy
    }

    fn connect(&self) -> Option<Client> {
        let stream = TcpStream::connect(("127.0.0.1", self.proxy_ports[0].number)).ok()?;
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Some(Client(BufReader::new(stream)))
    }

    fn rows(&self) -> BTreeMap<String, String> {
        let query = "SELECT encode(k, 'escape'), encode(v, 'escape') FROM holdback_kv";
        let split = |row: &String| row.split_once('|').map(|(k, v)| (k.into(), v.into()));
        self.database.sql(query).iter().filter_map(split).collect()
    }

    fn writes(&self, shard: usize) -> (u64, u64) {
        let status = self.site.status(&format!("--dir {}", SHARDS[shard]));
        ["writes", "pending_writes"]
            .map(|name| status[name].as_u64().unwrap())
            .into()
    }
}

struct Client(BufReader<TcpStream>);

impl Client {
    /// The first line of the reply, or of the value.
    fn ask(&mut self, request: &str) -> String {
        self.0.get_mut().write_all(request.as_bytes()).unwrap();
        let mut lines = (&mut self.0).lines().map(Result::unwrap);
        let first = lines.next().unwrap();
        if !first.starts_with("VALUE") {
            return first;
        }
        let value = lines.next().unwrap();
        assert_eq!(lines.next().unwrap(), "END");
        value
    }

    fn set(&mut self, key: &str, value: &str) -> String {
        self.ask(&format!("set {key} 0 0 {}\r\n{value}\r\n", value.len()))
    }
}

/// What one writer was told.
#[derive(Default)]
struct Ledger {
    stored: Vec<String>,
    /// Each counter's last acknowledged value, and the unanswered increments since.
    counters: BTreeMap<String, (u64, u64)>,
}

fn write_until(stop: &AtomicBool, errors: &AtomicU64, mut client: Client, id: usize) -> Ledger {
    let mut ledger = Ledger::default();
    let is_error = |reply: &str| {
        let is_error = reply.starts_with("SERVER_ERROR");
        errors.fetch_add(is_error.into(), SeqCst);
        is_error
    };
    for turn in (0..).take_while(|_| !stop.load(SeqCst)) {
        let key = format!("key:{id}:{turn}");
        let reply = client.set(&key, &key);
        if !is_error(&reply) {
            assert_eq!(reply, "STORED");
            ledger.stored.push(key);
        }

        let key = format!("counter:{id}:{}", turn % COUNTERS);
        let reply = client.ask(&format!("incr {key} 1\r\n"));
        let (count, in_doubt) = ledger.counters.entry(key).or_default();
        if is_error(&reply) {
            *in_doubt += 1;
        } else {
            let now: u64 = reply.parse().unwrap();
            assert!(
                (*count + 1..=*count + 1 + *in_doubt).contains(&now),
                "{count} to {now}"
            );
            (*count, *in_doubt) = (now, 0);
        }
    }
    ledger
}

/// Ends the writers also when the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn one_of_three_servers_is_killed_under_load_and_nothing_is_lost() {
    let cluster = Cluster::new();
    let [_a, victim, _c] = std::thread::scope(|scope| {
        let cluster = &cluster;
        [0, 1, 2]
            .map(|shard| scope.spawn(move || cluster.serve(shard)))
            .map(|start| start.join().unwrap())
    });
    let _proxy = cluster.start_proxy(3);
    let mut client = cluster.connect().unwrap();
    for (id, counter) in (0..WRITERS).flat_map(|id| (0..COUNTERS).map(move |n| (id, n))) {
        assert_eq!(
            client.set(&format!("counter:{id}:{counter}"), "0"),
            "STORED"
        );
    }

    let (stop, errors) = (&AtomicBool::new(false), &AtomicU64::new(0));
    let (ledgers, _b) = std::thread::scope(|scope| {
        let stopper = StopOnDrop(stop);
        let writers: [_; WRITERS] = std::array::from_fn(|id| {
            let client = cluster.connect().unwrap();
            scope.spawn(move || write_until(stop, errors, client, id))
        });
        cluster.run("checkpoint", 1);
        cluster.run("pause", 1);
        wait_until("the victim has a backlog", || cluster.writes(1).1 > 300);
        drop(victim);
        let others = cluster.writes(0).0;
        wait_until("its keys fail", || errors.load(SeqCst) > 50);
        wait_until("the others go on", || cluster.writes(0).0 > others + 100);
        let restarted = cluster.serve(1);
        wait_until("it takes writes again", || cluster.writes(1).0 > 300);
        drop(stopper);
        (writers.map(|writer| writer.join().unwrap()), restarted)
    });

    (0..3).for_each(|shard| cluster.run("checkpoint", shard));
    let rows = cluster.rows();
    for ledger in ledgers {
        for key in ledger.stored {
            assert_eq!(rows.get(&key), Some(&key));
        }
        for (key, (count, in_doubt)) in ledger.counters {
            assert!(
                (count..=count + in_doubt).contains(&rows[&key].parse().unwrap()),
                "{key}"
            );
            assert_eq!(client.ask(&format!("get {key}\r\n")), rows[&key]);
        }
    }
}

#[test]
fn resharding_to_four_servers_and_back_serves_no_stale_value() {
    let cluster = Cluster::new();
    let keys: Vec<_> = (0..200).map(|key| format!("key:{key}")).collect();
    let mut expected = "END".to_string();
    for (round, shards) in [3, 4, 3].into_iter().enumerate() {
        let servers: Vec<_> = (0..shards).map(|shard| cluster.serve(shard)).collect();
        let proxy = cluster.start_proxy(shards);
        // So that each round ends with writes that only a journal has.
        (0..shards).for_each(|shard| cluster.run("pause", shard));
        let mut client = cluster.connect().unwrap();
        for key in &keys {
            assert_eq!(client.ask(&format!("get {key}\r\n")), expected, "{key}");
            assert_eq!(client.set(key, &round.to_string()), "STORED");
        }
        assert!((0..shards).all(|shard| cluster.writes(shard).1 > 0));
        expected = round.to_string();

        drop(proxy);
        // The first is killed, so that the drain has work to do.
        servers
            .into_iter()
            .skip(1)
            .for_each(|server| drop(server.terminate()));
        (0..shards).for_each(|shard| cluster.run("drain", shard));
        let rows = cluster.rows();
        assert!(rows.len() == keys.len() && rows.values().all(|value| *value == expected));
    }
}
