"""The time stamps that come with logged signals, which have to agree with the problem's step.

Each row of a log is taken as one step, and nothing is resampled. So stamps that show otherwise are
refused, with lines of Python that resample that very log. `docs/tables.md` has the rules.

- `time_labels`: whether a column's label means the time, and in which unit.
- `formats`: stamps as numbers, however they are written, with `date_layouts` for dates as text.
- `sources`: which columns and indices of a log are, or may be, its time.
- `spacing`: the verdict on them, given the problem's step.
- `resampling`: the cure that a refusal prints.
"""
