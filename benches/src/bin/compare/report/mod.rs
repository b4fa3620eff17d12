//! Shows results: on the terminal, and as the tables and charts of the page of results.

mod chart;
mod page;
mod table;
pub mod terminal;
mod words;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::results::{self, Run};

pub const LEGEND: &str = "Each figure is the median of its rounds, with the lowest and the highest.
Emulated pmem is DRAM with real flushes and fences; it says nothing of Optane.";

/// The folder that holds the results and the page.
pub struct Project(PathBuf);

impl Project {
    pub fn at(root: Option<PathBuf>) -> Self {
        Self(root.unwrap_or_else(|| Path::new(env!("CARGO_MANIFEST_DIR")).join("..")))
    }

    fn results(&self) -> PathBuf {
        self.0.join("benches/results.jsonl")
    }

    pub fn record(&self, run: Run) -> Result<()> {
        fs::create_dir_all(self.0.join("benches"))?;
        results::replace(&self.results(), run)?;
        self.redraw()
    }

    pub fn redraw(&self) -> Result<()> {
        let (runs, docs) = (results::read(&self.results())?, self.0.join("docs"));
        let path = docs.join("results.md");
        let failure = || format!("cannot update {}", path.display());
        let old = fs::read_to_string(&path).with_context(failure)?;
        let new = page::fill(&old, &runs).with_context(failure)?;
        for run in &runs {
            fs::create_dir_all(docs.join("charts"))?;
            fs::write(docs.join(chart::path(run)), chart::draw(run))?;
        }
        fs::write(&path, new).with_context(failure)
    }
}
