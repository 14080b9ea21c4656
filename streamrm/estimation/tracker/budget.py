"""Runs the moves within a window's budget. A try that does not fit stays due, and a later window makes it."""

import math

from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.moves import MOVES, PATIENT_MOVES, Move

_PACE = TUNING.pace
_SHORTEST_BUDGET_S = 1.0  # a shorter window still gets this much, since a switch costs no less in it


def open_budget(judge: Judge, *, alone: bool) -> None:
    """Sets the limit on this window's work.

    A window that is estimated `alone` has no next one to leave work to, so only the moves bound it.
    """
    problem, (station, iterations) = judge.problem, _PACE.large_budget
    budget = max(_PACE.budget, station * len(problem.tied) + iterations * judge.fit.iteration_price)
    problem.effort.limit = math.inf if alone else budget * max(problem.window_s, _SHORTEST_BUDGET_S)


def _run(judge: Judge, move: Move) -> None:
    for proposal in move(judge):
        judge.offer(judge.weigh(proposal))


def run_urgent_moves(judge: Judge) -> None:
    """Runs each of `MOVES` once, within the budget's share for searches."""
    judge.allowance = judge.problem.effort.limit * _PACE.search_share
    for move in MOVES:
        _run(judge, move)


def run_patient_moves(judge: Judge, turn: int) -> int:
    """From the one whose `turn` it is. Returns the next window's turn: the first that got no room."""
    effort = judge.problem.effort
    judge.allowance, next_turn = effort.limit * _PACE.patient_share, 0
    for place in range(turn, turn + len(PATIENT_MOVES)):
        room = effort.spent < judge.allowance
        _run(judge, PATIENT_MOVES[place % len(PATIENT_MOVES)])
        if effort.spent >= judge.allowance and (room or place == turn):
            next_turn = (place + room) % len(PATIENT_MOVES)
    return next_turn
