"""The frames of one fit: sampled once, coded alike, and then read as often as need be."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import independent_columns
from causalcombo.errors import DataError, Notes
from causalcombo.inference import ErrorSpec, Units
from causalcombo.inputs import Design, Encoder, Scope, Source, prepare, right_side
from causalcombo.inputs.arguments import listing, mentions, rows_text
from causalcombo.inputs.frames.doses import read_steps
from causalcombo.inputs.frames.libraries import mentioned
from causalcombo.inputs.frames.lookup import unknown_column
from causalcombo.large.engines import Scan, Tally, join, joined
from causalcombo.large.reading import LOST, Reader, Role, Rows, Terms, Variables
from causalcombo.large.sampling import Drawn, Sampler
from causalcombo.nuisance.propensity.terms import Support

# Fewer rows at a time leave too much to Python, and more outgrow the cache.
_AT_A_TIME = 2**14
_MOST_COLUMNS = 250
_FOR_CODINGS = 5000  # rows
_OF_MOMENTS = re.compile(r"\b(poly|scale|center|standardize|mean|sd|std|var|median|quantile)\(")
# Whatever these learn, their columns have the same span.
_SAME_SPAN = re.compile(r"(poly|scale|center|C|factor)\([^()]*\)")


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame of a call, with the `roles` that it has and the `size` of its sample.

    `group` and `kind` are as in `Variables`.
    """

    scan: Scan
    size: int
    roles: Mapping[str, Any]
    group: str | None = None
    kind: int = 0


@dataclass(frozen=True, eq=False)
class Request:
    """How to read the frames. A treatment has two labels, unless it may be a `dose`.

    The groups of ``by=`` share what is `known` of the frames as a whole.
    """

    frames: Sequence[Frame]
    formula: str
    scope: Scope = field(repr=False)
    treated: Any
    missing: str
    keeps_lost: bool
    known: dict[bool, Any]
    dose: bool = False


@dataclass(frozen=True, eq=False)
class Study:
    """The `scans` are None in a pickle. `names` has each role's variable.

    The outcome is `origin` plus `unit` times something of order one.
    """

    scans: Sequence[Scan] | None
    readers: Sequence[Reader]
    samplers: Sequence[Sampler]
    clusters: Units | None
    names: Mapping[str, str]
    origin: float
    unit: float
    errors: ErrorSpec
    least_df: float = 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Study, (None, *list(vars(self).values())[1:])

    @property
    def _scans(self) -> Sequence[Scan]:
        if self.scans is None:
            raise DataError(
                "This question reads the rows again, and a pickle does not keep its large frame. "
                "Ask before pickling, or fit again."
            )
        return self.scans

    def __call__(
        self, job: Callable[[Rows], Tally], doing: str, units: Units | None = None
    ) -> Tally:
        """The tally of all rows, and under ``"dropped"`` that of the others.

        Rows of one kind come together as far as they can, or else those of one of the `units`.
        """
        pairs = zip(self._scans, self.readers, strict=True)
        return joined(s(partial(_on_block, r, job, units), r.columns, doing) for s, r in pairs)

    def _drawn(self, encoder: Encoder, more: Sequence[str] = ()) -> list[Drawn]:
        """New samples, which have witnesses of the `encoder`'s terms too."""
        drawn = []
        for scan, sampler in zip(self._scans, self.samplers, strict=True):
            columns = sorted({*sampler.columns, *encoder.variables})
            crossed = [*sampler.crossed, *_crossed(encoder.variables, encoder)]
            drawn.append(
                replace(sampler, columns=columns, crossed=crossed)(scan, [*columns, *more])
            )
        return drawn

    @property
    def of_all_groups(self) -> Study:
        """The same with the rows that ``by=`` gave to other fits."""
        return replace(self, scans=[replace(scan, among={}) for scan in self._scans])

    def learn_terms(self, terms: Any, scope: Scope) -> Terms:
        """A question's terms, coded as on a sample."""
        right, header = right_side(terms, "terms"), self._scans[0].header
        more = mentioned(list(header), [right])
        frames = [own.frame for own in self._drawn(_unlearned(right, header, (), scope), more)]
        sources = [
            Source(f, s.label, reread=True) for f, s in zip(frames, self._scans, strict=True)
        ]
        design = prepare(
            sources, {"terms": right}, scope=scope, screen=False, check_width=_check_width
        )
        return _screened(design, "terms")

    def reading(self, terms: Terms) -> Study:
        """The same with these `terms` on its rows."""
        return replace(self, readers=[replace(reader, terms=terms) for reader in self.readers])

    def sample(self) -> Rows:
        """A new sample, whose rows have the weight of all that they stand for."""
        terms = self.readers[0].terms or self.readers[0].covariates
        return _stacked(self.readers, self._drawn(terms.encoder))


def _stacked(readers: Sequence[Reader], drawn: Sequence[Drawn]) -> Rows:
    parts = []
    for reader, sample in zip(readers, drawn, strict=True):
        rows = reader(sample.frame)[0]
        assert rows is not None
        parts.append(replace(rows, weights=rows.weights * sample.stands_for))
    return Rows.stacked(parts)


def _on_block(
    reader: Reader, job: Callable[[Rows], Tally], units: Units | None, block: pd.DataFrame
) -> Tally:
    rows, dropped = reader(block)
    found: Tally = {"dropped": dropped}
    if rows is not None:
        order = rows.kind.astype(np.uint8) if units is None else units.codes(rows.values["cluster"])
        rows = rows[np.argsort(order, kind="stable")]
        for start in range(0, len(rows), _AT_A_TIME):
            join(found, job(rows[start : start + _AT_A_TIME]))
    return found


def _unlearned(formula: str, header: pd.DataFrame, used: Collection[str], scope: Scope) -> Encoder:
    dot = [name for name in header.columns if name not in used]
    absent = partial(unknown_column, header, label="data")
    return Encoder(formula, dot, frozenset(header.columns), scope, absent)


def _crossed(columns: Sequence[str], encoder: Encoder) -> list[Sequence[str]]:
    return [*([name] for name in columns), *(own for own in encoder.together if len(own) > 1)]


def _check_width(count: int) -> None:
    if count > _MOST_COLUMNS:
        raise DataError(
            f"On large data a formula has at most {_MOST_COLUMNS} columns, and this has "
            f"{count:,} or more. Merge levels, or use fewer terms."
        )


def _screened(design: Design, role: str) -> Terms:
    encoder, first = design.encoders[role], design.samples[0]
    if whole := encoder.of_whole_sample:
        raise DataError(
            f"The term {listing(whole)} depends on the rows as a whole, which are never together. "
            "Compute it as a column, or use center(), scale(), poly() or bs()."
        )
    _check_width(len(encoder.names))
    x = np.vstack([sample.x[role] for sample in design.samples])
    columns = independent_columns(x)
    described, labels = encoder.describe(first.rows.select(first.frame)[:_AT_A_TIME])
    support = None if columns.all() else Support.of(x, np.ones(len(x), bool), columns)
    return Terms(encoder, columns, support, labels, described.mean(axis=0))


def _variables(frame: Frame, request: Request) -> tuple[Variables, Sampler, list[str]]:
    """What to read from a frame, how to sample it, and all the columns that its formula names."""
    header, scope = frame.scan.header, request.scope
    given = {role: own for role, own in frame.roles.items() if own is not None}
    roles = {role: Role(own, role, header, scope) for role, own in given.items()}
    used = {name for role in roles.values() for name in role.columns}
    encoder = _unlearned(request.formula, header, {*used, *frame.scan.among}, scope)
    optional = request.keeps_lost and "outcome" in roles and request.missing != "raise"
    variables = Variables(
        roles, encoder.variables, frame.group, frame.kind, optional, request.missing
    )
    crossed, seed = _crossed(variables.columns, encoder), frame.scan.errors.seed
    sampler = Sampler(variables.usable, variables.columns, crossed, frame.size, seed)
    return variables, sampler, [*variables.columns, *mentioned(list(header), [request.formula])]


def read_study(request: Request, notes: Notes) -> tuple[Study, Rows]:
    """Draw the samples, and learn from them how to code any rows.

    A row of the sample has the weight of all that it stands for.
    """
    scans, codings = [frame.scan for frame in request.frames], None
    if scans[0].among:
        codings = _of_the_whole(request).readers[0].codings
        request = replace(request, treated={role: one for role, (_, one) in codings.items()})
    each, samplers, columns = zip(*(_variables(f, request) for f in request.frames), strict=True)
    drawn = [draw(*given) for draw, *given in zip(samplers, scans, columns, strict=True)]
    sources = []
    for scan, variables, sample in zip(scans, each, drawn, strict=True):
        names = {name: role.name for name, role in variables.roles.items()}
        design_of = {role: names.pop(role, None) for role in ("weights", "cluster")}
        binary = {role: names.pop(role) for role in ("treatment", "instrument") if role in names}
        if request.dose and _is_dose(binary["treatment"], sample.frame, request.scope, codings):
            names["treatment"] = binary.pop("treatment")
        optional = ["outcome"] * variables.optional
        sources.append(
            Source(sample.frame, scan.label, names, binary, **design_of, optional=optional)
        )
    options: dict[str, Any] = {"treated": request.treated, "constant_ok": len(sources) > 1}
    options["check_width"] = _check_width
    try:
        design = prepare(
            sources, {"x": request.formula}, scope=request.scope, screen=False, **options
        )
    except DataError as error:
        counted = " The counts are those of the sample." * bool(
            re.search(r"\d rows?\b", str(error))
        )
        raise type(error)(f"{error}{counted}") from None
    terms = _screened(design, "x")
    notes.add(*design.notes)
    _review_terms(terms, scans[0].among, notes)
    readers = []
    for variables, sample in zip(each, drawn, strict=True):
        for role in variables.roles.values():
            role.check_rowwise(sample.frame.dropna(subset=role.columns))
        weight = np.average(variables.complete(sample.frame)[1], weights=sample.stands_for)
        readers.append(Reader(variables, terms, design.codings, float(weight)))
    rows, clusters = _stacked(readers, drawn), None
    if known := [sample.clusters for sample in drawn if sample.clusters is not None]:
        keys = np.unique(np.concatenate([own.keys for own in known]))
        clusters = Units(keys, max(own.pools for own in known))
    seen, name = rows.kind < LOST, design.names["outcome"]
    if not seen.any() or not np.ptp(y := rows.values["outcome"][seen]):
        raise DataError(f"The outcome {name!r} has the same value in every row, or none.")
    origin = float(np.average(y, weights=rows.weights[seen]))
    unit = float(np.sqrt(np.average((y - origin) ** 2, weights=rows.weights[seen])))
    return Study(
        scans, readers, samplers, clusters, design.names, origin, unit, scans[0].errors
    ), rows


def _is_dose(given: str, sample: pd.DataFrame, scope: Scope, codings: Any) -> bool:
    """A group goes by the `codings` of the whole."""
    if codings is not None:
        return "treatment" not in codings
    steps = read_steps(given, "treatment", Source(sample), sample, scope)
    return not steps.two_valued and isinstance(steps.given, str)


def _of_the_whole(request: Request) -> Study:
    """The frames of all groups, checked and coded once."""
    if (key := request.keeps_lost) not in request.known:
        frames = [
            replace(f, scan=replace(f.scan, among={}), size=_FOR_CODINGS) for f in request.frames
        ]
        try:
            request.known[key] = read_study(replace(request, frames=frames), Notes())[0]
        except DataError as error:
            request.known[key] = error
    if isinstance(whole := request.known[key], DataError):
        raise whole
    study: Study = whole
    refuse_affected(study, request.frames[0].scan.among, "by= reads")
    return study


def refuse_affected(study: Study, columns: Collection[str], subject: str) -> None:
    """Refuse `columns` that are part of the outcome, the treatment or the instrument."""
    for variables in (reader.variables for reader in study.readers):
        for name in variables.roles.keys() & {"outcome", "treatment", "instrument"}:
            read = set(variables.roles[name].columns) - set(variables.covariates)
            for column in sorted(read.intersection(columns)):
                raise DataError(
                    f"{subject} the {name}, through {column!r}. An effect can vary only with what "
                    "the treatment does not affect."
                )


def _review_terms(terms: Terms, by: Collection[str], notes: Notes) -> None:
    dropped = compress(terms.encoder.names, ~terms.columns)
    if names := [name for name in dropped if not any(mentions(name, own) for own in by)]:
        notes.warn(f"Dropped as constant or collinear with earlier terms: {listing(names, 20)}.")
    notes.add(*learned_note(terms))


def learned_note(terms: Terms, *, reported: bool = False) -> list[str]:
    """A note on the terms that took numbers from the sample.

    Where their coefficients are `reported`, a mean or a spread of the sample is refused.
    """
    texts = [f.text for f in terms.encoder.factors if f.expression and f.expression.learned]
    for text in filter(_OF_MOMENTS.search, texts) if reported else ():
        raise DataError(
            f"The coefficients would depend on what {text} takes from the sample, and not from all "
            "rows. Write the numbers in, as in I((x - 40) / 10)."
        )
    texts = [text for text in texts if not _SAME_SPAN.fullmatch(text)]
    note = f"The knots, breaks or centres of {listing(texts)} are those of the sample."
    return [note] * bool(texts)


def dropped_notes(dropped: Tally) -> list[str]:
    """What a summary says of the rows that no reading uses."""
    notes = []
    if count := dropped["incomplete"]:
        gaps = listing(f"{name} {size:,}" for name, size in sorted(dropped["gaps"].items()))
        notes.append(f"Dropped {rows_text(count)} with missing values ({gaps}).")
    if count := dropped.get("weightless"):
        notes.append(f"Dropped {rows_text(count)} with zero weight.")
    return notes
