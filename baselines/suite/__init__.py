"""The standard suite: fixed tasks, levels and seeds, with stored references and one score."""

from .results import SuiteResults
from .running import run_suite

__all__ = ["SuiteResults", "run_suite"]
