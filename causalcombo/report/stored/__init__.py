"""Results as files: stored format 1, which docs/methods/stored.md defines.

The format names no class or field of the package. Every later release must read it, so when the
package changes, these modules change how they map it, and never what a key means.
"""

from causalcombo.report.stored.file import load, save
from causalcombo.report.stored.result import StoredResult

__all__ = ["StoredResult", "load", "save"]
