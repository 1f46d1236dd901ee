"""The steps that look at all files together: their usable rows, and then their readings."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from idlfm_jax.files.reader import columns, filenames, names, namesakes, ownership
from idlfm_jax.files.reader.cells import Sheet
from idlfm_jax.files.reader.notes import Notes, some
from idlfm_jax.files.reader.options import Options, listed, option
from idlfm_jax.files.reader.readings import Block, Rows, Series, find_block, find_rows, find_series
from idlfm_jax.files.reader.times import kind_of, order_evidence


def usable_rows(sheets: Sequence[Sheet], options: Options, notes: Notes) -> list[Rows]:
    """Of each file that holds readings."""
    columns.check_named(sheets, options)
    take_back = notes.mark()
    files = _rows(sheets, options, notes, set())
    if distrusted := ownership.merging_columns(files):
        take_back()
        files = _rows(sheets, options, notes, distrusted)
    if any(getattr(rows.times, "tz", None) for rows in files):
        files = list(map(_zoned, files))
    counted = {names.key(x.roles.time.name): x.roles.time.name for x in files if x.times.dtype.kind == "f"}
    if len(counted) > 1:
        notes.warn(f"the time columns {some(counted.values())} are taken to have the same unit and origin")
    if options.timezone and all(rows.times.dtype.kind == "f" for rows in files):
        notes.warn(f"{option('timezone', options.timezone)} has no effect, as the times are plain numbers")
    if options.time_unit and not any(kind_of(rows.roles.time) == "number" for rows in files):
        notes.warn(f"{option('time_unit', options.time_unit)} has no effect, as no time is a number")
    return files


def blocks(files: Sequence[Rows], options: Options, notes: Notes) -> list[tuple[Path, Block]]:
    """The readings of the chosen signals, a column at a time."""
    labels = filenames.label_files([rows.source for rows in files], options.pattern, notes)
    found = [s for rows, own in zip(files, labels, strict=True) for s in find_series(rows, own, options)]
    everything = namesakes.told_apart(found, notes)
    meanings = _meanings(found, everything)
    present = sorted(set[str]().union(*meanings.values()))

    def resolve(name: str, keyword: str) -> set[str]:
        if matches := names.match(name, meanings):
            return set[str]().union(*map(meanings.__getitem__, matches))
        raise ValueError(
            f"There is no signal {name!r} for {keyword}= / --{keyword} among {some(present, 40)}."
        )

    wanted = names.expand(listed(options.signals), meanings)
    chosen = {signal for name in wanted for signal in resolve(name, "signals")} or set(present)
    codes: list[tuple[str | None, str]] = []
    for name, code in options.missing_codes():
        codes += [(None, code)] if name is None else [(signal, code) for signal in resolve(name, "missing")]
    parsed = []
    for series in everything:
        with notes.about(path := series.rows.sheet.path):
            if block := find_block(series, chosen, codes, options, notes):
                parsed.append((path, block))
    if empty := chosen.difference(*(block.signal.texts for _, block in parsed)):
        notes.warn(f"left out {some(sorted(empty))}, with no values at all")
    return parsed


def _zoned(rows: Rows) -> Rows:
    """With a zone, if the layout says which."""
    is_known = rows.sheet.layout.in_utc and rows.times.dtype.kind == "M" and rows.times.tz is None
    return rows._replace(times=rows.times.tz_localize("UTC")) if is_known else rows


def _meanings(found: Sequence[Series], renamed: Sequence[Series]) -> dict[str, set[str]]:
    """The signals that each name stands for. One that was split stands for all its parts."""
    meanings = defaultdict(set)
    for before, after in zip(found, renamed, strict=True):
        for old, new in zip(before.signal.texts, after.signal.texts, strict=True):
            if not before.rows.roles.signal or old in before.rows.source.signals:
                meanings[old].add(new)
                meanings[new].add(new)
    return meanings


def _rows(sheets: Sequence[Sheet], options: Options, notes: Notes, distrusted: set[str]) -> list[Rows]:
    found = {}
    for sheet in sheets:
        with notes.about(sheet.path, optional=not sheet.named):
            found[sheet] = _roles(sheet, options, notes, distrusted)
    evidence = (order_evidence(roles.time) for roles in found.values())
    siblings, files = list(filter(None, evidence)) if len(found) > 1 else [], []
    for sheet, roles in found.items():
        with notes.about(sheet.path, optional=not sheet.named):
            files.append(find_rows(sheet, roles, siblings, options, notes, strict=False))
    if not files:
        raise notes.failure("None of the files holds readings.")
    return files


def _roles(sheet: Sheet, options: Options, notes: Notes, distrusted: set[str]) -> columns.Roles:
    roles, unused = columns.find_roles(sheet, options, notes)
    roles = ownership.under_pattern(sheet, roles, options, notes)
    if roles.guessed and roles.subject and (name := roles.subject.name) in distrusted:
        roles = roles._replace(subject=None, guessed=False)
        notes.warn(
            f"{name!r} would join different files into one subject, so their names are used instead. "
            f"If it is the subject, say {option('subject', name)}"
        )
    else:
        ownership.warn_of_doubts(sheet, roles, unused, options, notes)
    columns.describe(sheet, roles, unused, options, notes)
    return roles
