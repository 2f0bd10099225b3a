"""The user's labels as a figure can show them, and the words that figures and the report share."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from .._answers import Fit

LONGEST = 28  # characters of a label
_END = 8  # of those, kept at each end of one that differs from others only in between


def shortened(label: Any) -> str:
    """A user's label, short enough for a figure. Both its ends stay, since long names often share one."""
    text = " ".join(str(label).split())
    return text if len(text) <= LONGEST else f"{text[: LONGEST // 2]}…{text[1 - LONGEST // 2 :]}"


def short_names(labels: Iterable[Any]) -> list[str]:
    """The labels, `shortened`. Those that would then read alike show where they differ, or get a number."""
    texts = [" ".join(str(label).split()) for label in labels]
    alike: dict[str, list[str]] = {}
    for text in dict.fromkeys(texts):
        alike.setdefault(shortened(text), []).append(text)
    names = {group[0]: name for name, group in alike.items()}
    for group in (group for group in alike.values() if len(group) > 1):
        start = _shared_start(group)
        shared = _shared_start([text[start:][::-1] for text in group])
        for text in group:
            middle = text[start : len(text) - shared][: LONGEST - 2 * _END - 2]
            names[text] = f"{text[:_END]}…{middle}…{text[-_END:]}"
    counts = Counter(names.values())
    return [
        names[text] if counts[names[text]] == 1 else f"{names[text][: LONGEST - 6]} #{number}"
        for number, text in enumerate(texts, 1)
    ]


def _shared_start(texts: list[str]) -> int:
    """The length of what they all start with, short of the word in which they part."""
    first, last = min(texts), max(texts)
    length = next((k for k, letter in enumerate(first) if letter != last[k]), len(first))
    return len(re.sub(r"[^\W_]{1,6}$", "", first[:length]))


def escaped(text: str) -> str:
    """The text with its dollar signs escaped, or matplotlib would read a formula between them."""
    return text.replace("$", r"\$")


def plain_names(labels: Iterable[Any]) -> list[str]:
    """The labels as matplotlib should get them: short, distinct and escaped."""
    return [escaped(name) for name in short_names(labels)]


def names_in(fit: Fit) -> list[str]:
    return plain_names(fit._result.problem.data.responses)


def individual_name(label: Any) -> str:
    return "Individual " * (not isinstance(label, str)) + escaped(shortened(label))


def arrow(parent: str, child: str, is_open: bool) -> str:
    return f"{parent} {'—' if is_open else '→'} {child}"


def q_text(q_value: float) -> str:
    return "q < 0.001" if q_value < 0.001 else f"q = {q_value:.2g}"


def counted(number: int, noun: str) -> str:
    return f"{f'{number:,}' if number else 'no'} {noun}{'s' if number > 1 else ''}"
