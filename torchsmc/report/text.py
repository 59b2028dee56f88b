"""Users' text, made safe to show."""


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a user's name cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
