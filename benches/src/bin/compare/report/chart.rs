//! A line's results as one SVG picture: a panel of bars for each case, and then each target.
//!
//! It paints its own background, light or dark as the reader prefers, so it is legible on any page.

use super::words::{self, figure};
use crate::results::{Case, Ratio, Run, Target};

const WIDTH: f32 = 900.0;
const MARGIN: f32 = 16.0;
const ROW: f32 = 20.0;
const BAR: f32 = 12.0;
/// A generous mean for the font.
const LETTER: f32 = 6.6;
/// Where a bar that shows a target ends: at this factor from it, or this many points.
const FARTHEST: f32 = 4.0;

const STYLE: &str = "\
text{font:12px system-ui,sans-serif;fill:#1f2328}.title{font-weight:600}.end{text-anchor:end}\
.middle{text-anchor:middle}line{stroke:#1f2328}.page{fill:#fff}.ours{fill:#4c8fe8}.theirs{fill:#b1b8c0}\
.met{fill:#1f8a70}.missed{fill:#d1430f}text.missed{font-weight:600}\
@media(prefers-color-scheme:dark){text{fill:#e6edf3}line{stroke:#e6edf3}.page{fill:#0d1117}\
.ours{fill:#3b7dd8}.theirs{fill:#59636e}.met{fill:#35b092}.missed{fill:#ff8552}}";

/// From the page's folder.
pub fn path(run: &Run) -> String {
    format!("charts/{}.svg", run.line)
}

pub fn draw(run: &Run) -> String {
    let (mut canvas, mut y) = (Canvas::default(), MARGIN);
    let sides = run.cases.iter().flat_map(|case| &case.sides);
    let labels_width = widest(sides.map(|side| &side.label));
    let columns = run.cases.len().clamp(1, 2);
    let width = (WIDTH - MARGIN) / columns as f32;
    for cases in run.cases.chunks(columns) {
        for (column, case) in cases.iter().enumerate() {
            let left = MARGIN + column as f32 * width;
            canvas.panel(case, [left, left + labels_width, left + width - MARGIN], y);
        }
        let rows = cases.iter().map(|case| case.sides.len()).max().unwrap_or(0);
        y += (rows as f32 + 1.7) * ROW;
    }
    let height = (canvas.targets(&run.cases, y) + MARGIN / 2.0).ceil();
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         viewBox=\"0 0 {WIDTH} {height}\">\n<style>{STYLE}</style>\n\
         <rect class=\"page\" width=\"100%\" height=\"100%\" rx=\"6\"/>\n{}</svg>\n",
        canvas.0
    )
}

fn widest(texts: impl Iterator<Item = impl AsRef<str>>) -> f32 {
    let letters = texts.map(|text| text.as_ref().chars().count());
    letters.max().unwrap_or(0) as f32 * LETTER + 8.0
}

/// How far a result is on the good side of its target, from -1 to 1.
fn margin(result: f32, target: Target) -> f32 {
    let margin = match target {
        Target::AtLeast(limit) => (result / limit).log(FARTHEST),
        Target::AtMost(limit) => (limit / result).log(FARTHEST),
        Target::Points(limit) => (result - limit) / FARTHEST,
        Target::None => 0.0,
    };
    margin.clamp(-1.0, 1.0)
}

/// Each `y` is the top of a row.
#[derive(Default)]
struct Canvas(String);

impl Canvas {
    fn text(&mut self, class: &str, x: f32, y: f32, text: &str) {
        let (y, text) = (y + 14.0, text.replace('&', "&amp;").replace('<', "&lt;"));
        self.0 += &format!("<text class=\"{class}\" x=\"{x:.0}\" y=\"{y:.0}\">{text}</text>\n");
    }

    fn line(&mut self, [x1, x2]: [f32; 2], [y1, y2]: [f32; 2]) {
        self.0 += &format!("<line x1=\"{x1:.0}\" x2=\"{x2:.0}\" y1=\"{y1:.0}\" y2=\"{y2:.0}\"/>\n");
    }

    /// A bar from `base` to the median, with a line across the range of the rounds.
    fn bar(&mut self, class: &str, base: f32, [lowest, median, highest]: [f32; 3], y: f32) {
        let (x, width) = (base.min(median), (median - base).abs().max(1.5));
        let top = y + (ROW - BAR) / 2.0;
        self.0 += &format!(
            "<rect class=\"{class}\" x=\"{x:.1}\" y=\"{top:.0}\" width=\"{width:.1}\" height=\"{BAR}\"/>\n"
        );
        if (highest - lowest).abs() >= 1.0 {
            self.line([lowest, highest], [y + ROW / 2.0; 2]);
        }
    }

    fn panel(&mut self, case: &Case, [left, base, right]: [f32; 3], mut y: f32) {
        let is_gain = ["/s", "of reads", "of windows"]
            .iter()
            .any(|end| case.unit.ends_with(end));
        let hint = if is_gain { "" } else { " (less is better)" };
        self.text(
            "title",
            left,
            y,
            &format!("{}, in {}{hint}", case.name, case.unit),
        );
        let highest = case.sides.iter().map(|side| side.rounds.summary()[2]);
        let full = highest.fold(f32::MIN_POSITIVE, f32::max);
        let room = right - base - widest([figure(full)].iter()).max(36.0);
        for side in &case.sides {
            y += ROW;
            let ends = (side.rounds.summary()).map(|value| base + value / full * room);
            self.text("end", base - 8.0, y, &side.label);
            self.bar(
                if side.is_holdback { "ours" } else { "theirs" },
                base,
                ends,
                y,
            );
            self.text("", ends[2] + 6.0, y, &figure(side.rounds.median()));
        }
    }

    /// Bars that start at the target: to the right if it is met, and to the left if not. Gives their
    /// bottom.
    fn targets(&mut self, cases: &[Case], top: f32) -> f32 {
        let label = |case: &Case, ratio| format!("{}: {}", case.name, words::sides(case, ratio));
        let ratios =
            (cases.iter()).flat_map(|case| case.ratios.iter().map(move |one| (case, *one)));
        let has_target = |(_, ratio): &(_, Ratio)| !matches!(ratio.target, Target::None);
        let ratios: Vec<_> = ratios.filter(has_target).collect();
        let Some((_, first)) = ratios.first() else {
            return top - ROW / 2.0;
        };
        let left = MARGIN + widest(ratios.iter().map(|(case, ratio)| label(case, *ratio)));
        let right = WIDTH - MARGIN - 190.0;
        let (middle, reach) = (left.midpoint(right), (right - left) / 2.0);
        let unit = match first.target {
            Target::Points(_) => " points",
            _ => "×",
        };
        self.text("title", MARGIN, top, "Against the targets");
        self.text("", left, top, &format!("{FARTHEST}{unit} worse"));
        self.text("middle title", middle, top, "target");
        self.text("end", right, top, &format!("{FARTHEST}{unit} better"));
        let mut y = top;
        for (case, ratio) in ratios {
            y += ROW;
            let (rounds, verdict) = (case.rounds_of(ratio), words::verdict(case, ratio));
            let ends =
                (rounds.summary()).map(|result| middle + margin(result, ratio.target) * reach);
            self.text("end", left - 8.0, y, &label(case, ratio));
            self.bar(verdict, middle, ends, y);
            let (result, target) = (figure(rounds.median()), words::target(ratio.target));
            self.text(
                verdict,
                right + 10.0,
                y,
                &format!("{result} {verdict} ({target})"),
            );
        }
        self.line([middle; 2], [top + ROW, y + ROW]);
        y + ROW
    }
}
