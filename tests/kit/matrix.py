"""Matrices of slow cases. `--every-case` runs them whole, as CI does."""

from itertools import product

import pytest


def matrix(*axes, keep=lambda *case: True, always=lambda *case: False, one_in=1):
    """Without --every-case the last axis takes turns: each combination of the others meets one of
    its values, and of those combinations `one_in` so many is run."""
    cases = []
    for places in product(*map(range, map(len, axes))):
        case = [list(axis)[place] for axis, place in zip(axes, places, strict=True)]
        *others, last = places
        turn, rest = divmod(sum(others), one_in)
        is_its_turn = (not rest and (turn + last) % len(axes[-1]) == 0) or always(*case)
        is_its_turn = is_its_turn and "mysql8" not in case  # It mostly repeats MariaDB's case.
        if keep(*case):
            cases.append(pytest.param(*case, marks=() if is_its_turn else pytest.mark.every_case))
    return cases


def cases_of(kinds):
    """Leave the costly kinds to --every-case.

    The test servers of SeekDB and S3 take much CPU, and MySQL 8 mostly repeats MariaDB's cases.
    """
    slow = ("seekdb", "s3_", "mysql8", "pgbouncer")
    return [
        pytest.param(kind, marks=pytest.mark.every_case if kind.startswith(slow) else ())
        for kind in kinds
    ]
