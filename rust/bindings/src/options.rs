//! Reading keyword options, with errors that name them.

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict};
use scors_rs::{Direction, Family, Link, Penalty, PowerStep, RowOrder};

use crate::arrays::Vector;
use crate::run::raise;

/// A dictionary of options, in which `None` stands for the default.
#[derive(FromPyObject)]
pub struct Options<'py>(Bound<'py, PyDict>);

fn expected(name: &str, what: &str, value: &Bound<PyAny>) -> String {
    format!(
        "{name} must be {what}, got {}",
        value.repr().map(|text| text.to_string()).unwrap_or_default()
    )
}

impl<'py> Options<'py> {
    pub fn raw(&self, name: &str) -> PyResult<Option<Bound<'py, PyAny>>> {
        Ok(self.0.get_item(name)?.filter(|value| !value.is_none()))
    }

    pub fn typed<T: FromPyObjectOwned<'py>>(&self, name: &str, what: &str) -> PyResult<Option<T>> {
        let convert = |value: Bound<'py, PyAny>| {
            value.extract().map_err(|_| PyTypeError::new_err(expected(name, what, &value)))
        };
        self.raw(name)?.map(convert).transpose()
    }

    pub fn required<T: FromPyObjectOwned<'py>>(&self, name: &str, what: &str) -> PyResult<T> {
        self.typed(name, what)?
            .ok_or_else(|| PyTypeError::new_err(format!("{name} must be {what}, got None")))
    }

    pub fn number(&self, name: &str) -> PyResult<Option<f64>> {
        self.typed(name, "a number")
    }

    pub fn numbers(&self, name: &str) -> PyResult<Option<Vec<f64>>> {
        Ok(self.typed::<Vector>(name, "an array of numbers")?.map(|array| array.view().to_vec()))
    }

    pub fn flag(&self, name: &str) -> PyResult<Option<bool>> {
        self.typed(name, "True or False")
    }

    /// A whole number, which may be written as a float such as 1e6.
    pub fn count<T: TryFrom<u64>>(&self, name: &str) -> PyResult<Option<T>> {
        let Some(value) = self.raw(name)? else { return Ok(None) };
        let message = || expected(name, "a whole number from 0 to 2**64 - 1", &value);
        let float = value.extract::<f64>().ok().filter(|_| !value.is_instance_of::<PyBool>());
        let float = float.ok_or_else(|| PyTypeError::new_err(message()))?;
        let whole = (float >= 0.0 && float < u64::MAX as f64 && float.fract() == 0.0)
            .then_some(float as u64);
        let count = value.extract::<u64>().ok().or(whole).and_then(|count| T::try_from(count).ok());
        count.map(Some).ok_or_else(|| PyValueError::new_err(message()))
    }

    pub fn size(&self, name: &str) -> PyResult<usize> {
        self.count(name)?
            .ok_or_else(|| PyTypeError::new_err(format!("{name} must be a whole number, got None")))
    }

    pub fn choice<T: Clone>(
        &self,
        name: &str,
        choices: &[(&str, T)],
        or: &str,
    ) -> PyResult<Option<T>> {
        let Some(value) = self.raw(name)? else { return Ok(None) };
        let text = value.extract::<String>().ok();
        if let Some((_, choice)) = choices.iter().find(|(key, _)| Some(*key) == text.as_deref()) {
            return Ok(Some(choice.clone()));
        }
        let keys: Vec<String> = choices.iter().map(|(key, _)| format!("'{key}'")).collect();
        Err(PyValueError::new_err(expected(
            name,
            &format!("one of {}{or}", keys.join(", ")),
            &value,
        )))
    }

    pub fn step(&self) -> PyResult<Option<PowerStep>> {
        #[derive(FromPyObject)]
        struct Step {
            scale: f64,
            power: f64,
            offset: f64,
        }
        let step = match self.number("step") {
            Ok(constant) => constant.map(|scale| Step { scale, power: 0.0, offset: 0.0 }),
            Err(_) => self.typed("step", "a PowerStep, or a number for a constant step")?,
        };
        let checked = |step: Step| {
            PowerStep::new(step.scale, step.power, step.offset)
                .map_err(|error| PyValueError::new_err(format!("the step's {error}")))
        };
        step.map(checked).transpose()
    }

    pub fn direction(&self) -> PyResult<Option<Direction>> {
        if let Ok(probabilities) = self.typed::<Vector>("direction", "") {
            return Ok(probabilities.map(|p| Direction::Weighted(p.view().to_owned())));
        }
        let laws = [
            ("uniform", Direction::Uniform),
            ("adaptive", Direction::Adaptive),
            ("frozen", Direction::Frozen),
            ("gaussian", Direction::Gaussian),
            ("spherical", Direction::Spherical),
        ];
        self.choice("direction", &laws, ", or an array of coordinate probabilities")
    }

    pub fn row_order(&self) -> PyResult<Option<RowOrder>> {
        let orders = [
            ("replacement", RowOrder::Replacement),
            ("shuffled", RowOrder::Shuffled),
            ("sequential", RowOrder::Sequential),
        ];
        self.choice("order", &orders, "")
    }

    pub fn penalty(&self) -> PyResult<Penalty> {
        Ok(Penalty { l1: self.required("l1", "a number")?, l2: self.required("l2", "a number")? })
    }

    /// From `family`, which is a name, `parameter` and `link`.
    pub fn family(&self) -> PyResult<Family> {
        let theta = self.number("parameter")?;
        let parameter = theta.unwrap_or(f64::NAN);
        let families = [
            ("gaussian", Family::Gaussian),
            ("logistic", Family::Logistic),
            ("probit", Family::Probit),
            ("poisson", Family::Poisson),
            ("gamma", Family::Gamma),
            ("tweedie", Family::Tweedie { power: parameter }),
            ("huber", Family::Huber { delta: parameter }),
            ("softmax", Family::Softmax { classes: parameter as usize }),
            ("cloglog", Family::Cloglog),
            ("binomial", Family::Binomial),
            ("inverse_gaussian", Family::InverseGaussian),
            ("negative_binomial", Family::NegativeBinomial { theta }),
        ];
        let links = [
            ("identity", Link::Identity),
            ("log", Link::Log),
            ("logit", Link::Logit),
            ("probit", Link::Probit),
            ("cloglog", Link::Cloglog),
            ("inverse", Link::Inverse),
            ("sqrt", Link::Sqrt),
        ];
        let family = (self.choice("family", &families, "")?)
            .ok_or_else(|| PyTypeError::new_err("family must not be None"))?;
        let link = self.choice("link", &links, ", or None")?;
        link.map_or(Ok(family), |link| family.with_link(link).map_err(raise))
    }
}

/// Applies each setter whose option was given.
macro_rules! configure {
    ($target:expr; $($setter:ident = $value:expr),* $(,)?) => {{
        let target = $target;
        $(let target = match $value {
            Some(value) => target.$setter(value),
            None => target,
        };)*
        target
    }};
}
pub(crate) use configure;
