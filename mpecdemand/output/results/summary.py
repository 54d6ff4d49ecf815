"""The printed summary of a fit."""

import html
import textwrap

from mpecdemand.output.results.formats import WIDTH, Grid


class Summary(str):
    """Plain text, which a notebook shows as a table."""

    _html: str

    @classmethod
    def of(cls, title: str, details: dict[str, str], grids: dict[str, Grid], notes: list[str]) -> "Summary":
        margin = max(map(len, details)) + 2
        lines = [title, "=" * len(title)]
        lines += [_wrap(value, label.ljust(margin)) for label, value in details.items()]
        for heading, grid in grids.items():
            lines += ["", *filter(None, [heading]), grid.text()]
        lines += ["", *(_wrap(note, "* ") for note in notes)] if notes else []
        summary = cls("\n".join(lines))
        left = 'style="text-align:left"'
        facts = "".join(
            f"<tr><th {left}>{html.escape(k)}</th><td {left}>{html.escape(v)}</td></tr>" for k, v in details.items()
        )
        tables = "".join((f"<h4>{html.escape(h)}</h4>" if h else "") + grid.html() for h, grid in grids.items())
        items = "".join(f"<li>{html.escape(note)}</li>" for note in notes)
        # The class stops MathJax from reading a name with dollar signs as mathematics.
        summary._html = (
            f'<div class="tex2jax_ignore mathjax_ignore"><h3>{html.escape(title)}</h3><table>{facts}</table>'
            f"{tables}<ul>{items}</ul></div>"
        )
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(text, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)
