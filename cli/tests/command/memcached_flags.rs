//! The flags that an operator brings from memcached.

use std::os::unix::fs::{MetadataExt, PermissionsExt};

use nix::unistd::{User, geteuid};

use crate::fixture::Site;
use crate::steps::{JOURNAL, assert_says};

#[test]
fn a_flag_that_we_lack_is_refused_by_name() {
    let site = Site::new();
    for (flags, cause) in [
        ("-d", "memcached's -d is not supported"),
        ("-vd", "memcached's -d is not supported"),
        ("-f1.25", "memcached's -f is not supported"),
        ("--pidfile=x", "memcached's --pidfile is not supported"),
        ("-o modern", "memcached's -o is not supported"),
        ("-U 11211", "only as -U 0"),
        ("--tls-key key", "--tls-chain"),
    ] {
        assert_says(
            &site.run(&format!("serve -p 0 {flags}"), 2).stderr,
            &[cause],
        );
        assert_eq!(site.files(), [""; 0], "{flags}");
    }
}

#[test]
fn a_socket_gets_its_mode_and_a_memcached_conf_its_translation() {
    let site = Site::new();
    let server = site.serve("-s socket -a 0770 -X");
    assert_eq!(site.mode("socket"), 0o770);
    assert_says(&server.ask("lru_crawler metadump all\r\n"), &["ERROR"]);

    site.write("memcached.conf", "# As a daemon.\n-d\n-m 64\n");
    let refusal = site.run("serve --config memcached.conf", 2).stderr;
    assert_says(&refusal, &["line 2", "memory = "]);
}

#[test]
fn the_long_spellings_and_several_addresses_work() {
    let site = Site::new();
    let flags = "-l 127.0.0.1,127.0.0.2:0 -U 0 -vv --conn-limit=9 --max-item-size=2m \
                 --memory-limit=5 --disable-flush-all";
    let mut server = site.serve(flags);
    let port = server.logged_after("listening on 127.0.0.2:");
    server.address = format!("127.0.0.2:{port}").parse().unwrap();
    let replies = server.ask("flush_all\r\nstats\r\n");
    assert_says(
        &replies,
        &[
            "not allowed",
            "max_connections 9\r",
            "limit_maxbytes 5242880",
        ],
    );
    assert!(!server.terminate().contains("WARN"));
}

#[test]
fn an_open_listener_beyond_loopback_gets_a_warning() {
    let site = Site::new();
    site.write("users", "app:s3cret\n");
    // No machine has this address, so the start fails just after the warning.
    let warns = |flags| {
        let printed = site.run(&format!("serve -p 0 --store nonsense {flags}"), 1);
        printed.stderr.contains("anyone who can reach 192.0.2.1:")
    };
    assert!(warns("-l 192.0.2.1") && warns("--metrics 192.0.2.1:0"));
    assert!(!warns("-l 192.0.2.1 -Y users"));
}

#[test]
fn with_an_auth_file_a_client_must_log_in_and_no_password_is_logged() {
    let site = Site::new();
    site.write("users", "app:s3cret\r\n");
    let server = site.serve("-vvv -Y users");
    assert_says(&server.ask("get k\r\n"), &["CLIENT_ERROR"]);
    let replies = server.ask("set login 0 0 10\r\napp s3cret\r\nget login\r\n");
    assert_eq!(replies, "STORED\r\nEND\r\n");
    assert!(!server.terminate().contains("s3cret"));
}

#[cfg(feature = "services")]
#[test]
fn with_a_certificate_the_port_speaks_tls() {
    use std::process::Command;

    let site = Site::new();
    let openssl = |arguments: &str| {
        let mut command = Command::new("openssl");
        command
            .args(arguments.split_whitespace())
            .current_dir(&site.0);
        let requests = std::fs::File::open(site.path("requests")).unwrap();
        let output = command.stdin(requests).output().unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    site.write("requests", "set k 0 0 1\r\nv\r\nquit\r\n");
    openssl(
        "req -x509 -nodes -newkey ed25519 -subj /CN=a -addext basicConstraints=CA:FALSE -keyout key -out chain",
    );
    let server = site.serve("--tls-chain chain --tls-key key --tls-client-ca chain");
    let client = format!("s_client -quiet -connect {}", server.address);
    assert_eq!(openssl(&client), "");
    assert_eq!(
        openssl(&format!("{client} -cert chain -key key")),
        "STORED\r\n"
    );
}

#[test]
fn root_becomes_the_user_before_any_file_exists_and_nobody_else_can() {
    let site = Site::new();
    assert_says(
        &site.run("serve -p 0 -u no-such", 1).stderr,
        &["no user no-such"],
    );
    if !geteuid().is_root() {
        return assert_says(&site.run("serve -p 0 -u root", 1).stderr, &["only root"]);
    }
    let nobody = User::from_name("nobody").unwrap().unwrap();
    let (uid, gid) = (nobody.uid.as_raw(), nobody.gid.as_raw());
    std::os::unix::fs::chown(&site.0, Some(uid), None).unwrap();
    let server = site.serve("-u nobody -s socket");
    server.set("k", "v");

    let process = std::fs::read_to_string(format!("/proc/{}/status", server.child.id())).unwrap();
    let (uids, gids) = (format!("\t{uid}").repeat(4), format!("\t{gid}").repeat(4));
    assert_says(&process, &[&format!("Uid:{uids}"), &format!("Gid:{gids}")]);
    assert_says(
        &process,
        &[&format!("Groups:\t{gid} \n"), "CapPrm:\t0000000000000000"],
    );
    let owner = |name| site.path(name).metadata().unwrap().uid();
    assert_eq!(
        ["socket", JOURNAL, "holdback-data/store.db"].map(owner),
        [uid; 3]
    );

    server.terminate();
    site.run(&format!("resize {JOURNAL} --journal-size 9M"), 0);
    assert_eq!(owner(JOURNAL), uid);
}

#[test]
fn only_the_owner_can_read_the_files_that_hold_keys() {
    let site = Site::new();
    let draft = "journal.holdback-draft";
    site.write(draft, "left by a crash");
    std::fs::set_permissions(site.path(draft), PermissionsExt::from_mode(0o666)).unwrap();
    let server = site.serve("--journal journal");
    assert_eq!(site.mode("journal.control"), 0o600);
    server.terminate();
    assert_eq!(
        ["journal", "journal.hot-keys"].map(|name| site.mode(name)),
        [0o600; 2]
    );
}
