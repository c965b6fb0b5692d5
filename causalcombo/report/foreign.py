"""Other libraries' results, each read as what its documentation says it is."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError

#: How the name of a method ends if the estimates are its marginal effects.
MARGINS = " margins"
_LOG_ODDS, _LOG_MEAN = "log odds", "log of the mean"
#: The scale of each model's coefficients. An empty one is the outcome's own.
_SCALES = {
    **dict.fromkeys(["OLS", "WLS", "GLS", "GLSAR", "RLM", "MixedLM", "IV2SLS"], ""),
    **dict.fromkeys(["Feols", "FeolsCompressed", "Feiv", "Fegaussian"], ""),
    **dict.fromkeys(["Logit", "ConditionalLogit", "Felogit"], _LOG_ODDS),
    **dict.fromkeys(["Poisson", "ConditionalPoisson", "Fepois"], _LOG_MEAN),
    **dict.fromkeys(["NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson"], _LOG_MEAN),
    **dict.fromkeys(["Probit", "Feprobit"], "probit index"),
    "PHReg": "log hazard",
}
_LINKS = {"identity": "", "logit": _LOG_ODDS, "log": _LOG_MEAN, "probit": "probit index"}
_MARGINS = {
    "dydx": "marginal effect",
    "eyex": "elasticity",
    "eydx": "semi-elasticity",
    "dyex": "effect of its logarithm",
}
_FIXEST = {"Feols": "OLS", "Feiv": "TSLS", "Fepois": "Poisson", "Felogit": "Logit"}
_FIXEST |= {"Feprobit": "Probit", "Fegaussian": "OLS", "Quantreg": "QuantReg"}
_ESTIMANDS = {("IRM", "ATE"): "ATE", ("IRM", "ATTE"): "ATT", ("IIVM", "LATE"): "LATE"}
_QUANTILES = {"PQ": "quantile effect", "LPQ": "compliers' quantile effect", "CVaR": "CVaR effect"}


@dataclass(frozen=True, eq=False)
class Model:
    """The `values` of some `names`: estimate, error, p-value, and lower and upper limit.

    Attributes
    ----------
    scales
        What each estimate is, unless it is a slope of the outcome's mean.
    levelled
        Whether the model has an intercept, or something that takes its place.
    linear
        Whether the estimates are its coefficients, and not margins made from them.
    instrumented
        The names that have an instrument.
    columns
        The regressors by name, where the result keeps them.
    estimand
        The effect that the one estimate is of, if the library says so.
    """

    names: Sequence[str]
    values: Sequence[Any]
    facts: Mapping[str, Any]
    scales: Sequence[str]
    levelled: bool = True
    linear: bool = True
    instrumented: Collection[str] = ()
    columns: pd.DataFrame | None = None
    estimand: str | None = None

    @property
    def estimates(self) -> list[Any]:
        """A record for each of the `names`."""
        keys = ["estimate", "se", "pvalue", "lower", "upper"]
        return list(pd.DataFrame(np.column_stack(self.values), None, keys).to_dict("records"))


def _facts(outcome: Any, method: str, nobs: Any, cov_type: Any) -> dict[str, Any]:
    return {"outcome": str(outcome), "method": method, "nobs": int(nobs), "cov_type": cov_type}


def _several(instead: str = "Fit each by itself.") -> DataError:
    return DataError(f"has several equations, and a column has room for one. {instead}")


def _statsmodels(result: Any, alpha: float) -> Model:
    if hasattr(result, "margeff_options"):
        return _margins(result, alpha)
    if np.ndim(result.params) != 1:
        raise _several()
    model, kind = result.model, type(result.model).__name__
    scale = _SCALES.get(kind, f"{kind} coefficient")
    if kind == "QuantReg":
        scale = f"quantile {result.q:g}"
    elif kind in ("GLM", "GEE", "GLMGam"):
        link = type(model.family.link).__name__.lower()
        scale = _LINKS.get(link, f"{link} link")
    # A mixed model's further parameters are not its variances, but their ratios to the residual's.
    kept = slice(model.k_fe if kind == "MixedLM" else None)
    names = list(getattr(result.params, "index", model.exog_names))[kept]
    values = result.params, result.bse, result.pvalues, result.conf_int(alpha)
    # A binomial's two columns are its successes and its failures.
    outcome = " against ".join(np.atleast_1d(model.endog_names))
    nobs = getattr(result, "nobs", len(model.endog))
    x = pd.DataFrame(model.exog).rename(columns=dict(enumerate(names)))
    return Model(
        names,
        [np.asarray(own)[kept] for own in values],
        _facts(outcome, kind, nobs, getattr(result, "cov_type", None)),
        [scale] * len(names),
        levelled=bool(model.k_constant) or bool(scale),
        columns=x,
    )


def _margins(result: Any, alpha: float) -> Model:
    method, at = (result.margeff_options[key] for key in ("method", "at"))
    if at == "all":
        raise DataError("has a marginal effect for each row. Use get_margeff(at='overall').")
    fitted, frame = _statsmodels(result.results, alpha), result.summary_frame(alpha)
    scale = _MARGINS[method] + f" at the {at}".replace("the zero", "zero") * (at != "overall")
    return replace(
        fitted,
        names=list(frame.index),
        values=[frame.iloc[:, [0, 1, 3, 4, 5]]],
        facts={**fitted.facts, "method": fitted.facts["method"] + MARGINS},
        scales=["" if scale == _MARGINS["dydx"] else scale] * len(frame),
        levelled=bool(result.results.model.k_constant),
        linear=False,
    )


def _linearmodels(result: Any, alpha: float) -> Model:
    if hasattr(result, "equation_labels"):
        raise _several()
    model, method = result.model, type(result.model).__name__
    values = result.params, result.std_errors, result.pvalues, result.conf_int(1 - alpha)
    instrumented = model.endog.cols if method.startswith("IV") else []
    if hasattr(model.dependent, "vars"):
        outcome, x, errors = model.dependent.vars[0], model.exog.dataframe, result._cov_type
    else:
        outcome, x, errors = model.dependent.cols[0], model.exog.pandas, result.cov_type
        x = pd.concat([x, model.endog.pandas], axis=1) if instrumented else x
    absorbs = method == "FirstDifferenceOLS" or bool(getattr(result, "included_effects", 0))
    method = method.replace("IV2SLS", "TSLS" if instrumented else "OLS")
    return Model(
        list(result.params.index),
        values,
        _facts(outcome, method, result.nobs, errors),
        [""] * len(result.params),
        levelled=bool(model.has_constant or absorbs),
        instrumented=instrumented,
        columns=x,
    )


def _pyfixest(result: Any, alpha: float) -> Model:
    if hasattr(result, "to_list"):
        raise _several("Pass its to_list().")
    kind, names = type(result).__name__, list(result.coef().index)
    scale = _SCALES.get(kind, f"{kind} coefficient")
    scale = f"quantile {result._quantile:g}" if kind == "Quantreg" else scale
    # Without an intercept, the first factor has a dummy for every level and no "T." in its names.
    whole = any(name.endswith("]") and "[T." not in name and ":" not in name for name in names)
    data = getattr(result, "_data", None)
    return Model(
        names,
        [result.coef(), result.se(), result.pvalue(), result.confint(alpha=alpha)],
        _facts(result._depvar, _FIXEST.get(kind, kind), result._N, result._vcov_type_detail),
        [scale] * len(names),
        levelled="Intercept" in names or result._has_fixef or whole,
        instrumented=set(names) - set(result._coefnames_z) if kind == "Feiv" else (),
        columns=None if data is None else data[data.columns.intersection(names)],
    )


def _doubleml(result: Any, alpha: float) -> Model:
    data, frame, kind = result._dml_data, result.summary, type(result).__name__
    if frame.empty:
        raise DataError("has not been fitted. Call its fit() first.")
    short, score = kind.removeprefix("DoubleML"), getattr(result, "score", None)
    names, estimand = list(map(str, frame.index)), _ESTIMANDS.get((short, str(score)))
    scales = [estimand or ("" if short in ("PLR", "PLIV") and isinstance(score, str) else short)]
    if estimand == "ATE" and np.ptp(result.weights["weights"]) > 0:
        estimand, scales = None, ["weighted average effect"]
    if short == "QTE":
        names = data.d_cols * len(frame)
        scales = [f"{_QUANTILES[str(score)]} at {level:g}" for level in frame.index]
    return Model(
        names,
        [frame[["coef", "std err", "P>|t|"]], result.confint(level=1 - alpha)],
        _facts(data.y_col, kind, data.n_obs, None),
        scales * (len(names) // len(scales)),
        instrumented=names if data.z_cols else (),
        estimand=estimand if len(names) == 1 else None,
    )


_READERS: dict[str, Callable[[Any, float], Model]] = {
    "statsmodels": _statsmodels,
    "linearmodels": _linearmodels,
    "pyfixest": _pyfixest,
    "doubleml": _doubleml,
}


def read_model(name: str, result: Any, alpha: float) -> Model:
    """Read the fit that a table calls `name`, with intervals of level ``1 - alpha``."""
    refusal = DataError(
        f"Fit {name} is a {type(result).__name__}. A table takes the results of causalcombo, "
        "statsmodels, linearmodels, pyfixest and DoubleML, if they have standard errors."
    )
    if (reader := _READERS.get(type(result).__module__.partition(".")[0])) is None:
        raise refusal
    try:
        return reader(result, alpha)
    except DataError as error:
        raise DataError(f"Fit {name} {error}") from None
    except (AttributeError, NotImplementedError) as error:
        raise refusal from error
