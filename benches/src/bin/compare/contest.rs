//! The taking of turns. Sides are set up, warmed up, measured in rotation, and then checked.

use anyhow::{Context, Result};

use crate::bench::Bench;
use crate::load::Latencies;
use crate::machine;
use crate::results::{Case, Figures, Ratio, Rounds, Target};

/// What one turn measured.
pub struct Turn {
    pub figure: f64,
    latencies: Option<Latencies>,
    notes: Vec<(&'static str, f64)>,
}

impl Turn {
    pub fn of(figure: f64) -> Self {
        Self {
            figure,
            latencies: None,
            notes: Vec::new(),
        }
    }

    pub fn with_latencies(mut self, latencies: Latencies) -> Self {
        self.latencies = Some(latencies);
        self
    }

    /// Adds a further figure, which gets a column of its own.
    pub fn with_note(mut self, name: &'static str, figure: f64) -> Self {
        self.notes.push((name, figure));
        self
    }
}

/// A side that stays open from one turn to the next.
pub trait Side {
    fn turn(&mut self) -> Result<Turn>;

    /// Checks the data, after the last turn.
    fn check(&mut self) -> Result<()>;
}

/// A side whose every turn sets itself up and checks its own data.
pub struct Turns<F>(pub F);

impl<F: FnMut() -> Result<Turn>> Side for Turns<F> {
    fn turn(&mut self) -> Result<Turn> {
        self.0()
    }

    fn check(&mut self) -> Result<()> {
        Ok(())
    }
}

/// A side's place in its contest, or `None` if the flags leave it out.
#[derive(Clone, Copy)]
pub struct Entrant(Option<usize>);

/// One case of a line, while it is being put together.
pub struct Contest<'a> {
    bench: &'a Bench,
    case: Case,
    sides: Vec<Box<dyn Side + 'a>>,
    ratios: Vec<(Entrant, Vec<Entrant>, Target)>,
    warms_up: bool,
}

impl<'a> Contest<'a> {
    pub fn new(bench: &'a Bench, name: impl Into<String>, unit: &str) -> Self {
        let case = Case {
            name: name.into(),
            unit: unit.into(),
            sides: Vec::new(),
            ratios: Vec::new(),
        };
        Self {
            bench,
            case,
            sides: Vec::new(),
            ratios: Vec::new(),
            warms_up: false,
        }
    }

    /// Gives each side one turn that does not count, for page faults and first insertions.
    pub fn with_warm_up(mut self) -> Self {
        self.warms_up = !self.bench.settings.quick;
        self
    }

    /// Enters Holdback. `open` is called only if the flags select the side.
    pub fn ours<S: Side + 'a>(
        &mut self,
        label: &str,
        open: impl FnOnce() -> Result<S>,
    ) -> Result<Entrant> {
        let entrant = self.theirs(label, open)?;
        if let Entrant(Some(place)) = entrant {
            self.case.sides[place].is_holdback = true;
        }
        Ok(entrant)
    }

    /// The same for a peer, a floor or a limit.
    pub fn theirs<S: Side + 'a>(
        &mut self,
        label: &str,
        open: impl FnOnce() -> Result<S>,
    ) -> Result<Entrant> {
        if !self.bench.settings.selects(&self.case.name, label) {
            return Ok(Entrant(None));
        }
        let side = open().with_context(|| format!("cannot set up {label}"))?;
        self.sides.push(Box::new(side));
        self.case.sides.push(Figures {
            label: label.into(),
            ..Figures::default()
        });
        Ok(Entrant(Some(self.sides.len() - 1)))
    }

    /// The same for a peer that runs only under `--more-peers`.
    pub fn further<S: Side + 'a>(
        &mut self,
        label: &str,
        open: impl FnOnce() -> Result<S>,
    ) -> Result<Entrant> {
        match self.bench.settings.more_peers {
            true => self.theirs(label, open),
            false => Ok(Entrant(None)),
        }
    }

    pub fn ratio(&mut self, of: Entrant, to: Entrant, target: Target) {
        self.ratio_to_best(of, &[to], target);
    }

    /// A ratio to whichever of `rivals` has the highest median.
    pub fn ratio_to_best(&mut self, of: Entrant, rivals: &[Entrant], target: Target) {
        self.ratios.push((of, rivals.into(), target));
    }

    /// Gives each side `rounds` turns. Who goes first rotates, so that drift favours nobody.
    pub fn run(mut self, rounds: usize) -> Result<Case> {
        let (count, all) = (self.sides.len(), &mut self.case.sides);
        let mut latencies = vec![Latencies::default(); count];
        let warm_ups = usize::from(self.warms_up);
        for round in 0..warm_ups + self.bench.rounds(rounds) {
            for place in (round..round + count).map(|turn| turn % count) {
                if !self.bench.settings.quick {
                    machine::wait_until_quiet();
                }
                let turn = self.sides[place].turn();
                let turn = turn.with_context(|| all[place].label.clone())?;
                if round >= warm_ups {
                    keep(turn, &mut all[place], &mut latencies[place]);
                }
            }
        }
        for ((mut side, figures), latencies) in self.sides.into_iter().zip(&mut *all).zip(latencies)
        {
            (side.check()).with_context(|| format!("checking {}", figures.label))?;
            figures.latency_ns = latencies.percentiles();
        }
        let median = |place: &usize| all[*place].rounds.median();
        let resolve = |(of, rivals, target): (Entrant, Vec<Entrant>, _)| {
            let rivals = rivals.iter().filter_map(|rival| rival.0);
            let to = rivals.max_by(|a, b| median(a).total_cmp(&median(b)))?;
            of.0.map(|of| Ratio { of, to, target })
        };
        self.case.ratios = self.ratios.into_iter().filter_map(resolve).collect();
        Ok(self.case)
    }
}

fn keep(turn: Turn, figures: &mut Figures, latencies: &mut Latencies) {
    figures.rounds.0.push(turn.figure as f32);
    turn.latencies.inspect(|timed| latencies.add(timed));
    for (name, figure) in turn.notes {
        match figures.notes.iter_mut().find(|(known, _)| known == name) {
            Some((_, rounds)) => rounds.0.push(figure as f32),
            None => (figures.notes).push((name.into(), Rounds(vec![figure as f32]))),
        }
    }
}
