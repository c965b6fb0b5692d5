"""The LaLonde literature: Katsumata (2020), Imbens and Xu (2024), Sant'Anna and Zhao (2020)."""

from __future__ import annotations

import warnings
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import causalcombo as cc
from causalcombo.replicate import katsumata
from causalcombo.replicate.study import Options, Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEFORE = "age + educ + black + hisp + married + nodegr + re74"
_PLACEBO = f"{_BEFORE} + I(re74 == 0)"
_ALL = f"{_PLACEBO} + re75 + I(re75 == 0)"
_SAMPLES = {"Experiment": None, "CPS": "cps", "PSID": "psid"}
_METHODS: dict[str, dict[str, Any]] = {
    "IPW": {"alpha": 0},
    "NAWT": {"method": "score"},
    "Entropy balancing": {"method": "cb"},
    "auto": {"method": "auto"},
}
_MOST_SCORE = {"CPS": 0.9, "PSID": 0.8}
_LABELS = {"re78": "1978 earnings", "re75": "1975 earnings", "re74": "1974 earnings"}
_LABELS |= {"age": "Age", "educ": "Years of school", "black": "Black", "hisp": "Hispanic"}
_LABELS |= {"married": "Married", "nodegr": "No degree"}
_SOURCE = "Published: Imbens and Xu (2024)."
_ROUNDED = "Our PSID earnings are rounded to three digits, which moves estimates by a few dollars."


@cache
def _fit(sample: str, method: str | None, seed: int, outcome: str = "re78") -> Any:
    """Without a `method`, the difference in means."""
    terms = "1" if method is None else _ALL if outcome == "re78" else _PLACEBO
    data, options = cc.datasets.load_dehejia_wahba(_SAMPLES[sample]), _METHODS[method or "IPW"]
    return cc.nawt(f"treat ~ {terms}", data, outcome=outcome, seed=seed, progress=False, **options)


def _cell(fit: Any) -> str:
    return f"{fit.effect:,.0f} ({fit.se:,.0f})"


def _grid(outcome: str, seed: int, published: dict[str, list[str]]) -> pd.DataFrame:
    """A row for each method, with any published row below it."""
    rows = {}
    for method in (None, *_METHODS):
        name = method or "Difference in means"
        rows[name] = [_cell(_fit(sample, method, seed, outcome)) for sample in _SAMPLES]
        if name in published:
            rows[f"{'AIPW with forests' if name == 'auto' else name}, published"] = published[name]
    return pd.DataFrame.from_dict(rows, "index", columns=list(_SAMPLES))


def _draw_estimates(seed: int, outcome: str, ax: Axes) -> None:
    for j, (sample, colour) in enumerate((("CPS", "#0072B2"), ("PSID", "#E69F00"))):
        rows = pd.concat(_fit(sample, method, seed, outcome).tidy() for method in _METHODS)
        reach = [rows.estimate - rows.lower, rows.upper - rows.estimate]
        place = np.arange(len(rows)) + 0.2 * j - 0.1
        ax.errorbar(rows.estimate, place, xerr=reach, fmt="os"[j], color=colour, label=sample)
    benchmark = _fit("Experiment", None, seed, outcome).effect
    ax.axvline(benchmark, color="black", linestyle="--", linewidth=1, label="Experiment")
    ax.axvline(0, color="#767676", linewidth=0.8)
    ax.set_yticks(range(len(_METHODS)), list(_METHODS))
    ax.set_xlabel(f"Effect of training on {_LABELS[outcome]} in dollars, with 95% interval")
    ax.invert_yaxis()
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, frameon=False)


def _estimates(options: Options, report: Report) -> None:
    published = {
        "Difference in means": ["1,794 (671)", "", ""],
        "Entropy balancing": ["", "1,406", "2,420"],
        "auto": ["", "1,550 (721)", "1,512 (780)"],
    }
    report.add_table(
        "estimates",
        _grid("re78", options.seed, published),
        "Effect of training on the 1978 earnings of Dehejia and Wahba's 185 trained men",
        notes=[
            f"Dollars, with leave-one-out standard errors in brackets. {_SOURCE} {_ROUNDED}",
            "The auto method is AIPW too, but with balancing weights and other learners than their "
            "forests, so it need not give the same figure. Its error also allows for the "
            "disagreement of its outcome models.",
        ],
    )
    report.figures["estimates"] = partial(_draw_estimates, options.seed, "re78")


def _placebo(options: Options, report: Report) -> None:
    report.add_table(
        "placebo",
        _grid("re75", options.seed, {"Entropy balancing": ["", "-1,228", "-2,251"]}),
        "A placebo: the effect on 1975 earnings, which came before training",
        notes=[
            "The covariates leave out 1975. An effect far from zero says that the rest do not make "
            f"the groups alike. {_SOURCE} Entropy balancing is solved exactly here, and agrees to "
            "about a dollar."
        ],
    )
    report.figures["placebo"] = partial(_draw_estimates, options.seed, "re75")


def _draw_overlap(sample: str, seed: int, ax: Axes) -> None:
    _fit(sample, "IPW", seed).plot("overlap", ax, scale="logit")


def _overlap(options: Options, report: Report) -> None:
    for sample in _MOST_SCORE:
        designs = {name: _fit(sample, name, options.seed) for name in ("IPW", "auto")}
        report.tables[f"balance-{sample.lower()}"] = cc.balance_table(
            designs,
            labels=_LABELS,
            ks=False,
            cautions=False,
            title=f"The trained men and the {sample}",
        )
        report.figures[f"overlap-{sample.lower()}"] = partial(_draw_overlap, sample, options.seed)


def _trimmed(options: Options, report: Report) -> None:
    experiment, columns = cc.datasets.load_dehejia_wahba(), {}
    for sample, most in _MOST_SCORE.items():
        others = cc.datasets.load_dehejia_wahba(_SAMPLES[sample]).query("treat == 0")
        everyone = pd.concat([experiment.assign(nsw=1), others.assign(nsw=0)], ignore_index=True)
        scores = cc.nawt(f"nsw ~ {_ALL}", everyone, alpha=0).propensity_scores
        kept = everyone[scores.between(scores[everyone.nsw == 1].min(), most)]
        fit = partial(cc.nawt, outcome="re78", seed=options.seed, progress=False)
        columns[sample, "Experiment"] = fit("treat ~ 1", kept[kept.nsw == 1], alpha=0)
        compared = kept[(kept.treat == 1) | (kept.nsw == 0)]
        for name, method in (("Entropy", "cb"), ("auto", "auto")):
            columns[sample, name] = fit(f"treat ~ {_ALL}", compared, method=method)
    report.tables["trimmed"] = cc.table(
        columns,
        rows=["nobs", "ess"],
        cautions=False,
        title="The effect on 1978 earnings where the groups overlap",
        notes=(
            "As in Imbens and Xu (2024), the score is the chance of being in the experiment, in "
            "either arm, and men above 0.9 (CPS) or 0.8 (PSID) go from both arms. Each benchmark "
            "is thus for the men who remain. They fit the score by a forest and then match; we fit "
            "a logit and drop comparison men below the experiment's least score. So other men "
            "remain, and no published figure is for this sample."
        ),
    )


def _draw_quantiles(found: dict[str, Any], ax: Axes) -> None:
    cc.joint(found, independent=True).plot(ax=ax, labels=_LABELS)


def _draw_conditional(effects: pd.DataFrame, ax: Axes) -> None:
    for sample, colour, marker in (("CPS", "#0072B2", "o"), ("PSID", "#E69F00", "s")):
        ax.plot(effects["Experiment"], effects[sample], marker, color=colour, ms=3, label=sample)
    ax.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=1, label="Equal effects")
    ax.set_xlabel("Each trained man's predicted effect, from the experiment")
    ax.set_ylabel("From the comparison group")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, frameon=False)


def _beyond_the_mean(options: Options, report: Report) -> None:
    fits = {sample: _fit(sample, "auto", options.seed) for sample in _SAMPLES}
    figures = "Imbens and Xu (2024) plot theirs, from other estimators."
    trained = cc.datasets.load_dehejia_wahba().query("treat == 1")
    terms = {"I(age - 25)": "Age, less 25", "I(educ - 11)": "Years of school, less 11"}
    terms |= {"married": "Married", "I(re75 == 0)": "No earnings in 1975"}
    report.tables["conditional"] = cc.table(
        {sample: fit.projection(" + ".join(terms)) for sample, fit in fits.items()},
        labels=terms,
        rows=["nobs"],
        digits=0,
        cautions=False,
        title="The best linear fit to the effect on the trained (auto)",
        notes=figures,
    )
    curves = {name: fit.effect_curve(learner="auto").predict(trained) for name, fit in fits.items()}
    effects = pd.DataFrame({name: curve.effect for name, curve in curves.items()})
    report.figures["conditional"] = partial(_draw_conditional, effects)
    levels = np.arange(2, 10) / 10
    found = {sample: fit.quantiles(levels) for sample, fit in fits.items()}
    report.tables["quantiles"] = cc.table(
        {sample: fit.quantiles([0.25, 0.5, 0.75, 0.9]) for sample, fit in fits.items()},
        rows=["nobs"],
        digits=0,
        intervals=True,
        cautions=False,
        title="Quantile effects on the trained men's 1978 earnings (auto)",
        notes=f"A quarter of the trained earn nothing, so go by the intervals. {figures}",
    )
    report.figures["quantiles"] = partial(_draw_quantiles, found)


def _did(options: Options, report: Report) -> None:
    data, rows = cc.datasets.load_dehejia_wahba("cps"), {}
    calls: dict[str, tuple[dict[str, Any], float, float]] = {
        "Improved doubly robust": ({"method": "cb", "estimator": "wls"}, 1869.525445, 644.933643),
        "Normalised IPW": ({"alpha": 0}, 1818.574039, 646.421574),
    }
    for name, (given, *theirs) in calls.items():
        fit = cc.nawt(f"treat ~ {_BEFORE}", data, outcome="re78 - re75", cov_type="HC0", **given)
        rows[name] = [fit.effect, fit.se, *theirs]
    report.add_table(
        "did",
        pd.DataFrame.from_dict(rows, "index", columns=["estimate", "se", "DRDID", "DRDID se"]),
        "Sant'Anna and Zhao's difference in differences, 1975 to 1978, against the CPS",
        digits=2,
        notes=["DRDID is the authors' R package, on the same data. Errors are the plain sandwich."],
    )


_PARTS = {
    "table1": katsumata.table_one,
    "estimates": _estimates,
    "overlap": _overlap,
    "trimmed": _trimmed,
    "placebo": _placebo,
    "beyond-the-mean": _beyond_the_mean,
    "did": _did,
}


def run(options: Options) -> Report:
    """Run the chosen parts of the study."""
    report = Report()
    with warnings.catch_warnings():
        # These groups overlap badly. That is the subject of the tables, so no fit need say so.
        warnings.simplefilter("ignore", cc.CausalComboWarning)
        for part in options.each_part(list(_PARTS)):
            _PARTS[part](options, report)
    return report
