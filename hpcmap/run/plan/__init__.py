"""What a run will need, found without doing it."""

from hpcmap.run.plan.duration import Rates
from hpcmap.run.plan.forecast import make_plan

__all__ = ["Rates", "make_plan"]
