//! A line's results as Markdown tables.

use super::words::{self, figure, latency, spread};
use crate::results::{Case, Figures};

/// The first `labels` columns are text, and the rest are figures.
pub fn markdown(head: &[String], labels: usize, rows: &[Vec<String>]) -> String {
    let row = |cells: &[String]| {
        let cells: Vec<_> = cells.iter().map(|cell| cell.replace('|', "\\|")).collect();
        format!("| {} |\n", cells.join(" | "))
    };
    let rule = "|---".repeat(labels) + &"|--:".repeat(head.len() - labels) + "|\n";
    let body: String = rows.iter().map(|cells| row(cells)).collect();
    row(head) + &rule + &body
}

/// A table for each unit, and one of the ratios.
pub fn tables(cases: &[Case]) -> Vec<String> {
    let units = distinct(cases.iter().map(|case| &case.unit));
    let figures = |unit: &String| {
        let cases: Vec<_> = cases.iter().filter(|case| case.unit == *unit).collect();
        by_case(&cases).unwrap_or_else(|| by_side(&cases))
    };
    units
        .into_iter()
        .map(figures)
        .chain(ratios(cases))
        .collect()
}

pub fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}

/// A row for each case, if they have the same sides and those have one figure each.
fn by_case(cases: &[&Case]) -> Option<String> {
    let labels = |case: &Case| -> Vec<_> { case.sides.iter().map(|s| s.label.clone()).collect() };
    let is_bare = |side: &Figures| side.latency_ns.is_none() && side.notes.is_empty();
    let fits = |case: &&Case| labels(case) == labels(cases[0]) && case.sides.iter().all(is_bare);
    let row = |case: &&Case| {
        let figures = case.sides.iter().map(|side| spread(&side.rounds));
        [case.name.clone()].into_iter().chain(figures).collect()
    };
    let head = [vec![format!("In {}", cases[0].unit)], labels(cases[0])].concat();
    let rows: Vec<_> = cases.iter().map(row).collect();
    cases.iter().all(fits).then(|| markdown(&head, 1, &rows))
}

fn by_side(cases: &[&Case]) -> String {
    let sides = || cases.iter().flat_map(|case| &case.sides);
    let is_timed = sides().any(|side| side.latency_ns.is_some());
    let notes = distinct(sides().flat_map(|side| &side.notes).map(|(name, _)| name));
    let mut head = vec!["Case".into(), "Side".into(), cases[0].unit.clone()];
    if is_timed {
        head.extend(["p50", "p99", "p99.9"].map(String::from));
    }
    head.extend(notes.iter().copied().cloned());
    let mut rows = Vec::new();
    for case in cases {
        let mut name = case.name.clone();
        for side in &case.sides {
            let mut row = vec![std::mem::take(&mut name), side.label.clone()];
            row.push(spread(&side.rounds));
            if is_timed {
                row.extend(
                    side.latency_ns
                        .map(|all| all.map(latency))
                        .unwrap_or_default(),
                );
            }
            let note = |name| side.note(name).map(|rounds| figure(rounds.median()));
            row.extend(notes.iter().map(|name| note(name).unwrap_or_default()));
            rows.push(row);
        }
    }
    markdown(&head, 2, &rows)
}

fn ratios(cases: &[Case]) -> Option<String> {
    let mut rows = Vec::new();
    for case in cases {
        let mut name = case.name.clone();
        for &ratio in &case.ratios {
            rows.push(vec![
                std::mem::take(&mut name),
                words::sides(case, ratio),
                spread(&case.rounds_of(ratio)),
                words::target(ratio.target),
                words::verdict(case, ratio).replace("missed", "**missed**"),
            ]);
        }
    }
    let head = ["Case", "Sides", "Result", "Target", "Verdict"].map(String::from);
    (!rows.is_empty()).then(|| markdown(&head, 2, &rows))
}
