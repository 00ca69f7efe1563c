"""Failures that are not the fault of the input."""


class SolverError(RuntimeError):
    """No solver gave an answer that passed the checks."""


class PolicyError(RuntimeError):
    """A user's policy failed; any error that it raised is the cause of this one."""
