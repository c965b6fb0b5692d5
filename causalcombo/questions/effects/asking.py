"""The questions about who gains, as methods of a result."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.inference import Inference, by_row
from causalcombo.inputs import Frames, TermDesign
from causalcombo.questions.effects.admissible import refuse_affected, refuse_unfollowed
from causalcombo.questions.effects.fitting import fit_curve
from causalcombo.questions.effects.linked import linked
from causalcombo.questions.effects.projection import ProjectionResult, projection
from causalcombo.questions.effects.result import EffectCurve
from causalcombo.questions.effects.signal import Signal
from causalcombo.report import Core


def _read(comparison: Comparison, terms: Any, data: Any) -> TermDesign:
    design = comparison.design(terms, data)
    encoder = design.encoder
    refuse_unfollowed(comparison, encoder.variables)
    if terms is not None:
        refuse_affected(comparison, encoder.variables.__contains__, design.x, encoder.names)
    return design


class HasEffects:
    """For a result with a `Comparison`."""

    _core: Core

    if TYPE_CHECKING:

        @property
        def _comparison(self) -> Comparison: ...

        def _require_outcome(self) -> None: ...

    @property
    def _frames(self) -> Frames:
        """The rows from which the terms of a question to several fits learn."""
        return self._comparison.terms.frames

    @property
    def _overall_effect(self) -> Inference:
        """The effect to which the answers average, with its influence values."""
        return self._core.inference.select([0])

    @cached_property
    def _signal(self) -> Signal:
        comparison, own = self._comparison, self._overall_effect
        if comparison.sampling.target is not None:
            # The answers allow for the target's weights, so what goes into them must not.
            known = replace(comparison, sampling=replace(comparison.sampling, target=None))
            plain = known.answer(by_row(np.nan_to_num(known.outcome)[None])).select([0])
            own = replace(plain, estimates=own.estimates)
        return linked(comparison, own)

    def projection(self, terms: str, *, data: Any = None) -> ProjectionResult:
        """Give the best linear fit to the effect, as it varies with some terms.

        The effect need not be linear in them. The fit is among the people whom the overall effect
        is about, such as the treated or the compliers, and averages to that effect there. For
        `sce` that is TSLS, or ``iv`` if that is the anchor.

        Parameters
        ----------
        terms : str
            Such as ``"~ age + educ"``. They need not be in the formula, but the treatment must not
            affect them.
        data : DataFrame, optional
            The fitted frame, if `terms` needs columns that the result does not hold. For
            `late_2rd`, a dict of them by sample.

        Returns
        -------
        ProjectionResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.load_pension()
        >>> fit = cc.nawt("e401k ~ inc + age", data, outcome="nettfa")
        >>> line = fit.projection("~ inc + marr").params
        >>> list(line.index), float(line["inc"].round(1))
        (['Intercept', 'inc', 'marr'], 0.3)
        """
        self._require_outcome()
        comparison = self._comparison
        comparison.require("projection()")
        core = replace(self._core, inference=self._overall_effect)
        return projection(lambda: self._signal, _read(comparison, terms, data), comparison, core)

    def effect_curve(
        self, terms: str | None = None, learner: Any = None, *, data: Any = None
    ) -> EffectCurve:
        """Fit the effect as a function of some covariates.

        Parameters
        ----------
        terms : str, optional
            Such as ``"~ age + income"``; by default the formula's covariates. With fewer, the curve
            averages over the others, and the fit still adjusts for them.
        learner : "auto" or scikit-learn regressor, optional
            By default the curve is smooth and has a band, which suits a few covariates. A learner
            serves many, and has no band; the test, the groups and the gains stay valid.
        data : DataFrame, optional
            As in `projection`.

        Returns
        -------
        EffectCurve

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.load_pension()
        >>> fit = cc.nawt("e401k ~ inc + age", data, outcome="nettfa")
        >>> fit.effect_curve("~ inc").predict({"inc": [20, 80, 500]}).supported.tolist()
        [True, True, False]
        """
        self._require_outcome()
        comparison = self._comparison
        comparison.require("effect_curve()")
        design = _read(comparison, terms, data)
        core = replace(self._core, inference=self._overall_effect)
        return fit_curve(lambda: self._signal, design, learner, comparison, core)
