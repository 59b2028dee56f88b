"""A check before the run, a disk that fills, and a result that is damaged."""

import errno
import os
import sys

import pytest

from tests.helpers import ROOT, command, start
from torchsmc import Posterior

SMALL = ("--grid", 6, "--particles", 60, "--quiet")


def full_at(name, folder):
    """In place of `os.fsync`: the disk is full once the file of that `name` is being written."""

    def sync(_):
        if any(folder.glob(f".{name}.*.partial")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    return sync


def test_a_check_says_what_was_read_and_samples_nothing(tmp_path):
    result = command(
        "--problem", ROOT / "examples/site/site.toml", "--check", "--out", tmp_path / "out"
    )
    assert result.exit_code == 0 and "Read " in result.output and "will take from" in result.output
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["check.png"]


def test_a_full_disk_keeps_the_last_good_state(tmp_path, monkeypatch):
    assert command(*SMALL, "--out", tmp_path).exit_code == 0
    before = (tmp_path / "posterior.nc").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_at("posterior.nc", tmp_path))
        result = command(*SMALL, "--seed", 1, "--out", tmp_path, "--overwrite")
    assert result.exit_code == 1 and "The disk is full" in result.output
    assert (tmp_path / "posterior.nc").read_bytes() == before and not list(
        tmp_path.glob("*.partial")
    )
    assert command(*SMALL, "--seed", 1, "--out", tmp_path, "--resume").exit_code == 0
    assert Posterior.load(tmp_path).settings["request"]["seed"] == 1


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_write_that_fails_within_the_netcdf_file_is_one_line_and_no_crash(tmp_path):
    code = """if True:
        import resource
        from torchsmc import Posterior
        from sample import app
        save = Posterior.save
        def limited(*given, **named):
            resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
            save(*given, **named)
        Posterior.save = limited
        app()"""
    with start("-c", code, *SMALL, "--device", "cpu", "--out", tmp_path) as process:
        errors = process.communicate(timeout=200)[1]
    assert process.returncode == 1 and len(errors.splitlines()) == 1, errors
    assert "The disk is full" in errors and not (tmp_path / "posterior.nc").exists()


def test_a_damaged_result_is_not_called_finished(tmp_path):
    command(*SMALL, "--out", tmp_path)
    (path := tmp_path / "posterior.nc").write_bytes(path.read_bytes()[:5000])
    result = command(*SMALL, "--out", tmp_path, "--resume")
    assert (
        result.exit_code == 2 and "is damaged" in result.output and "--overwrite" in result.output
    )
