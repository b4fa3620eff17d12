//! How figures, ratios and verdicts are written, the same everywhere.

use holdback_cli::display::number;

use crate::results::{Case, Ratio, Rounds, Target};

/// To three digits: `1,230,000`, `45.6`, `0.078`.
pub fn figure(value: f32) -> String {
    let sign = if value < 0.0 { "−" } else { "" };
    let digits = match value.abs() {
        0.0 => "0".into(),
        size @ ..0.1 => format!("{size:.3}"),
        size @ ..9.995 => format!("{size:.2}"),
        size @ ..99.95 => format!("{size:.1}"),
        size if size.is_finite() => {
            let step = 10_f64.powi((size.log10() as i32 - 2).max(0));
            number(((f64::from(size) / step).round() * step) as u64)
        }
        size => size.to_string(),
    };
    format!("{sign}{digits}")
}

/// The median, and the range if the rounds differ.
pub fn spread(rounds: &Rounds) -> String {
    let [lowest, median, highest] = rounds.summary().map(figure);
    if lowest == highest {
        return median;
    }
    format!("{median} ({lowest} to {highest})")
}

pub fn latency(nanoseconds: u64) -> String {
    match nanoseconds as f32 {
        ..999.5 => format!("{nanoseconds} ns"),
        time @ ..999.5e3 => format!("{} µs", figure(time / 1e3)),
        time => format!("{} ms", figure(time / 1e6)),
    }
}

/// `Holdback ÷ fjall`.
pub fn sides(case: &Case, ratio: Ratio) -> String {
    let sign = match ratio.target {
        Target::Points(_) => '−',
        _ => '÷',
    };
    let [of, to] = [ratio.of, ratio.to].map(|side| &case.sides[side].label);
    format!("{of} {sign} {to}")
}

pub fn target(target: Target) -> String {
    match target {
        Target::AtLeast(limit) => format!("at least {limit}"),
        Target::AtMost(limit) => format!("at most {limit}"),
        Target::Points(limit) => format!("at least {limit}").replace('-', "−"),
        Target::None => String::new(),
    }
}

/// How the median stands to the target, if there is one.
pub fn is_met(case: &Case, ratio: Ratio) -> Option<bool> {
    ratio.target.is_met_by(case.rounds_of(ratio).median())
}

pub fn verdict(case: &Case, ratio: Ratio) -> &'static str {
    match is_met(case, ratio) {
        Some(true) => "met",
        Some(false) => "missed",
        None => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::Figures;

    #[test]
    fn figures_have_three_digits() {
        let written = [1_234_567.0, 999.6, 99.96, 45.64, 2.0, -0.0784].map(figure);
        assert_eq!(
            written,
            ["1,230,000", "1,000", "100", "45.6", "2.00", "−0.078"]
        );
    }

    #[test]
    fn verdict_follows_the_median_of_the_rounds_ratios() {
        let side = |rounds: [f32; 4]| Figures {
            rounds: Rounds(rounds.into()),
            ..Figures::default()
        };
        let case = Case {
            name: String::new(),
            unit: String::new(),
            sides: vec![side([9.0, 2.0, 30.0, 4.0]), side([3.0, 1.0, 3.0, 4.0])],
            ratios: Vec::new(),
        };
        let under = |target| {
            verdict(
                &case,
                Ratio {
                    of: 0,
                    to: 1,
                    target,
                },
            )
        };
        assert_eq!(under(Target::AtLeast(2.5)), "met");
        assert_eq!(under(Target::AtLeast(2.6)), "missed");
        assert_eq!(under(Target::AtMost(2.4)), "missed");
        assert_eq!(under(Target::Points(3.5)), "met");
        assert_eq!(under(Target::Points(3.6)), "missed");
    }
}
