"""The papers' own models, for tests of what the default adds nothing to. They fit far faster."""

from functools import partial

import causalcombo as cc

nawt = partial(cc.nawt, method="score")
sce = partial(cc.sce, method="paper", cov_type="bootstrap")
