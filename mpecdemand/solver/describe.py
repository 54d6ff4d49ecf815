"""`describe`: any of the package's models as its program, on one screen."""

import html
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Block, Constraint, Expression, Objective
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr.visitor import expression_to_string, replace_expressions

from mpecdemand.common.errors import InputError, listing
from mpecdemand.solver.components.declared import is_active_in, is_inside, name_in
from mpecdemand.solver.components.variables import NamedVar
from mpecdemand.solver.formulas import as_html, as_text
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.program import Program
from mpecdemand.solver.restrictions.reading import Restriction

# A user's expression is cut at this many characters, and only so many of their components or names are listed, so that
# a model with thousands still fits a screen.
LONGEST_EXPRESSION = 100
MOST_ADDITIONS = 12
MOST_LABELS = 4


@dataclass(frozen=True)
class Line:
    """One family of components: its name, how many it has, and what it is.

    `doc` is the package's own text, with formulas between backticks. `code` is text of the user's, shown as it is.
    """

    name: str
    count: int | None
    doc: str = ""
    code: str = ""


@dataclass(frozen=True, repr=False)
class Description:
    """A program in sections, each a heading with its lines. It prints as text, and a notebook shows its mathematics."""

    title: str
    sections: dict[str, list[Line]]

    def __repr__(self) -> str:
        lines = [line for section in self.sections.values() for line in section]
        name_width = max(len(line.name) for line in lines)
        count_width = max(len(_count(line)) for line in lines)
        text = [self.title]
        for heading, section in self.sections.items():
            text += ["", heading]
            for line in section:
                what = " ".join(filter(None, [as_text(line.doc), line.code]))
                text.append(f"  {line.name:<{name_width}}  {_count(line):>{count_width}}  {what}".rstrip())
        return "\n".join(text)

    def _repr_html_(self) -> str:
        rows = []
        for heading, section in self.sections.items():
            rows.append(f'<tr><th colspan="3" style="text-align: left">{html.escape(heading)}</th></tr>')
            for line in section:
                # A notebook leaves whatever is inside <code> alone, so the user's text is never read as mathematics.
                code = f" <code>{html.escape(line.code)}</code>" if line.code else ""
                rows.append(
                    f'<tr><td style="text-align: left"><code>{html.escape(line.name)}</code></td>'
                    f'<td>{_count(line)}</td><td style="text-align: left">{as_html(line.doc)}{code}</td></tr>'
                )
        return f"<table><caption>{html.escape(self.title)}</caption>{''.join(rows)}</table>"


def describe(model: Any) -> Description:
    """Show a model as its program: the objective, each family of variables and constraints, and your own additions.

    Returns a description, which `print` shows as text and a notebook shows with its mathematics typeset. Each line has
    a component's name on the model, the number of variables or rows in it, and its formula.

    Parameters
    ----------
    model
        Any of this package's Pyomo models, or a larger model that has one as a block.
    """
    blocks = model.block_data_objects(active=True) if isinstance(model, BlockData) else []
    programs = [p for block in blocks for p in vars(block).values() if isinstance(p, Program) and p.model is block]
    if len(programs) != 1:
        several = f"This one has {len(programs)}, so give one of its blocks. " if programs else ""
        raise InputError(
            "describe needs one model from mpec_model, bounds_model, lsmd_model, calibration_model, pricing_model or "
            f"assortment_model. {several}Pyomo's own pprint() shows any other."
        )
    opened, program = OpenModel(model, programs[0]), programs[0]
    sense = "minimise" if program.sense > 0 else "maximise"
    sections = {
        sense: [Line(name_in(program.criterion, model), None, program.criterion.doc)],
        "over": list(_variables(opened)),
        "subject to": list(_constraints(opened)),
        "added by you": _additions(opened),
    }
    title = f"{program.title}, in the {program.formulation} formulation" if program.formulation else program.title
    return Description(title, {heading: lines for heading, lines in sections.items() if lines})


def _count(line: Line) -> str:
    return "" if line.count is None else f"{line.count:,}"


def _merged(lines: list[Line]) -> list[Line]:
    """Join the lines of a family that is repeated on the members of an indexed block, such as one for each market."""
    merged: dict[tuple[str, str], Line] = {}
    for line in lines:
        first = merged.get((line.name, line.doc))
        count = (line.count or 0) + (first.count or 0 if first else 0)
        merged[line.name, line.doc] = Line(line.name, count, line.doc, line.code)
    return list(merged.values())


def _family_name(component: Any, root: Any) -> str:
    """Return a component's name from the root, with [:] in place of the index of any block above it."""
    parts = [component.local_name]
    while (block := component.parent_block()) is not None and block is not root:
        component = block.parent_component()
        parts.append(component.local_name + "[:]" * component.is_indexed())
    return ".".join(reversed(parts))


def _variables(model: OpenModel[Program]) -> Iterator[Line]:
    lines = []
    for family, *_ in model.program.declared.variables:
        if is_inside(family, model.root) and not _is_placeholder(family):
            labels = f"({listing(family.labels, MOST_LABELS)})" if isinstance(family, NamedVar) else ""
            lines.append(Line(_family_name(family, model.root), len(family), family.doc or "", labels))
    yield from _merged(lines)


def _is_placeholder(family: Any) -> bool:
    return family is family.parent_block().component("placeholder")


def _constraints(model: OpenModel[Program]) -> Iterator[Line]:
    """Yield the program's own active rows and grey boxes, in the order in which they were declared."""
    declared = model.program.declared
    ours = {id(box) for box in declared.boxes} | {id(family) for family, *_ in declared.constraints}
    lines = []
    for block in model.program.model.block_data_objects(active=True, descend_into=Block):
        for part in block.component_objects((Constraint, ExternalGreyBoxBlock), active=True, descend_into=False):
            if id(part) not in ours or not is_active_in(part, model.root):
                continue
            if part.ctype is Constraint:
                count = sum(row.active for row in part.values())
            else:
                count = part.get_external_model().n_equality_constraints() + len(part.outputs)
            if count:
                lines.append(Line(_family_name(part, model.root), count, part.doc or ""))
    yield from _merged(lines)


def _additions(model: OpenModel[Program]) -> list[Line]:
    """Return the user's objective, variables, restrictions and grey boxes, and what they have switched off."""
    root, lines = model.root, []
    objectives = list(root.component_data_objects(Objective, active=True))
    if len(objectives) != 1 or not model.has_own_objective:
        for objective in objectives:
            sense = "minimise" if objective.is_minimizing() else "maximise"
            lines.append(Line(name_in(objective, root), None, code=f"{sense} {_text(objective.expr, model)}"))
    families = {id(variable.parent_component()): variable.parent_component() for variable in model.users_variables}
    lines += [Line(name_in(family, root), len(family), "variables", family.doc or "") for family in families.values()]
    by_family: dict[str, list[Restriction]] = {}
    for restriction in model.restrictions:
        by_family.setdefault(restriction.family, []).append(restriction)
    for name, (first, *others) in by_family.items():
        lines.append(Line(name, 1 + len(others), code=_relation(first, model) + ", ..." * bool(others)))
    lines += [Line(name_in(box, root), None, "a grey box") for box in model.users_boxes]
    if model.changed_parts:
        changed = listing(name_in(part, root) for part in model.changed_parts)
        lines.append(Line("changed", len(model.changed_parts), "deactivated or rewritten:", changed))
    if len(lines) > MOST_ADDITIONS:
        return [*lines[:MOST_ADDITIONS], Line("...", len(lines) - MOST_ADDITIONS, "more, which pprint() shows")]
    return lines


def _relation(restriction: Restriction, model: OpenModel[Program]) -> str:
    if restriction.is_row:
        return _text(restriction.component.expr, model)
    body, lower, upper = name_in(restriction.component, model.root), restriction.lower, restriction.upper
    if restriction.is_equality:
        return f"{body} == {lower:.12g}"
    return f"{lower:.12g} <= " * (lower > -float("inf")) + body + f" <= {upper:.12g}" * (upper < float("inf"))


def _text(expression: Any, model: OpenModel[Program]) -> str:
    """Return an expression of the user's as text, with the program's named expressions by their names."""
    named = [e for e in model.program.model.component_data_objects(Expression) if e.expr is not None]
    stand_ins = {id(e): _Name(name_in(e, model.root)) for e in named}
    simplified = replace_expressions(expression, stand_ins, remove_named_expressions=True)
    text = " ".join(expression_to_string(simplified, labeler=lambda part: _label(part, model.root)).split())
    return (
        text
        if len(text) <= LONGEST_EXPRESSION
        else f"{text[: LONGEST_EXPRESSION // 2]} ... {text[-LONGEST_EXPRESSION // 2 :]}"
    )


class _Name(ScalarVar):
    """A variable that belongs to no model, and only stands for a name in a printed expression."""

    def __init__(self, label: str) -> None:
        super().__init__()
        self.construct()
        self.label = label


def _label(part: Any, root: Any) -> str:
    return part.label if isinstance(part, _Name) else name_in(part, root)
