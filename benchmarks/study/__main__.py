"""Reproduce the paper's study on simulated power, and check `exchange` against its targets.

Example: python -m benchmarks.study --trials 30 --docs
Exit status 1 means that a target was missed.
"""

import argparse
import csv
import platform
import re
import shutil
import sys
from dataclasses import asdict
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.study import measure, plots, tables
from benchmarks.study.comparisons import Comparisons, Plan, load_comparisons, run_comparisons
from benchmarks.study.methods import EXCHANGE, TARGETED, compared_methods
from benchmarks.study.trials import POINTS, SWEEPS

_PAGE = Path(__file__).parents[2] / "docs" / "study.md"
_RESULTS = re.compile(r"(?<=<!-- results -->\n).*(?=<!-- end of results -->)", re.DOTALL)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.study",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for flag, default, meaning in (
        ("--trials", 30, "trials at each operating point"),
        ("--tuning-trials", 2, "further trials at each point, for tuning the baselines"),
        ("--noise-trials", 500, "trials of pure noise"),
        ("--seed", 2026, "seed of the trials; the next one seeds the tuning"),
    ):
        parser.add_argument(flag, type=_count, default=default, metavar="N", help=f"{meaning} ({default})")
    parser.add_argument("--out", type=Path, default=Path("out/study"), help="folder for results (out/study)")
    parser.add_argument(
        "--reuse", action="store_true", help="take the baselines' and paper's scores from the last like run"
    )
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument("--targets-only", action="store_true", help="run only what the targets need")
    scope.add_argument("--docs", action="store_true", help="also refresh docs/study.md and its images")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> int:
    options = _parse(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        summary, details, checked = _run(options)
    results = "\n".join([*summary, *details])
    (options.out / "results.md").write_text(results, encoding="utf-8")
    print(results)
    if options.docs:
        _refresh_docs("\n".join(summary), options.out)
    return 0 if all(target.met for target in checked) else 1


def _compare(options: argparse.Namespace) -> Comparisons:
    plan = Plan(options.trials, options.tuning_trials, options.noise_trials, options.seed)
    if options.targets_only:
        return Comparisons(plan, {}, measure.Scores(), {})
    path = options.out / "comparisons.msgpack"
    return (options.reuse and load_comparisons(plan, path)) or run_comparisons(plan, path)


def _run(options: argparse.Namespace) -> tuple[list[str], list[str], list[tables.Target]]:
    """The sections for the manual, those for results.md alone, and the targets."""
    compared, trials, seed = _compare(options), options.trials, options.seed
    scores = measure.Scores(compared.scores.rows + measure.run_sweeps(TARGETED, trials, seed).rows)
    _write_scores(scores, options.out / "trials.csv")
    alarms = measure.count_false_alarms({EXCHANGE: TARGETED[EXCHANGE]}, options.noise_trials, seed)
    costs = measure.measure_scaling(TARGETED[EXCHANGE], trials, seed)
    checked = tables.targets(scores, alarms[EXCHANGE] / options.noise_trials, costs)
    summary = [
        f"Trials at each of the {len(POINTS)} points: {trials}. Seed {seed}. One core of {_processor()}.\n",
        tables.summary_table(scores),
        tables.noise_table(compared.false_alarms | alarms, options.noise_trials),
    ]
    details = [
        tables.target_table(checked),
        tables.point_table(scores, "f1"),
        tables.point_table(scores, "rmse_sigmas"),
        tables.scaling_table(costs),
    ]
    if not options.targets_only:
        details.append(tables.settings_table(compared.tuned))
        plots.draw_maps(compared_methods(compared.tuned) | TARGETED, seed, options.out / "study-maps.png")
        for sweep in SWEEPS:
            plots.draw_violins(scores, sweep, options.out / f"study-{sweep.replace('_', '-')}.png")
    return summary, details, checked


def _write_scores(scores: measure.Scores, path: Path) -> None:
    rows = [
        {"method": name, **asdict(point), "trial": index, **row} for name, point, index, row in scores.rows
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    return f"{model[1] if model else platform.machine()}, Python {platform.python_version()}"


def _refresh_docs(results: str, folder: Path) -> None:
    _PAGE.write_text(
        _RESULTS.sub(lambda _: f"{results}\n", _PAGE.read_text(encoding="utf-8")), encoding="utf-8"
    )
    for image in folder.glob("study-*.png"):
        shutil.copy(image, _PAGE.parent / "images")


if __name__ == "__main__":
    sys.exit(main())
