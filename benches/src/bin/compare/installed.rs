//! The C library and the nbdkit plugin, built and installed as a user would, in a temporary folder.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use holdback::Medium;

use crate::bench::{Bench, Site};

/// What cargo tells a program about its own package. Build scripts that watch these would run again.
const OWN_VARIABLES: [&str; 3] = ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"];

pub struct Installed(Site);

impl Installed {
    /// Installs these folders of the project, with the profile that this program was built with.
    pub fn new(bench: &Bench, folders: &[&str]) -> Result<Self> {
        let site = bench.site(Medium::Ssd)?;
        let prefix = site.folder().canonicalize()?;
        let profile = if cfg!(debug_assertions) {
            "dev"
        } else {
            "release"
        };
        for folder in folders {
            let mut make = Command::new("make");
            make.current_dir(
                Path::new(env!("CARGO_MANIFEST_DIR"))
                    .join("..")
                    .join(folder),
            );
            make.arg("install")
                .env("PROFILE", profile)
                .env("PREFIX", &prefix)
                .env_remove("DESTDIR");
            for (name, _) in std::env::vars_os() {
                if OWN_VARIABLES
                    .iter()
                    .any(|own| name.to_string_lossy().starts_with(own))
                {
                    make.env_remove(name);
                }
            }
            let made = make
                .output()
                .context("cannot start make: is it installed?")?;
            ensure!(
                made.status.success(),
                "cannot install {folder}: {}",
                String::from_utf8_lossy(&made.stderr)
            );
        }
        Ok(Self(site))
    }

    pub fn file(&self, path: &str) -> Result<PathBuf> {
        Ok(self.0.folder().join(path).canonicalize()?)
    }
}
