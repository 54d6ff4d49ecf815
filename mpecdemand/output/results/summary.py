"""The layout of a summary, as plain text and as HTML. Fits, plans and diagnoses all print through it."""

import html
import textwrap

from mpecdemand.output.results.formats import WIDTH, Grid, without_mathjax


class Summary(str):
    """A string of plain text, which a notebook shows as tables instead."""

    _html: str

    @classmethod
    def of(cls, title: str, details: dict[str, str], grids: dict[str, Grid], notes: list[str]) -> "Summary":
        """Lay out a title, header lines by label, tables by heading (which may be empty), and a list of notes."""
        summary = cls(_as_text(title, details, grids, notes))
        summary._html = _as_html(title, details, grids, notes)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _as_text(title: str, details: dict[str, str], grids: dict[str, Grid], notes: list[str]) -> str:
    """Return the summary for a terminal, with a blank line between its parts."""
    margin = max(map(len, details)) + 2
    header = [title, "=" * len(title), *(_wrap(value, label.ljust(margin)) for label, value in details.items())]
    parts = ["\n".join(header)]
    for heading, grid in grids.items():
        parts.append(f"{heading}\n{grid.text()}" if heading else grid.text())
    if notes:
        parts.append("\n".join(_wrap(note, "* ") for note in notes))
    return "\n\n".join(parts)


def _as_html(title: str, details: dict[str, str], grids: dict[str, Grid], notes: list[str]) -> str:
    """Return the summary for a notebook, with all text escaped."""
    left = 'style="text-align:left"'
    parts = [f"<h3>{html.escape(title)}</h3>", "<table>"]
    for label, value in details.items():
        parts.append(f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(value)}</td></tr>")
    parts.append("</table>")
    for heading, grid in grids.items():
        if heading:
            parts.append(f"<h4>{html.escape(heading)}</h4>")
        parts.append(grid.html())
    parts += ["<ul>", *(f"<li>{html.escape(note)}</li>" for note in notes), "</ul>"]
    return without_mathjax("".join(parts))


def _wrap(text: str, lead: str) -> str:
    """Return `text` after `lead`, wrapped with a hanging indent."""
    return textwrap.fill(text, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)
