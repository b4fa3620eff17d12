//! Reads sysfs attributes. A missing one is `None`, since kernels and drivers differ; any other
//! failure is an error that names the path.

use std::path::{Path, PathBuf};
use std::{fs, io};

pub const ROOT: &str = "/sys";

/// The folder of the `char` or `block` device with this number.
pub fn device_folder(root: &Path, kind: &str, number: u64) -> io::Result<Option<PathBuf>> {
    let (major, minor) = (libc::major(number), libc::minor(number));
    resolve(&root.join(format!("dev/{kind}/{major}:{minor}")))
}

pub fn resolve(link: &Path) -> io::Result<Option<PathBuf>> {
    optional(link, link.canonicalize())
}

/// Where the links in `folder` lead.
pub fn links(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = optional(folder, fs::read_dir(folder))?
        .into_iter()
        .flatten();
    entries.map(|entry| entry?.path().canonicalize()).collect()
}

pub fn text(path: &Path) -> io::Result<Option<String>> {
    let text = optional(path, fs::read_to_string(path))?;
    Ok(text.map(|text| text.trim().to_owned()))
}

/// A decimal number, or a hexadecimal one after `0x`.
pub fn number(path: &Path) -> io::Result<Option<u64>> {
    let parse = |text: String| match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).map_err(|_| malformed(path, &text)),
        None => text.parse().map_err(|_| malformed(path, &text)),
    };
    text(path)?.map(parse).transpose()
}

pub fn required_number(path: &Path) -> io::Result<u64> {
    number(path)?.ok_or_else(|| at(path, io::ErrorKind::NotFound.into()))
}

pub fn malformed(path: &Path, text: &str) -> io::Error {
    let cause = format!("unexpected contents {text:?}");
    at(path, io::Error::new(io::ErrorKind::InvalidData, cause))
}

pub fn at(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

fn optional<T>(path: &Path, result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(at(path, error)),
    }
}
