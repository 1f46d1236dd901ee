"""Which signals go missing together, such as the tests of one blood sample or one quantity in two units."""

import numpy as np
from scipy import sparse

from idlfm_jax.tables.panel import Panel, lottery
from idlfm_jax.tables.windows import ranks

_LONGEST_GAP = 24  # in usual times between visits


def companions(panel: Panel, hidden: np.ndarray, seed: int) -> np.ndarray:
    """The readings that would be missing too, if the `hidden` ones were. Those must be at different times."""
    visit, n_missed = _visits(panel)
    present = sparse.csc_array(
        (np.ones(len(visit)), (visit, panel.signal)), (visit.max() + 1, len(panel.signals))
    )
    together = (present.T @ present).toarray()
    counts = np.diag(together)
    # Entry [j, k] is how often signal k is read when j is, and when j is not.
    beside = together / np.maximum(counts, 1)[:, None]
    instead = (counts - together) / np.maximum(present.shape[0] + n_missed - counts, 1)[:, None]
    lead = np.full(present.shape[0], -1)
    lead[visit[hidden]] = panel.signal[hidden]
    pairs, lots = (lead[visit], panel.signal), lottery(panel.subjects, panel.subject, panel.time, seed, 5)
    return (lead[visit] >= 0) & (lots * beside[pairs] >= instead[pairs])


def one_at_each_time(panel: Panel, seed: int) -> np.ndarray:
    """Mark a random one of the readings that a subject has at each time."""
    lots = lottery(panel.subjects, panel.subject, panel.signal, panel.time, seed, 6)
    return ranks(_visits(panel)[0], lots) == 0


def _visits(panel: Panel) -> tuple[np.ndarray, int]:
    """A code for each reading's subject and time, and how many more times would fit into the gaps between."""
    order, visit = np.lexsort((panel.time, panel.subject)), np.empty(len(panel.time), int)
    gaps, same = np.diff(panel.time[order], prepend=0), np.diff(panel.subject[order], prepend=-1) == 0
    visit[order] = np.cumsum((gaps != 0) | ~same) - 1
    gaps = gaps[same & (gaps > 0)]
    # A long break in a record is no missed visit: nobody asks about all of it.
    missed = (gaps / np.median(gaps)).round().clip(1, _LONGEST_GAP) - 1 if len(gaps) else gaps
    return visit, int(missed.sum())
