//! A case as the terminal shows it.

use super::words::{self, figure, latency, spread};
use crate::results::{Case, Target};

pub fn case(case: &Case) -> String {
    let mut lines = vec![format!("  {}, in {}", case.name, case.unit)];
    for side in &case.sides {
        let mut line = format!("    {:<32} {:<37}", side.label, spread(&side.rounds));
        if let Some([p50, p99, p999]) = side.latency_ns.map(|all| all.map(latency)) {
            line += &format!(" p50 {p50}, p99 {p99}, p99.9 {p999};");
        }
        for (name, rounds) in &side.notes {
            line += &format!(" {name}: {};", figure(rounds.median()));
        }
        lines.push(line.trim_end_matches([' ', ';']).into());
    }
    for &ratio in &case.ratios {
        let (sides, rounds) = (words::sides(case, ratio), case.rounds_of(ratio));
        let mut line = format!("    {sides:<56} {}", spread(&rounds));
        if !matches!(ratio.target, Target::None) {
            let verdict = words::verdict(case, ratio).replace("missed", "MISSED");
            line += &format!(", target {}: {verdict}", words::target(ratio.target));
        }
        lines.push(line);
    }
    lines.join("\n")
}
