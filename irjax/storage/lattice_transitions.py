"""A lattice's `Transition`: its state as a result, with the gap and the outcome."""

from irjax._arrays import freeze
from irjax.formats.archive import Arrays, member
from irjax.lattice import GapResult, Transition
from irjax.storage import lattice_results
from irjax.storage.bases import Record

TYPE, VERSION = "lattice.Transition", 1

# These names are the stored format. They stay, whatever becomes of the classes.
_FIELDS = {
    "search": ("converged iterations superconducting ordered", "residuals tc floor"),
    "gap": ("converged iterations", "residuals eigenvalue frequencies gap_iw"),
}


def record_of(found: Transition, arrays: Arrays) -> Record:
    state = lattice_results.record_of(found.state, arrays)
    record = {"type": TYPE, "version": VERSION, "state": state, "channel": found.gap.channel}
    for (part, (plain, stored)), x in zip(_FIELDS.items(), (found, found.gap), strict=True):
        record[part] = {name: getattr(x, name).item() for name in plain.split()}
        arrays |= {f"{part}.{name}": getattr(x, name) for name in stored.split()}
    return record


def restored(record: Record, arrays: Arrays) -> Transition:
    search, gap = (
        freeze(
            record[part]
            | {name: member(f"{part}.{name}", arrays) for name in stored.split()}
        )
        for part, (_, stored) in _FIELDS.items()
    )
    state = lattice_results.restored(record["state"], arrays)
    return Transition(**search, state=state, gap=GapResult(**gap, channel=record["channel"]))
