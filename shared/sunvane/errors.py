"""The error for anything that a user can put right."""


class InputError(ValueError):
    """Bad input or configuration. The text names the file, the place and the cause."""


def shown(value: object, length: int = 60) -> str:
    """A user's value, quoted and cut short for an error message."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 1] + "…"
