"""Text that any console can print."""

import sys

_SPELT_OUT = str.maketrans(
    {"ν": "nu", "ξ": "xi", "η": "eta", "≤": "<=", "±": "+/-", "−": "-", "…": "...", "\u0304": "_bar"}
)


def printable(text: str) -> str:
    """With symbols spelt out or escaped where standard output lacks them, as a Windows code page does."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    if text.isascii() or encoding.lower().startswith("utf"):
        return text
    return text.translate(_SPELT_OUT).encode(encoding, "backslashreplace").decode(encoding)
