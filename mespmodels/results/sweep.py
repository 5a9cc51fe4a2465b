"""The answers for several sizes."""

import math
from itertools import pairwise

from mespmodels.files import FileName
from mespmodels.gate import Frame, Names, items
from mespmodels.results import presentation
from mespmodels.results.findings import Table
from mespmodels.results.networks import CAVEAT, NetworkFindings
from mespmodels.results.result import Result
from mespmodels.text import for_html, html_table, printable


class Sweep(tuple[Result, ...]):
    """The answer of `sweep`: a tuple with a `Result` for each size, smallest first. Print it for a table.

    Examples
    --------
    >>> mm.sweep(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=1), [1, 2]).to_frame()["selected"].tolist()
    ['2', '1, 2']
    """

    def beside(self, today: Names) -> "Sweep":
        """The same results, each reported beside today's network, as by `Result.beside`.

        Parameters
        ----------
        today : labels or indices
            The variables that are measured now.

        Returns
        -------
        Sweep
        """
        listed = items(today, "today")
        return Sweep(result.beside(listed) for result in self)

    def _networks(self) -> list[NetworkFindings]:
        return [result._findings for result in self if isinstance(result._findings, NetworkFindings)]

    def _gains(self) -> list[float]:
        rises = [(new.value - old.value) / (new.problem.s - old.problem.s) for old, new in pairwise(self)]
        return [math.nan, *rises][: len(self)]

    def _table(self) -> Table:
        table: Table = [("s", "status", "value", "gain", "entropy", "upper_bound", "gap", "seconds", "selected")]
        for result, gain in zip(self, self._gains(), strict=True):
            figures = result.value, gain, result.entropy, result.upper_bound, result.gap, result.seconds
            table.append((result.problem.s, result.status, *figures, ", ".join(map(printable, result.selected))))
        if networks := self._networks():
            added = [("remaining_mean", "remaining_max"), *(network.summary for network in networks)]
            table = [(*row, *more) for row, more in zip(table, added, strict=True)]
        return table

    def to_frame(self) -> Frame:
        """One row a size.

        `gain` is the rise in value for each variable added since the size before. For a covariance, `remaining_mean`
        and `remaining_max` sum up the remaining variance of the variables that are not chosen.
        """
        return presentation.frame(self._table())

    def to_csv(self, path: FileName | None = None) -> str:
        """The table of `to_frame` as CSV.

        Parameters
        ----------
        path : path, optional
            A file to write it to.

        Returns
        -------
        str
            The text.
        """
        return presentation.csv_text(self._table(), path)

    def to_json(self, path: FileName | None = None) -> str:
        """A list in strict JSON, with `Result.to_dict` of each size.

        Parameters
        ----------
        path : path, optional
            A file to write it to.

        Returns
        -------
        str
            The text.
        """
        return presentation.json_text([result.to_dict() for result in self], path)

    def _footnotes(self) -> list[str]:
        notes = ["The gain is what each further variable adds to the value."]
        if networks := self._networks():
            notes += ["Mean and worst are of the variance that remains in the variables not chosen.", CAVEAT]
            notes += [f"Today's network: {figure}." for name, figure in networks[0].figures() if name == "today"]
        return notes

    def __str__(self) -> str:
        networks = self._networks()
        heading = f" {'mean':>9} {'worst':>9}" * bool(networks)
        kinds = {network.news for network in networks if network.added or network.closed}
        news = kinds.pop() if len(kinds) == 1 else "chosen"
        lines = [f"{'s':>4}  {'status':11} {'value':>12} {'gain':>9} {'gap':>9}{heading}  {news}"]
        for i, (result, gain) in enumerate(zip(self, self._gains(), strict=True)):
            figures = [_cell(gain, ".4f"), f"{result.gap:9.4f}"]
            figures += [_cell(figure, ".4g") for figure in networks[i].summary] if networks else []
            if news == "chosen":
                named = result._findings.named(result.indices)
            else:
                named = ", ".join(map(printable, networks[i].added + networks[i].closed))
            opening = f"{result.problem.s:4}  {result.status:11} {result.value:12.6f}"
            lines.append(f"{opening} {' '.join(figures)}  {named}")
        return "\n".join([*lines, "", *self._footnotes()])

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        cells = [[f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in rows]
        return f"{html_table(header, cells)}<p>{for_html(' '.join(self._footnotes()))}</p>"


def _cell(figure: float, style: str) -> str:
    return f"{figure:9{style}}" if math.isfinite(figure) else " " * 9
