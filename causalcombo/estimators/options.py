"""The options that all estimators share, as a type checker sees them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

CovType: TypeAlias = Literal["HC3", "HC0", "bootstrap"]
Missing: TypeAlias = Literal["drop", "raise", "indicator"]
By: TypeAlias = str | ArrayLike | Sequence[Any]
Label: TypeAlias = str | int | float | np.generic


class Fits(Protocol):
    """A learner, such as a scikit-learn estimator."""

    @property
    def fit(self) -> Callable[..., Any]: ...


class Shared(TypedDict, total=False):
    """An estimator's overloads take these, and its own options beside them."""

    treated: Any
    cov_type: CovType | None
    weights: Any
    cluster: Any
    strata: Any
    missing: Missing
    n_boot: int | None
    seed: int
    n_jobs: int | None
    progress: bool | None
