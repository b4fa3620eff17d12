//! A server one of whose threads fails, because strace makes a system call of its fail.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use holdback_test_databases::{PATIENCE, wait_until};

use crate::fixture::{Serving, Site};
use crate::monitoring::{IMPATIENT, Monitor};
use crate::steps::{JOURNAL, assert_says};

#[test]
fn an_event_loop_that_dies_stops_the_server_in_good_order() {
    let site = Site::new();
    let mut strace = Command::new("strace");
    // The server stays the child, and strace ends with it. Each thread's calls are counted apart.
    let tracing =
        "-D -f -o calls -e trace=/epoll_p?wait -e inject=/epoll_p?wait:error=EINVAL:when=50";
    let serve = "serve -p 0 -t 2 --journal-size 8M --metrics 0 --drain-timeout 2min";
    strace.args(tracing.split(' ')).current_dir(&site.0);
    strace.arg(env!("CARGO_BIN_EXE_holdback"));
    strace.args(serve.split(' ').chain(IMPATIENT.split(' ')));
    let mut server = Serving::start(strace);
    let monitor = Monitor::of(&mut server);
    server.set("first", "x");
    site.run("checkpoint", 0);
    let locker = site.lock_store();
    server.set("k", "acknowledged");

    // They are dealt to different loops.
    let [mut busy, mut idle] = [(); 2].map(|()| TcpStream::connect(server.address).unwrap());
    while busy.write_all(b"mn\r\n").is_ok() && busy.read_exact(&mut [0; 4]).is_ok() {}
    wait_until("it is unhealthy", || monitor.get("/healthz").0 == 503);
    let words = ["event loop", "Invalid argument"];
    assert_says(&monitor.get("/healthz").1, &words);
    let status = site.status("");
    assert_eq!(status["verdict"], "broken");
    assert_says(status["explanation"].as_str().unwrap(), &words);
    idle.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(idle.read(&mut [0]).unwrap(), 0);

    drop(locker);
    assert_eq!(server.child.wait().unwrap().code(), Some(1));
    assert_says(&server.logged_after("error: "), &words);
    assert_eq!(site.row("k").as_deref(), Some("acknowledged"));
    site.run(&format!("verify {JOURNAL}"), 0);
}
