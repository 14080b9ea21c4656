"""A short fault run and a short soak, on Mosquitto and Redis where they are installed."""

import math

from matplotlib.image import imread

from simulators.faults import run_faults
from simulators.injections import FAULTS
from simulators.soak import run_soak
from tests.support.scenes import SMALL_SKY, make_scene

# One narrow beam over calibrated stations is cheap to estimate, and well inside the soak's limits.
SMALL = {
    "stations": {"count": 80},
    "region__side_km": 300,
    "beams__most": 1,
    "beams__width_deg": [6, 9],
    "faults": {},
    "sky__shells": SMALL_SKY,
}
# These take tens of seconds, and tests/service has each of them.
SLOW = ("redis-failover", "worker-stop", "state-damage", "orbits-cut", "table-cut")


def test_every_fault_leaves_the_results_of_an_undisturbed_replay(tmp_path):
    scene = make_scene("field", duration_s=math.inf, watch_points=5, **SMALL)
    checks = run_faults(scene, tmp_path, [name for name in FAULTS if name not in SLOW], speed=8, outage_s=0.7)
    assert [check for check in checks if not check.holds and "memory" not in check.limit] == []


def test_a_short_soak_holds_its_limits_and_writes_its_report(tmp_path):
    checks = run_soak(make_scene("soak", duration_s=600, **SMALL), tmp_path, speed=0, with_faults=False)
    assert [check for check in checks if check.holds is False] == []
    assert any(check.holds and check.limit.startswith("named") for check in checks)
    assert "119 updates" in (tmp_path / "report.md").read_text()
    assert imread(tmp_path / "soak.png").std() > 0
