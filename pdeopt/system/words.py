"""Numbers with their nouns, for messages."""


def counted(number: float, noun: str, plural: str = "") -> str:
    """Such as "1 variable" or "4,800 variables". `plural` is for a noun that takes more than s."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
