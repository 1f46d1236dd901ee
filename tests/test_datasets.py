import hashlib
import re
import tarfile
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pooch
import pytest
from requests import Timeout

from idlfm_jax import datasets
from idlfm_jax.files import published

FILES = {
    "data/wrist (a)/actiheart_X1.csv": (
        "abs_time_hours,Activity,BPM,RMSSD,Quality,Comments\n"
        "1.0,1,0,10,1.0,\n"
        "2.0,2,60,20,1.0,Invalid data\n"
        "3.0,3,70,30,0.79,\n"
        "4.0833333,4,80,40,0.8,\n"
    ),
    "data/arm/glucose_X1-1.csv": "abs_time_hours,Historic Glucose (mmol/L)\n0.25,5.5\n0.5,\n",
    "data/arm/glucose_X1-2.csv": "abs_time_hours,Historic Glucose (mmol/L)\n0.5,6.5\n",
}
EXPECTED = [
    ["X1", "activity", 120, 2],
    ["X1", "activity", 180, 3],
    ["X1", "activity", 245, 4],
    ["X1", "glucose", 15, 5.5],
    ["X1", "glucose_sensor2", 30, 6.5],
    ["X1", "heart_rate", 180, 70],
    ["X1", "heart_rate", 245, 80],
    ["X1", "hrv_rmssd", 245, 40],
]


@pytest.fixture
def copy(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / "copy" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "copy" / name).write_bytes(text.encode())
    checksums = {name: hashlib.sha256(text.encode()).hexdigest() for name, text in FILES.items()}
    monkeypatch.setattr(published, "checksums", lambda _: checksums)
    return tmp_path / "copy"


@pytest.fixture
def requests(copy, monkeypatch):
    """Serve the copy in place of the network, and record what is asked for."""
    urls = []

    def download(url, output, *_):
        urls.append(url)
        Path(output).write_bytes((copy / unquote(url.removeprefix(datasets._MULTISENSOR.url))).read_bytes())

    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", staticmethod(download))
    monkeypatch.setattr("pooch.core.time.sleep", lambda _: None)
    return urls


def test_folder_and_tarball(copy, tmp_path):
    with tarfile.open(tmp_path / "copy.tar.gz", "w:gz") as archive:
        archive.add(copy, "MultiSensor-main")
    for source in copy, tmp_path / "copy.tar.gz":
        table = datasets.multisensor(source)
        assert list(table) == ["subject", "signal", "time", "value"]
        assert table.to_numpy().tolist() == EXPECTED


def test_each_file_is_downloaded_once(requests, tmp_path):
    for _ in range(2):
        assert datasets.multisensor(cache=tmp_path / "cache").to_numpy().tolist() == EXPECTED
    assert len(requests) == len(FILES)


def test_a_failed_download_is_tried_again(requests, tmp_path, monkeypatch):
    download, failures = pooch.HTTPDownloader.__call__, [Timeout(), Timeout()]

    def flaky(*args):
        if failures:
            raise failures.pop()
        download(*args)

    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", staticmethod(flaky))
    assert datasets.multisensor(cache=tmp_path / "cache").to_numpy().tolist() == EXPECTED


def test_a_changed_or_absent_file_is_refused(copy, requests, tmp_path):
    file = copy / "data/arm/glucose_X1-2.csv"
    file.write_text("changed")
    with pytest.raises(ValueError, match=r"glucose_X1-2\.csv.*checksum"):
        datasets.multisensor(copy)
    with pytest.raises(ValueError, match="SHA256"):
        datasets.multisensor(cache=tmp_path / "cache")
    with pytest.raises(ValueError, match="tarball"):
        datasets.multisensor(file)
    file.unlink()
    with pytest.raises(OSError, match=r"Could not download glucose_X1-2\.csv.*source"):
        datasets.multisensor(cache=tmp_path / "cache")
    with pytest.raises(FileNotFoundError):
        datasets.multisensor(file)


@pytest.mark.parametrize(
    ("source", "label", "count"), [(datasets._MULTISENSOR, r"MSS\d\d", 25), (datasets._GARMIN, r"\d{4}", 17)]
)
def test_the_packaged_checksums_cover_every_subject(source, label, count):
    checksums = published.checksums(source)
    assert len({re.search(label, path)[0] for path in checksums}) == count
    assert all(re.fullmatch("[0-9a-f]{64}", digest) for digest in checksums.values())


def test_garmin_sums_each_epochs_longest_rows_and_has_no_heart_rate(folder, monkeypatch):
    files = {
        "Sleep Data/UoMsleep2301.csv": (
            "sleep_ts,heart_rate,stress_level_value\n"
            "02/01/1970 00:00,60,0\n02/01/1970 00:00,61,0\n02/01/1970 00:05,60,-1\n02/01/1970 00:10,0,31\n"
        ),
        "Activity Data/UoMActivity2301.csv": (
            "activity_type,active_Kcal,step_count,duration_s,start_time_s,motion_intensity_max\n"
            "WALKING,9,90,900,86400,5\nWALKING,4,40,300,86400,7\nRUNNING,20,100,900,86400,6\n"
        ),
    }
    # They were published with Windows line ends, which a checkout may have changed.
    digests = {
        name: hashlib.sha256(text.replace("\n", "\r\n").encode()).hexdigest() for name, text in files.items()
    }
    monkeypatch.setattr(published, "checksums", lambda _: digests)
    day = pd.Timestamp("1970-01-02")
    assert datasets.garmin(folder(files)).to_numpy().tolist() == [
        ["2301", "active_kcal", day, 29],
        ["2301", "motion_intensity_max", day, 6],
        ["2301", "steps", day, 190],
        ["2301", "stress", day, 0],
        ["2301", "stress", day + pd.Timedelta("10min"), 31],
    ]
