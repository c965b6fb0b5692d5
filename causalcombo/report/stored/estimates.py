"""Estimates with all that their tests and intervals need, as JSON, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from causalcombo.inference import RADII, Block, Draws, Fieller, Inference, Moments, Pooled
from causalcombo.report.stored.values import numbers, read_numbers, read_value, value

Record = Mapping[str, Any]


def one_by_one(inference: Inference) -> dict[str, Any]:
    """What gives each estimate its own test and interval."""
    logged, each = np.broadcast_to(inference.logged, len(inference.names)), []
    figures = zip(inference.estimates, inference.se, inference.each_df, strict=True)
    for j, own in enumerate(figures):
        record = dict(zip(("estimate", "se", "df"), numbers(own), strict=True))
        how = {"log_scale": bool(logged[j]), "interval": _interval(inference, j)}
        each.append({"name": value(inference.names[j]), **record, **how})
    steps = any(record["interval"]["type"] == "steps" for record in each)
    return {"each": each, "critical_values": numbers(RADII) if steps else []}


def _interval(inference: Inference, j: int) -> dict[str, Any]:
    fieller, paths, draws = inference.fieller, inference.paths, inference.draws
    if fieller is not None and not np.isnan(fieller.offsets[j]):
        held = {"offset": fieller.offsets[j], "covariance": fieller.cov[j]}
        return {"type": "fieller", **{key: numbers(own) for key, own in held.items()}}
    if paths is not None and not np.isnan(paths[j, 0]):
        lower, upper = paths[j, len(RADII) - 1 :: -1], paths[j, len(RADII) - 1 :]
        return {"type": "steps", "lower": numbers(lower), "upper": numbers(upper)}
    if paths is None and draws and draws.percentile:
        return {"type": "percentile", "draws": numbers(np.sort(draws.complete[0][:, j]))}
    return {"type": "t"}


def read_one_by_one(record: Record) -> Inference:
    """The inverse of `one_by_one`. Its covariance has only the variances."""
    each, count = record["each"], len(record["each"])
    estimates, se, df = (
        read_numbers([own[key] for own in each], count) for key in ("estimate", "se", "df")
    )
    ratios, paths, draws = Fieller.absent(count), np.full((count, 2 * len(RADII) - 1), np.nan), []
    ratios = ratios.take(np.arange(count))
    for j, interval in enumerate(own["interval"] for own in each):
        match interval["type"]:
            case "fieller":
                ratios.offsets[j] = float(interval["offset"])
                ratios.cov[j] = read_numbers(interval["covariance"], 2, 2)
            case "steps":
                critical = read_numbers(record["critical_values"], -1)
                place = np.minimum(critical.searchsorted(RADII), len(critical) - 1)
                lower, upper = (
                    read_numbers(interval[end], -1)[place] for end in ("lower", "upper")
                )
                paths[j] = np.r_[lower[:0:-1], upper]
            case "percentile":
                draws.append(read_numbers(interval["draws"], -1))
            case kind if kind != "t":
                raise ValueError(kind)
    return Inference(
        [read_value(own["name"]) for own in each],
        estimates,
        np.diag(se**2),
        df,
        draws=Draws((np.array(draws).reshape(count, -1).T,), True) if draws else None,
        logged=np.array([own["log_scale"] for own in each], dtype=bool),
        paths=None if np.isnan(paths).all() else paths,
        fieller=None if np.isnan(ratios.offsets).all() else ratios,
    )


def estimates(inference: Inference) -> dict[str, Any]:
    """The same, and what tests any of them together."""
    linear, imputations = inference.linear, None
    if isinstance(inference, Pooled):
        plain = (replace(own, draws=None, paths=None, fieller=None) for own in inference.sets)
        imputations = {"sets": list(map(estimates, plain)), "slopes": numbers(inference.slopes)}
    return one_by_one(inference) | {
        "covariance": numbers(inference.cov),
        "shared_df": numbers(inference.shared_df),
        "most_df": numbers(np.broadcast_to(inference.most_df, len(inference.names))),
        "moments": _moments(Moments.of(linear)) if linear and linear.held_out else None,
        "imputations": imputations,
    }


def read_estimates(record: Record) -> Inference:
    """The inverse of `estimates`."""
    count = len(record["each"])
    found = replace(
        read_one_by_one(record),
        cov=read_numbers(record["covariance"], count, count),
        shared_df=float(record["shared_df"]),
        most_df=read_numbers(record.get("most_df", ["inf"] * count), count),
        linear=record["moments"] and _read_moments(record["moments"], count),
    )
    if (imputations := record["imputations"]) is None:
        return found
    sets = list(map(read_estimates, imputations["sets"]))
    slopes = read_numbers(imputations["slopes"], count, len(sets[0].names))
    return Pooled(**vars(found), sets=sets, slopes=slopes)


def _moments(moments: Moments) -> dict[str, Any]:
    def block(own: Block) -> dict[str, Any]:
        return {
            "estimates": own.estimates.tolist(),
            "scale": numbers(own.scale),
            "axes": None if own.axes is None else numbers(own.axes),
            "second": numbers(own.second),
            "fourth": numbers(own.fourth),
        }

    return {
        "estimates": moments.columns.tolist(),
        "ways": [list(map(block, way)) for way in moments.ways],
        "outside": None if moments.outside is None else numbers(moments.outside),
        "free_share": numbers(moments.free_share),
        "least_df": numbers(moments.least_df),
    }


def _read_moments(record: Record, count: int) -> Moments:
    columns = np.arange(count)[record["estimates"]]

    def block(own: Record) -> Block:
        chosen = np.arange(len(columns))[own["estimates"]]
        square, pairs = (len(chosen),) * 2, own["axes"] is None
        return Block(
            chosen,
            read_numbers(own["scale"], len(chosen)),
            None if pairs else read_numbers(own["axes"], *square),
            read_numbers(own["second"], *square),
            read_numbers(own["fourth"], *((2, *square) if pairs else (-1,))),
        )

    outside = record["outside"]
    return Moments.from_sums(
        columns,
        [list(map(block, way)) for way in record["ways"]],
        None if outside is None else read_numbers(outside, len(outside), len(columns)),
        float(record["free_share"]),
        float(record["least_df"]),
    )
