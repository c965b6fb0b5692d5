"""Ten outcomes in one plain call, over ten calls: ``python benchmarks/outcomes.py``."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import causalcombo as cc

NAMES = [f"y{j}" for j in range(10)]


def with_outcomes(data: pd.DataFrame, outcome: str, lost: float = 0.0) -> pd.DataFrame:
    """Ten noisy copies of an outcome, every other one as 0/1, each with its own share `lost`."""
    rng, found = np.random.default_rng(0), {}
    for j, name in enumerate(NAMES):
        y = data[outcome] + data[outcome].std() * rng.normal(size=len(data))
        found[name] = (1.0 * (y > y.median()) if j % 2 else y).mask(rng.random(len(y)) < lost)
    return data.assign(**found)


def jobs() -> Iterator[tuple[str, Callable[[Any], Any]]]:
    def nawt(formula: str, data: pd.DataFrame) -> Callable[[Any], Any]:
        return lambda outcome: cc.nawt(formula, data, outcome=outcome)

    def sce(right: str, data: pd.DataFrame) -> Callable[[Any], Any]:
        return lambda y: cc.sce(
            f"{y if isinstance(y, str) else 'cbind(' + ', '.join(y) + ')'} ~ {right}", data
        )

    pension, terms = cc.datasets.load_pension(), "inc + age + marr + fsize + male"
    men = "treat ~ age + educ + black + hisp + married + nodegr + re74 + re75"
    cps, trial = cc.datasets.load_dehejia_wahba("cps"), cc.datasets.simulate_noncompliance(5000)
    yield "`nawt`, 401(k)", nawt(f"e401k ~ {terms}", with_outcomes(pension, "nettfa"))
    lossy = with_outcomes(pension, "nettfa", 0.1)
    yield "the same, each with a tenth lost", nawt(f"e401k ~ {terms}", lossy)
    yield "`nawt`, LaLonde, CPS", nawt(men, with_outcomes(cps, "re78"))
    yield "`sce`, 401(k)", sce(f"{terms} + [p401k ~ e401k]", with_outcomes(pension, "nettfa"))
    yield "`sce`, a trial of 5,000", sce("x1 + x2 + x3 + x4 + [d ~ z]", with_outcomes(trial, "y"))


def main() -> None:
    warnings.simplefilter("ignore", cc.CausalComboWarning)
    print("| Fit | CPU seconds | Ten calls | Ratio (target: 0.6) |\n| --- | --: | --: | --: |")
    for name, fit in jobs():
        fit(NAMES[0])
        start = time.process_time()
        together = fit(NAMES)
        middle = time.process_time()
        apart = [fit(outcome).effect for outcome in NAMES]
        one, ten = middle - start, time.process_time() - middle
        assert list(together.params) == apart
        print(f"| {name} | {one:.1f} | {ten:.1f} | {one / ten:.2f} |", flush=True)


if __name__ == "__main__":
    main()
