"""Log probabilities keep their relative accuracy in both tails."""

import numpy as np
import pytest
from scipy.special import log_expit, log_ndtr
from simulate import CLASSIFIERS, estimator, rows


@pytest.mark.parametrize("family", CLASSIFIERS)
@pytest.mark.parametrize("distance", [1, 30, 3000, 1e8])
def test_log_probabilities_have_no_floor(family, distance):
    X, y = rows(family)
    model, far = estimator(family).fit(X, y), distance * X[:200]
    z = model.decision_function(far)
    if family == "softmax":
        expected = -np.logaddexp.reduce(z[:, None, :] - z[:, :, None], axis=2)
    else:
        expected = (log_expit if family == "logistic" else log_ndtr)(np.column_stack([-z, z]))
    np.testing.assert_allclose(model.predict_log_proba(far), expected, rtol=1e-11, atol=1e-300)
