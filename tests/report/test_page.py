"""`report.html`, in a real browser."""

import re
import shutil
import subprocess

import pytest

import torchsmc
from tests.analysis.test_forecasts import ASKED, MODEL, written
from tests.helpers import ROOT

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
NAME = "<img src=x onerror=alert(1)> $\\\\bad$ & co"


def browse(page, *options):
    """With no network. Returns the document as the browser has it, and its log."""
    line = [BROWSER, "--headless", "--no-sandbox", "--disable-gpu", "--enable-logging=stderr"]
    line += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    line += [f"--user-data-dir={page.parent / 'profile'}", *options, page.as_uri()]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120, check=True)
    return done.stdout, done.stderr


def page_of(path, folder):
    problem = torchsmc.load_problem(path)
    posterior = torchsmc.sample(problem.prior, problem.likelihood, particles=60, seed=0, descents=0)
    torchsmc.write_results(problem, posterior, folder)
    return folder / "report.html"


@pytest.fixture
def page(tmp_path):
    path = written(tmp_path, (MODEL + ASKED).replace('"level"', f'"{NAME}"'))
    (tmp_path / "heads.csv").write_text("well,x,y,head\n</td><script>$^$,200,50,11.9\n")
    return page_of(path, tmp_path / "out")


def test_it_has_every_part_and_users_names_stay_text(page):
    text = page.read_text("utf-8")
    titles = re.findall("<h2>(.*?)</h2>", text)
    assert titles[:3] == ["Forecasts", "Can this be trusted?", "Maps"] and len(titles) == 7
    assert "&lt;img src=x" in text and "<script" not in text
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="(.*?)"', text))


@pytest.mark.rendered
@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_a_browser_shows_and_prints_it_without_an_error(page, tmp_path):
    document, log = browse(page, "--dump-dom")
    assert "CONSOLE" not in log and document.count("<img ") >= 8
    browse(page, f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert (tmp_path / "report.pdf").stat().st_size > 100_000
    page.write_text(page.read_text("utf-8").replace("<h2>", '<img src="other.png"><h2>'), "utf-8")
    assert "CONSOLE" in browse(page, "--dump-dom")[1]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchsmc.SamplingWarning")
@pytest.mark.parametrize("example", ["valley", "pumping"])
def test_a_site_and_a_pumping_test_have_one(example, tmp_path):
    text = page_of(ROOT / "examples" / example / "site.toml", tmp_path).read_text("utf-8")
    assert ("<h2>Hydrographs" in text) == (example == "pumping") and "<h2>Maps" in text
