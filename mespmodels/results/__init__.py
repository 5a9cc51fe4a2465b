"""Answers. `record` is the data, `findings` what each kind of problem adds, and `presentation` how they are shown."""

from mespmodels.results.presentation import csv_text
from mespmodels.results.record import Progress, Ranked
from mespmodels.results.result import Result
from mespmodels.results.sweep import Sweep

__all__ = ["Progress", "Ranked", "Result", "Sweep", "csv_text"]
