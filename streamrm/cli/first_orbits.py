"""The satellites of a first configuration: their sources, and the short list that naming passes needs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from streamrm.config.orbits import source_url
from streamrm.errors import InputError
from streamrm.files.text import open_input
from streamrm.quoting import shown
from streamrm.sky.element_set import ElementSet
from streamrm.sky.elements import MAX_FILE_BYTES, read_elements
from streamrm.sky.selection import select

SHORT_LIST = 500  # objects: one launch or a small constellation, of which some tens are up at a time
WHY_A_SHORT_LIST = "among thousands of satellites several fit almost any pass, so few passes get a sure name"
_LARGE_GROUPS = ("celestrak:active", "celestrak:starlink", "celestrak:oneweb")
_ADVICE = f"""\
No short list of satellites was given. It matters:
{WHY_A_SHORT_LIST}.
List all that can transmit on this channel, and run init again with --force and one of:
  --orbits celestrak:orbcomm                 a CelesTrak group
  --satellite 'TIANQI*' --satellite 25338    names, where * is any text, and catalogue numbers"""


def default_source(*, wide: bool, listed: bool) -> str:
    """A satellite that the catalogue lacks can lend its pass to a neighbour, so passes get them all."""
    return "celestrak:active" if wide or listed else "celestrak:starlink"


def is_file(source: str) -> bool:
    """False for a URL or a CelesTrak group. Raises InputError for a file that is missing."""
    try:
        if source_url(source):
            return False
    except ValueError as error:
        raise InputError(f"--orbits: {str(error).removeprefix('sources: ')}") from None
    if not Path(source).is_file():
        raise InputError(f"--orbits {source}: no such file; a CelesTrak group is written celestrak:starlink")
    return True


def read_list(options: Sequence[str]) -> list[int | str]:
    """The numbers and names of the --satellite options, each of which may have commas."""
    entries = [entry.strip() for option in options for entry in option.split(",") if entry.strip()]
    if options and not entries:
        raise InputError("--satellite is empty: give a name or a catalogue number")
    for entry in entries:
        if entry.lower().startswith("celestrak:"):
            raise InputError(f"--satellite {shown(entry)} is a group: give it with --orbits")
    return list(dict.fromkeys(int(each) if each.isdecimal() and len(each) < 10 else each for each in entries))


def unmatched(sets: Sequence[ElementSet], include: Sequence[int | str]) -> Iterator[str]:
    """A sentence for each entry of the list that selects nothing."""
    for entry in include:
        if not select(sets, [entry], []):
            like = next((each.name for each in sets if str(entry).casefold() in each.name.casefold()), None)
            hint = f": a name must be whole, as in {shown(like)}, or have * for the rest" if like else ""
            yield f"{shown(entry)} matches no satellite{hint}"


def judge_list(sources: Sequence[str], include: Sequence[int | str], *, wide: bool) -> list[str]:
    """What to tell the user. Nothing is downloaded, so only files are looked into."""
    files = [source for source in sources if is_file(source)]
    sets = [each for file in files for each in _read_sets(file)] if wide or include else []
    if len(files) == len(sources) and (
        faults := [f"--satellite {each}" for each in unmatched(sets, include)]
    ):
        raise InputError("\n".join(faults))
    count = len({each.norad_id for each in select(sets, include, [])})
    if (
        wide
        and not include
        and (count > SHORT_LIST or any(each.lower() in _LARGE_GROUPS for each in sources))
    ):
        return [_ADVICE]
    return [f"Satellites on the list: {count:,}."] if count and len(files) == len(sources) else []


def _read_sets(source: str) -> Sequence[ElementSet]:
    with open_input(Path(source)) as file:
        # Only names and numbers are wanted. `check` judges the sets, by the configuration.
        return read_elements(file.read(MAX_FILE_BYTES + 1), source, ignore_checksums=True).sets
