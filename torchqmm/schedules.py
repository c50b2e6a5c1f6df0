"""Continuation: numbers that move towards their final value over the first iterations.

A schedule can stand for a potential's scale, a term's weight or a blend's fraction. The objective
itself is the one at the end of every schedule.

>>> edges = tq.potentials.SmoothedIdentity(scale=tq.schedules.Linear(0.1, 0.001, steps=50))
"""

from .objectives.schedules import Geometric, Linear, Schedule

__all__ = ["Geometric", "Linear", "Schedule"]
