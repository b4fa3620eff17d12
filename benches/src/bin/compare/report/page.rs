//! Fills in the page of results. Only what stands between a pair of markers changes:
//!
//! ```text
//! <!-- results: hit -->
//! <!-- end -->
//! ```
//!
//! A pair names a line, or `summary`. One whose line has no results is left as it is.

use anyhow::{Context, Result};

use super::{chart, table, words};
use crate::results::Run;

const END: &str = "<!-- end -->";

pub fn fill(page: &str, runs: &[Run]) -> Result<String> {
    let mut page = page.to_owned();
    for run in runs {
        replace(&mut page, &run.line, &section(run))?;
    }
    if !runs.is_empty() {
        let mut runs: Vec<_> = runs.iter().collect();
        runs.sort_by_key(|run| page.find(&marker(&run.line)));
        replace(&mut page, "summary", &summary(&runs))?;
    }
    Ok(page)
}

fn marker(name: &str) -> String {
    format!("<!-- results: {name} -->")
}

/// What has no markers yet gets a section at the end.
fn replace(page: &mut String, name: &str, content: &str) -> Result<()> {
    let marker = marker(name);
    if !page.contains(&marker) {
        *page += &format!("\n### {name}\n\n{marker}\n{END}\n");
    }
    let start = page.find(&marker).context("the marker is there")? + marker.len();
    let next = page[start..].find("<!--").map(|length| start + length);
    let end = next.filter(|&end| page[end..].starts_with(END));
    let end = end.with_context(|| format!("{marker} has no {END}"))?;
    page.replace_range(start..end, &format!("\n\n{content}\n"));
    Ok(())
}

fn section(run: &Run) -> String {
    let chart = format!("![A chart of the tables below]({})\n", chart::path(run));
    let command = format!("From `compare {}`.\n", run.arguments);
    [vec![chart], table::tables(&run.cases), vec![command]]
        .concat()
        .join("\n")
}

fn summary(runs: &[&Run]) -> String {
    let machines = table::distinct(runs.iter().map(|run| &run.hardware));
    let mut text = String::new();
    for machine in &machines {
        let lines = runs.iter().filter(|run| run.hardware == **machine);
        let lines: Vec<_> = lines.map(|run| format!("`{}`", run.line)).collect();
        text += &match machines.len() {
            1 => format!("Measured on {machine}.\n\n"),
            _ => format!("{}: measured on {machine}.\n\n", lines.join(", ")),
        };
    }
    let row = |run: &&Run| {
        let verdicts = run.cases.iter().flat_map(|case| {
            let verdict = |ratio: &_| words::is_met(case, *ratio);
            case.ratios.iter().filter_map(verdict)
        });
        let (met, missed): (Vec<bool>, _) = verdicts.partition(|is_met| *is_met);
        let shown = match missed.len() {
            0 => "0".into(),
            count => format!("**{count}**"),
        };
        let link = format!("[{0}](#{0})", run.line);
        (met.len() + missed.len() > 0).then(|| vec![link, met.len().to_string(), shown])
    };
    let rows: Vec<_> = runs.iter().filter_map(row).collect();
    text + &table::markdown(
        &["Line", "Targets met", "Missed"].map(String::from),
        1,
        &rows,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_text_between_its_own_markers_changes() {
        let mut page = format!("a\n{}old{END}\nb\n{}kept{END}", marker("x"), marker("y"));
        let expected = page.replace("old", "\n\nnew\n");
        replace(&mut page, "x", "new").unwrap();
        assert_eq!(page, expected);
    }

    #[test]
    fn marker_without_an_end_takes_no_prose_with_it() {
        let mut page = format!("{}\nprose\n{}{END}", marker("x"), marker("y"));
        assert!(replace(&mut page, "x", "new").is_err());
    }
}
