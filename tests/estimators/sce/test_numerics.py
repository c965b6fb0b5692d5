"""The array routines: strata, logits, influence values and batches of draws."""

import numpy as np
import pytest
import statsmodels.api as sm

from causalcombo.engine.linalg import whiten
from causalcombo.engine.logit import LimitLogit, probability
from causalcombo.estimators.sce.batch import Batch
from causalcombo.estimators.sce.candidates import CANDIDATES
from causalcombo.estimators.sce.data import Data, Names
from causalcombo.estimators.sce.quintiles import stratify
from causalcombo.estimators.sce.trial import Trial
from causalcombo.inference import Sampling
from causalcombo.inference.resampling import resampler_of


def columns_of(data, assignment=False):
    x = np.column_stack([np.ones(len(data)), data.filter(like="x")])
    y, d, z = (data[name].to_numpy(float) for name in "ydz")
    weights = data.w.to_numpy(float) if "w" in data else np.ones(len(data))
    return Data(Names("y", "d", "z"), y, d, z, x, Sampling(weights), x if assignment else None)


def estimates(fits):
    return fits.trial.scale * np.array([c.estimate(fits) for c in CANDIDATES.values()]).T


def test_strata_equal_a_plain_sort_with_ties_kept_together():
    rng = np.random.default_rng(0)
    for _ in range(200):
        shape = (5, rng.integers(2, 300))
        score = np.round(rng.random(shape) ** rng.choice([1, 9]), rng.choice([0, 1, 2, 5]))
        weights = rng.poisson(1, shape) + (np.arange(shape[1]) == 0.0) * 1.0
        labels = stratify(score + 1e-13 * rng.random(shape), weights)
        for own, row, found in zip(score, weights, labels, strict=True):
            group = np.unique(own, return_inverse=True)[1]
            mass = np.bincount(group, row)
            expected = np.floor(5 * (mass.cumsum() - mass / 2) / mass.sum() + 1e-10)[group]
            np.testing.assert_array_equal(found[row > 0], expected[row > 0])


def test_a_tie_holds_wherever_the_bins_fall_and_beside_a_draw_without_weight():
    # Rows 2 to 4 are tied, and the first boundary falls among them, before their middle. One of
    # these places is on the edge of a bin, for any number of bins up to 20.
    for place in {j / bins for bins in range(2, 21) for j in range(1, bins)}:
        tied = place + np.array([-5e-8, 5e-8, 6e-8])
        score = np.tile(np.r_[0.0, 0.01, tied, np.linspace(0.97, 1.0, 9)], (3, 1))
        weights = np.ones(score.shape) * [[1.0], [0.0], [1.0]]
        labels = stratify(score, weights)
        assert labels[::2, :5].tolist() == [[0, 0, 1, 1, 1]] * 2
        assert 0 <= labels.min() <= labels.max() <= 4


def test_a_separated_level_gets_probability_zero_and_leaves_the_rest_as_without_it():
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(400), rng.normal(size=400), np.arange(400) < 30])
    level = x[:, 2] == 1
    response = (rng.random(400) < 0.3) * 1.0 * ~level
    model = LimitLogit(whiten(x)[0], response)
    fit = model.fit(np.ones((1, 400)))
    fitted = probability(fit.coefficients, model.x)[0]
    np.testing.assert_array_equal(model.separated(fit), level)
    assert fit.converged[0]
    assert fitted[level].max() < 1e-7
    rest = sm.Logit(response[~level], x[~level, :2]).fit(disp=0).predict()
    np.testing.assert_allclose(fitted[~level], rest, rtol=1e-6)


def test_the_logit_recovers_from_a_start_where_plain_newton_diverges():
    rng = np.random.default_rng(2)
    x = np.column_stack([np.ones(200), rng.normal(size=200)])
    model, ones = LimitLogit(x, (rng.random(200) < 0.5) * 1.0), np.ones((1, 200))
    exact = model.fit(ones)
    distant = model.fit(ones, exact._replace(coefficients=np.array([[8.0, -6.0]])))
    np.testing.assert_allclose(distant.coefficients, exact.coefficients, atol=1e-5)


@pytest.mark.parametrize("name", ["one_sided", "two_sided", "confounded"])
def test_influence_is_the_derivative_in_the_row_weights(request, name):
    columns = columns_of(request.getfixturevalue(name), assignment=name == "confounded")
    full = Batch.of_sample(Trial(columns))
    direction = np.random.default_rng(3).normal(size=(4, len(columns.outcome)))
    moved = Batch(full.trial, 1 + 1e-5 * np.vstack([direction, -direction]))
    moved.strata = np.repeat(full.strata, 8, axis=0)
    for label, candidate in CANDIDATES.items():
        up, down = candidate.estimate(moved).reshape(2, -1)
        analytic = direction @ full.trial.reweighting.influence(
            candidate.influence(full, None), None
        )
        np.testing.assert_allclose(analytic, (up - down) / 2e-5, atol=1e-7, err_msg=label)


@pytest.mark.parametrize("name", ["one_sided", "two_sided", "confounded"])
def test_a_batch_of_draws_equals_fresh_fits_to_the_resampled_rows(request, name):
    data, assignment = request.getfixturevalue(name), name == "confounded"
    trial = Trial(columns_of(data, assignment))
    counts = resampler_of(trial.sampling, trial.keys(), None).draw(np.random.default_rng(4), 6)
    batch = estimates(Batch(trial, counts, Batch.of_sample(trial), stratified=True))
    for row, found in zip(counts, batch, strict=True):
        drawn = data.iloc[np.repeat(trial.order, row.astype(int))]
        fresh = estimates(Batch.of_sample(Trial(columns_of(drawn, assignment))))[0]
        np.testing.assert_allclose(found, fresh, atol=1e-5)
