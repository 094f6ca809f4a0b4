"""Hold the time stamps of a log against the problem's step. Each row is taken as one step."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ....common.warning import warn_user
from ....tables import column_names, entries
from ..clock import Clock
from . import resampling
from .formats import DAY, UNITS, Reading
from .resampling import Log
from .sources import Evidence, Stamps, with_days_joined, with_spreadsheet_days

# A gap between two stamps may differ from the step by this fraction of it.
_JITTER = 0.01


class _Outcome(IntEnum):
    FITS = 0
    DOUBTFUL = 1
    WRONG = 2


class _Verdict(NamedTuple):
    outcome: _Outcome
    message: str = ""
    can_resample: bool = True


def check(candidates: list[Stamps], log: Log, clock: Clock, rows: np.ndarray) -> bool:
    """Refuse a ``log`` whose stamps show that its rows are not steps, and warn if they may not be.

    Args:
        candidates: The columns of the log that are, or may be, its time.
        log: Code for the log, with which a message says how to resample it.
        clock: The problem's steps.
        rows: The number that each stamp's row has in the log, which may have empty rows too.

    Returns:
        Whether the stamps show that the rows are evenly spaced, so that none is missing.
    """
    candidates = [with_spreadsheet_days(x, clock.dt) for x in with_days_joined(candidates)]
    coarse = [x for x in candidates if _is_coarse(x)]
    possible = [x for x in candidates if x.evidence == Evidence.POSSIBLE]
    certain = [x for x in candidates if x not in coarse + possible]
    # Where a log has its time, a column that only rises is something else.
    judged = certain or possible or coarse
    verdicts = [_judge(stamps, log, clock, rows) for stamps in judged]
    fits = any(verdict.outcome == _Outcome.FITS for verdict in verdicts)
    for stamps, verdict in zip(judged, verdicts):
        # If another column has the step, this one may be the time of something else.
        if verdict.outcome == _Outcome.WRONG and (stamps.evidence == Evidence.DECLARED or not fits):
            raise ValueError(verdict.message)
    worst = max(verdicts, key=lambda verdict: verdict.outcome, default=_Verdict(_Outcome.FITS))
    if worst.outcome == _Outcome.WRONG or (worst.outcome == _Outcome.DOUBTFUL and not fits):
        warn_user(worst.message)
    return any(stamps.readings for stamps in certain)


def _is_coarse(stamps: Stamps) -> bool:
    """Whether ``stamps`` are the same in all rows, or are days with several rows each."""
    if stamps.evidence != Evidence.NAMED:
        return False
    for reading in stamps.readings:
        gaps = np.diff(reading.times[np.isfinite(reading.times)])
        repeats = np.mean(gaps == 0)
        if repeats == 1 or (stamps.has_only_days and repeats >= 0.4 and (gaps >= 0).all()):
            return True
    return False


def _judge(stamps: Stamps, log: Log, clock: Clock, rows: np.ndarray) -> _Verdict:
    """The verdict on the reading of ``stamps`` that agrees best with the problem's step."""
    taken = f"Each row is taken as a step of {clock.dt:g}."
    if not stamps.readings:
        unread = np.asarray(stamps.column)[:3].tolist()
        message = f"{stamps.subject} cannot be read as times: it starts {column_names.quoted_list(unread)}."
        return _Verdict(_Outcome.DOUBTFUL, f"{message} {taken} If that is right, leave it out.")
    verdicts = [_judge_reading(stamps, reading, clock, rows) for reading in stamps.readings]
    outcome = min(verdict.outcome for verdict in verdicts)
    best = [i for i, verdict in enumerate(verdicts) if verdict.outcome == outcome]
    readings, cause = [stamps.readings[i] for i in best], verdicts[best[0]].message
    if stamps.evidence == Evidence.POSSIBLE:
        if outcome == _Outcome.FITS:
            return _Verdict(outcome)
        outcome, cause = _Outcome.DOUBTFUL, f"is not used. If it is the time, it {cause}"
    if verdict := _judge_missing(stamps, readings[0], outcome, rows):
        return verdict
    if outcome == _Outcome.FITS:
        return _Verdict(outcome)
    can_resample = verdicts[best[0]].can_resample
    advice = resampling.advice(log, stamps, readings, clock) if can_resample else ""
    return _Verdict(
        outcome,
        f"{stamps.subject} {cause}. {'' if outcome == _Outcome.WRONG else f'{taken} '}{advice}"
        "If the rows are the steps, give plain arrays, as in {name: column.to_numpy()}.",
    )


def _judge_missing(
    stamps: Stamps, reading: Reading, outcome: _Outcome, rows: np.ndarray
) -> _Verdict | None:
    """The verdict on rows with no stamp that can be read, given the ``outcome`` for the others."""
    missing = np.flatnonzero(~np.isfinite(reading.times))
    if not len(missing):
        return None
    column = np.asarray(stamps.column, dtype=object)
    unread = [i for i in missing if not entries.is_empty(column[i])]
    if unread:
        cause = f"has {column_names.quoted(column[unread[0]])} in row {rows[unread[0]]}, "
        cause += "which is not a time like the others"
    elif outcome == _Outcome.FITS:
        cause = f"has no time in row {rows[missing[0]]}"
    else:
        return None  # Resampling leaves out such rows.
    ends_in_a_word = str(column[-1]).replace(" ", "").isalpha() and len(column) - 1 in unread
    if stamps.evidence == Evidence.DECLARED or ends_in_a_word:  # Such as a row of totals.
        outcome = _Outcome.WRONG
    message = f"{stamps.subject} {cause}. Correct it, or leave out a row that is no time step."
    return _Verdict(max(outcome, _Outcome.DOUBTFUL), message)


def _judge_reading(stamps: Stamps, reading: Reading, clock: Clock, rows: np.ndarray) -> _Verdict:
    """The verdict on one ``reading``. Its message is the predicate of a sentence."""
    times = resampling.unwrapped(reading)
    counts = np.flatnonzero(np.isfinite(times))
    times, rows = times[counts], rows[counts]
    gaps = np.diff(times) / np.diff(counts)
    is_numeric, dt = reading.kind == "numbers", clock.dt
    suffix = "" if is_numeric else " s"
    if is_numeric:
        steps = [dt, dt / (stamps.unit or 1.0)]
    else:  # Dates have a unit, and the problem does not say which it has.
        steps = [dt * unit for unit in UNITS.values()]
    if (gaps <= 0).any():
        is_truncated = any(_is_truncated(times, counts, step) for step in steps)
        if is_truncated and stamps.evidence != Evidence.DECLARED:
            return _Verdict(_Outcome.FITS)
        return _judge_disorder(stamps, gaps, rows)
    if any(_has_step(times, counts, step) for step in steps):
        return _Verdict(_Outcome.FITS)
    mean = (times[-1] - times[0]) / (counts[-1] - counts[0])
    other_units = _in_other_units(times, counts, dt, stamps.unit) if is_numeric else False
    if not (other_units or _has_step(times, counts, mean) or _has_step(times, counts, gaps[0])):
        usual = np.sort(gaps)[(len(gaps) - 1) // 2]
        i = int(np.argmax(abs(gaps - usual)))
        return _Verdict(
            _Outcome.WRONG,
            f"is not in even steps of {dt:g}, as the problem's times are: it rises by "
            f"{gaps[i]:.6g}{suffix} in row {rows[i + 1]}, and elsewhere by {usual:.6g}{suffix}",
        )
    cause = f"is in even steps of {mean:.6g}{suffix}, but the problem's are {dt:g}"
    if not is_numeric:
        return _Verdict(_Outcome.DOUBTFUL, f"{cause}, which is not that in any usual unit")
    if other_units and stamps.evidence != Evidence.DECLARED:
        return _Verdict(_Outcome.DOUBTFUL, f"{cause}, which is the same only in another unit")
    return _Verdict(_Outcome.WRONG, cause)


def _judge_disorder(stamps: Stamps, gaps: np.ndarray, rows: np.ndarray) -> _Verdict:
    """The verdict on stamps of which some are not after those before them."""
    if _is_coarse(stamps):
        cause = "has only days, and their numbers of rows do not agree with the problem's step"
        return _Verdict(_Outcome.DOUBTFUL, cause, can_resample=False)
    if (gaps < 0).all():
        return _Verdict(_Outcome.WRONG, "runs backwards")
    what, i = "goes backwards", np.argmax(gaps < 0)
    if (gaps >= 0).all():
        what, i = "repeats a time", np.argmax(gaps == 0)
    return _Verdict(_Outcome.WRONG, f"{what} in row {rows[i + 1]}, so it is not in even steps")


def _is_truncated(times: np.ndarray, counts: np.ndarray, step: float) -> bool:
    """Whether ``times`` are even ones of this ``step``, cut to whole seconds, minutes or days."""
    gaps = np.diff(times)
    resolution = gaps.max()
    if not gaps.any():
        return True
    if resolution not in (1, 60, 3600, DAY) or not np.isin(gaps, (0, resolution)).all():
        return False
    return step < resolution and np.ptp(times - step * counts) < resolution


def _in_other_units(times: np.ndarray, counts: np.ndarray, dt: float, unit: float | None) -> bool:
    """Whether ``times`` in their ``unit``, or in any, have the step ``dt`` in some usual unit."""
    units = [unit] if unit else UNITS.values()
    steps = {dt * of_problem / of_log for of_problem in UNITS.values() for of_log in units}
    return any(_has_step(times, counts, step) for step in steps)


def _has_step(times: np.ndarray, counts: np.ndarray, step: float) -> bool:
    """Whether ``times`` advance by ``step`` for each of their ``counts``, up to jitter or rounding.

    A file may hold a step of 1/12 as 0.08, 0.17, 0.25. Such stamps are all within one unit of their
    last decimal of an even grid. That counts if the unit is at most a fifth of the step.
    """
    if not 0.5 * step < (times[1] - times[0]) / (counts[1] - counts[0]) < 2 * step:
        return False
    if (abs(np.diff(times) / np.diff(counts) - step) <= _JITTER * step).all():
        return True
    coarsest = 10.0 ** math.floor(math.log10(step / 5))
    spread = np.ptp(times - step * counts)
    for decimal in (coarsest, coarsest / 10):
        multiples = times / decimal
        if (abs(multiples - multiples.round()) < 1e-6).all() and spread < (1 - 1e-6) * decimal:
            return True
    return False
