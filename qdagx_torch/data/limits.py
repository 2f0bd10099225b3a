"""How large a table may be. Each limit is checked before the memory that it guards is taken."""

from collections.abc import Callable

from .._errors import InputError

CheckWidth = Callable[[int], None]  # given a rough number of variables early, so that it can refuse them

LIMITS = {
    "bytes when expanded": 1_000_000_000,
    "bytes of workbook XML": 250_000_000,  # about 6 million cells, and a minute's reading
    "rows": 2_000_000,
    "columns": 500_000,
    "cells": 100_000_000,
    "categories": 1_000,
}
_CUT_DOWN = (
    "Save only the individuals and variables that you will fit, or select them in pandas and give a DataFrame"
)


def check_limit(unit: str, count: int, what: object, remedy: str = _CUT_DOWN) -> None:
    if count > LIMITS[unit]:
        raise InputError(f"{what} has more than {LIMITS[unit]:,} {unit}, which is the limit. {remedy}.")


def check_shape(rows: int, columns: int, what: object) -> None:
    for unit, count in (("rows", rows), ("columns", columns), ("cells", rows * columns)):
        check_limit(unit, count, what)


def out_of_memory(what: object) -> InputError:
    return InputError(f"There is not enough memory to read {what}. {_CUT_DOWN}.")
