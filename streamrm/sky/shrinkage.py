"""Whether a newer copy of a source has lost more objects than re-entries explain."""

from streamrm.sky.elements import Elements

_MOST_LOST_SHARE = 0.05


def _ids(elements: Elements) -> set[int]:
    return {each.norad_id for each in elements.sets}


def has_shrunk(good: Elements, new: Elements) -> bool:
    """A cut loses the end of a list, or breaks a set. Re-entries take a few objects from anywhere in it."""
    before, now = _ids(good), _ids(new)
    fewer = len(before) - len(now)
    if fewer > 0 and len(new.skipped) > len(good.skipped):
        return True
    return fewer > 1 and (fewer > _MOST_LOST_SHARE * len(before) or good.sets[-1].norad_id not in now)


def with_lost(good: Elements, new: Elements) -> tuple[Elements, str]:
    """The new sets, with the good copy's for the objects that they lack, and a clause that says so."""
    now = _ids(new)
    kept = tuple(each for each in good.sets if each.norad_id not in now)
    return Elements(new.sets + kept, new.skipped), (
        f"the catalogue shrank from {len(_ids(good)):,} to {len(now):,} objects, and may be cut short: "
        "the missing ones keep their earlier sets"
    )
