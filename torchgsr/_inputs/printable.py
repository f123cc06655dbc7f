"""Users' text, made safe for a terminal."""


def printable(text: str) -> str:
    """A file's name may hold newlines or terminal escapes, which are spelt out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
