//! Who may use a server.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, fs};

use subtle::{Choice, ConstantTimeEq};

use crate::FileError;

/// The longest `user:password`.
pub(crate) const MAX_LOGIN_BYTES: usize = 1024;

/// The users and passwords of memcached's `-Y` file, for [`Config::users`](crate::Config::users).
#[derive(Clone)]
pub struct Users(Arc<[Login]>);

/// The two lengths, then the user and the password, padded so that no comparison ends early.
type Login = [u8; 4 + MAX_LOGIN_BYTES];

impl Users {
    /// Reads a file with one `user:password` on each line. Blank lines are skipped.
    ///
    /// # Errors
    /// The file cannot be read, names no user, or has a bad line. No error shows a password.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, FileError> {
        let path = path.as_ref();
        let error = |cause: String| FileError::new("users", path, cause);
        let text = fs::read(path).map_err(|cause| error(cause.to_string()))?;
        Self::parse(&text).map_err(error)
    }

    fn parse(text: &[u8]) -> Result<Self, String> {
        if text.contains(&0) {
            return Err("it holds NUL bytes, as UTF-16 does: save it as UTF-8".into());
        }
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        let mut logins = Vec::new();
        for (line, number) in text.split(|&byte| byte == b'\n').zip(1..) {
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            if !line.trim_ascii().is_empty() {
                logins.push(parse_line(line).map_err(|fault| format!("line {number} {fault}"))?);
            }
        }
        if logins.is_empty() {
            return Err("it names no user: write one user:password on each line".into());
        }
        Ok(Self(logins.into()))
    }

    /// Takes the same time whichever user it is, and however much of the password is right.
    pub(crate) fn admits(&self, user: &[u8], password: &[u8]) -> bool {
        let Some(given) = padded(user, password) else {
            return false;
        };
        let matches = self.0.iter().map(|known| known.ct_eq(&given));
        (matches.fold(Choice::from(0), |any, this| any | this)).into()
    }
}

impl fmt::Debug for Users {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Users").finish_non_exhaustive()
    }
}

fn parse_line(line: &[u8]) -> Result<Login, String> {
    let colon = memchr::memchr(b':', line).ok_or("is not user:password")?;
    let (user, password) = (&line[..colon], &line[colon + 1..]);
    if user.is_empty() || password.is_empty() {
        return Err("has an empty user or password".into());
    } else if user.contains(&b' ') {
        return Err("has a space in its user, which no client can send".into());
    } else if line.iter().any(u8::is_ascii_control) {
        return Err("has a control character: end each line with LF or CRLF".into());
    } else if password.trim_ascii() != password {
        return Err("has a space at an end of its password".into());
    } else if str::from_utf8(line).is_err() {
        return Err("is not UTF-8: save the file as that".into());
    }
    padded(user, password).ok_or_else(|| format!("is over {MAX_LOGIN_BYTES} bytes"))
}

fn padded(user: &[u8], password: &[u8]) -> Option<Login> {
    if user.len() + 1 + password.len() > MAX_LOGIN_BYTES {
        return None;
    }
    let lengths = [user, password].map(|part| (part.len() as u16).to_le_bytes());
    let bytes = lengths.as_flattened().iter().chain(user).chain(password);
    let mut login = [0; _];
    (login.iter_mut().zip(bytes)).for_each(|(slot, &byte)| *slot = byte);
    Some(login)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_pair_from_the_file_is_admitted() {
        let users = Users::parse("\u{feff}ann:a:b\r\n\r\nbob:two words".as_bytes()).unwrap();
        assert!(users.admits(b"ann", b"a:b") && users.admits(b"bob", b"two words"));
        for (user, password) in [
            ("ann", "two words"),
            ("ann", "a:"),
            ("ann", "a:b\0"),
            ("ann:a", "b"),
            ("anna", ":b"),
            ("", ""),
        ] {
            assert!(!users.admits(user.as_bytes(), password.as_bytes()));
        }
    }

    #[test]
    fn a_bad_file_is_refused_by_line_and_shows_no_password() {
        let long = format!("ann:{}", "secret".repeat(200));
        for (text, cause) in [
            ("\n", "names no user"),
            ("a:b\nsecret", "line 2 is not"),
            ("ann:", "line 1 has an empty"),
            ("a n:secret", "line 1 has a space"),
            ("a\0:\0b\0", "UTF-16"),
            ("a:secret\rb:secret\r", "line 1 has a control"),
            ("ann:secret ", "line 1 has a space at an end"),
            (&long, "line 1 is over"),
        ] {
            let error = Users::parse(text.as_bytes()).unwrap_err();
            assert!(
                error.contains(cause) && !error.contains("secret"),
                "{error}"
            );
        }
        assert!(
            Users::parse(b"ann:caf\xe9")
                .unwrap_err()
                .contains("line 1 is not UTF-8")
        );
    }
}
