"""Names in a CSV file that a spreadsheet would run as a formula, or turn into something else."""

import re

_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    "sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_DIGITS = r"[\d\s.,:/'-]*"
_CHANGED = re.compile(
    "|".join(
        [
            r"[\t\r\n].*|\s*[=+@-].*",  # A formula.
            r"#(?:n/a|name\?|(?:div/0|null|num|ref|value)!)",  # An error value.
            r"\s*(?:true|false)\s*",
            # A number, an amount of money, a share, a date in digits or a time of day.
            rf"(?=[^a-z]*\d)[\s($€£¥]*{_DIGITS}(?:e[+-]?\d+|t\d\d:[\d:.]+|\s[ap]m?|[ap]m)?[\s)%$€£¥]*",
            rf"(?=.*\d){_DIGITS}{_MONTH}{_DIGITS}(?:[ap]m)?",  # A date with the month's name.
        ]
    ),
    re.IGNORECASE | re.DOTALL,
)
_KEPT_NUMBER = re.compile(r"0|[1-9][0-9]{0,10}")
"""These become numbers, but are shown and saved with the same digits."""

_LONGEST_VALUE = 100
"""What a name starts with tells whether it is a formula, and no number or date is longer."""


def as_text(name: str) -> str:
    """The name, with an apostrophe in front if a spreadsheet would change it otherwise."""
    # A spreadsheet that expects semicolons starts a new cell inside the quotes.
    name = re.sub(r"(?<=[;\t\r\n])(?=[\s\"]*[=+@-])", "'", name)
    start = name if len(name) <= _LONGEST_VALUE else name[0] + name[1:].lstrip()[:_LONGEST_VALUE]
    return f"'{name}" if _CHANGED.fullmatch(start) and not _KEPT_NUMBER.fullmatch(name) else name
