//! `scors_rs._core`: converts arguments, releases the GIL, calls the crate and maps its errors.
#![forbid(unsafe_code)]

mod arrays;
mod blocks;
mod callbacks;
mod estimators;
mod options;
mod partitions;
mod problems;
mod run;
mod solvers;

use pyo3::prelude::*;

#[pymodule]
mod _core {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::blocks::{
        check_step, conditioned_step, draw_directions, draw_rows, draw_uniforms, limit_theory,
        random_scaling_quantile, scors_update, sherman_morrison,
    };
    #[pymodule_export]
    use crate::estimators::{Stream, fit, predict};
    #[pymodule_export]
    use crate::partitions::{Partial, Survey, Task, fit_partitions};
    #[pymodule_export]
    use crate::problems::{check, gradient, hessian, network_probabilities, start, value};
    #[pymodule_export]
    use crate::solvers::solve;

    #[pyfunction]
    fn simd_path() -> &'static str {
        scors_rs::simd_path()
    }

    #[pyfunction]
    fn version() -> &'static str {
        env!("CARGO_PKG_VERSION")
    }
}
