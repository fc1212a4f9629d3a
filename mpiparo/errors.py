"""The errors and warnings that users meet."""


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The data can be fitted, but part of the answer will mean nothing."""
