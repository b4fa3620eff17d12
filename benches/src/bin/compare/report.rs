//! Medians, their spread, and how a ratio stands to its target.

use std::fmt;

use holdback_cli::display::number;

/// One side's figure in each round.
#[derive(Clone)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    /// The lowest, the median and the highest.
    fn summary(&self) -> [f64; 3] {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        [sorted[0], median, sorted[last]]
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [lowest, median, highest] = self.summary().map(|figure| match figure {
            ..100.0 => format!("{figure:.2}"),
            _ => number(figure.round() as u64),
        });
        write!(f, "{median:>11} ({lowest} to {highest})")
    }
}

/// What Holdback's figure divided by the other should be.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

pub struct Comparison {
    pub unit: &'static str,
    pub target: Target,
    /// Holdback first.
    pub labels: [String; 2],
    pub samples: [Samples; 2],
}

impl Comparison {
    pub fn new(
        unit: &'static str,
        target: Target,
        labels: [&str; 2],
        samples: [Samples; 2],
    ) -> Self {
        let labels = labels.map(String::from);
        Self {
            unit,
            target,
            labels,
            samples,
        }
    }

    /// Each is of two turns in the same round.
    fn ratios(&self) -> Samples {
        let [ours, theirs] = &self.samples;
        Samples(
            ours.0
                .iter()
                .zip(&theirs.0)
                .map(|(ours, theirs)| ours / theirs)
                .collect(),
        )
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (label, samples) in self.labels.iter().zip(&self.samples) {
            writeln!(f, "  {label:<40}{samples} {}", self.unit)?;
        }
        let ratios = self.ratios();
        let [_, ratio, _] = ratios.summary();
        let (bound, limit, is_met) = match self.target {
            Target::AtLeast(limit) => ("at least", limit, ratio >= limit),
            Target::AtMost(limit) => ("at most", limit, ratio <= limit),
        };
        let verdict = if is_met { "met" } else { "MISSED" };
        write!(
            f,
            "  {:<40}{ratios}, target {bound} {limit}: {verdict}",
            "ratio"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn verdict_follows_the_median_of_the_rounds_ratios() {
        let verdict = |target| {
            let samples = [vec![9.0, 2.0, 30.0, 4.0], vec![3.0, 1.0, 3.0, 4.0]].map(Samples);
            Comparison::new("puts/s", target, ["ours", "theirs"], samples).to_string()
        };
        let met = verdict(Target::AtLeast(2.5));
        assert!(
            met.ends_with("2.50 (1.00 to 10.00), target at least 2.5: met"),
            "{met}"
        );
        assert!(verdict(Target::AtLeast(2.6)).ends_with("MISSED"));
        assert!(verdict(Target::AtMost(2.4)).ends_with("MISSED"));
    }
}
