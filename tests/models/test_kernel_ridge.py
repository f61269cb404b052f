"""The kernel regression in `blend`'s first stage."""

import numpy as np
import pytest
from sklearn.kernel_ridge import KernelRidge

from sunvane.models._solvers import kernel_ridge


def sample(rows, columns, seed=0):
    z = np.random.default_rng(seed).standard_normal((rows, columns), np.float32)
    return z, 0.5 + 0.3 * np.tanh(z[:, 0]) * np.cos(z[:, 1]), np.ones(rows, np.float32)


def test_with_every_row_a_centre_and_small_errors_it_matches_scikit_learn():
    z, y, weight = sample(300, 3)
    y, unseen = (y - y.mean()) / 100, sample(50, 3, seed=1)[0]
    learned = kernel_ridge.fit(z, y, weight)
    exact = KernelRidge(alpha=kernel_ridge._RIDGE, kernel="rbf", gamma=kernel_ridge._GAMMA)
    exact.fit(z * learned["scales"], y - learned["intercept"])
    expected = exact.predict(unseen * learned["scales"]) + learned["intercept"]
    assert kernel_ridge.predict(learned, unseen) == pytest.approx(expected, abs=float(y.std()) / 50)


def test_it_finds_the_two_inputs_that_matter_though_one_has_no_correlation():
    learned = kernel_ridge.fit(*sample(3000, 8))
    unseen, y, _ = sample(500, 8, seed=1)
    assert set(np.argsort(learned["scales"])[-2:]) == {0, 1}
    # The first input alone would leave 0.6 of the standard deviation.
    assert np.std(kernel_ridge.predict(learned, unseen) - y) < 0.35 * y.std()


def test_outages_in_a_tenth_of_the_rows_hardly_lower_it():
    z, y, weight = sample(2000, 2)
    learned = kernel_ridge.fit(z, y * (np.arange(len(y)) % 10 > 0), weight)
    assert kernel_ridge.predict(learned, z).mean() > 0.96 * y.mean()  # least squares gives 0.9


@pytest.mark.parametrize("constant_inputs", [False, True])
def test_a_plant_that_never_changes_is_predicted_as_that(constant_inputs):
    z, _, weight = sample(60, 4)
    learned = kernel_ridge.fit(z * (not constant_inputs), np.full(60, 0.25, np.float32), weight)
    assert kernel_ridge.predict(learned, z) == pytest.approx(0.25, abs=1e-4)
