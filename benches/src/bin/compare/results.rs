//! What a line has measured, and the file that keeps it: one JSON object for each line.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// One run of one line.
#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    pub line: String,
    /// The arguments of `compare` that repeat it.
    pub arguments: String,
    pub hardware: String,
    pub cases: Vec<Case>,
}

/// The sides that took turns at the same work.
#[derive(Clone, Serialize, Deserialize)]
pub struct Case {
    pub name: String,
    pub unit: String,
    pub sides: Vec<Figures>,
    pub ratios: Vec<Ratio>,
}

/// What one side did.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Figures {
    pub label: String,
    /// False for a peer, a floor or a limit.
    pub is_holdback: bool,
    pub rounds: Rounds,
    /// p50, p99 and p99.9, over all rounds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latency_ns: Option<[u64; 3]>,
    /// Further figures, by name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<(String, Rounds)>,
}

/// One figure in each round. It is never empty.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Rounds(pub Vec<f32>);

/// Two of a case's sides, by their places in it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ratio {
    pub of: usize,
    pub to: usize,
    pub target: Target,
}

/// What one side's figure divided by the other's should be.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f32),
    AtMost(f32),
    /// For percentages: the first minus the second is at least this.
    Points(f32),
    /// The ratio is only reported.
    None,
}

impl Target {
    pub fn is_met_by(self, figure: f32) -> Option<bool> {
        match self {
            Self::AtLeast(limit) | Self::Points(limit) => Some(figure >= limit),
            Self::AtMost(limit) => Some(figure <= limit),
            Self::None => None,
        }
    }
}

impl Rounds {
    /// The lowest, the median and the highest.
    pub fn summary(&self) -> [f32; 3] {
        let mut sorted = self.0.clone();
        sorted.sort_by(f32::total_cmp);
        let last = sorted.len() - 1;
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        [sorted[0], median, sorted[last]]
    }

    pub fn median(&self) -> f32 {
        self.summary()[1]
    }
}

impl Figures {
    pub fn note(&self, name: &str) -> Option<&Rounds> {
        let found = self.notes.iter().find(|(known, _)| known == name);
        found.map(|(_, rounds)| rounds)
    }
}

impl Case {
    /// The ratio in each round, of two turns that were taken close together.
    pub fn rounds_of(&self, ratio: Ratio) -> Rounds {
        let [of, to] = [ratio.of, ratio.to].map(|side| &self.sides[side].rounds.0);
        let compare = |(of, to)| match ratio.target {
            Target::Points(_) => of - to,
            _ => of / to,
        };
        Rounds(of.iter().zip(to).map(compare).collect())
    }

    /// Moves a note out into a case of its own, with the sides that have it and their ratios.
    pub fn split_off(&mut self, note: &str, name: String, unit: &str) -> Self {
        let (mut sides, mut places) = (Vec::new(), Vec::new());
        for side in &mut self.sides {
            let noted = side.notes.extract_if(.., |(known, _)| known == note).next();
            places.push(noted.is_some().then_some(sides.len()));
            sides.extend(noted.map(|(_, rounds)| Figures {
                label: side.label.clone(),
                is_holdback: side.is_holdback,
                rounds,
                ..Figures::default()
            }));
        }
        let moved = |ratio: &Ratio| {
            let (of, to) = places[ratio.of].zip(places[ratio.to])?;
            Some(Ratio { of, to, ..*ratio })
        };
        Self {
            name,
            unit: unit.into(),
            sides,
            ratios: self.ratios.iter().filter_map(moved).collect(),
        }
    }

    /// Adds a side for a limit, which may differ by round, and compares each of Holdback's with it.
    pub fn hold_to(&mut self, label: &str, target: Target, limit: impl Fn(usize) -> f32) {
        let Some(first) = self.sides.first() else {
            return;
        };
        let (rounds, to) = (0..first.rounds.0.len(), self.sides.len());
        let ours = (0..to).filter(|&side| self.sides[side].is_holdback);
        self.ratios.extend(ours.map(|of| Ratio { of, to, target }));
        self.sides.push(Figures {
            label: label.into(),
            rounds: Rounds(rounds.map(limit).collect()),
            ..Figures::default()
        });
    }

    fn is_whole(&self) -> bool {
        let has_figures = |side: &Figures| {
            let notes = side.notes.iter().map(|(_, rounds)| rounds);
            notes.chain([&side.rounds]).all(|one| !one.0.is_empty())
        };
        let has_sides = |ratio: &Ratio| ratio.of.max(ratio.to) < self.sides.len();
        self.sides.iter().all(has_figures) && self.ratios.iter().all(has_sides)
    }
}

/// A missing file holds no runs.
pub fn read(path: &Path) -> Result<Vec<Run>> {
    let text = match std::fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
        text => text.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let parse = |(index, line)| {
        let place = || format!("line {} of {} is damaged", index + 1, path.display());
        let run: Run = serde_json::from_str(line).with_context(place)?;
        let is_whole = run.cases.iter().all(Case::is_whole);
        is_whole.then_some(run).with_context(place)
    };
    text.lines().enumerate().map(parse).collect()
}

/// Replaces the results of one line, and leaves the others.
pub fn replace(path: &Path, run: Run) -> Result<()> {
    let mut runs = read(path)?;
    match runs.iter_mut().find(|known| known.line == run.line) {
        Some(known) => *known = run,
        None => runs.push(run),
    }
    let mut text = String::new();
    for run in runs {
        text += &serde_json::to_string(&run)?;
        text.push('\n');
    }
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
