import re
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

FOLDER = Path(__file__).parents[1] / "notebooks"
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def text(notebook):
    parts = [
        [
            out.get("text", ""),
            *(out.get("data", {}).get(kind, "") for kind in ("text/plain", "text/markdown")),
        ]
        for out in outputs(notebook)
    ]
    return "\n".join(line for part in parts for line in part)


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_is_readable_as_committed(name):
    notebook = read(name)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert outputs(notebook)
    assert not [out for out in outputs(notebook) if out.output_type == "error" or out.get("name") == "stderr"]
    assert not re.search(r"(?<![\w.])/\w+/\w+|[A-Z]:\\|it/s", text(notebook))


@pytest.mark.parametrize(
    ("name", "expected"),
    list(
        zip(
            NAMES,
            [
                r"test MSE 0\.[2-9]",
                r"test MSE 0\.[23]",
                r"\| `kernel` \| 3 \|[\s\S]*waves, test",
                r"Simulated stand-in",
                r"0\.4[0-3] with the prior",
                r"pooled draws +-9\.[2-5]",
                r"largest gap between an hour's estimates and its total: 0\.000",
                r"tuned by gradient: test MSE 0\.4[\s\S]*Huber: test MSE 0\.[56]",
                r"features: AUC 0\.[789][\s\S]*3 subtypes",
            ],
            strict=True,
        )
    ),
    ids=NAMES,
)
@pytest.mark.slow
def test_a_notebook_runs(name, expected, monkeypatch):
    monkeypatch.setenv("IDLFM_MULTISENSOR", "simulated")
    notebook = nbclient.execute(read(name), cwd=str(FOLDER), timeout=600)
    assert re.search(expected, text(notebook))
