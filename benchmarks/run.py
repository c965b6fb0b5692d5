"""Speed and memory as ratios to a peer in the same run: ``python benchmarks/run.py [JOB ...]``."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice
from typing import Any

import measure
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from measure import Job, Row, peak_bytes, print_machine, seconds
from numpy.testing import assert_allclose

import causalcombo as cc

LALONDE = ["age", "educ", "black", "hisp", "married", "nodegr", "re74", "re75"]
TRIAL = "y ~ 1 + x1 + x2 + x3 + x4 + [d ~ z]"
# The plain calls have their own benchmarks.
paper_nawt = partial(cc.nawt, method="score")
paper_sce = partial(cc.sce, method="paper", cov_type="bootstrap", n_boot=500)
# With one BLAS thread, CPU time does not depend on what else the machine is doing.
alternate = partial(measure.alternate, clock=time.process_time)
TIMES = "times its time"


def wide_sample(n: int, intercept: float = 0) -> tuple[str, pd.DataFrame]:
    """A confounded sample with 20 covariates."""
    rng = np.random.default_rng(0)
    names = [f"x{j}" for j in range(20)]
    x = rng.standard_normal((n, 20))
    t = (rng.logistic(size=n) < intercept + x @ np.linspace(-0.3, 0.3, 20)).astype(int)
    frame = pd.DataFrame(x, columns=names).assign(t=t, y=t + x.sum(axis=1) + rng.normal(size=n))
    return "t ~ " + " + ".join(names), frame


def against_logit(
    job: str, formula: str, data: pd.DataFrame, outcome: str, rounds: int, limit: float
) -> Row:
    def logit() -> Any:
        return smf.logit(formula, data).fit(disp=0)

    ours = partial(paper_nawt, formula, data, outcome=outcome)
    assert_allclose(ours(alpha=0).propensity["estimate"], logit().params, rtol=1e-6, atol=1e-10)
    own, peer = alternate(ours, logit, rounds)
    return Row(
        job, "statsmodels `smf.logit(...).fit()`", seconds(own, peer), own / peer, limit, TIMES
    )


def nawt_small() -> Iterator[Row]:
    job = "The paper's `nawt` with its error, LaLonde, 8 covariates"
    yield against_logit(
        job, "exper ~ " + " + ".join(LALONDE), cc.datasets.load_lalonde(), "re78", 51, 1.7
    )


def nawt_large() -> Iterator[Row]:
    formula, data = wide_sample(1_000_000)
    assert paper_nawt(formula, data, outcome="y").alpha == 2
    job = "the same, 1,000,000 rows, 20 covariates, keeping `alpha` at 2"
    yield against_logit(job, formula, data, "y", 5, 1.7)
    peak, matrix = peak_bytes(partial(paper_nawt, formula, data, outcome="y")), 8 * 21 * len(data)
    measured = f"{peak / 1e6:.0f} MB / {matrix / 1e6:.0f} MB"
    yield Row("its extra memory", "its design matrix", measured, peak / matrix, 4, "matrices")


def nawt_lower_alpha() -> Iterator[Row]:
    formula, data = wide_sample(1_000_000, intercept=-3)
    # Few are treated, and the logit is wrong in these skewed covariates.
    data = data.assign(**np.exp(data.filter(like="x")))
    assert paper_nawt(formula, data, outcome="y").alpha < 2
    kept = partial(paper_nawt, *wide_sample(1_000_000), outcome="y")
    own, plain = alternate(partial(paper_nawt, formula, data, outcome="y"), kept, 5)
    job, beside = "the same, choosing a lower `alpha`", "itself, keeping 2"
    yield Row(job, beside, seconds(own, plain), own / plain, 1.6, TIMES)


def nawt_wide() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 200))
    for kind, values in (("normal", x), ("0/1", 1.0 * (x > 1))):
        index = values[:, :10].sum(axis=1)
        t = 1 * (rng.logistic(size=len(x)) < 0.2 * index)
        data = pd.DataFrame(values).add_prefix("x").assign(t=t, y=t + index + rng.normal(size=3000))
        ours = partial(paper_nawt, "t ~ .", data, outcome="y")
        own, kernel = alternate(ours, partial(ours, method="kernel"), 5)
        job = f"The paper's `nawt`, 3,000 rows, 200 {kind} columns"
        yield Row(job, '`method="kernel"`', seconds(own, kernel), own / kernel, 3, TIMES)


def nawt_kernel() -> Iterator[Row]:
    formula, data = wide_sample(100_000)
    ours = partial(cc.nawt, formula, data, outcome="y", method="kernel")
    own, peer = alternate(ours, lambda: smf.logit(formula, data).fit(disp=0), 5)
    job = '`nawt(method="kernel")`, 100,000 rows, 20 covariates'
    yield Row(job, "statsmodels `smf.logit(...).fit()`", seconds(own, peer), own / peer, 5, TIMES)
    large = partial(cc.nawt, *wide_sample(1_000_000), outcome="y", method="kernel")
    long, short = alternate(large, ours, 3)
    beside = "itself, 100,000 rows"
    yield Row("the same, 1,000,000 rows", beside, seconds(long, short), long / short, 12, TIMES)


def nawt_sites() -> Iterator[Row]:
    formula, data = wide_sample(8000)
    data["site"] = np.arange(len(data)) % 200
    ours = partial(paper_nawt, f"{formula} + C(site)", data, outcome="y", cluster="site")
    own, plain = alternate(ours, partial(ours, cov_type="HC0"), 3)
    job = "`nawt` with HC3, 8,000 rows, 200 site dummies, clustered by site"
    yield Row(job, "itself with HC0", seconds(own, plain), own / plain, 3, TIMES)


def nawt_bootstrap() -> Iterator[Row]:
    import statspai

    data, formula = cc.datasets.load_lalonde(), "exper ~ " + " + ".join(LALONDE)
    options = {"outcome": "re78", "method": "cb", "cov_type": "bootstrap", "n_boot": 500}
    ours = partial(paper_nawt, formula, data, **options)
    peer = partial(statspai.cbps, data, "re78", "exper", LALONDE, "ATT", "exact", 500, seed=0)
    assert_allclose(ours().effect, peer().estimate, rtol=1e-4)
    own, other = alternate(ours, peer, 7)
    job, beside = '`nawt(method="cb")`, 500 draws, LaLonde', '`statspai.cbps(variant="exact")`'
    yield Row(job, beside, seconds(own, other), other / own, 25, "times faster", at_least=True)


def sce() -> Iterator[Row]:
    from linearmodels import IV2SLS

    data = cc.datasets.simulate_noncompliance(1000)

    def tsls() -> Any:
        return IV2SLS.from_formula(TRIAL, data).fit()

    ours = partial(paper_sce, TRIAL, data)
    assert len(ours().candidates) == 9
    assert_allclose(ours().candidates.loc["tsls", "estimate"], tsls().params["d"])
    own, peer = alternate(ours, tsls, 31)
    job, beside = "`sce`, nine candidates, 500 draws, n = 1,000", "linearmodels `IV2SLS`"
    yield Row(job, beside, seconds(own, peer), own / peer, 2, TIMES)
    own, peer = alternate(partial(cc.sce, TRIAL, data, method="paper"), tsls, 61)
    job = "`sce`, nine candidates, HC3, n = 1,000"
    yield Row(job, beside, seconds(own, peer), own / peer, 1, TIMES)
    data = cc.datasets.simulate_noncompliance(250_000)
    own, peer = alternate(partial(cc.sce, TRIAL, data, candidates="tsls"), tsls, 7)
    job = '`sce(candidates="tsls")`, 250,000 rows'
    yield Row(job, beside, seconds(own, peer), own / peer, 0.4, TIMES)


def sce_blocks() -> Iterator[Row]:
    import pyfixest

    data = cc.datasets.simulate_noncompliance(8000)
    # With the same share assigned in every block, fixed effects target the same effect.
    data["block"] = data.groupby("z").cumcount() % 200
    ours = partial(paper_sce, TRIAL, data, blocks="block", progress=False)
    peer = partial(pyfixest.feols, "y ~ x1 + x2 + x3 + x4 | block | d ~ z", data, vcov="hetero")
    tsls, other = ours(cov_type="HC0").candidates.loc["tsls"], peer()
    assert_allclose(tsls[["estimate", "se"]], [other.coef()["d"], other.se()["d"]], rtol=0.02)
    own, theirs = alternate(partial(ours, cov_type="HC0"), peer, 21)
    job, beside = "`sce`, 8,000 rows in 200 blocks, HC0", "pyfixest's IV with fixed effects"
    yield Row(job, beside, seconds(own, theirs), own / theirs, 1.5, TIMES)
    own, plain = alternate(ours, partial(ours, blocks=None), 5)
    yield Row(
        "the same, 500 draws", "itself, no blocks", seconds(own, plain), own / plain, 2, TIMES
    )


def two_regimes(n: int) -> Callable[..., Any]:
    """`late_2rd` on four samples of `n` rows and 5 covariates."""
    data = cc.datasets.simulate_two_regimes(n, n_covariates=5)
    return partial(
        cc.late_2rd,
        "y ~ x1 + x2 + x3 + x4 + x5",
        cc.Regime(data.outcomes1, treated=data.treated1, share=data.share1, share_n=np.inf),
        cc.Regime(data.outcomes0, treated=data.treated0, share=data.share0, share_n=np.inf),
        progress=False,
    )


def scaling() -> Iterator[Row]:
    jobs: list[tuple[str, int, Callable[[int], Job]]] = [
        ("`nawt`", 100_000, lambda n: partial(paper_nawt, *wide_sample(n), outcome="y")),
        (
            "`sce`",
            10_000,
            lambda n: partial(paper_sce, TRIAL, cc.datasets.simulate_noncompliance(n)),
        ),
        ("`late_2rd`", 80_000, lambda n: two_regimes(n // 4)),
    ]
    for name, n, make in jobs:
        large, small = alternate(make(10 * n), make(n), 5)
        job, beside = f"{name}, {10 * n:,} rows", f"itself, {n:,} rows"
        limit = 11 if name == "`sce`" else 12
        yield Row(job, beside, seconds(large, small), large / small, limit, TIMES)


def late_predict() -> Iterator[Row]:
    fit = two_regimes(250_000)
    rows = cc.datasets.simulate_two_regimes(100, n_covariates=5, n_test=1_000_000).test
    own, peer = alternate(partial(fit().predict, rows), fit, 3)
    job, beside = "`late_2rd` `predict`, 1,000,000 rows", "a fit on as many rows"
    yield Row(job, beside, seconds(own, peer), own / peer, 1, TIMES)


def late_memory() -> Iterator[Row]:
    peak = peak_bytes(two_regimes(2_500_000))
    yield Row("`late_2rd`, 10 million rows in all: extra memory", "", "", peak / 1e9, 2, "GB")


def bootstrap_memory() -> Iterator[Row]:
    formula, data = wide_sample(10_000)
    ours = partial(paper_nawt, formula, data, outcome="y", cov_type="bootstrap", progress=False)
    few, many = (peak_bytes(partial(ours, n_boot=draws)) for draws in (100, 10_000))
    job, measured = (
        "`nawt` memory, 10,000 draws of 10,000 rows",
        f"{many / 1e6:.0f} MB / {few / 1e6:.0f} MB",
    )
    yield Row(job, "itself, 100 draws", measured, many / few, 1.5, "times its memory")


def did() -> Iterator[Row]:
    from did_speed import ours, panel

    for units in (10_000, 100_000):
        larger = partial(ours, data := panel(10 * units))
        large, small = alternate(larger, partial(ours, panel(units)), 7)
        job, beside = f"`did`, {10 * units:,} units of ten periods", f"itself, {units:,} units"
        yield Row(job, beside, seconds(large, small), large / small, 12, TIMES)
    yield _memory(larger, data)


def target() -> Iterator[Row]:
    from target import Design, population

    def fits(n: int) -> tuple[Job, Job, pd.DataFrame]:
        study, other = (population(np.random.default_rng(j), Design(), n, j / 3) for j in (0, 1))
        plain = partial(cc.nawt, "d ~ a + b + c", study, outcome="y", estimand="ATE")
        return partial(plain, target=other), plain, pd.concat([study, other])[list("abcdy")]

    own, plain = alternate(*fits(20_000)[:2], 3)
    job, beside = "`nawt(target=)`, 20,000 rows in each", "the study's own ATE"
    yield Row(job, beside, seconds(own, plain), own / plain, 2, TIMES)
    yield _memory(*fits(200_000)[::2])


def _memory(job: Job, data: pd.DataFrame) -> Row:
    peak, size = peak_bytes(job) / 1e9, f"{data.memory_usage().sum() / 1e9:.2f} GB"
    return Row("its extra memory at ten times that size", "its data", size, peak, 1, "GB")


def tables() -> Iterator[Row]:
    trial = cc.datasets.simulate_noncompliance(1000)
    fits = [
        paper_nawt("z ~ x1 + x2", trial, outcome="y"),
        paper_sce(TRIAL, trial),
        two_regimes(1000)(),
    ]

    def render(count: int) -> tuple[str, str, str]:
        chosen = list(islice(cycle(fits), count))
        table = cc.table(chosen, stars=True, intervals=True, caption="Effects")
        return table.as_text(), table.as_html(), table.as_latex()

    many, few = alternate(partial(render, 200), partial(render, 20), 21)
    job = "`table` of 200 fits, as text, HTML and LaTeX"
    yield Row(job, "itself, 20 fits", seconds(many, few), many / few, 12, TIMES)


JOBS = [
    nawt_small,
    nawt_large,
    nawt_lower_alpha,
    nawt_wide,
    nawt_kernel,
    nawt_sites,
    nawt_bootstrap,
    sce,
    sce_blocks,
    scaling,
    did,
    target,
    late_predict,
    late_memory,
    bootstrap_memory,
    tables,
]


def main(names: list[str]) -> int:
    """Print the table in Markdown; the exit status is 1 if a target is missed."""
    jobs = {job.__name__: job for job in JOBS}
    if set(names) - set(jobs):
        print(f"{__doc__}\nJobs: {', '.join(jobs)}")
        return 2
    warnings.simplefilter("ignore", UserWarning)
    print("| Job | Beside | Ours / theirs | Result | Target |\n| --- | --- | --- | --- | --- |")
    missed = False
    for name in names or jobs:
        for row in jobs[name]():
            print(row.markdown(), flush=True)
            missed |= not row.met
    packages = ("numpy", "scipy", "pandas", "statsmodels", "linearmodels", "pyfixest", "statspai")
    print_machine(name for name in packages if name in sys.modules)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
