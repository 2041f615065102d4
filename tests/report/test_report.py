import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from conftest import rod

import jhomog
from jhomog.io.folder import save
from jhomog.io.illustrator import illustrator

MARKUP = "<script>document.title='run'</script>$\\frac{$=1+1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    setup = rod().setups[0]
    experiment = jhomog.Experiment(setup.points, setup.readings, source=1, noise=1e-4, name=MARKUP, unit="$\\frac{$<b>")
    with pytest.warns(jhomog.JhomogWarning):
        fit = jhomog.fit(jhomog.Problem((0, 1), experiment, unit="$_^$", notes=[MARKUP + "\x1b[2J"]), method="fem")
    fit.save(folder := tmp_path_factory.mktemp("report"))
    return folder


def test_page_is_whole_and_text_stays_text(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert [source[:14] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image/png"] * 4
    assert page.index("poor_fit") < page.index("<h2>Problem")
    assert "frac" not in (folder / "fields.csv").read_text()
    fit = jhomog.load(folder)
    assert "<script" not in fit._repr_html_()
    assert "\x1b" not in repr(fit)


def test_3d_has_slices(tmp_path):
    points = np.random.default_rng(0).uniform(size=(60, 3))
    experiment = jhomog.Experiment(points, points[:, 0] ** 2, source=-2, boundary="x^2")
    fit = jhomog.fit(jhomog.Problem([(0, 1)] * 3, experiment, varies_with=[]), method="fem")
    fit.save(tmp_path)
    assert [axes.get_title()[-7:] for axes in fit.plot().axes if "u0" in axes.get_title()] == [
        "z = 0.5",
        "y = 0.5",
        "x = 0.5",
    ]


def test_in_a_browser(folder, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("there is no Chromium or Chrome on the PATH")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    page = subprocess.run(
        [browser, *flags, (folder / "report.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>jhomog report</title>" in page
    assert (page.count("<img"), page.count("<h2>")) == (4, 7)


@pytest.mark.parametrize("killed", [False, True], ids=["running", "killed"])
def test_a_second_process_draws_the_same_report(rod_fit, tmp_path, killed):
    rod_fit.save(tmp_path / "here")
    with illustrator(wanted=True) as other:
        if killed:
            other._process.kill()
        save(rod_fit, tmp_path / "there", other)
        assert other.succeeded != killed
    for name in ("fit.png", "report.html"):
        assert (tmp_path / "there" / name).read_bytes() == (tmp_path / "here" / name).read_bytes()


def test_a_warning_from_drawing_reaches_the_user(tmp_path):
    fit = jhomog.fit(jhomog.Problem((0, 1), rod().experiments, unit="尺"), method="fem")
    with illustrator(wanted=True) as other, pytest.warns(UserWarning, match="Glyph"):
        save(fit, tmp_path, other)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_second_process_ends_with_the_first():
    with illustrator(wanted=True) as other:
        other._process.stdin.close()
        assert other._process.wait(60) == 0
