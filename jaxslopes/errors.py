"""What the package raises and warns."""


class InputError(ValueError):
    """The data, formula or options cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """A fit was returned, but something about it needs a look."""
