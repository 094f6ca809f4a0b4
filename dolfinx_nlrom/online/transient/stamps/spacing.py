"""Holds the time stamps of a log against the problem's step. Each row is taken as one step.

Verdicts are reached at three levels. Each reading of a column gets one. The column gets that of its
most favourable reading. The log is then refused, warned of or taken, by those of all its columns.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ....common.warning import warn_user
from ....tables import column_names, entries
from ..clock import Clock
from .formats import StampReading
from .resampling import LogCode, resampling_advice
from .sources import TimeEvidence, TimeStamps, with_days_joined, with_spreadsheet_days
from .time_labels import DAY, HOUR, MINUTE, UNITS

# A gap between two stamps may differ from the step by this share of it.
_JITTER = 0.01
# Stamps may be rounded to a last decimal, if at least this many units of it make one step.
_LEAST_DECIMALS_PER_STEP = 5
# A stamp is a multiple of such a unit if it is one to within this share of it.
_DECIMAL_ROUNDING = 1e-6
# Dates in whole days are too coarse to be the time if at least this share repeats the one before.
_COARSE_REPEATS = 0.4


class _StampOutcome(IntEnum):
    """Whether stamps are taken, warned of or refused. A larger value is worse."""

    FITS = 0
    DOUBTFUL = 1
    WRONG = 2


class _StampVerdict(NamedTuple):
    """An ``outcome``, its ``message``, and whether resampling would be a cure."""

    outcome: _StampOutcome
    message: str = ""
    can_resample: bool = True


_FITS = _StampVerdict(_StampOutcome.FITS)


class _Timeline(NamedTuple):
    """The stamps that a reading could read, of which there are at least two.

    Attributes:
        times: The stamps.
        steps: The number of the time step that each is taken for.
        rows: The row of each in the log, which may have empty rows too.
    """

    times: np.ndarray
    steps: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, reading: StampReading, rows: np.ndarray) -> "_Timeline":
        times = reading.unwrapped_times()
        steps = np.flatnonzero(np.isfinite(times))
        return cls(times[steps], steps, rows[steps])

    @property
    def gaps(self) -> np.ndarray:
        """The time for each step, from each stamp to the next."""
        return np.diff(self.times) / np.diff(self.steps)

    @property
    def mean_gap(self) -> float:
        """The time for each step, from the first stamp to the last."""
        return (self.times[-1] - self.times[0]) / (self.steps[-1] - self.steps[0])

    def deviation(self, step: float) -> float:
        """Return the width of the band in which the stamps lie, around a grid of this ``step``."""
        return np.ptp(self.times - step * self.steps)

    def has_step(self, step: float) -> bool:
        """Return whether the stamps advance by ``step``, up to jitter or rounding.

        A file may hold a step of 1/12 as 0.08, 0.17, 0.25. Such stamps are all within one unit of
        their last decimal of an even grid. That counts if the unit is at most a fifth of the step.
        """
        first_gap = (self.times[1] - self.times[0]) / (self.steps[1] - self.steps[0])
        if not 0.5 * step < first_gap < 2 * step:  # This spares most trials a pass over the log.
            return False
        if (abs(self.gaps - step) <= _JITTER * step).all():
            return True
        coarsest = 10.0 ** math.floor(math.log10(step / _LEAST_DECIMALS_PER_STEP))
        deviation = self.deviation(step)
        for decimal in (coarsest, coarsest / 10):
            multiples = self.times / decimal
            are_rounded = (abs(multiples - multiples.round()) < _DECIMAL_ROUNDING).all()
            if are_rounded and deviation < (1 - _DECIMAL_ROUNDING) * decimal:
                return True
        return False

    def has_step_in_other_units(self, dt: float, unit: float | None) -> bool:
        """Return whether the stamps have the step ``dt`` of a problem in any usual unit.

        They are in their ``unit``, or in any usual one if that is None.
        """
        log_units = [unit] if unit else UNITS.values()
        steps = {
            dt * problem_unit / log_unit
            for problem_unit in UNITS.values()
            for log_unit in log_units
        }
        return any(map(self.has_step, steps))

    def has_truncated_step(self, step: float) -> bool:
        """Return whether the stamps have this ``step``, but are cut to a coarser unit."""
        differences = np.diff(self.times)
        if not differences.any():
            return True
        resolution = differences.max()
        is_clock_unit = resolution in (1, MINUTE, HOUR, DAY)
        if not is_clock_unit or not np.isin(differences, (0, resolution)).all():
            return False
        return step < resolution and self.deviation(step) < resolution


def check_spacing(
    candidates: list[TimeStamps], log: LogCode, clock: Clock, rows: np.ndarray
) -> bool:
    """Refuse a log whose stamps show that its rows are not steps, and warn if they may not be.

    Args:
        candidates: The columns of the log that are, or may be, its time.
        log: Code for the log, with which a message says how to resample it.
        clock: The problem's steps.
        rows: The number that each stamp's row has in the log, which may have empty rows too.

    Returns:
        Whether the stamps show that the rows are evenly spaced, so that none is missing.
    """
    candidates = [
        with_spreadsheet_days(stamps, clock.dt) for stamps in with_days_joined(candidates)
    ]
    coarse = list(filter(_is_coarse, candidates))
    possible = [stamps for stamps in candidates if stamps.evidence == TimeEvidence.POSSIBLE]
    certain = [stamps for stamps in candidates if stamps not in coarse + possible]
    # Where a log has its time, a column that only rises is something else.
    judged = certain or possible or coarse
    _refuse_or_warn(judged, [_judge_column(stamps, log, clock, rows) for stamps in judged])
    return any(stamps.readings for stamps in certain)


def _refuse_or_warn(columns: list[TimeStamps], verdicts: list[_StampVerdict]) -> None:
    """Act on the ``verdicts`` on the ``columns`` of one log.

    If one column has the step, another may be the time of something else. Its refusal is then only
    a warning, unless it is declared to be the time, and its warning is dropped.
    """
    any_fits = any(verdict.outcome == _StampOutcome.FITS for verdict in verdicts)
    for stamps, verdict in zip(columns, verdicts):
        is_binding = stamps.evidence == TimeEvidence.DECLARED or not any_fits
        if verdict.outcome == _StampOutcome.WRONG and is_binding:
            raise ValueError(verdict.message)
    worst = max(verdicts, key=lambda verdict: verdict.outcome, default=_FITS)
    if worst.outcome >= (_StampOutcome.WRONG if any_fits else _StampOutcome.DOUBTFUL):
        warn_user(worst.message)


def _is_coarse(stamps: TimeStamps) -> bool:
    """Return whether ``stamps`` are the same in all rows, or are days with several rows each."""
    if stamps.evidence != TimeEvidence.NAMED:
        return False
    for reading in stamps.readings:
        gaps = reading.gaps
        repeats = np.mean(gaps == 0)
        if repeats == 1:
            return True
        if stamps.has_only_days and repeats >= _COARSE_REPEATS and (gaps >= 0).all():
            return True
    return False


def _judge_column(
    stamps: TimeStamps, log: LogCode, clock: Clock, rows: np.ndarray
) -> _StampVerdict:
    """Return the verdict on the readings of ``stamps`` that agree best with the step."""
    rows_are_steps = f"Each row is taken as a step of {clock.dt:g}."
    if not stamps.readings:
        first_cells = column_names.quoted_list(np.asarray(stamps.column)[:3].tolist())
        return _StampVerdict(
            _StampOutcome.DOUBTFUL,
            f"{stamps.subject} cannot be read as times: it starts {first_cells}. "
            f"{rows_are_steps} If that is right, leave it out.",
        )

    best_readings, (outcome, predicate, can_resample) = _best_readings(stamps, clock, rows)
    if stamps.evidence == TimeEvidence.POSSIBLE:
        if outcome == _StampOutcome.FITS:
            return _FITS
        outcome = _StampOutcome.DOUBTFUL
        predicate = f"is not used. If it is the time, it {predicate}"
    on_missing = _judge_missing(stamps, best_readings[0], outcome, rows)
    if on_missing is not None:
        return on_missing
    if outcome == _StampOutcome.FITS:
        return _FITS

    message = f"{stamps.subject} {predicate}. "
    if outcome == _StampOutcome.DOUBTFUL:
        message += f"{rows_are_steps} "
    if can_resample:
        message += resampling_advice(log, stamps, best_readings, clock)
    message += "If the rows are the steps, give plain arrays, as in {name: column.to_numpy()}."
    return _StampVerdict(outcome, message)


def _best_readings(
    stamps: TimeStamps, clock: Clock, rows: np.ndarray
) -> tuple[list[StampReading], _StampVerdict]:
    """Return the readings of ``stamps`` with the best outcome, and the verdict on the first."""
    verdicts = [_judge_reading(stamps, reading, clock.dt, rows) for reading in stamps.readings]
    best = min(verdicts, key=lambda verdict: verdict.outcome)
    pairs = zip(stamps.readings, verdicts)
    return [reading for reading, verdict in pairs if verdict.outcome == best.outcome], best


def _judge_missing(
    stamps: TimeStamps, reading: StampReading, outcome: _StampOutcome, rows: np.ndarray
) -> _StampVerdict | None:
    """Return the verdict on the rows that have no stamp, or None if they need no word.

    ``outcome`` is that for the other rows of this ``reading``.
    """
    missing = np.flatnonzero(~np.isfinite(reading.times))
    if not len(missing):
        return None
    cells = np.asarray(stamps.column, dtype=object)
    unread = [i for i in missing if not entries.is_empty(cells[i])]
    if unread:
        predicate = (
            f"has {column_names.quoted(cells[unread[0]])} in row {rows[unread[0]]}, "
            "which is not a time like the others"
        )
    elif outcome == _StampOutcome.FITS:
        predicate = f"has no time in row {rows[missing[0]]}"
    else:
        return None  # Resampling leaves out such rows.
    ends_in_a_word = str(cells[-1]).replace(" ", "").isalpha() and len(cells) - 1 in unread
    if stamps.evidence == TimeEvidence.DECLARED or ends_in_a_word:  # Such as a row of totals.
        outcome = _StampOutcome.WRONG
    return _StampVerdict(
        max(outcome, _StampOutcome.DOUBTFUL),
        f"{stamps.subject} {predicate}. Correct it, or leave out a row that is no time step.",
    )


def _judge_reading(
    stamps: TimeStamps, reading: StampReading, dt: float, rows: np.ndarray
) -> _StampVerdict:
    """Return the verdict on one ``reading``. Its message is the predicate of a sentence."""
    timeline = _Timeline.of(reading, rows)
    is_numeric = reading.kind == "numbers"
    if is_numeric:  # They are in the problem's unit, or in their own for a problem in seconds.
        right_steps = [dt, dt / (stamps.unit or 1.0)]
    else:  # Dates have a unit, and the problem does not say which it has.
        right_steps = [dt * unit for unit in UNITS.values()]

    if (timeline.gaps <= 0).any():
        is_truncated = any(map(timeline.has_truncated_step, right_steps))
        if is_truncated and stamps.evidence != TimeEvidence.DECLARED:
            return _FITS
        return _judge_disorder(stamps, timeline)
    if any(map(timeline.has_step, right_steps)):
        return _FITS
    return _judge_other_step(stamps, timeline, dt, is_numeric)


def _judge_disorder(stamps: TimeStamps, timeline: _Timeline) -> _StampVerdict:
    """Return the verdict on stamps of which some are not after those before them."""
    if _is_coarse(stamps):
        predicate = "has only days, and their numbers of rows do not agree with the problem's step"
        return _StampVerdict(_StampOutcome.DOUBTFUL, predicate, can_resample=False)
    gaps = timeline.gaps
    if (gaps < 0).all():
        return _StampVerdict(_StampOutcome.WRONG, "runs backwards")
    if (gaps >= 0).all():
        fault = f"repeats a time in row {timeline.rows[np.argmax(gaps == 0) + 1]}"
    else:
        fault = f"goes backwards in row {timeline.rows[np.argmax(gaps < 0) + 1]}"
    return _StampVerdict(_StampOutcome.WRONG, f"{fault}, so it is not in even steps")


def _judge_other_step(
    stamps: TimeStamps, timeline: _Timeline, dt: float, is_numeric: bool
) -> _StampVerdict:
    """Return the verdict on stamps that rise, but not by the problem's step ``dt``."""
    gaps = timeline.gaps
    suffix = "" if is_numeric else " s"
    fits_other_units = is_numeric and timeline.has_step_in_other_units(dt, stamps.unit)
    if not (fits_other_units or timeline.has_step(timeline.mean_gap) or timeline.has_step(gaps[0])):
        median = np.sort(gaps)[(len(gaps) - 1) // 2]
        oddest = int(np.argmax(abs(gaps - median)))
        return _StampVerdict(
            _StampOutcome.WRONG,
            f"is not in even steps of {dt:g}, as the problem's times are: it rises by "
            f"{gaps[oddest]:.6g}{suffix} in row {timeline.rows[oddest + 1]}, "
            f"and elsewhere by {median:.6g}{suffix}",
        )

    predicate = f"is in even steps of {timeline.mean_gap:.6g}{suffix}, but the problem's are {dt:g}"
    if not is_numeric:
        predicate += ", which is not that in any usual unit"
        return _StampVerdict(_StampOutcome.DOUBTFUL, predicate)
    if fits_other_units and stamps.evidence != TimeEvidence.DECLARED:
        predicate += ", which is the same only in another unit"
        return _StampVerdict(_StampOutcome.DOUBTFUL, predicate)
    return _StampVerdict(_StampOutcome.WRONG, predicate)
