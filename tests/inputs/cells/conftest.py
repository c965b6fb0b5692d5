import numpy as np
import pandas as pd
import pytest

import causalcombo as cc


def simulate(n=3000, seed=0):
    """A trial that is also an observational study, with few values in all but `y`."""
    rng = np.random.default_rng(seed)
    age, sex = rng.binomial(9, 0.3, n) + 20, rng.integers(0, 2, n)
    site, z = rng.integers(0, 6, n), rng.integers(0, 2, n)
    kind = rng.logistic(size=n) + 0.2 * (age - 23) + 0.4 * sex
    d = ((kind > 2) | ((kind > -0.7) & (z == 1))).astype(int)
    y = 2 * d + 0.3 * age + sex + 0.2 * kind + (1 + sex) * rng.exponential(size=n)
    columns = {"age": age, "sex": sex, "site": site, "z": z, "d": d, "y": y}
    return pd.DataFrame(columns).assign(
        level=np.round(y / 2),
        event=(y > np.median(y)).astype(int),
        w=1 + (site % 3) / 2 + sex,
        g=(site * 10 + age) % 41,
        arm=d + z,
        lost=np.where(rng.random(n) < 0.1 + 0.1 * sex + 0.05 * z, np.nan, y),
    )


def tabulate(rows, by, outcome=None):
    """The cells of `rows`, by plain pandas. Any `outcome` is a mean."""
    if outcome is None:
        return cc.Cells(rows.groupby(by, dropna=False).size().reset_index(name="n"))
    groups = rows.assign(gap=rows[outcome].isna()).groupby([*by, "gap"], dropna=False)[outcome]
    table = groups.agg(n="size", mean="mean", s="std").reset_index().drop(columns="gap")
    return cc.Cells(table.rename(columns={"mean": outcome}), sd="s")


@pytest.fixture(scope="session")
def rows():
    return simulate()


@pytest.fixture(scope="session")
def cells_of():
    return tabulate


@pytest.fixture(scope="session")
def study():
    return simulate
