//! The discrete algebraic Riccati equation, by the structure-preserving doubling of Chu, Fan, Lin and Wang (2004).

use nalgebra::DMatrix;

/// Each doubles the horizon.
const MOST_DOUBLINGS: u32 = 50;
const SETTLED: f64 = 1e-11;

/// x′ = `step`·x + `input`·u, with a cost each period of xᵀ·`state_cost`·x + uᵀ·`input_cost`·u.
pub(super) struct Regulator {
    pub step: DMatrix<f64>,
    pub input: DMatrix<f64>,
    pub state_cost: DMatrix<f64>,
    pub input_cost: DMatrix<f64>,
}

impl Regulator {
    /// K, for which u = K·x costs least. `None` if no gains keep the cost finite.
    pub fn gains(&self) -> Option<DMatrix<f64>> {
        let weighted = self.input.transpose() * self.cost_to_go()?;
        Some(-(&self.input_cost + &weighted * &self.input).try_inverse()? * weighted * &self.step)
    }

    fn cost_to_go(&self) -> Option<DMatrix<f64>> {
        let identity = DMatrix::identity(self.step.nrows(), self.step.nrows());
        let mut step = self.step.clone();
        let mut reach = &self.input * self.input_cost.clone().try_inverse()? * self.input.transpose();
        let mut cost = self.state_cost.clone();
        for _ in 0..MOST_DOUBLINGS {
            let mixing = (&identity + &reach * &cost).try_inverse()?;
            let mixed_step = &mixing * &step;
            let growth = step.transpose() * &cost * &mixed_step;
            reach += &step * mixing * &reach * step.transpose();
            step *= mixed_step;
            cost += &growth;
            if growth.norm() <= SETTLED * cost.norm() {
                return cost.norm().is_finite().then_some(cost);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn regulator(step: &[f64], input: &[f64], state_cost: &[f64]) -> Regulator {
        let size = input.len();
        Regulator {
            step: DMatrix::from_row_slice(size, size, step),
            input: DMatrix::from_row_slice(size, 1, input),
            state_cost: DMatrix::from_row_slice(size, size, state_cost),
            input_cost: DMatrix::identity(1, 1),
        }
    }

    #[test]
    fn an_integrator_with_unit_costs_has_the_golden_ratio() {
        // P = 1 + P − P²/(1 + P), so P² = P + 1, and K = −P/(1 + P) = −1/P.
        let gain = -2.0 / (1.0 + 5f64.sqrt());
        assert!((regulator(&[1.0], &[1.0], &[1.0]).gains().unwrap()[0] - gain).abs() < 1e-10);
        // With the input a period late, the same gain acts on the state as it will be.
        let late = regulator(&[1.0, 1.0, 0.0, 0.0], &[0.0, 1.0], &[1.0, 0.0, 0.0, 0.0]).gains().unwrap();
        assert!(late.iter().all(|found| (found - gain).abs() < 1e-10), "{late}");
    }

    #[test]
    fn an_integrator_that_no_input_reaches_has_no_gains() {
        assert!(regulator(&[1.0], &[0.0], &[1.0]).gains().is_none());
    }
}
