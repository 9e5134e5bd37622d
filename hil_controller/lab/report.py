"""A self-contained HTML report: headings, text, tables and plots. All text is escaped."""

import base64
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from hil_controller.common.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")

_PLOT_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa3ad",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "grid.color": "#e6e9ed",
    "font.size": 9.5,
    "legend.frameon": True,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.85,
    "lines.linewidth": 1.3,
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}
_CSS = """
:root { color-scheme: light dark; --ink: #1c2430; --soft: #5a6573; --line: #dde2e8; --page: #fff;
  --tint: #f4f6f9; --info: #0072b2; --good: #00805d; --warn: #b87700; --bad: #c43c1c }
@media (prefers-color-scheme: dark) { :root { --ink: #e4e8ee; --soft: #9ca7b5; --line: #323b47;
  --page: #14181e; --tint: #1d232c } }
body { font: 16px/1.55 system-ui, sans-serif; color: var(--ink); background: var(--page); max-width: 62rem;
  margin: 0 auto; padding: 2rem 1rem 4rem; overflow-wrap: break-word }
h1 { font-size: 1.9rem; line-height: 1.2; margin: 0 0 .3rem }
h2 { font-size: 1.3rem; margin: 2.5rem 0 .6rem; padding-top: 1rem; border-top: 1px solid var(--line) }
header p, figcaption, dt { color: var(--soft) }
header p { margin: 0 0 1.5rem }
figure { margin: 1.4rem 0 }
figcaption { font-size: .9rem; margin-bottom: .4rem }
img { width: 100%; height: auto; border-radius: 6px; background: #fff }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .6rem; text-align: left; border-bottom: 1px solid var(--line) }
th { vertical-align: bottom; border-bottom-width: 2px }
tbody tr:nth-child(even) { background: var(--tint) }
.number { text-align: right }
td.number { white-space: nowrap }
small { color: var(--soft); font-size: .9em; display: block }
.number small { display: inline-block; min-width: 4.2em; margin-left: .3em; text-align: left }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(9.5rem, 1fr)); gap: .7rem;
  margin: 1.2rem 0 }
dl div { background: var(--tint); border-radius: 8px; padding: .7rem .9rem }
dt { font-size: .85rem }
dd { margin: 0; font-size: 1.45rem; font-weight: 600 }
.notice { background: var(--tint); border-left: 4px solid var(--tone); border-radius: 4px;
  padding: .6rem .9rem }
.info { --tone: var(--info) } .good { --tone: var(--good) }
.warn { --tone: var(--warn) } .bad { --tone: var(--bad) }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Report:
    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title = title
        self._parts = [f"<header><h1>{escape(title)}</h1><p>{escape(subtitle)}</p></header>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def bullets(self, items: Iterable[str]) -> None:
        if inner := "".join(f"<li>{escape(item)}</li>" for item in items):
            self._parts.append(f"<ul>{inner}</ul>")

    def notice(self, text: str, tone: Literal["info", "good", "warn", "bad"] = "info") -> None:
        self._parts.append(f'<p class="notice {escape(tone)}">{escape(text)}</p>')

    def figures(self, values: Mapping[str, object]) -> None:
        """Headline figures, as a row of tiles."""
        tiles = (
            f"<div><dt>{escape(label)}</dt><dd>{_cell(value)}</dd></div>" for label, value in values.items()
        )
        self._parts.append(f"<dl>{''.join(tiles)}</dl>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "") -> None:
        """A cell is text, a number, None, or a pair whose second part is shown in grey with the first."""
        body = [[_cell(value) for value in row] for row in rows]
        styles = [
            ' class="number"'
            if index and _is_numeric([row[index] for row in body if index < len(row)])
            else ""
            for index in range(len(header))
        ]
        head = "".join(
            f"<th{style}>{_heading(name)}</th>" for style, name in zip(styles, header, strict=True)
        )
        lines = "".join(
            "<tr>"
            + "".join(f"<td{style}>{cell}</td>" for style, cell in zip(styles, row, strict=True))
            + "</tr>\n"
            for row in body
        )
        table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{lines}</tbody></table>"
        self._figure(caption, f'<div class="scroll">{table}</div>')

    @contextmanager
    def plot(self, caption: str, rows: int = 1, columns: int = 1) -> Iterator[list["Axes"]]:
        """Axes to draw on, row by row. Those with labelled lines get a legend."""
        import matplotlib
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
        from matplotlib.rcsetup import cycler

        with matplotlib.rc_context({**_PLOT_STYLE, "axes.prop_cycle": cycler(color=COLOURS)}):
            figure = Figure(figsize=(10, 0.9 + 2.5 * rows), dpi=150, layout="constrained")
            grid = list(figure.subplots(rows, columns, squeeze=False).flat)
            yield grid
            for axes in grid:
                _plain_log_ticks(axes)
                if axes.get_legend() is None and axes.get_legend_handles_labels()[0]:
                    axes.legend(loc="best")
            image = io.BytesIO()
            # `savefig` would go through the whole drawing twice, the first time only for the layout.
            FigureCanvasAgg(figure).print_png(image, metadata={"Software": None})  # type: ignore[no-untyped-call]
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        self._figure(caption, f'<img alt="{escape(caption)}" src="{source}">')

    def html(self) -> str:
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            f"<title>{escape(self._title)}</title><style>{_CSS}</style></head>\n<body>\n"
            + "\n".join(self._parts)
            + "\n</body></html>\n"
        )

    def write(self, path: Path) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(self.html(), encoding="utf-8", errors="replace")
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None

    def _figure(self, caption: str, inner: str) -> None:
        title = f"<figcaption>{escape(caption)}</figcaption>" if caption else ""
        self._parts.append(f"<figure>{title}{inner}</figure>")


def label_points(axes: "Axes", marks: Iterable[tuple[str, float, float]]) -> None:
    """Write each text beside its point, unless it would run into an earlier one."""
    axes.autoscale_view()
    placed: list[tuple[float, float]] = []
    for text, x, y in marks:
        across, up = axes.transLimits.transform((x, y))
        if all(abs(across - other[0]) > 0.04 or abs(up - other[1]) > 0.07 for other in placed):
            axes.annotate(text, (x, y), xytext=(5, 3), textcoords="offset points", fontsize=8.5)
            placed.append((across, up))


def _heading(name: str) -> str:
    """A line never breaks between a number and its unit."""
    return re.sub(r"(?<=\d) ", "\u00a0", escape(name))


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return f"{_cell(value[0])} <small>{_cell(value[1])}</small>"
    if value is None or value != value:
        return "\u2013"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 99.95 or value.is_integer() else f"{value:#.3g}"
    return f"{value:,}" if type(value) is int else escape(str(value))


def _is_numeric(cells: list[str]) -> bool:
    return all(len(cell) < 48 and cell.lstrip("-+\u2013")[:1] in " 0123456789" for cell in cells)


def _plain_log_ticks(axes: "Axes") -> None:
    """Logarithmic axes label themselves in mathematics, which is off so that text stays text."""
    from matplotlib.ticker import LogFormatter, LogFormatterSciNotation, StrMethodFormatter

    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(axis.get_major_formatter(), LogFormatterSciNotation):
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        if isinstance(axis.get_minor_formatter(), LogFormatterSciNotation):
            axis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
