//! `holdback pending`.

use serde_json::Value;

use crate::fixture::Site;

/// Each line without its sequence and age.
fn list(site: &Site, flags: &str) -> Vec<String> {
    let printed = site.run(&format!("pending {flags}"), 0).stdout;
    let lines = printed
        .lines()
        .map(|line| line.splitn(3, '\t').last().unwrap());
    lines.map(|line| line.replace('\t', " ")).collect()
}

#[test]
fn it_lists_the_same_while_a_server_runs_and_after_its_crash() {
    let site = Site::new();
    let mut server = Some(site.serve("--max-delay 1h"));
    server
        .iter()
        .for_each(|server| server.set("delivered", "1"));
    site.run("checkpoint", 0);
    let requests =
        "set cart:1 0 0 3\r\nabc\r\ndelete cart:2 noreply\r\nset odd\x1b[2J 0 0 1\r\nv\r\n";
    server.as_ref().unwrap().ask(requests);
    let all = [
        r#"default put 3 "cart:1""#,
        r#"default delete 0 "cart:2""#,
        r#"default put 1 "odd\u{1b}[2J""#,
    ];
    for _ in 0..2 {
        assert_eq!(list(&site, "--queue default"), all);
        assert_eq!(list(&site, "--prefix cart:"), all[..2]);
        assert_eq!(list(&site, "--limit 1"), all[..1]);
        assert!(
            list(&site, "--queue other").is_empty() && list(&site, "--older-than 1h").is_empty()
        );
        let row: Value =
            serde_json::from_str(&site.run("pending --json --prefix odd", 0).stdout).unwrap();
        assert_eq!(row["key"], "odd\x1b[2J");
        drop(server.take());
    }
}
