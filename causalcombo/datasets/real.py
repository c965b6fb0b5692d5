"""The LaLonde, pension and JTPA studies."""

from __future__ import annotations

import hashlib
import io
import os
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

import pandas as pd

from causalcombo.datasets.jtpa_copy import read_copy
from causalcombo.errors import DataError
from causalcombo.inputs import choose

_JTPA_FILE = "jtpa.csv"
_JTPA_URL = (
    "https://raw.githubusercontent.com/fditraglia/fditraglia.github.io/"
    "0fd53790c844ee181b7f121e440ea449a0a2e01f/data/jtpa.csv"
)
_JTPA_SHA256 = "7bcb4a6489510d12569653775d163a37fb6179f9040ea8990bfabb7823b3b66b"


def _bundled(name: str) -> pd.DataFrame:
    with (files("causalcombo.datasets") / "data" / f"{name}.csv.gz").open("rb") as stream:
        return pd.read_csv(stream, compression="gzip")


def load_lalonde() -> pd.DataFrame:
    """Load the National Supported Work experiment with its PSID comparison group.

    Returns
    -------
    pandas.DataFrame
        3,212 men. ``exper`` is 1 in the experiment and 0 in the PSID; ``treat`` is 1 for those
        trained; ``re74``, ``re75`` and ``re78`` are yearly earnings in dollars. The others are
        ``age``, ``educ``, ``black``, ``hisp``, ``married``, ``nodegr`` and ``re74.miss``.

    Notes
    -----
    ``exper`` marks the whole experimental sample, 297 trained men and 425 untrained, so a
    contrast on ``exper`` is not the effect of training.

    ``re74.miss`` flags 277 PSID rows, though it is the experimental sample that lacks 1974
    earnings. Katsumata's "complete-data" columns drop the flagged rows.

    References
    ----------
    LaLonde (1986), American Economic Review 76, 604-620. Dehejia and Wahba (1999), Journal of
    the American Statistical Association 94, 1053-1062. Imai and Ratkovic (2014), Journal of the
    Royal Statistical Society B 76, 243-263.

    Examples
    --------
    >>> import causalcombo as cc
    >>> cc.datasets.load_lalonde().shape
    (3212, 12)
    """
    return _bundled("lalonde")


def load_dehejia_wahba(comparison: str | None = None) -> pd.DataFrame:
    """Load Dehejia and Wahba's sample of the National Supported Work experiment.

    Parameters
    ----------
    comparison : {"cps", "psid"}, optional
        Replace the experiment's 260 controls by 15,992 men of the Current Population Survey, or by
        2,490 of the Panel Study of Income Dynamics.

    Returns
    -------
    pandas.DataFrame
        The 185 trained men, for whom ``treat`` is 1, and then their controls. ``re74``, ``re75``
        and ``re78`` are yearly earnings in dollars, and training came between the last two. The
        others are ``age``, ``educ``, ``black``, ``hisp``, ``married`` and ``nodegr``.

    Notes
    -----
    The PSID rows are those of `load_lalonde`, whose earnings are rounded to three digits. Estimates
    from them differ by a few dollars from published ones.

    References
    ----------
    LaLonde (1986), American Economic Review 76, 604-620. Dehejia and Wahba (1999), Journal of
    the American Statistical Association 94, 1053-1062.

    Examples
    --------
    >>> import causalcombo as cc
    >>> experiment = cc.datasets.load_dehejia_wahba()
    >>> round(cc.nawt("treat ~ 1", experiment, outcome="re78").effect)
    1794
    >>> cc.datasets.load_dehejia_wahba("cps").shape
    (16177, 10)
    """
    experiment = _bundled("dehejia_wahba")
    if comparison is None:
        return experiment
    if choose("comparison", comparison, ("cps", "psid")) == "cps":
        others = _bundled("cps")
    else:
        others = load_lalonde().query("exper == 0")[experiment.columns]
    return pd.concat([experiment[experiment["treat"] == 1], others], ignore_index=True)


def load_pension() -> pd.DataFrame:
    """Load the 401(k) sample of the 1991 Survey of Income and Program Participation.

    Returns
    -------
    pandas.DataFrame
        9,275 households. ``e401k`` is eligibility for a 401(k) plan and ``p401k`` participation;
        ``nettfa`` (net financial assets) and ``inc`` (income) are in thousands of dollars. The
        others are ``marr``, ``male``, ``age``, ``fsize``, ``pira``, ``incsq`` and ``agesq``.

    Notes
    -----
    Eligibility rises with income, so it is a valid instrument at best given the covariates.

    References
    ----------
    Abadie (2003), Journal of Econometrics 113, 231-263.

    Examples
    --------
    >>> import causalcombo as cc
    >>> cc.datasets.load_pension().shape
    (9275, 11)
    """
    return _bundled("pension")


def load_jtpa(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Load the adult sample of the National Job Training Partnership Act Study.

    Parameters
    ----------
    path : path, optional
        The file ``jtpa.csv``, or its folder. By default it is read from the folder named by the
        environment variable ``CAUSALCOMBO_DATA``, or else downloaded once into the user's cache.

    Returns
    -------
    pandas.DataFrame
        11,204 applicants. ``assignmt`` is the random offer, ``training`` enrolment, and
        ``earnings`` the dollars earned over 30 months; ``sex`` is 1 for men and ``recid``
        identifies the person. The file's two date columns are left out.

    Raises
    ------
    DataError
        If the file cannot be had, or its values are not the study's. A copy that was saved
        again, with other line ends or another row order, is known by a checksum of its values.

    Notes
    -----
    ``married``, ``hsorged``, ``wkless13``, ``pbhous`` and ``prevearn`` hold mean-imputed values.

    References
    ----------
    The National JTPA Study, W. E. Upjohn Institute for Employment Research. Abadie, Angrist and
    Imbens (2002), Econometrica 70, 91-117.

    Examples
    --------
    >>> import causalcombo as cc
    >>> cc.datasets.load_jtpa().shape
    (11204, 24)
    """
    return _read_jtpa(_find_jtpa(path))


def _read_jtpa(file: Path) -> pd.DataFrame:
    content = file.read_bytes()
    digest = hashlib.sha256(content).hexdigest()
    if digest == _JTPA_SHA256:
        return pd.read_csv(io.BytesIO(content)).drop(columns=["radate", "bdate"])
    try:
        return read_copy(content)
    except ValueError as error:
        raise DataError(
            f"{file} is not the JTPA file: {str(error).strip()}. Its SHA-256 checksum is {digest}, "
            f"not {_JTPA_SHA256}. Replace it with an unchanged copy of {_JTPA_URL}"
        ) from None


def _find_jtpa(path: str | os.PathLike[str] | None) -> Path:
    if path is not None:
        file = Path(path).expanduser()
        file = file / _JTPA_FILE if file.is_dir() else file
        if not file.is_file():
            raise DataError(f"There is no file {file}. Download {_JTPA_URL} and save it there.")
        return file
    folder = os.environ.get("CAUSALCOMBO_DATA")
    if folder and (file := Path(folder).expanduser() / _JTPA_FILE).is_file():
        return file
    return _download_jtpa()


def _download_jtpa() -> Path:
    import pooch

    cache = Path(pooch.os_cache("causalcombo"))
    with suppress(OSError, DataError):
        # pooch would replace a sound copy that the user has saved there with other bytes.
        _read_jtpa(cache / _JTPA_FILE)
        return cache / _JTPA_FILE
    # A dropped connection shows as an error or as a short file, and pooch retries both.
    source = pooch.Pooch(
        cache, "", {_JTPA_FILE: _JTPA_SHA256}, {_JTPA_FILE: _JTPA_URL}, retry_if_failed=2
    )
    try:
        return Path(source.fetch(_JTPA_FILE))
    except OSError as error:
        cause = f"could not be downloaded ({type(error).__name__})"
    except ValueError:
        cause = "was downloaded with the wrong checksum, and refused"
    raise DataError(
        f"The JTPA file {cause}. Get it from {_JTPA_URL} and save it as {cache / _JTPA_FILE}, "
        "or put it in the folder named by CAUSALCOMBO_DATA, or pass path=."
    )
