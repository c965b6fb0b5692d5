"""What is linked to what."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array


def components(starts: Array, ends: Array, size: int) -> Array:
    """Number `size` nodes from 0, alike for those that a chain of links joins."""
    if not len(starts):
        return np.arange(size)
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    links = csr_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.intp)
