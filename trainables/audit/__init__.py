"""An empirical check of a config's ε: attack its training path, and bound ε from below by what leaks."""

from trainables.audit.bound import CONFIDENCE
from trainables.audit.runs import Audit, Findings

__all__ = ["CONFIDENCE", "Audit", "Findings"]
