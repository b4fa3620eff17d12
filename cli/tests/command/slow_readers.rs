//! The memory of a server whose clients do not read their replies.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use holdback_test_databases::wait_until;

use crate::fixture::{Serving, Site};

const VALUES: usize = 40;
const VALUE_BYTES: usize = 1_000_000;
const CLIENTS: usize = 12;
/// What the manual allows for the replies of one connection.
const CONNECTION_BYTES: usize = (2 << 20) + (128 << 10) + 2 * VALUE_BYTES;

fn anonymous_bytes(server: &Serving) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.child.id())).unwrap();
    let (_, rest) = status.split_once("RssAnon:").unwrap();
    let kib: usize = rest.split_whitespace().next().unwrap().parse().unwrap();
    kib << 10
}

#[test]
fn clients_that_do_not_read_their_misses_stay_within_the_bound() {
    let (site, value) = (Site::new(), "v".repeat(VALUE_BYTES));
    let mut serve = site.command("serve -p 0 -t 1 -m 1 --journal-size 32M --pool-size 1");
    // Has the allocator return each value to the system as it is freed.
    serve.env("MALLOC_MMAP_THRESHOLD_", "65536");
    let server = Serving::start(serve);
    (0..VALUES).for_each(|key| server.set(&key.to_string(), &value));
    site.run("checkpoint", 0);
    let keys: String = (0..VALUES).map(|key| format!(" {key}")).collect();
    let request = format!("get{keys}\r\n");
    let expected = server.ask(&request);
    assert!(expected.len() > VALUES * VALUE_BYTES);

    let before = anonymous_bytes(&server);
    let settle = || {
        let mut last = None;
        wait_until("the loads end", || {
            let loads = site.status("")["loads"].as_u64();
            std::mem::replace(&mut last, loads) == loads
        });
    };
    let stall = |_| {
        let mut client = TcpStream::connect(server.address).unwrap();
        write!(client, "{request}quit\r\n").unwrap();
        client.peek(&mut [0]).unwrap();
        // Clients that miss at the same time would share their values.
        settle();
        client
    };
    let mut clients: Vec<_> = (0..CLIENTS).map(stall).collect();
    let each = anonymous_bytes(&server).saturating_sub(before) / CLIENTS;
    assert!(each < CONNECTION_BYTES, "{each} bytes for each connection");

    let replies = BufReader::new(clients.remove(0)).lines();
    assert!(replies.map(Result::unwrap).eq(expected.lines()));
}
