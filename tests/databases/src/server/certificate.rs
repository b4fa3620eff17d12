//! Certificates for a server and its clients.

use super::Folder;
use crate::program;

const NEW_KEY: &str = "req -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
const SIGNED: &str = "-CA authority.pem -CAkey authority.key";
const NAMED: &str = "-addext subjectAltName=IP:127.0.0.1,DNS:db.test";
const LEAF: &str = "-addext basicConstraints=CA:FALSE";

/// Writes a `NAME.pem` and a `NAME.key` for each of these:
///
/// | Name | Signed by | For |
/// |---|---|---|
/// | `authority`, `stranger` | Itself | |
/// | `server` | `authority` | 127.0.0.1 and `db.test` |
/// | `client` | `authority` | `app` |
/// | `self` | Itself | 127.0.0.1 and `db.test` |
/// | `self-leaf` | Itself, and it is no authority | 127.0.0.1 and `db.test` |
/// | `bare-self` | Itself | 127.0.0.1 |
/// | `bare-client` | `authority` | `app` |
///
/// The bare ones have no extensions, and so only a common name.
pub(super) fn issue(folder: &Folder) {
    let openssl = |args: String| {
        program::run(folder.command("openssl").args(args.split_whitespace())).unwrap();
    };
    let new = |name, subject| format!("{NEW_KEY} -subj /CN={subject} -keyout {name}.key");
    for (name, subject, extra) in [
        ("authority", "authority", &[][..]),
        ("stranger", "stranger", &[]),
        ("server", "server", &[SIGNED, NAMED, LEAF]),
        ("client", "app", &[SIGNED, LEAF]),
        ("self", "127.0.0.2", &[NAMED]),
        ("self-leaf", "leaf", &[NAMED, LEAF]),
    ] {
        let (new, extra) = (new(name, subject), extra.join(" "));
        openssl(format!("{new} -x509 -days 2 -out {name}.pem {extra}"));
    }
    for (name, subject, signer) in [
        ("bare-self", "127.0.0.1", "-key bare-self.key"),
        ("bare-client", "app", SIGNED),
    ] {
        openssl(format!("{} -out request", new(name, subject)));
        openssl(format!(
            "x509 -req -in request -days 2 -out {name}.pem {signer}"
        ));
    }
}
