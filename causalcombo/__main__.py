"""The command line: ``python -m causalcombo [replicate STUDY]``."""

from __future__ import annotations

import argparse
import sys
import tempfile
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from causalcombo import CausalComboError, CausalComboWarning, DataError, __version__
from causalcombo.inputs import check_integer, check_resampling
from causalcombo.inputs.arguments import MOST_DRAWS
from causalcombo.replicate import STUDIES
from causalcombo.replicate.study import Options


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m causalcombo",
        description="With no command, run nawt, sce and late_2rd on the bundled data.",
    )
    parser.add_argument("--version", action="version", version=f"causalcombo {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    replicate = commands.add_parser(
        "replicate",
        help="print our figures for a study beside the published ones",
        description="Print our figures for a study beside the published ones.",
        epilog="studies:\n" + "\n".join(f"  {k:<17}{text}" for k, (_, text) in STUDIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = replicate.add_argument
    add("study", choices=STUDIES, metavar="STUDY", help="one of the studies below")
    add("--out", type=Path, metavar="DIR", help="also write CSV, LaTeX and figures to DIR")
    add("--runs", type=int, metavar="N", help="runs a cell; on real data, draws and folds")
    add("--part", action="append", default=[], metavar="NAME", help="only this part; may repeat")
    add("--jobs", type=int, metavar="N", help="worker processes; -1 for one on each core")
    add("--seed", type=int, default=0, metavar="N", help="seed of all random draws (default 0)")
    return parser


def _check_writable(folder: Path, study: str) -> None:
    """Fail now, not after the simulation, if its files cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for earlier in filter(Path.is_file, folder.glob(f"{study}-*")):
            if earlier.suffix in (".csv", ".tex", ".png"):
                earlier.open("ab").close()
    except OSError as error:
        raise DataError(f"--out {folder} cannot be written to ({error}). Choose another.") from None


def _replicate(arguments: argparse.Namespace) -> None:
    check_resampling(2, arguments.seed, arguments.jobs, None)
    if arguments.runs is not None:
        check_integer("--runs", arguments.runs, 2, MOST_DRAWS)
    if arguments.out is not None:
        _check_writable(arguments.out, arguments.study)
    study = import_module(f"causalcombo.replicate.{STUDIES[arguments.study][0]}")
    report = study.run(
        Options(arguments.runs, tuple(arguments.part), arguments.seed, arguments.jobs)
    )
    print(report.as_text())
    if arguments.out is not None:
        written = report.save(arguments.out, arguments.study)
        print(f"\nWrote {len(written)} files to {arguments.out}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            # The summaries and tables carry these as notes.
            warnings.simplefilter("ignore", CausalComboWarning)
            if arguments.command == "replicate":
                _replicate(arguments)
            else:
                from causalcombo.replicate.tour import run

                run()
    except (CausalComboError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
