"""Drawing the panels of a figure file."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from string import ascii_uppercase
from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import offset_copy

from nfjax._core.errors import InputError, located
from nfjax.config.figure_files import FigureFile, ImageTable, PanelTable, SeriesTable
from nfjax.config.files import Document
from nfjax.config.formulas.expressions import Named, compute
from nfjax.config.formulas.formula import Value
from nfjax.report.drawing.style import COLOURS, literal, panels
from nfjax.runs.figures.figure_checks import label_of

STYLES: dict[str, Document] = {
    "solid": {"ls": "-"},
    "dashed": {"ls": "--", "lw": 1.2},
    "dotted": {"ls": ":", "lw": 1.4},
    "faint": {"ls": "-", "lw": 0.7},
    "dots": {"ls": "none", "marker": ".", "ms": 2},
    "circles": {"ls": "none", "marker": "o", "mfc": "none", "ms": 5},
    "crosses": {"ls": "none", "marker": "x", "ms": 5},
}
# Lines over an image, chosen to stand out against viridis.
OVERLAY_COLOURS = ("#D55E00", "#FFFFFF", "#000000", "#CC79A7")
MAX_MARKERS = 14
# These list distinct things, and not samples of a curve, so each keeps its marker.
DISTINCT = ("trap", "mode")
# A curve runs along the first of these that its x has, or else along x's last dimension.
RUNNING = ("step", "x", "time", "phase", "mode")
NUMERALS = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
_LETTERS = "ALPHA BETA GAMMA DELTA EPSILON THETA KAPPA MU XI RHO SIGMA TAU PHI CHI OMEGA"
GREEK = {
    name.lower(): unicodedata.lookup(f"GREEK SMALL LETTER {name}") for name in _LETTERS.split()
}
GREEK["eps"] = GREEK["epsilon"]
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
LEGEND_CHARACTERS, LINE_INCHES = 70, 0.16
# Pale, so that lines in the usual colours show on them.
LEVEL_COLOURS = ("#F2F2F2", "#BFDFF2", "#F7E0A8", "#C5E8D5", "#EBD0E0")


def heading(number: str, title: str) -> str:
    """A figure that has a word for its number is not one of a paper's."""
    return title if re.fullmatch(r"[a-z-]{2,}", number) else f"Fig. {number}. {title}"


def draw_figure(figure: FigureFile, scope: Named) -> Figure:
    slots: list[tuple[int, PanelTable, Document]] = []
    for number, panel in enumerate(figure.table.panel, start=1):
        with located(file=str(figure.path), within=f"panel.{number}"):
            slots += [(number, panel, choice) for choice in _choices(panel, scope)]
    columns = 2 if len(slots) == 4 else min(len(slots), 3)
    title = heading(figure.table.figure, figure.table.title)
    drawing, grid = panels(-(-len(slots) // columns), columns, title)
    flat = [axes for row in grid for axes in row]
    for axes, (number, panel, choice) in zip(flat, slots, strict=False):
        with located(file=str(figure.path), within=f"panel.{number}"):
            _draw_panel(axes, panel, _narrowed(scope, choice), choice)
    for axes, letter in zip(flat, _letters(figure, len(slots)), strict=False):
        axes.set_title(literal(letter), loc="left", fontsize=12, fontweight="bold", x=-0.16)
    # The legends stand below the panels, and need room of their own.
    lines = [max(_legend_lines(axes) for axes in row) for row in grid]
    drawing.set_figheight(drawing.get_figheight() + LINE_INCHES * sum(lines))
    for axes in flat[len(slots) :]:
        axes.set_visible(False)
    return drawing


def _letters(figure: FigureFile, count: int) -> Sequence[str]:
    """A figure such as 4.2A is a lettered panel itself, so its parts are numbered."""
    if figure.table.letters is not None or count == 1:
        return figure.table.letters or ()
    return NUMERALS if re.search(r"\d[A-Z]$", figure.table.figure) else ascii_uppercase


def _legend_lines(axes: Axes) -> int:
    legend = axes.get_legend()
    labels = [one.get_text() for one in legend.texts] if legend else []
    return -(-len(labels) // _legend_columns(labels)) if labels else 0


def _legend_columns(labels: Sequence[str]) -> int:
    return int(np.clip(LEGEND_CHARACTERS // (max(map(len, labels)) + 7), 1, 4))


def _entry(values: xr.DataArray, dims: Sequence[Hashable]) -> str:
    """Its label, with parameters written as a paper prints them."""

    def symbol(found: re.Match[str]) -> str:
        return GREEK.get(found[1], found[1]) + found[2].translate(SUBSCRIPTS)

    return re.sub(r"\b([A-Za-z]+)(\d*)(?=(_\w+)? = )", symbol, label_of(values, dims))


def _choices(panel: PanelTable, scope: Named) -> list[Document]:
    if panel.each is None:
        return [{}]
    sources = [panel.image.value] if panel.image else [one.y for one in panel.series]
    for values in (compute(source, scope) for source in sources):
        if panel.each in values.dims:
            return [{panel.each: one} for one in values[panel.each].values.tolist()]
    raise InputError("each", f"nothing drawn varies with '{panel.each}'", "Name a swept dimension")


def _narrowed(scope: Named, choice: Document) -> Document:
    def narrow(value: Value) -> Value:
        found = {
            k: v for k, v in choice.items() if k in getattr(value, "dims", ()) and v in value[k]
        }
        return value.sel(found, drop=True) if found else value

    return {name: narrow(value) for name, value in scope.items()}


def _draw_panel(axes: Axes, panel: PanelTable, scope: Named, choice: dict) -> None:
    if panel.image:
        _draw_image(axes, panel.image, scope)
    palette = (
        OVERLAY_COLOURS
        if panel.image and not (panel.image.scatter or panel.image.levels)
        else COLOURS
    )
    colours: dict[str, str] = {}
    handles = [_draw_series(axes, series, scope, colours, palette) for series in panel.series]
    handles = [
        Line2D([], [], color=one, lw=3, label=literal(k))
        for k, one in colours.items()
        if k[0] != "_"
    ] + [handle for handle in handles if str(handle.get_label())[:1] not in ("", "_")]
    handles = list({handle.get_label(): handle for handle in handles}.values())
    chosen = _entry(xr.DataArray(0, choice), list(choice))
    axes.set(xlabel=literal(panel.xlabel), ylabel=literal(panel.ylabel))
    axes.set_title(literal(": ".join(filter(None, [panel.title, chosen]))), fontsize=10)
    axes.set(**{name: limits for name in ("xlim", "ylim") if (limits := getattr(panel, name))})
    axes.locator_params("x", nbins=6)
    for name in panel.log or "":
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        axis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axis.set_major_formatter("{x:g}")
    if handles:
        below = offset_copy(axes.transAxes, cast(Figure, axes.figure), y=-32, units="points")
        axes.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=_legend_columns([str(one.get_label()) for one in handles]),
            columnspacing=1,
            fontsize=8,
            # A white line over an image needs a backing in its legend.
            facecolor="0.8" if palette is OVERLAY_COLOURS else "white",
            edgecolor="none",
        )


def _draw_image(axes: Axes, image: ImageTable, scope: Named) -> None:
    x, y, value = xr.broadcast(*(compute(one, scope) for one in (image.x, image.y, image.value)))
    if value.ndim != 2:
        raise InputError("image", f"it has dimensions {value.dims}", "Select all but two")
    arrays = [one.transpose(*value.dims).values for one in (x, y, value)]
    count, shades = len(image.levels), dict[str, Any]()
    if count:
        colours = ListedColormap([LEVEL_COLOURS[k % len(LEVEL_COLOURS)] for k in range(count)])
        shades = {"cmap": colours, "vmin": -0.5, "vmax": count - 0.5}
    if image.scatter:
        drawn: Any = axes.scatter(arrays[0], arrays[1], c=arrays[2], marker="s", s=42, **shades)
    elif {"y", "map_y"} & set(value.dims):
        drawn = axes.pcolormesh(*arrays, rasterized=True, **shades)
        axes.set_aspect("equal")
    else:
        across = 0 if np.ptp(arrays[0], axis=0).any() else 1
        xs, ys, values = (np.moveaxis(one, across, 0) for one in arrays)
        # A moving window gives each column its own heights, so all are put on common ones.
        heights = np.unique(ys.round(9))
        columns = [np.interp(heights, *column) for column in zip(ys, values, strict=True)]
        drawn = axes.pcolormesh(xs[:, 0], heights, np.transpose(columns), rasterized=True, **shades)
    bar = axes.figure.colorbar(drawn, ax=axes, label=literal(image.label))
    if count:
        bar.set_ticks(range(count), labels=list(map(literal, image.levels)))


def _draw_series(
    axes: Axes, series: SeriesTable, scope: Named, colours: dict[str, str], palette: tuple
) -> Line2D:
    """A curve for each entry of the other dimensions. One entry keeps one colour."""
    sources = series.x, series.y, series.error or 0, 1 if series.stable is None else series.stable
    computed = xr.align(*(compute(one, scope) for one in sources), join="inner")
    own = computed[0].dims or computed[1].dims or ("point",)
    along = next((dim for dim in RUNNING if dim in own), own[-1])
    arrays = [
        one if along in one.dims else one.expand_dims(along) for one in xr.broadcast(*computed)
    ]
    others = [dim for dim in arrays[0].dims if dim != along]
    varying = [dim for dim in others if arrays[0].sizes[dim] > 1 and series.style != "faint"]
    style, colour = STYLES[series.style], "black"
    for index in np.ndindex(*(arrays[0].sizes[dim] for dim in others)):
        curves = [one.isel(dict(zip(others, index, strict=True))) for one in arrays]
        label = _entry(curves[0], varying) or series.colour or f"_{series.label}"
        # Markers often sit on an image's border, where white would vanish.
        plain = palette is OVERLAY_COLOURS and "marker" in style and not varying
        colour = colours.setdefault(
            label, "black" if plain else palette[len(colours) % len(palette)]
        )
        x, y, error, stable = (one.values for one in curves)
        if "marker" in style:
            whole = series.style == "dots" or along in DISTINCT
            every = slice(
                None, None, 1 if whole else -(-np.isfinite(x + y).sum() // MAX_MARKERS) or 1
            )
            bars = 2 * error[every] if error.any() else None
            axes.errorbar(x[every], y[every], bars, color=colour, elinewidth=0.8, **style)
            continue
        if series.stable is not None:
            axes.plot(x, y, color=colour, **STYLES["dashed"])
        axes.plot(x, np.where(stable > 0, y, np.nan), color=colour, **style)
        if error.any():
            axes.fill_between(x, y - 2 * error, y + 2 * error, color=colour, alpha=0.2, lw=0)
    return Line2D(
        [],
        [],
        color="black" if varying or series.colour else colour,
        label=literal(series.label),
        **style,
    )
