//! libpq's file of passwords, with lines of `host:port:database:user:password`.

use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::{env, fs};

use crate::network::Server;

/// A line for `localhost` also stands for a socket in one of these folders.
const USUAL_SOCKETS: [&str; 3] = ["/run/postgresql", "/var/run/postgresql", "/tmp"];

pub(super) struct Passfile(Option<PathBuf>);

impl Passfile {
    pub fn find(in_url: Option<&str>) -> Self {
        let named = (in_url.map(Into::into)).or_else(|| env::var_os("PGPASSFILE"));
        let named = named.filter(|path| !path.is_empty()).map(PathBuf::from);
        let path = named.or_else(|| Some(env::home_dir()?.join(".pgpass")));
        Self(path.map(|path| std::path::absolute(&path).unwrap_or(path)))
    }

    /// The password for `server`. The error says why the file was passed over, which matters only
    /// if the server turns out to want a password.
    pub fn read(&self, server: &Server) -> Result<Option<String>, String> {
        let Some(path) = &self.0 else { return Ok(None) };
        let passed_over = |cause: &str| format!("{} was passed over: {cause}", path.display());
        let text = match fs::metadata(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
            Ok(file) if !file.is_file() => return Err(passed_over("it is no plain file")),
            Ok(file) if file.permissions().mode() & 0o077 != 0 => {
                return Err(passed_over("others have access to it, so chmod 600 it"));
            }
            _ => fs::read_to_string(path).map_err(|cause| passed_over(&cause.to_string()))?,
        };
        let host = match USUAL_SOCKETS.contains(&&*server.host) {
            true => "localhost",
            false => &server.host,
        };
        let port = server.port.to_string();
        let found = look_up(&text, [host, &port, &server.database, &server.user]);
        let found = found.ok_or_else(|| passed_over("no line of it fits this login"))?;
        Ok(Some(found))
    }
}

fn look_up(text: &str, login: [&str; 4]) -> Option<String> {
    // Windows editors start a file with a byte-order mark.
    let lines = text.trim_start_matches('\u{feff}').lines();
    let mut lines = lines.filter(|line| !line.starts_with('#'));
    lines.find_map(|mut line| {
        for wanted in login {
            line = match line.strip_prefix("*:") {
                Some(rest) => rest,
                None => Some(field(line)).filter(|(text, _)| text == wanted)?.1?,
            };
        }
        Some(field(line).0)
    })
}

/// The text up to the first colon that no backslash escapes, and what follows that colon.
fn field(line: &str) -> (String, Option<&str>) {
    let (mut text, mut chars) = (String::new(), line.chars());
    while let Some(c) = chars.next() {
        match c {
            ':' => return (text, Some(chars.as_str())),
            '\\' => text.push(chars.next().unwrap_or(c)),
            _ => text.push(c),
        }
    }
    (text, None)
}

#[cfg(test)]
mod tests {
    use super::look_up;

    #[test]
    fn first_line_that_fits_gives_the_password() {
        let text = "\u{feff}db:5432:shop:app:one\r\n\
                    #db:*:*:*:comment\n\
                    db:5432:shop\n\
                    \\:\\:1:*:*:app:t\\:w\\\\o:more\n\
                    \\*:*:*:*:star\n\
                    *:*:shop:*: three ";
        let find = |host, database| look_up(text, [host, "5432", database, "app"]);
        assert_eq!(find("db", "shop").unwrap(), "one");
        assert_eq!(find("::1", "shop").unwrap(), "t:w\\o");
        assert_eq!(find("#db", "shop").unwrap(), " three ");
        assert_eq!(find("db", "other"), None);
    }
}
