"""The JTPA training experiment: Abadie, Angrist and Imbens, `sce`, and Shinoda and Hoshino."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import causalcombo as cc
from causalcombo.replicate import abadie, sites
from causalcombo.replicate.elsewhere import predicted_sites
from causalcombo.replicate.study import Options, Record, Report, simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COVARIATES = ["sex", "age", "prevearn", "black", "hispanic", "hsorged", "married", "wkless13"]
_RIGHT = " + ".join(_COVARIATES)
_METHODS = ("debiased", "dwls", "iwls", "sep", "dls")
_YARDSTICKS = ("DR constant", "DR linear")
_FOLDS = 5
# Table 2's RMSE, mean, maximum and minimum. Its yardstick is nearly flat, so it stands beside ours
# for a constant effect.
_PRINTED = {
    "DR constant": (np.nan, 1778, 1837, 1648),
    "dwls": (252, 1528, 1838, 1013),
    "iwls": (222, 1559, 1924, 977),
    "sep": (280, 1538, 2200, 919),
    "dls": (946, 937, 7966, -1814),
}


def _by_sex(data: pd.DataFrame, options: Options, report: Report) -> None:
    rows, candidates = {}, {}
    errors, note = options.sce_errors(2000)
    for group, own in abadie.GROUPS.items():
        fit = cc.sce(
            own.formula,
            data[data["sex"] == own.sex],
            method="paper",
            seed=options.seed,
            n_jobs=options.n_jobs,
            progress=options.progress,
            **errors,
        )
        tsls = fit.candidates.loc["tsls"]
        rows[group] = {"N": fit.nobs, "published": own.tsls, "TSLS": tsls.estimate}
        rows[group] |= {"TSLS se": tsls.se, "sce": fit.effect, "sce se": fit.se}
        candidates[group] = fit.candidates
        report.figures[f"candidates-{group}"] = partial(_draw_candidates, fit)
    report.add_table(
        "by-sex",
        pd.DataFrame.from_dict(rows, orient="index"),
        "Effect of training on earnings over 30 months, in dollars",
        digits=0,
        notes=[
            "Published: the TSLS estimates of Abadie, Angrist and Imbens (2002). sce gives some "
            "weight to estimators that also assume no selection into training beyond the "
            "covariates, so it need not equal TSLS.",
            note,
        ],
    )
    report.add_table(
        "candidates",
        pd.concat(candidates),
        "The candidates behind sce",
        digits={"estimate": 0, "se": 0, "bias": 0, "weight": 3},
    )


def _draw_candidates(fit: Any, ax: Axes) -> None:
    fit.plot(ax=ax)


def _appendix_sample(data: pd.DataFrame) -> pd.DataFrame:
    """Apply Appendix D.2: no treated controls, no top tenth of past earnings, less skew."""
    from scipy.stats import yeojohnson

    data = data[(data["assignmt"] == 1) | (data["training"] == 0)]
    data = data[data["prevearn"] <= data["prevearn"].quantile(0.9)]
    skewed = {name: yeojohnson(data[name].astype(float))[0] for name in ("age", "prevearn")}
    return data.assign(**skewed)


def _doubly_robust(data: pd.DataFrame) -> pd.DataFrame:
    """Fit effect curves on the joint data, by Ogburn, Rotnitzky and Robins's equations.

    They are ``sum h(x) (Z - g(x)) (Y - D effect(x) - m(x)) = 0``, and hold if either the logit
    ``g`` for assignment or the linear ``m`` is right.
    """
    x = np.column_stack([np.ones(len(data)), data[_COVARIATES].to_numpy(float)])
    y, d, z = (data[name].to_numpy(float) for name in ("earnings", "training", "assignmt"))
    surprise = z - cc.nawt(f"assignmt ~ {_RIGHT}", data, alpha=0).propensity_scores.to_numpy()
    curves = {}
    for name, terms in zip(_YARDSTICKS, (x[:, :1], x), strict=True):
        instruments = np.hstack([terms * surprise[:, None], x])
        regressors = np.hstack([terms * d[:, None], x])
        coef = np.linalg.solve(instruments.T @ regressors, instruments.T @ y)
        curves[name] = terms @ coef[: terms.shape[1]]
    return pd.DataFrame(curves, index=data.index)


def _fit(data: pd.DataFrame, method: Any, seed: int, **options: Any) -> Any:
    """Treat the whole experiment as one regime, and its control group as the other."""
    return cc.late_2rd(
        f"earnings ~ {_RIGHT}",
        cc.Regime(data, uptake=data),
        cc.Regime(data[data["assignmt"] == 0]),
        method=method,
        treatment="training",
        cluster="recid",
        seed=seed,
        progress=False,
        **options,
    )


def _held_out(data: pd.DataFrame, cell: Record, seed: int) -> list[Record]:
    """Each method's effects for one fold. The paper's four have one PSD, which is tuned once."""
    held, tuned, records = data["fold"] == cell["fold"], dict[str, Any](), list[Record]()
    for method in _METHODS:
        try:
            # No error is read, so the cheapest kind will do.
            fit = _fit(data[~held], method, seed, cov_type="HC0", **tuned)
        except cc.CausalComboError as error:
            records.append({"method": method, "failure": str(error)})
            continue
        records.append({"method": method, "effect": fit.predict(data[held]).effect})
        if method != "debiased" and not tuned:
            best = fit.tuning.query("stage == 'psd' and weight == 1").iloc[0]
            tuned = {name: {"psd": best[name]} for name in ("bandwidth", "penalty")}
    return records


def _table_two(data: pd.DataFrame, options: Options, report: Report) -> None:
    data = _appendix_sample(data)
    n_folds = _FOLDS if options.runs is None else options.runs
    data = data.assign(fold=np.random.default_rng(options.seed).permutation(len(data)) % n_folds)
    cells = [{"fold": fold} for fold in range(n_folds)]
    once = Options(seed=options.seed, n_jobs=options.n_jobs, progress=options.progress)
    fits = simulate(partial(_held_out, data), cells, 1, once, description="Folds")
    failed = fits[fits.failure != ""]
    curves = _doubly_robust(data)
    for method, own in fits[fits.failure == ""].groupby("method", sort=False):
        curves[method] = pd.concat(own.effect.tolist())

    ours = pd.DataFrame({"mean": curves.mean(), "max": curves.max(), "min": curves.min()})
    for yardstick in reversed(_YARDSTICKS):
        errors = curves.drop(columns=list(_YARDSTICKS)).sub(curves[yardstick], axis=0)
        by_fold = (errors**2).groupby(data["fold"]).mean() ** 0.5
        ours.insert(0, f"RMSE {yardstick.split()[1]}", by_fold.mean())
    printed = pd.DataFrame(_PRINTED, index=["RMSE", "mean", "max", "min"], dtype=float).T
    whole = _fit(data, "debiased", options.seed)
    report.add_table(
        "table-2",
        pd.concat({"ours": ours, "printed": printed.reindex(ours.index)}, axis=1),
        "Shinoda and Hoshino's Table 2: effect curves from unlinked samples, in dollars",
        digits=0,
        notes=[
            f"{len(data):,} people, each predicted from the other folds of {n_folds} (the paper "
            "has 100; --runs sets the number). RMSE is the mean over folds, against a doubly "
            "robust (DR) fit to the joint data whose effect is constant or linear in the "
            "covariates.",
            "The paper does not give its DR model. Its range is so narrow that the constant fit "
            "is the nearest; the linear one shows how noisy an unpenalised curve is.",
            f"The LATE from the two regimes is {whole.effect:,.0f} (se {whole.se:,.0f}). With so "
            "weak a signal each method's level depends on how hard validation shrinks it: the "
            "paper's four shrink toward zero, and the default toward that LATE.",
            "Tuning here is by five folds on a grid, and the paper's by ten folds and a random "
            "search, on more training rows. Curves from so weak a signal swing with their tuning, "
            "so expect the means to agree better than the RMSE and the extremes.",
            *(
                f"{row.method} failed in fold {row.fold}: {row.failure}"
                for row in failed.itertuples()
            ),
        ],
    )
    report.figures["table-2"] = partial(_draw_curves, curves)


def _draw_curves(curves: pd.DataFrame, ax: Axes) -> None:
    level, shown = curves["DR constant"].mean(), curves.drop(columns="DR constant")
    rows, limits = np.arange(shown.shape[1]), shown.quantile([0.05, 0.5, 0.95]).to_numpy()
    ax.hlines(rows, limits[0], limits[2], color="#0072B2", label="middle 90% of people")
    ax.plot(limits[1], rows, "o", color="#0072B2", label="median")
    ax.axvline(level, color="#D55E00", linestyle="--", label="DR constant")
    ax.set_yticks(rows, shown.columns)
    ax.set_xlabel("Predicted effect on earnings, in dollars")
    ax.invert_yaxis()
    ax.legend(loc="upper left")


_PARTS = {
    "means": abadie.means,
    "quantiles": abadie.quantiles,
    "by-sex": _by_sex,
    "sites": sites.sites,
    "elsewhere": predicted_sites,
    "table-2": _table_two,
}


def run(options: Options) -> Report:
    """Run the chosen parts of the study."""
    parts, report = options.each_part(list(_PARTS)), Report()
    data = cc.datasets.load_jtpa()
    for part in parts:
        _PARTS[part](data, options, report)
    return report
