"""The soak's report: a page of Markdown and one picture."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simulators.checks import Check
from simulators.run import Run
from simulators.skies import Skies
from simulators.soak_limits import by_sky, pooled
from streamrm.times import NS_PER_S

_PICTURE = "soak.png"
_MOST_BINS = 36
_LEAST_WINDOWS_A_BIN = 10


class _Plots:
    def __init__(self, run: Run) -> None:
        self._run = run
        answers, window_s = run.ledger.answers, run.scene.scenario.window_s
        self.unit, self._unit_s = ("hours", 3600) if len(answers) * window_s > 7200 else ("minutes", 60)
        self._window = window_s / self._unit_s
        bins = min(_MOST_BINS, max(1, len(answers) // _LEAST_WINDOWS_A_BIN))
        cuts = np.linspace(0, len(answers), bins + 1).astype(int)
        self._edges = cuts * self._window
        self._bins = [answers[first:last] for first, last in pairwise(cuts)]
        self._figures = [pooled(part) for part in self._bins]

    def scores(self, axes: Axes, title: str, *names: str) -> None:
        for name in names:
            values = np.array([figures[name] for figures in self._figures], dtype=float)
            axes.stairs(values, self._edges, baseline=None, label=name, linewidth=1.5)
        axes.set_title(title)

    def latency(self, axes: Axes) -> None:
        for label, percent in (("median", 50), ("99th percentile", 99)):
            values = [np.percentile([answer.latency_s for answer in part], percent) for part in self._bins]
            axes.stairs(values, self._edges, baseline=None, label=label, linewidth=1.5)
        axes.set_title("From a window's close to Redis, queueing included (s)")

    def sampled(self, axes: Axes, title: str, field: str, unit: float) -> None:
        samples = self._run.samples
        axes.plot([s.windows * self._window for s in samples], [getattr(s, field) / unit for s in samples])
        axes.set_title(title)

    def events(self, axes: Axes) -> None:
        for kind in sorted({kind for _, kind in self._run.events}):
            times_ns = np.array([time_ns for time_ns, other in self._run.events if other == kind])
            times = (times_ns - self._run.scene.start_ns) / NS_PER_S / self._unit_s
            axes.step([0, *times], range(len(times) + 1), where="post", label=kind.removeprefix("streamrm."))
        axes.set_title("Events so far")


def _draw(run: Run, path: Path) -> None:
    plots, figure = _Plots(run), Figure(figsize=(12, 13.5), layout="constrained")
    grid = figure.subplots(5, 2, sharex=True)
    plots.scores(grid[0, 0], "Accuracy against the truth (share)", "found", "named", "sure")
    plots.scores(grid[0, 1], "Errors (ghosts a window; share of sure claims)", "ghosts", "sure_wrong")
    plots.scores(grid[1, 0], "Map error at the watch points (dB)", "map_rmse_db")
    plots.events(grid[1, 1])
    plots.latency(grid[2, 0])
    plots.sampled(grid[2, 1], "Lag (s)", "lag_s", 1)
    plots.sampled(grid[3, 0], "Memory of the service and its worker (MB)", "memory_bytes", 1e6)
    plots.sampled(grid[3, 1], "Size of the keys in Redis (MB)", "redis_bytes", 1e6)
    plots.scores(grid[4, 0], "Hot places missed, and false alarms (share)", "missed", "false_alarm")
    plots.sampled(grid[4, 1], "Size of the archive (MB)", "archive_bytes", 1e6)
    for axes in grid.flat:
        axes.set_ylim(0, 1.1 * max(axes.dataLim.y1, 0.01))
        axes.grid(alpha=0.3)
        if len(axes.get_legend_handles_labels()[1]) > 1:
            axes.legend(loc="best")
    for axes in grid[-1]:
        axes.set_xlabel(f"simulated {plots.unit}")
    figure.suptitle("Soak on simulated power")
    figure.savefig(path, dpi=80)


def write_report(
    run: Run, summary: str, checks: Sequence[Check], faults: Sequence[str], folder: Path
) -> Path:
    lines = ["# Soak report", "", summary, "", "| Verdict | Limit | Measured |", "|---|---|---|"]
    lines += [f"| {check.verdict} | {check.limit} | {check.measured} |" for check in checks]
    if run.ledger.answers:
        _draw(run, folder / _PICTURE)
        lines += ["", f"![Accuracy, events, latency, lag, memory and stored sizes over the run]({_PICTURE})"]
    if isinstance(run.scene, Skies):
        skies = {kind: pooled(each) for kind, each in by_sky(run.ledger.answers, run.scene.kind_at).items()}
        names = list(skies["field"])
        lines += ["", "## Skies", "", f"| Sky | {' | '.join(names)} |", "|---" * (len(names) + 1) + "|"]
        cells = {kind: ("" if v is None else str(v) for v in each.values()) for kind, each in skies.items()}
        lines += [f"| {kind} | {' | '.join(row)} |" for kind, row in cells.items()]
    if faults:
        lines += ["", "## Faults", "", *(f"- {fault}" for fault in faults)]
    (folder / "report.md").write_text("\n".join([*lines, ""]), encoding="utf-8")
    return folder / "report.md"
