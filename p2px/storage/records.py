"""Points as records of the journal."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from p2px.continuation.checkpoint import Checkpoint
from p2px.results.notes import Notes, OrbitNotes, Scaling, TimeCheckpoint
from p2px.results.point import Point, State

_SCALARS = (
    *("kind", "parameters", "outputs", "unstable", "multiplicity"),
    *("frequency", "residual", "unknowns", "error"),
)
_SPECTRA = ("eigenvalues", "multipliers")
# The key on disk of each attribute. Released files fix them.
_NOTES = {
    **{name: name for name in ("curve", "parameter", "free_parameter", "dormant", "use_mass")},
    **{name: name for name in ("neutral", "target", "origin", "near_miss", "frequency_unit")},
    "ceiling": "ceiling",
    "parameter_parts": "rates",
    "audited": "surveyed",
}
_SCALING = {
    **{name: name for name in ("rate", "drift", "field", "parameters", "equations", "floor")},
    "components": "small",
}
_CHECKPOINT = {
    **{
        name: name for name in ("steps", "step", "limit", "scales", "smooth", "settled", "extremes")
    },
    "toward_audit": "unsurveyed",
}
_ORBIT = {
    **{name: name for name in ("edges", "next_edges", "outputs", "force", "monitored")},
    **{name: name for name in ("constrained", "constrained_tangent")},
}


def describe(point: Point, mesh: int, checksums: Mapping[str, str]) -> dict[str, Any]:
    """All of a point but the values of its arrays."""
    spectra = ("eigenvalues",) if point.period is None else _SPECTRA
    return {name: getattr(point, name) for name in _SCALARS} | {
        **{name: [[value.real, value.imag] for value in getattr(point, name)] for name in spectra},
        "notes": notes_record(point._state.notes),
        "mesh": mesh,
        "arrays": checksums,
    }


def restore(record: Mapping[str, Any], state: State, problem: Any = None) -> Point:
    """The point of a record."""
    attributes = {name: record[name] for name in _SCALARS}
    for name in _SPECTRA:
        attributes[name] = np.array([complex(*pair) for pair in record.get(name, ())], complex)
    return Point(**attributes, problem=problem, _state=state)


def notes_record(notes: Notes) -> dict[str, Any]:
    """The notes as plain JSON."""
    record = {**notes.unknown, **_keyed(notes, _NOTES)}
    record |= {"leg": int(notes.backward), "units": _keyed(notes.scaling, _SCALING), "memory": None}
    if notes.checkpoint is not None:
        due = {} if notes.adapt_at is None else {"due": notes.adapt_at}
        record["memory"] = _keyed(notes.checkpoint, _CHECKPOINT) | due
    elif notes.time_checkpoint is not None:
        record["memory"] = vars(notes.time_checkpoint)
    if notes.orbit is not None:
        record["orbit"] = _keyed(notes.orbit, _ORBIT)
    return record


def restore_notes(record: Mapping[str, Any]) -> Notes:
    """The inverse of `notes_record`. A key that is missing gives the default."""
    memory = record.get("memory") or {}
    known = {*_NOTES.values(), "leg", "units", "memory", "orbit"}
    checkpoint = time_checkpoint = None
    if "steps" in memory:
        checkpoint = Checkpoint(**_named(memory, _CHECKPOINT))
    elif memory:
        time_checkpoint = TimeCheckpoint(*(memory[each.name] for each in fields(TimeCheckpoint)))
    return Notes(
        **_named(record, _NOTES),
        scaling=Scaling(**_named(record.get("units", {}), _SCALING)),
        backward=record.get("leg") == 1,
        checkpoint=checkpoint,
        adapt_at=memory.get("due"),
        time_checkpoint=time_checkpoint,
        orbit=OrbitNotes(**_named(record["orbit"], _ORBIT)) if "orbit" in record else None,
        unknown={key: value for key, value in record.items() if key not in known},
    )


def _keyed(item: object, keys: Mapping[str, str]) -> dict[str, Any]:
    return {key: getattr(item, name) for name, key in keys.items()}


def _named(record: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    return {name: record[key] for name, key in keys.items() if key in record}
