//! The port of `--metrics`.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use holdback_test_databases::{PATIENCE, wait_until};

use crate::fixture::{Serving, Site};
use crate::steps::assert_says;

/// A store that is locked fails at once.
pub const IMPATIENT: &str = "--max-delay 0 --store-timeout 50ms --max-backoff 50ms";

#[derive(Clone, Copy)]
pub struct Monitor(pub SocketAddr);

impl Site {
    pub fn serve_monitored(&self, flags: &str) -> (Serving, Monitor) {
        let mut server = self.serve(&format!("--metrics 0 {flags}"));
        let monitor = Monitor::of(&mut server);
        (server, monitor)
    }
}

impl Monitor {
    pub fn of(server: &mut Serving) -> Self {
        let address = server.logged_after("the status page is at http://");
        Self(address.trim_end_matches('/').parse().unwrap())
    }

    fn exchange(self, request: &[u8]) -> String {
        let (mut stream, mut response) = (TcpStream::connect(self.0).unwrap(), String::new());
        stream.write_all(request).unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    pub fn get(self, path: &str) -> (u16, String) {
        let response = self.exchange(format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n").as_bytes());
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        assert_says(head, &[&format!("Content-Length: {}\r", body.len())]);
        (head[9..12].parse().unwrap(), body.into())
    }

    /// Each series, with its labels.
    pub fn metrics(self) -> BTreeMap<String, f64> {
        let text = self.get("/metrics").1;
        let samples = text.lines().filter(|line| !line.starts_with('#'));
        let samples = samples.map(|line| line.rsplit_once(' ').unwrap());
        samples
            .map(|(series, value)| (series.into(), value.parse().unwrap()))
            .collect()
    }

    pub fn wait_for_failure(self) {
        let failed = r#"holdback_store_mode{mode="failed"}"#;
        wait_until("the store fails", || self.metrics()[failed] == 1.0);
    }
}

#[test]
fn the_metrics_count_what_clients_did_and_each_is_in_the_manual() {
    let site = Site::new();
    let (server, monitor) = site.serve_monitored("--max-delay 1h");
    server.set("a", "1");
    server.set("b", "2");
    server.ask("get a\r\nget b\r\nget absent\r\n");
    let metrics = monitor.metrics();
    for (name, value) in [
        ("pending_writes", 2),
        ("writes_total", 2),
        ("hits_total", 2),
        ("misses_total", 1),
        ("journal_bytes", 8 << 20),
        ("server_cmd_get_total", 3),
        ("commit_latency_seconds_count", 2),
        (r#"commit_latency_seconds_bucket{le="+Inf"}"#, 2),
    ] {
        assert_eq!(
            metrics[&format!("holdback_{name}")],
            f64::from(value),
            "{name}"
        );
    }
    site.run("checkpoint", 0);
    assert_eq!(monitor.metrics()["holdback_pending_writes"], 0.0);

    let text = monitor.get("/metrics").1;
    let names = text
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE holdback_")?.split(' ').next());
    let ours: Vec<_> = names
        .filter(|name| !name.starts_with("server_"))
        .map(|name| format!("`{name}"))
        .collect();
    let ours: Vec<_> = ours.iter().map(String::as_str).collect();
    assert_says(include_str!("../../../docs/monitoring.md"), &ours);
}

#[test]
fn an_outage_is_healthy_and_a_stop_is_not_but_can_be_watched() {
    let site = Site::new();
    let (server, monitor) = site.serve_monitored(&format!("{IMPATIENT} --drain-timeout 1h"));
    let locker = site.lock_store();
    server.set("k", "v");
    monitor.wait_for_failure();
    assert_eq!(monitor.get("/healthz"), (200, "ok\n".into()));

    let stopping = std::thread::spawn(|| server.terminate());
    wait_until("it is stopping", || monitor.get("/healthz").0 == 503);
    assert_eq!(monitor.metrics()["holdback_pending_writes"], 1.0);
    drop(locker);
    assert_says(&stopping.join().unwrap(), &["every write is in the store"]);
}

#[test]
fn a_cache_that_another_journal_has_fenced_out_is_unhealthy_and_logs_that_once() {
    let site = Site::new();
    let (mut server, monitor) = site.serve_monitored("--max-delay 0");
    drop(site.serve("--journal other --take-over"));
    server.set("k", "v");
    assert_says(
        &server.logged_after("the cache has stopped"),
        &["taken over"],
    );
    assert_eq!(monitor.get("/healthz").0, 503);
    assert_eq!(monitor.metrics()["holdback_stopped"], 1.0);
    let status = site.status("");
    assert_eq!(status["verdict"], "broken");
    assert_says(status["failure"].as_str().unwrap(), &["taken over"]);
    assert_eq!(server.log.matches("taken over").count(), 1);
}

#[test]
fn the_port_is_read_only_and_refuses_what_is_huge_or_no_http() {
    let site = Site::new();
    let (_server, monitor) = site.serve_monitored("");
    let huge = format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(20_000));
    for (request, code) in [
        (
            "POST /metrics HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n",
            405,
        ),
        ("GET /../journal HTTP/1.1\r\n\r\n", 404),
        ("GET /healthz?probe=1 HTTP/1.0\r\n\r\n", 200),
        ("set k 0 0 1\r\nv\r\n", 400),
        (&huge, 431),
    ] {
        assert_says(
            &monitor.exchange(request.as_bytes()),
            &[&format!("HTTP/1.1 {code} ")],
        );
    }
    assert!(
        monitor
            .exchange(b"HEAD / HTTP/1.1\r\n\r\n")
            .ends_with("\r\n\r\n")
    );
}

#[test]
fn clients_that_never_finish_are_closed_and_keep_no_other_out() {
    let site = Site::new();
    let (_server, monitor) = site.serve_monitored("");
    let stall = |_| {
        let mut stream = TcpStream::connect(monitor.0).unwrap();
        stream.write_all(b"GET /met").unwrap();
        stream
    };
    let stalled: Vec<_> = (0..100).map(stall).collect();
    assert_eq!(monitor.get("/healthz").0, 200);
    for mut stream in stalled {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let ending = stream
            .read_to_end(&mut Vec::new())
            .map_err(|error| error.kind());
        assert!(
            matches!(ending, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)),
            "{ending:?}"
        );
    }
}

#[cfg(feature = "services")]
#[test]
fn no_password_shows_anywhere_also_in_an_outage() {
    use holdback_test_databases::{Database, Kind, PASSWORD, Server};

    let (site, database) = (Site::new(), Database::on(&Server::start(Kind::Postgres)));
    site.write(
        "h.toml",
        format!(
            "store = {:?}\nverbose = 2\ndrain-timeout = 0",
            database.url()
        ),
    );
    let (server, monitor) = site.serve_monitored("--config h.toml --max-delay 0");
    database.server().kill();
    server.set("k", "v");
    wait_until("the page knows", || {
        monitor.get("/status.json").1.contains("is failing")
    });

    let pages = ["/", "/status.json", "/metrics", "/healthz"].map(|path| monitor.get(path).1);
    let shown = pages.concat() + &site.run("status", 0).stdout + &server.terminate();
    assert!(database.url().contains(PASSWORD) && shown.contains("postgres://app@"));
    assert!(!shown.contains(PASSWORD), "{shown}");
}
