//! The config file and the environment.

use crate::fixture::{Serving, Site};
use crate::steps::{assert_says, shipped};

const FILE: &str = "# für den Laden\nport = 0\njournal-size = \"8 MiB\"\ndir = \"données\"\n\
                    listen = [\"127.0.0.1\"]\npolicy = \"ordered\"\nmax_delay = 1.5\n";

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    for bytes in [
        FILE.into(),
        FILE.replace('\n', "\r").into(),
        windows.clone().into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(FILE, u16::to_le_bytes),
    ] {
        let site = Site::new();
        site.write("h.toml", bytes);
        let _server = Serving::start(site.command("serve --config h.toml"));
        let status = site.status("--dir données");
        assert_eq!(status["policy"], "ordered");
        assert_eq!(status["journal_bytes"], 8 << 20);
    }
}

#[test]
fn a_flag_wins_over_a_variable_and_that_over_the_file() {
    let site = Site::new();
    let more = "name = \"file\"\nmemory = \"1M\"\nflush-all = \"delete\"\nmax-connections = 5\n";
    site.write("h.toml", format!("{FILE}{more}"));
    let mut command = site.command("serve --name flag -m 3 -F");
    command.envs([
        ("HOLDBACK_CONFIG", "h.toml"),
        ("HOLDBACK_NAME", "variable"),
        ("HOLDBACK_MEMORY", "2M"),
        ("HOLDBACK_POLICY", "unordered"),
        ("HOLDBACK_MAX_CONNECTIONS", ""),
    ]);
    let server = Serving::start(command);
    let status = site.status("--config h.toml");
    assert_eq!(status["name"], "flag");
    assert_eq!(status["memory_bytes"], 3 << 20);
    assert_eq!(status["policy"], "unordered");
    assert_says(
        &server.ask("flush_all\r\nstats\r\n"),
        &["not allowed", "max_connections 5\r"],
    );
}

#[test]
fn switches_and_optional_values_can_be_set_in_the_file() {
    let site = Site::new();
    site.crash_with("", &[("a", "1"), ("b", "2")]);
    site.write(
        "h.toml",
        "preload = true\ntake-over = false\nverbose = 1\ncreate = false",
    );
    site.run("drain --config h.toml", 0);
    let log = site.serve("--config h.toml").terminate();
    assert_says(&log, &["preloaded 2 keys"]);
    assert!(!log.contains("take-over"), "{log}");
    let refusal = site.run("serve -p 0 --config h.toml --journal other", 1);
    assert_says(&refusal.stderr, &["does not exist"]);
}

#[test]
fn a_fault_is_named_with_its_line_and_shows_no_password() {
    let site = Site::new();
    for (line, cause) in [
        (
            &b"max-dealy = 1"[..],
            "unknown key \"max-dealy\"\n  did you mean max-delay?",
        ),
        (b"password = \"s3cret\"", "unknown key \"password\""),
        (b"max-delay = \"soon\"", "max-delay: expected a duration"),
        (b"port = 70000", "port: 70000 is not in"),
        (b"port = [1, 2]", "port: expected one value"),
        (b"table = true", "table: expected a value"),
        (b"take-over = \"no\"", "take-over: expected true or false"),
        (b"journal_size = \"9M\"", "journal_size: it is set twice"),
        (b"[store]", "store: the file has no sections"),
        (b"store = \"postgres://app:s3cret@db/shop", ""),
        (b"store = postgres://app:s3cret@db/shop", ""),
        (b"table = \"caf\xe9\"", "this is neither UTF-8 nor UTF-16"),
    ] {
        site.write("h.toml", [b"journal-size = \"8M\"\r\n\r\n", line].concat());
        let refusal = site.run("serve --config h.toml", 2).stderr;
        assert_says(&refusal, &[&format!("h.toml, line 3: {cause}")]);
        assert!(!refusal.contains("s3cret"), "{refusal}");
        assert_eq!(site.files(), ["h.toml"]);
    }
    assert_says(&site.run("drain --config gone", 2).stderr, &["gone"]);
    assert_says(&site.run("drain --config /dev/zero", 2).stderr, &["1 MiB"]);

    let output = site
        .command("drain")
        .env("HOLDBACK_LEASE", "0")
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert_says(
        &String::from_utf8_lossy(&output.stderr),
        &["HOLDBACK_LEASE: must be more"],
    );
}

#[test]
fn the_shipped_file_starts_a_server() {
    let site = Site::new();
    std::fs::copy(shipped("holdback.toml"), site.path("h.toml")).unwrap();
    let server = site.serve("--config h.toml --dir here --metrics 0");
    assert_eq!(
        site.status("--config h.toml --dir here")["memory_bytes"],
        256 << 20
    );
    assert!(!server.terminate().contains("WARN"));
}

#[test]
fn every_flag_of_serve_is_in_the_manual_the_man_page_and_the_completions() {
    let site = Site::new();
    let help = site.run("serve --help", 0).stdout;
    let mut flags: Vec<_> = help.split([' ', '.', ']', '[', ',', '`', '\n']).collect();
    flags.retain(|word| word.starts_with("--") && *word != "--help");
    assert!(flags.len() > 50, "{flags:?}");

    site.run("man pages", 0);
    let page = String::from_utf8(site.read("pages/holdback-serve.1")).unwrap();
    assert_says(&page.replace("\\-", "-"), &flags);
    assert_says(include_str!("../../../docs/cli.md"), &flags);
    for shell in ["bash", "zsh"] {
        assert_says(&site.run(&format!("completions {shell}"), 0).stdout, &flags);
    }
}
