"""The ways in which a run ends early."""


class InputError(ValueError):
    """The input, the options or the resources given cannot be used. The message says why."""


class Stopped(Exception):
    """The run saved a checkpoint and stopped, as a signal asked."""
