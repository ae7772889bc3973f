//! Interleaved rounds of runs, and the rows made from them.

use std::collections::HashMap;

use crate::{figures::Figures, run::Run, turns};

/// Per run's name, its figures in each round.
pub struct Rounds(HashMap<String, Vec<Figures>>);

/// One value per round.
pub struct Values(Vec<f64>);

pub enum Target {
    Unset,
    AtLeast(f64),
    AtMost(f64),
}

impl Rounds {
    pub fn run(rounds: usize, runs: &[(String, Run)]) -> Self {
        Self::of_each((0..rounds).flat_map(|_| runs).map(|(name, run)| (&**name, run.measure())))
    }

    /// With each round's runs [taking turns](turns).
    pub fn in_turns(rounds: usize, runs: &[(&str, Run)]) -> Self {
        let (names, runs): (Vec<_>, Vec<_>) = runs.iter().cloned().unzip();
        Self::of_each((0..rounds).flat_map(|_| names.iter().copied().zip(turns::measure(&runs))))
    }

    fn of_each<'a>(results: impl Iterator<Item = (&'a str, Figures)>) -> Self {
        let mut all = HashMap::<_, Vec<_>>::new();
        for (name, figures) in results {
            eprintln!("  {name}: {:.2} ms, {:.0} MB", figures.frame_ms, figures.peak_kb / 1024.0);
            all.entry(name.to_owned()).or_default().push(figures);
        }
        Self(all)
    }

    pub fn of(&self, name: &str, figure: impl Fn(&Figures) -> f64) -> Values {
        Values(self.0[name].iter().map(figure).collect())
    }

    pub fn ms(&self, name: &str) -> f64 {
        self.of(name, |figures| figures.frame_ms).median()
    }

    /// Within each round, `a`'s figure over `b`'s.
    pub fn ratio(&self, a: &str, b: &str, figure: impl Fn(&Figures) -> f64) -> Values {
        Values(self.0[a].iter().zip(&self.0[b]).map(|(a, b)| figure(a) / figure(b)).collect())
    }

    /// A row for how many times as fast `name` is as `baseline`.
    pub fn speed_up(&self, workload: &str, name: &str, baseline: &str, target: Target) {
        let times = format!("{:.1} against {:.1} ms", self.ms(name), self.ms(baseline));
        row(workload, &times, &self.ratio(baseline, name, |figures| figures.frame_ms), target);
    }
}

impl Values {
    pub fn new(values: impl Into<Vec<f64>>) -> Self {
        Self(values.into())
    }

    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }

    pub fn median(&self) -> f64 {
        let sorted = self.sorted();
        (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
    }
}

pub fn heading() {
    println!(
        "| workload | measured | median | spread | target | |\n| --- | --- | --- | --- | --- | --- |"
    );
}

pub fn row(workload: &str, measured: &str, values: &Values, target: Target) {
    let (median, sorted) = (values.median(), values.sorted());
    let verdict = |met| if met { "met" } else { "**missed**" };
    let (target, verdict) = match target {
        Target::Unset => (String::new(), ""),
        Target::AtLeast(least) => (format!("≥ {least:.2}"), verdict(median >= least)),
        Target::AtMost(most) => (format!("≤ {most:.2}"), verdict(median <= most)),
    };
    let spread = if sorted.len() > 1 {
        format!("{:.2}–{:.2}", sorted[0], sorted[sorted.len() - 1])
    } else {
        String::new()
    };
    println!("| {workload} | {measured} | {median:.3} | {spread} | {target} | {verdict} |");
}
