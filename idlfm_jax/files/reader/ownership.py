"""Settle between a file's subject column and its name, and say so where the choice is doubtful."""

from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from idlfm_jax.files.reader import filenames, names, subjects
from idlfm_jax.files.reader.cells import Column, Sheet
from idlfm_jax.files.reader.columns import Roles
from idlfm_jax.files.reader.notes import Notes, some
from idlfm_jax.files.reader.options import Options, option
from idlfm_jax.files.reader.readings import Rows


def under_pattern(sheet: Sheet, roles: Roles, options: Options, notes: Notes) -> Roles:
    """The pattern names the subject, unless the user named a column or one clearly holds several."""
    column, pattern = roles.subject, options.pattern or ""
    if column is None or "{subject}" not in pattern or names.match(options.subject or "", [column.name]):
        return roles
    is_clear = not names.is_context(column.name) and (
        names.bare_key(column.name) in names.PERSON or subjects.separates(column, roles.keys)
    )
    if is_clear and len([*filter(None, column.texts)]) > 1:
        reason = f"it holds several subjects; to silence this, give {option('subject', column.name)}"
    elif filenames.parts(pattern, sheet.path) is None and not roles.guessed:
        reason = "its name does not fit"
    else:
        return roles._replace(subject=None, guessed=False)
    notes.warn(f"the subject is {column.name!r} and not what {option('pattern', pattern)} says, as {reason}")
    return roles


def merging_columns(files: Sequence[Rows]) -> set[str]:
    """The guessed columns on whose word alone files would be joined that seem to be different subjects'."""
    if not any(rows.roles.guessed for rows in files):
        return set()
    sources = [rows.source for rows in files]
    titles = filenames.titles(sources)
    ids = list(map(_personal, filenames.ids(titles, sources), titles))
    found, earlier = set(), defaultdict[tuple[str, str], list[int]](list)
    for k, rows in enumerate(files):
        if not (rows.roles.guessed and (column := rows.roles.subject)) or column.name in found:
            continue
        peers = {peer for label in sources[k].subjects for peer in earlier[column.name, label]}
        others = [files[peer] for peer in peers if titles[peer] != titles[k]]
        has_another_id = bool(ids[k]) and any(ids[peer] not in ("", ids[k]) for peer in peers)
        if _is_outweighed(column, rows, others, has_another_id):
            found.add(column.name)
        for label in sources[k].subjects:
            earlier[column.name, label].append(k)
    return found


def _personal(id_: str, title: str) -> str:
    """The id in a file's name, unless it only counts something, as the 2 of wave2 does."""
    return "" if id_.isdigit() and len(id_) <= 2 and id_ != title else id_


def _is_outweighed(column: Column, rows: Rows, others: Sequence[Rows], has_another_id: bool) -> bool:
    """By what sets a file apart from the `others` that share a label of this column with it."""
    alike = [other for other in others if rows.source.signals & other.source.signals - {""}]
    if names.is_context(column.name):
        return has_another_id or bool(alike)
    if len(rows.source.subjects) == 1:
        return has_another_id or any(_overlap(rows.times, other.times) for other in alike)
    return has_another_id and not subjects.separates(column, rows.roles.keys)


def _overlap(a: pd.Index, b: pd.Index) -> bool:
    return a.dtype != b.dtype or (a.min() <= b.max() and b.min() <= a.max())


def warn_of_doubts(
    sheet: Sheet, roles: Roles, unused: Sequence[Column], options: Options, notes: Notes
) -> None:
    """Name a column that was taken for the subject on little evidence, or that was passed over."""
    if roles.subject and roles.guessed:
        name, proven = roles.subject.name, subjects.separates(roles.subject, roles.keys)
        reason = ", as it tells rows with the same time apart" if proven else ""
        (notes.add if proven and not names.is_context(name) else notes.warn)(
            f"took {name!r} for the subject{reason}. Confirm that with {option('subject', name)}, "
            f"or use the files' names with {option('pattern', '{subject}')}"
        )
    elif not (roles.subject or sheet.layout.name or "{subject}" in (options.pattern or "")):
        varied = (column for column in subjects.candidates(unused) if len(column.texts) > 1)
        if column := next(varied, None):
            notes.warn(
                f"did not take {column.name!r} ({some(column.texts, 2)}) for the subject. "
                f"If it is, say {option('subject', column.name)}"
            )
