"""``target=``: reading the target's frame beside the study's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalcombo.comparison.target import Target
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, EstimationError
from causalcombo.inference import ErrorSpec, Fingerprint, Sampling
from causalcombo.inputs import Covariates, Design, Source, as_frame, caller_scope, prepare
from causalcombo.inputs.arguments import listing
from causalcombo.inputs.frames.several import share_out

_SAMPLING = ("weights", "cluster", "strata")
REMEDY = "Narrow the target, or check that both use the same units and labels."


class _Frame(NamedTuple):
    label: str
    frame: pd.DataFrame

    @property
    def keys(self) -> list[str]:
        return [self.label]


def frames_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The frames in a call's arguments, in which ``by=`` finds its groups."""
    return {name: arguments[name] for name in ("data", "target") if arguments.get(name) is not None}


@dataclass(frozen=True)
class Aim:
    """The `study` and its `target`, each with its own sampling arguments."""

    study: Source
    target: Source
    missing: str

    @classmethod
    def of(cls, source: Source, target: Any, missing: str) -> tuple[Source, Aim | None]:
        """Share out the weights, clusters and strata of the call's `source`."""
        if target is None:
            return source, None
        given = {name: getattr(source, name) for name in _SAMPLING}
        each = (own.values() if isinstance(own, Mapping) else [own] for own in given.values())
        uses = list(chain.from_iterable(each))
        labelled = ("data", source.data), ("target", target)
        frames = [_Frame(label, as_frame(frame, label, uses)) for label, frame in labelled]
        shared = {name: share_out(name, value, frames) for name, value in given.items()}
        mine, theirs = ({name: pair[j] for name, pair in shared.items()} for j in (0, 1))
        source = replace(source, **mine)
        return source, cls(source, Source(target, "target", by=source.by, **theirs), missing)

    def weigh(self, covariates: Covariates, sampling: Sampling, errors: ErrorSpec) -> Sampling:
        """The `sampling` of the fitted rows with weights that take them to the target."""
        terms, lacking = self._terms(covariates)
        rows = covariates.rows
        bare: dict[str, Any] = dict.fromkeys([*_SAMPLING, "blocks", "one_by_one"])
        bare |= {"numeric": {}, "binary": {}, "factors": {}, "optional": ()}
        study = replace(self.study, within=rows.kept, **bare)
        options: dict[str, Any] = {"scope": caller_scope(), "missing": self.missing}
        design = prepare([study, self.target], {"terms": terms}, screen=False, **options)
        (own, other), encoder = design.samples, design.encoders["terms"]
        places = slice(None) if rows.members is None else rows.members
        x = np.vstack([own.x["terms"][places], other.x["terms"]])
        (mine, names), (theirs, _) = (
            encoder.describe(s.rows.select(s.frame)) for s in (own, other)
        )
        aimed = Sampling.of(replace(design, samples=[other]), ["target"])
        hosts, described = _hosts(sampling, design, aimed), np.vstack([mine[places], theirs])
        try:
            target = Target.fit(x, sampling, aimed, hosts, errors, (described, names))
        except EstimationError:
            raise EstimationError(f"No weights take the study to the target. {REMEDY}") from None
        target.propensity.shed()
        notes = [note for note in design.notes if "target" in note]
        target = replace(target, lacking=lacking, notes=notes, dropped=other.rows.n_missing)
        return replace(sampling, weights=sampling.weights * target.factors, target=target)

    def _terms(self, covariates: Covariates) -> tuple[str, list[str]]:
        """The terms that the target can give, and the variables that it lacks."""
        encoders = covariates.encoders.values()
        variables = list(dict.fromkeys(name for own in encoders for name in own.variables))
        columns = self.target.frame(f"`{name}`" for name in variables).columns
        lacking = [name for name in variables if name not in columns]
        folded = {str(name).strip().casefold(): name for name in columns.difference(variables)}
        for name in (name for name in lacking if name.casefold() in folded):
            raise DataError(
                f"target has {folded[name.casefold()]!r} where the data have {name!r}. Rename it."
            )
        texts = [text for own in encoders for text in own.terms_of(columns)]
        needs = ([name for name, _ in f.needs] for own in encoders for f in own.factors)
        read = set(lacking).union(*(names for names in needs if not set(names) & set(lacking)))
        texts += [f"`{name}`" for name in variables if name not in read]
        if not texts:
            raise DataError(
                "target= needs covariates that the formula and the target both have: those that "
                "the effect may vary with." + f" It lacks {listing(lacking)}." * bool(lacking)
            )
        return " + ".join(dict.fromkeys(texts)), lacking


def _hosts(study: Sampling, design: Design, target: Sampling) -> Array:
    """For each of the target's rows, the study's row that is the same person or shares a cluster.

    People are the same if their index labels are, and the frames agree there. To take them for
    different people changes little, since the study's own part in the error is a residual.
    """
    hosts, rows = np.full(len(target), -1), (study.rows["data"], target.rows["target"])
    own = Fingerprint.of(design.samples[0])
    usable = rows[0].index.equals(rows[1].index) or all(each.index.is_unique for each in rows)
    if (
        not usable
        # The target's clusters would be lost among rows that are taken to be independent.
        or (target.clusters and not study.clusters)
        or len(rows[0]) != rows[0].n_kept
        or not own.same_rows(target.fingerprints["target"])
    ):
        return hosts
    if rows[0].index.equals(rows[1].index):
        hosts = pd.Index(rows[0].positions).get_indexer(rows[1].positions)
    else:
        hosts = rows[0].index[rows[0].positions].get_indexer(rows[1].index[rows[1].positions])
    if study.clusters and (clusters := target.coarsest) is not None:
        hosts = np.where(hosts < 0, pd.Series(hosts).groupby(clusters).transform("max"), hosts)
    return np.asarray(hosts)
