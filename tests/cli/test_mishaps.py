"""A check before the run, a disk that fills, and a result that is damaged."""

import errno

import xarray

from tests.helpers import ROOT, command
from torchsmc import Posterior

SMALL = ("--grid", 6, "--particles", 60, "--quiet")


def test_a_check_says_what_was_read_and_samples_nothing(tmp_path):
    result = command(
        "--problem", ROOT / "examples/site/site.toml", "--check", "--out", tmp_path / "out"
    )
    assert result.exit_code == 0 and "Read " in result.output and "will take from" in result.output
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["check.png"]


def test_a_full_disk_keeps_the_last_good_state(tmp_path, monkeypatch):
    def full(self, path, **_):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "Unable to write (error message = 'No space left on device')")

    assert command(*SMALL, "--out", tmp_path).exit_code == 0
    before = (tmp_path / "posterior.nc").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(xarray.Dataset, "to_netcdf", full)
        result = command(*SMALL, "--seed", 1, "--out", tmp_path, "--overwrite")
    assert result.exit_code == 1 and "The disk is full" in result.output
    assert (tmp_path / "posterior.nc").read_bytes() == before and not list(
        tmp_path.glob("*.partial")
    )
    assert command(*SMALL, "--seed", 1, "--out", tmp_path, "--resume").exit_code == 0
    assert Posterior.load(tmp_path).settings["request"]["seed"] == 1


def test_a_damaged_result_is_not_called_finished(tmp_path):
    command(*SMALL, "--out", tmp_path)
    (path := tmp_path / "posterior.nc").write_bytes(path.read_bytes()[:5000])
    result = command(*SMALL, "--out", tmp_path, "--resume")
    assert (
        result.exit_code == 2 and "is damaged" in result.output and "--overwrite" in result.output
    )
