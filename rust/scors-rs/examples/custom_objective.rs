//! Defines an objective of which only values are known, and solves it with SCORS.

use scors_rs::{Average, Direction, FiniteSum, Result, Scors, Solver};

/// The squared errors of the curve a·sin t + b·cos 2t at some observed points.
struct CurveFit(Vec<(f64, f64)>);

impl FiniteSum for CurveFit {
    fn n_samples(&self) -> usize {
        self.0.len()
    }

    fn dim(&self) -> usize {
        2
    }

    fn term_value(&self, x: &[f64], k: usize) -> Result<f64> {
        let (t, seen) = self.0[k];
        Ok((x[0] * t.sin() + x[1] * (2.0 * t).cos() - seen).powi(2))
    }
}

fn main() -> Result<()> {
    let observe = |t: f64| (t, 2.0 * t.sin() - 0.5 * (2.0 * t).cos());
    let problem = CurveFit((0..200).map(|i| observe(f64::from(i) / 10.0)).collect());
    let solver = Scors::default().direction(Direction::Spherical).average(Average::Uniform);
    let solution = solver.solve(&problem)?;
    println!("{:.3} after {} steps, {:?}", solution.x, solution.n_iter, solution.status);
    assert!((solution.x[0] - 2.0).abs() < 0.01 && (solution.x[1] + 0.5).abs() < 0.01);
    Ok(())
}
