import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_info, threadpool_limits

from causalcombo.nuisance.trees import Trees, coarsen


def threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "openmp")


@pytest.mark.parametrize(("rows", "expected"), [(500, 1), (60_000, 2)])
def test_only_large_fits_use_threads_and_the_users_setting_stays(monkeypatch, rows, expected):
    seen, fit = [], HistGradientBoostingRegressor.fit

    def watched(*args, **options):
        seen.append(threads())
        return fit(*args, **options)

    monkeypatch.setattr(HistGradientBoostingRegressor, "fit", watched)
    x = coarsen(np.random.default_rng(0).normal(size=(rows, 10)))
    with threadpool_limits(2, user_api="openmp"):
        Trees.fit(x, x[:, 0] / 2, None, max_iter=2)
        assert (seen, threads()) == ([expected], 2)
