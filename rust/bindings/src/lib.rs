//! `scors_rs._core`: converts arguments, releases the GIL, calls the crate and maps its errors.
#![forbid(unsafe_code)]

mod arrays;
mod blocks;
mod callbacks;
mod estimators;
mod forgetting;
mod fork;
mod frames;
mod inference;
mod options;
mod partitions;
mod paths;
mod problems;
mod run;
mod solvers;
mod threads;

use pyo3::prelude::*;

#[pymodule]
mod _core {
    use numpy::PyArray1;
    use pyo3::prelude::*;

    use crate::arrays::Vector;
    #[pymodule_export]
    use crate::blocks::{
        check_step, conditioned_step, draw_directions, draw_rows, draw_uniforms, limit_theory,
        random_scaling_quantile, scors_update, sherman_morrison,
    };
    #[pymodule_export]
    use crate::estimators::{Stream, fit, predict};
    #[pymodule_export]
    use crate::forgetting::Forgetting;
    #[pymodule_export]
    use crate::fork::{after_fork_in_child, after_fork_in_parent, before_fork};
    #[pymodule_export]
    use crate::frames::levels_in_order;
    #[pymodule_export]
    use crate::inference::{mean_interval, p_values, quantile, wald_test};
    #[pymodule_export]
    use crate::partitions::{Partial, Survey, Task, fit_partitions};
    #[pymodule_export]
    use crate::paths::{cross_validate, path};
    #[pymodule_export]
    use crate::problems::{check, gradient, hessian, network_probabilities, start, value};
    #[pymodule_export]
    use crate::solvers::solve;
    #[pymodule_export]
    use crate::threads::{set_thread_limit, thread_count, thread_limit};

    /// Does under the GIL what would be unsafe beside another thread's `setenv` or `fork`.
    #[pymodule_init]
    fn prepare(module: &Bound<PyModule>) -> PyResult<()> {
        scors_rs::host::embed();
        // A panic's message goes into an exception. The usual hook, which only this extension
        // uses, would read the environment, so it stays only for those who ask for a backtrace.
        if std::env::var_os("RUST_BACKTRACE").is_none_or(|wanted| wanted == "0") {
            std::panic::set_hook(Box::new(|_| {}));
        }
        // rust-numpy sets itself up at the first borrow.
        PyArray1::from_slice(module.py(), &[0.0]).extract::<Vector>().map(drop)
    }

    #[pyfunction]
    fn simd_path() -> &'static str {
        scors_rs::simd_path()
    }

    #[pyfunction]
    fn version() -> &'static str {
        env!("CARGO_PKG_VERSION")
    }
}
