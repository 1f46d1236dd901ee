import numpy as np
import pandas as pd
import pytest

from experiments import extend, store
from idlfm_jax import compare
from idlfm_jax.simulation import Setting, simulate

SMALL = {"reps": 2, "n_subjects": 2, "n_times": 60, "progress": False}
WAVES = Setting(lambda i, t: [np.sin(t / (4 + i))], sampling=[1.0, 0.3], noise=0.1, n_signals=2)


def zero(train, target, at, seed):
    return np.zeros(len(at))


def test_a_function_gets_its_row_beside_the_papers_and_the_recorded_ones():
    table = compare([zero, "spline"], ["1.3"], reps=2, progress=False)
    results = table.results.set_index(["method", "replication"])
    assert results.test_mse["zero", 1] == pytest.approx(
        (simulate("1.3", seed=1).test.value ** 2).mean(), abs=1e-6
    )
    kept = store.read(store.RESULTS / "multiresolution.csv").set_index(store.KEY)
    for method in ("spline", "auto"):
        assert results.seconds[method].tolist() == kept.seconds["1.3"][method][:2].tolist()
    assert "| *The paper's IDLFM* | 50 | *0.215 (0.023)* | *0.327 (0.041)* |" in str(table)
    assert "\n| `zero` | 2 | " in table._repr_markdown_()
    assert results.recorded.groupby("method").all().loc[["zero", "spline", "auto"]].tolist() == [
        False,
        True,
        True,
    ]
    assert "| `spline` (recorded) | 2 |" in str(table) and "not run here" in str(table)


def test_a_fresh_run_takes_the_place_of_the_recorded_rows():
    kept, fresh = (compare(["spline"], ["1.3"], reps=1, fresh=x, progress=False) for x in (False, True))
    assert "| `spline` | 1 |" in str(fresh) and "| `auto` (recorded) |" in str(fresh)
    before, after = (x.results.set_index("method").loc["spline"] for x in (kept, fresh))
    assert (before.recorded, after.recorded) == (True, False)
    assert after.test_mse == pytest.approx(before.test_mse, rel=1e-3)


def test_a_checkout_has_it_under_its_own_name_too():
    ours, theirs = (f([zero], {"waves": WAVES}, **SMALL) for f in (compare, extend.compare))
    assert str(ours) == str(theirs)


def test_a_setting_of_ones_own_has_no_published_rows_and_may_have_intervals():
    def wide(train, target, at, seed):
        train["value"] = np.nan  # a method that spoils its input spoils no other's
        return pd.DataFrame({"mean": 0.0, "lower": -99.0, "upper": 99.0}, at.index)

    table = compare([wide, "linear"], {"waves/2": WAVES}, seed=5, **SMALL)
    assert table.results.groupby("method").seed.apply(list).to_dict() == {"linear": [5, 6], "wide": [5, 6]}
    assert "paper" not in str(table)
    assert "| `wide`, in 90% interval |  |  | 100.0% |" in str(table)


def test_a_call_resumes_until_its_function_or_setting_changes(tmp_path):
    def constant(level):
        return lambda train, target, at, seed: np.full(len(at), level)

    def run(function, setting=WAVES, **how):
        return compare({"mine": function}, {"waves": setting}, out=tmp_path, **SMALL | how).results

    first = run(constant(1.0))
    pd.testing.assert_frame_equal(run(constant(1.0), reps=3)[:2], first)
    for edited in [(constant(2.0),), (zero,), (constant(1.0), WAVES._replace(factors=lambda i, t: [t / 9]))]:
        with pytest.raises(ValueError, match="redo=True"):
            run(*edited)
    assert (run(constant(9.0), redo=True).test_mse > first.test_mse).all()


@pytest.mark.parametrize(
    ("methods", "settings", "message"),
    [
        (["magic"], ["1.1"], "Unknown method 'magic'"),
        ([lambda *_: 0], ["1.1"], "Name your methods"),
        ({"als": zero}, ["1.1"], "'als' is taken"),
        ([zero], ["4.1"], "Unknown setting"),
        ([zero], [WAVES], "Name each setting"),
        ([zero], {"1.1": WAVES}, "another name"),
        ([zero], {"all seen": Setting(sampling=[1.0])}, "nothing to test on"),
        ({"short": lambda *_: [0.0]}, ["1.1"], "a value for each of 120 rows"),
        ({"gaps": lambda train, target, at, seed: at.time * np.nan}, ["1.1"], "NaN"),
    ],
)
def test_a_mistake_is_raised_by_name(methods, settings, message):
    with pytest.raises(ValueError, match=message):
        compare(methods, settings, **SMALL)
