"""The exchange search: the beams behind one reading a station, for a known pattern."""

from streamrm.estimation.exchange.fitting import fit_exchange, load_compiled, refine

__all__ = ["fit_exchange", "load_compiled", "refine"]
