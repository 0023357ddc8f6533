"""Write docs/api.md from the docstrings."""

import ast
import dataclasses
import inspect
import re
import textwrap
from itertools import pairwise
from pathlib import Path

import p2px
from p2px.bifurcation.normal_form import NormalForm
from p2px.results.diagram import Junction
from p2px.results.spectrum import Spectrum
from p2px.statistics import Statistics

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """# API reference

The dynamics are M u_t = -G(u). Eigenvalues are growth rates, so a positive real part is unstable.
Under MPI, functions and methods are collective, and attributes, indexing and `str()` never are.
No call changes your `u` or your constants. Progress goes to standard error.
"""
VERBS = "solve follow steps switch track explore find_solutions spectrum normal_form integrate"
SECTIONS = {
    "Problems": "Problem Dirichlet Phase",
    "Verbs": f"{VERBS} periodic_orbit transfer adapt Adapt load resume",
    "Results": "Point Branch Diagram Trajectory",
    "Errors": "Error ProblemError ConvergenceError StorageError",
}
RETURNED = [Junction, Spectrum, NormalForm, Statistics]


def signature(item):
    def bare(parameter):
        return parameter.replace(annotation=parameter.empty)

    kept = [bare(p) for p in inspect.signature(item).parameters.values() if p.name != "self"]
    return str(inspect.Signature(kept))


def prose(item):
    """A docstring, with its sections of arguments as lists."""
    text = re.sub(r"\n {8}", " ", inspect.getdoc(item) or "")
    text = re.sub(r"^ {4}([*\w]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^(?:Keyword )?Args:\n|^(Raises:|Returns:)\n", heading, text, flags=re.MULTILINE)


def heading(match):
    return f"{match[1]}\n\n" if match[1] else ""


def members(cls):
    """The public fields, properties and methods that the class itself defines."""
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    notes = {
        statement.target.id: after.value.value
        for statement, after in pairwise(body)
        if isinstance(statement, ast.AnnAssign) and isinstance(after, ast.Expr)
    }
    if dataclasses.is_dataclass(cls) and "Args:" not in cls.__doc__:
        notes = dict.fromkeys(cls.__annotations__, "") | notes
    for name, member in vars(cls).items():
        if isinstance(member, property):
            notes[name] = inspect.getdoc(member)
        elif inspect.isfunction(member) and member.__doc__:
            notes[name + signature(member)] = inspect.getdoc(member)
    return [
        f"- `.{name}`" + f": {' '.join(note.split())}" * bool(note)
        for name, note in notes.items()
        if not name.startswith("_")
    ]


def entry(item, prefix="", callable_by_users=True):
    lines = [f"### {prefix}{item.__name__}", ""]
    if callable_by_users:
        call = f"p2px.{prefix}{item.__name__}{signature(item)}"
        lines += ["```text", textwrap.fill(call, 96, subsequent_indent="    "), "```", ""]
    lines += [prose(item), ""]
    if inspect.isclass(item) and (listed := members(item)):
        lines += [*listed, ""]
    return "\n".join(lines)


def page():
    parts = [INTRODUCTION]
    for title, names in SECTIONS.items():
        items = [getattr(p2px, name) for name in names.split()] + RETURNED * (title == "Results")
        called = title in ("Problems", "Verbs")
        parts += [f"## {title}\n", *(entry(item, "", called) for item in items)]
    for name in ("plot", "domains"):
        module = getattr(p2px, name)
        items = [getattr(module, item) for item in module.__all__]
        parts += [
            f"## p2px.{name}\n",
            *(entry(i, f"{name}.", not inspect.isclass(i)) for i in items),
        ]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
