"""Frequency, apart from power: lines are linked into runs, runs are gathered into traces, and each trace is
weighed against every origin that it could have. The result is a window's `model.hearings.Hearings`."""
