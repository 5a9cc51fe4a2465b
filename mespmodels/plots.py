"""Pictures of results. Each function returns a matplotlib Figure; none touches pyplot's global state."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import Collection, LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox
from scipy.linalg import solve_triangular

from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Data, Frame, Places
from mespmodels.io.dataset import Dataset
from mespmodels.planning.fitting import FittedKernel
from mespmodels.problems.base import CovarianceProblem
from mespmodels.problems.sites import Kernel, is_placed
from mespmodels.results import Result
from mespmodels.results.networks import remaining_variance
from mespmodels.text import counted, for_plot

__all__ = ["bound_gaps", "entropy_curve", "search_history", "search_tree", "site_map", "variogram"]

STRIP = 2.5  # the length of a stretched map, for a width of 1
MOST_NAMES = 30
_BLUE, _RED, _GREY = "#1f5f9f", "#c8372d", "#555555"
_OUTCOMES = {"branched": _BLUE, "divided": "#6a3d9a", "fixed": "#e69f00", "paused": "#56b4e9"}
_OUTCOMES |= {"pruned": _RED, "infeasible": _GREY, "leaf": "#009e73"}
_SHADES = "YlGnBu"
_SIDES = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]  # for a name, in order of preference


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def _axes(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = _Picture(figsize=(8, 5), dpi=110, layout="compressed")
    axes = figure.subplots()
    axes.set(title=title, xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _whole_sizes(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)


def site_map(result: Result, sites: Data) -> Figure:
    """The chosen sites, and the variance that remains at each place once they are observed.

    Parameters
    ----------
    result : Result
        Of a problem on a covariance matrix.
    sites : Dataset, array or DataFrame
        A Dataset with coordinates, or the variables' x and y, or columns headed lat and lon. A Dataset's list of
        sites gives a surface, and its grid the cells. Beside today's network, the stars are the sites to add.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Raises
    ------
    InputError
        If the variables do not have two coordinates each.

    Examples
    --------
    >>> network = mm.datasets.example_network()
    >>> result = mm.solve(mm.MESP(network.to_frame(), s=2))
    >>> mm.plots.site_map(result, network).axes[0].get_title()
    '2 of 60 sites (proved best)'
    """
    problem, chosen = result.problem, np.array(result.indices, dtype=np.intp)
    remedy = InputError(
        "A map needs a covariance problem and two coordinates for each variable. Read them with sites=."
    )
    if not isinstance(problem, CovarianceProblem) or sites is None:
        raise remedy
    dataset = sites if isinstance(sites, Dataset) else None
    if dataset is None:
        places = Places.of(sites, problem.labels)
    elif dataset.coordinates is not None:  # NaN for a site with no place, which is then not drawn
        degrees = dataset.geographic or (dataset.kernel is not None and dataset.kernel.geographic)
        places = Places(dataset.coordinates[:, :: -1 if degrees else 1], degrees)
        places = places.arranged(problem.labels, dataset.labels)
    else:
        raise remedy
    if places.xy.shape[1] != 2:
        raise remedy
    remaining, variances = remaining_variance(problem, result.indices), problem.source.diagonal
    proof = "proved best" if result.status == "optimal" else f"gap {result.gap:.3g}"
    figure, axes = _axes(f"{len(chosen)} of {problem.n:,} sites ({proof})", *places.headings)
    (x, y), placed, geographic = places.xy.T, is_placed(places.xy), places.degrees
    if geographic and np.ptp(x[placed] % 360) < np.ptp(x[placed]) - 90:  # across the date line
        x = x % 360
    gridded = dataset is not None and dataset.gridded and _is_lattice(x, y)
    # Under a very long range, all that remains is a small part of the variance.
    top = float(min(variances.max(), 2 * remaining.max() or np.inf))
    shades = Normalize(0.0, top)
    kernel = dataset and dataset.kernel
    if kernel and len(chosen) and not gridded and np.allclose(variances[placed], kernel.sill + kernel.nugget):
        grid = _grid(x[placed], y[placed])
        surface = _surface(kernel, grid, places.xy[chosen], problem.source.block(chosen, chosen))
        axes.contourf(grid[..., 0], grid[..., 1], surface.clip(max=top), levels=24, cmap=_SHADES, norm=shades)
    size, edge = (30, 0.6) if problem.n <= 400 else (6, 0.3) if problem.n <= 3000 else (5, 0.0)
    dots: Collection
    if gridded:
        dots = axes.pcolormesh(*_cells(x, y, remaining), shading="nearest", cmap=_SHADES, norm=shades)
        axes.set_facecolor("#d9d9d9")  # masked cells
    else:
        rims = np.where(remaining > top / 2, "white", _GREY).tolist() if edge else "none"  # to show on the surface
        dots = axes.scatter(x, y, size, remaining, cmap=_SHADES, norm=shades, edgecolors=rims, linewidths=edge)
    dots.set_rasterized(problem.n > 20_000)
    keys, named = _mark(axes, result, x, y)
    _scale(axes, 1 / max(np.cos(np.radians(y[placed].mean())), 0.1) if geographic else 1)
    axes.ticklabel_format(style="plain", useOffset=False)
    if geographic and x[placed].max() > 180:
        axes.xaxis.set_major_formatter(lambda east, _: f"{east - 360 * (east > 180):g}".replace("-", "\N{MINUS SIGN}"))
    elif np.abs(x[placed]).max() >= 1e4:
        axes.tick_params(axis="x", labelrotation=30)
    figure.colorbar(dots, label="variance that remains", shrink=0.8)
    if not gridded:
        keys.append(Line2D([], [], color=_GREY, marker="o", fillstyle="none", linestyle="", label="not chosen"))
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    if len(named := named[placed[named]]) <= MOST_NAMES and not gridded:  # a cell's name is only its coordinates
        _name(figure, axes, [for_plot(problem.labels[i]) for i in named], np.column_stack([x, y])[named])
    return figure


def _scale(axes: Axes, aspect: float) -> None:
    """True to scale, except that a thin strip is stretched across, and says so."""
    shape = aspect * axes.get_data_ratio()  # its height, for a width of 1
    if max(shape, 1 / shape) > 2 * STRIP:
        stretch, across = round(max(shape, 1 / shape) / STRIP), axes.yaxis if shape < 1 else axes.xaxis
        across.set_label_text(f"{across.get_label_text()} (stretched {stretch} times)")
        aspect *= stretch if shape < 1 else 1 / stretch
    axes.set_aspect(aspect)


def _surface(kernel: Kernel, grid: Matrix, chosen: Matrix, block: Matrix) -> Matrix:
    """The variance that remains at each point of a grid, given sites at `chosen` whose covariance is `block`."""
    factor, independent = linalg.pivoted_factor(block)
    points, sites = grid.reshape(-1, 2), chosen[independent]
    if kernel.geographic:
        points, sites = np.clip(points[:, ::-1], (-90, -360), (90, 360)), sites[:, ::-1]
    explained = solve_triangular(factor[independent], kernel.between(sites, points), lower=True, overwrite_b=True)
    surface: Matrix = kernel.sill + kernel.nugget - np.einsum("ij,ij->j", explained, explained)
    return surface.reshape(grid.shape[:2])


def _mark(axes: Axes, result: Result, x: Vector, y: Vector) -> tuple[list[Line2D], Indices]:
    """Draw the chosen sites, or the changes from today's. Returns the legend's keys, and the sites to name."""
    chosen, today = {*result.indices}, {*result.today}
    kinds = [
        ("kept", chosen & today, "^", "black", 6),
        ("closed", today - chosen, "X", _RED, 9),
        ("added" if today else "chosen", chosen - today, "*", _RED, 13),
    ]
    keys: list[Line2D] = []
    for name, sites, marker, colour, size in kinds:
        if at := sorted(sites):
            keys += axes.plot(x[at], y[at], marker, color=colour, ms=size, mec="white", mew=0.7, label=name)
    return keys, np.array(sorted(chosen ^ today), dtype=np.intp)


def _name(figure: Figure, axes: Axes, names: list[str], places: Matrix) -> None:
    """Put each name on the side of its star where it covers least of the stars, the other names and the margin."""
    renderer = FigureCanvasAgg(figure).get_renderer()  # type: ignore[no-untyped-call]
    figure.draw_without_rendering()
    taken = [Bbox([centre - 9, centre + 9]) for centre in axes.transData.transform(places)]

    def shared(box: Bbox, other: Bbox) -> float:
        both = Bbox.intersection(box, other)
        return 0.0 if both is None else both.width * both.height

    for name, (x, y) in zip(names, places, strict=True):
        text = axes.annotate(name, (x, y), (0, 0), textcoords="offset points", fontsize=9, in_layout=False)
        text.set_path_effects([withStroke(linewidth=2.5, foreground="white")])
        trials = []
        for across, up in _SIDES:
            reach = 5 if across and up else 8
            side = {"ha": ("center", "left", "right")[across], "va": ("center", "bottom", "top")[up]}
            text.set(position=(reach * across, reach * up), **side)
            box = text.get_window_extent(renderer).padded(1)
            covered = sum(shared(box, other) for other in taken) + box.width * box.height - shared(box, axes.bbox)
            trials.append((round(covered), box, side | {"position": text.get_position()}))
        _, box, best = min(trials, key=lambda trial: trial[0])
        text.set(**best)
        taken.append(box)


def _ticks(values: Vector) -> Vector:
    """The distinct values, with those put back that a wholly masked row or column has lost."""
    distinct = np.unique(values)
    steps = np.diff(distinct)
    counts = np.rint(steps / steps.min()).astype(int)
    if counts.sum() > 5000 or not np.allclose(steps, counts * steps.min(), rtol=0.05):
        return distinct
    return np.interp(np.arange(counts.sum() + 1), np.cumsum([0, *counts]), distinct)


def _is_lattice(x: Vector, y: Vector) -> bool:
    """Whether cells lie in rows and columns, one at each place, unlike a curved grid or one with levels."""
    columns, rows = len(np.unique(x)), len(np.unique(y))
    return min(columns, rows) > 1 and columns * rows <= 20 * len(x) and len(np.unique(x + 1j * y)) == len(x)


def _cells(x: Vector, y: Vector, values: Vector) -> tuple[Vector, Vector, Matrix]:
    across, up = _ticks(x), _ticks(y)
    picture = np.full((len(up), len(across)), np.nan)
    picture[np.searchsorted(up, y), np.searchsorted(across, x)] = values
    return across, up, picture


def _grid(x: Matrix, y: Matrix) -> Matrix:
    margin = 0.05 * max(float(np.ptp(x)), float(np.ptp(y)), 1e-9)
    return np.stack(np.meshgrid(*(np.linspace(v.min() - margin, v.max() + margin, 200) for v in (x, y))), axis=-1)


def variogram(fit: FittedKernel) -> Figure:
    """How much measurements differ against the distance between them, and the curve of the kernel fitted to them.

    Parameters
    ----------
    fit : FittedKernel
        From `fit_kernel`.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`. A dot's area is its number of pairs.

    Examples
    --------
    >>> x = np.arange(60.0)
    >>> mm.plots.variogram(mm.fit_kernel(x, np.sin(x / 4) + np.cos(x * x) / 5, "gaussian")).axes[0].get_ylabel()
    'semivariance'
    """
    if not isinstance(fit, FittedKernel):
        raise InputError(f"variogram takes what fit_kernel returns, not a {type(fit).__name__}.")
    figure, axes = _axes(f"The variogram of {fit.sites} sites", "distance" + " (km)" * fit.geographic, "semivariance")
    distance, semivariance, pairs = map(np.array, fit.variogram)
    axes.scatter(distance, semivariance, s=8 + 90 * pairs / pairs.max(), color=_BLUE, label="measured, by band")
    along = np.linspace(0, 1.05 * distance.max(), 200)
    axes.plot(along, fit.sill + fit.nugget - fit.at_distances(along[None].copy())[0], color=_RED, label=str(fit))
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.legend(frameon=False, loc="lower right")
    axes.grid(alpha=0.3)
    return figure


def entropy_curve(results: Sequence[Result]) -> Figure:
    """Entropy against the number chosen; the objective itself where it is not an entropy.

    Parameters
    ----------
    results : sequence of Result
        From `sweep`.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Raises
    ------
    InputError
        If no size has a feasible subset.

    Examples
    --------
    >>> mm.plots.entropy_curve(mm.sweep(mm.MESP(np.eye(4) + 1, s=1), [1, 2, 3])).axes[0].get_ylabel()
    'entropy (nats)'
    """
    found = [result for result in results if result.indices]
    if not found:
        raise InputError("No size has a feasible subset, so there is nothing to plot.")
    sizes = [result.problem.s for result in found]

    def shown(result: Result, value: float) -> float:
        entropy = result.problem.entropy(value)
        return value if entropy is None else entropy

    name = found[0].problem.objective_name if found[0].entropy is None else "entropy (nats)"
    figure, axes = _axes("What each size achieves", "number chosen, s", name)
    values = [shown(result, result.value) for result in found]
    axes.plot(sizes, values, "o-", color=_BLUE, markersize=4, label="best subset")
    if any(result.status != "optimal" for result in found):
        bounds = [shown(result, result.upper_bound) for result in found]
        axes.fill_between(sizes, values, bounds, color=_BLUE, alpha=0.2, label="room left by the upper bound")
        axes.legend(frameon=False)
    _whole_sizes(axes)
    return figure


def bound_gaps(table: Frame) -> Figure:
    """Each bound's gap to the best subset, against s; a line for each back end, scaling, mask and keyword.

    Parameters
    ----------
    table : DataFrame
        From `compare`.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Raises
    ------
    InputError
        If every cell of the table failed.

    Examples
    --------
    >>> table = mm.compare(mm.MESP(np.eye(4) + 1, s=2), ["spectral"], s=[2, 3])
    >>> mm.plots.bound_gaps(table).axes[0].get_ylabel()
    'gap'
    """
    solved = table.dropna(subset="gap")
    if not len(solved):
        raise InputError("Every cell of the table failed, so there is nothing to plot. See its error column.")
    figure, axes = _axes("How far each bound lies above the best subset", "number chosen, s", "gap")
    lines: list[Line2D] = []
    names = []
    details = [key for key in ("backend", "scaling", "mask", "keywords") if key in solved and solved[key].nunique() > 1]
    for (name, *values), rows in solved.fillna(dict.fromkeys(details, "")).groupby(["bound", *details], sort=False):
        marker, dashes = "osD^vP"[len(lines) % 6], ("-", "--", ":")[len(lines) // 10 % 3]
        lines += axes.plot(rows["s"], rows["gap"], markersize=4, marker=marker, linestyle=dashes)
        said = [f"{key}={it}" if key in ("scaling", "mask") else it for key, it in zip(details, values, strict=True)]
        names.append(for_plot(f"{name} ({', '.join(filter(None, said))})" if any(said) else name))
    axes.set_ylim(bottom=0)
    largest = solved.groupby("bound")["gap"].max()
    if largest.max() > 10 * largest.min() > 0:  # a weak bound would flatten the others
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(largest.min())))
        axes.set_ylim(0, 1.5 * largest.max())
    axes.legend(lines, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    _whole_sizes(axes)
    return figure


def search_history(result: Result) -> Figure:
    """The upper bound and the best value as the search went on.

    Parameters
    ----------
    result : Result
        From `solve`.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Examples
    --------
    >>> mm.plots.search_history(mm.solve(mm.MESP(np.eye(4) + 1, s=2))).axes[0].get_title()
    'The search for s = 2'
    """
    figure, axes = _axes(f"The search for s = {result.problem.s}", "seconds", result.problem.objective_name)
    seconds, values, bounds, nodes = np.array(result.history).T
    # The bound before the first node is far too weak to share an axis with the rest.
    bounds = np.where((nodes > 0) | (len(nodes) < 4), bounds, np.nan)
    axes.step(seconds, bounds, where="post", color=_RED, marker=".", label="upper bound")
    axes.step(seconds, values, where="post", color=_BLUE, marker=".", label="best subset")
    axes.set_xlim(left=0)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    axes.grid(alpha=0.3)
    return figure


def search_tree(result: Result) -> Figure:
    """The nodes of a search, each at the height of its bound, and coloured by what became of it.

    Parameters
    ----------
    result : Result
        From `solve` with `trace=True`.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Raises
    ------
    InputError
        If the result has no trace.

    Examples
    --------
    >>> result = mm.solve(mm.MESP(np.eye(4) + 1, s=2), bound="linx", trace=True)
    >>> mm.plots.search_tree(result).axes[0].get_ylabel()
    'bound'
    """
    if (tree := result.tree) is None:
        raise InputError("This result has no tree. Solve again with trace=True.")
    figure, axes = _axes(f"The search tree for s = {result.problem.s}: {counted(len(tree), 'node')}", "", "bound")
    parents, bounds = tree["parent"].to_numpy(int), tree["bound"].to_numpy(float)
    # What lies far below the best value, or has no bound, is drawn at an edge.
    shown = np.append(bounds[np.isfinite(bounds)], result.value if result.indices else 0.0)
    top, level = shown.max(), result.value if result.indices else shown.min()
    places = np.column_stack([_across(parents), np.clip(bounds, level - 0.3 * (top - level), top)])
    edges = np.stack([places[parents[parents >= 0]], places[parents >= 0]], axis=1)
    axes.add_collection(LineCollection(list(edges), colors="#bbbbbb", linewidths=0.5, zorder=1))
    for outcome, rows in sorted(tree.groupby("outcome").indices.items()):
        size = np.clip(4000 / len(tree), 2, 30)
        x, y = places[rows].T
        axes.scatter(x, y, s=size, color=_OUTCOMES[outcome], label=outcome, linewidths=0, zorder=2)
    if result.indices:
        axes.axhline(result.value, color=_GREY, linestyle="--", linewidth=1, label="best subset")
    axes.set_xticks([])
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _across(parents: Indices) -> Vector:
    """Each node's place from left to right: above the middle of its leaves. Parents come before their children."""
    widths = np.zeros(len(parents) + 1)  # the last entry, where -1 points, is above the roots
    for node in reversed(range(len(parents))):
        widths[node] = max(widths[node], 1)
        widths[parents[node]] += widths[node]
    filled, places = np.zeros(len(parents) + 1), np.empty(len(parents))
    for node, parent in enumerate(parents):
        filled[node], places[node] = filled[parent], filled[parent] + widths[node] / 2
        filled[parent] += widths[node]
    return places
