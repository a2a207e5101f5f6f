import json
import os
import re
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

import mslib
from mslib.simulate.lcms import Study, write_study

HOSTILE = "_<img src=x onerror=alert(1)>$\\frac{$&amp; 試料"
OFFLINE = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]
MEASURE = """
const faults = document.documentElement.scrollWidth > innerWidth ? ["the page scrolls sideways"] : [];
for (const svg of document.querySelectorAll("svg")) {
  const frame = svg.getBoundingClientRect(), seen = [];
  for (const text of svg.querySelectorAll("text")) {
    const box = text.getBoundingClientRect(), name = `${svg.closest("figure").id}: ${text.textContent}`;
    if (Math.min(box.left - frame.left, frame.right - box.right, box.top - frame.top, frame.bottom - box.bottom) < -2)
      faults.push(`${name} is cut off`);
    if (Math.abs(text.getCTM().b) > 0.01) continue;  // the boxes of slanted labels overlap though they do not
    const overlap = it => Math.min(box.right - it.left, it.right - box.left, box.bottom - it.top, it.bottom - box.top);
    if (seen.some(it => overlap(it) > 3)) faults.push(`${name} overlaps`);
    seen.push(box);
  }
}
document.title = JSON.stringify(faults);
"""


class Page(HTMLParser):
    """A report's elements and its text."""

    def __init__(self, html):
        super().__init__()
        self.html, self.elements, self.texts = html, [], []
        self.feed(html)
        self.text = "".join(self.texts)
        self.ids = [attributes["id"] for _, attributes in self.elements if "id" in attributes]
        self.plots = {name.removeprefix("plot-") for name in self.ids if name.startswith("plot-")}

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="session")
def page_of():
    """The report of a result, or of HTML, in which no part may have failed."""

    def parse(source):
        page = Page(source if isinstance(source, str) else Path(source.path, "report.html").read_text("utf-8"))
        assert "The report lacks" not in page.text, page.text[page.text.index("The report lacks") :][:400]
        return page

    return parse


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def faulty(no_jvm, tmp_path_factory):
    """Sixteen feature lists, of which those with telling names have the fault that they are named after."""
    folder, study = tmp_path_factory.mktemp("faulty"), Study(runs=16, peptides=400, drift=5)
    faults = {
        "sparse": lambda run: run.nlargest(len(run) // 4, "intensity"),
        "weak": lambda run: run.assign(intensity=run["intensity"] / 10),
        "late": lambda run: run.assign(rt=run["rt"] + 100),
        "offset": lambda run: run.assign(mz=run["mz"] * (1 + 25e-6)),
        "short": lambda run: run[run["rt"] < 380],
        "blank": lambda run: run.nlargest(len(run) // 4, "intensity").eval("intensity = intensity / 50"),
        "broken": lambda run: run.assign(rt="soon"),
        HOSTILE: lambda run: run,
    }
    names = [*faults, *map(study.name, range(len(faults), study.runs))]
    (folder / "lists").mkdir()
    for number, name in enumerate(names):
        features = faults.get(name, lambda run: run)(study.feature_list(number).drop(columns="ion"))
        features.to_csv(folder / "lists" / f"{name}.csv", index=False)
    sheet = pd.DataFrame({"run": names, "sample": ["a", "b"] * 8, "group": ["control", HOSTILE] * 8})
    sheet["type"] = ["blank" if name == "blank" else "QC" if name in names[-6::2] else "sample" for name in names]
    sheet.to_csv(folder / "samples.csv", index=False)
    paths = [str(folder / "lists" / f"{name}.csv") for name in names]
    return mslib.lcms(no_jvm, paths, folder / "out", samples=folder / "samples.csv")


@pytest.fixture(scope="session")
def raw_study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    truth = write_study(str(folder), runs=6, peptides=150, seconds=200, drift=5, absent=0.1)
    truth.to_parquet(folder / "truth.parquet")
    return folder


@pytest.fixture(scope="session")
def filled(no_jvm, raw_study, tmp_path_factory):
    out, settings = tmp_path_factory.mktemp("filled"), {"detect.min_height": 4000}  # leaves weak ions to be filled
    return mslib.lcms(no_jvm, raw_study / "runs", out, samples=raw_study / "samples.csv", fill=True, settings=settings)


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    """chromium(html, *flags) opens a page in headless Chromium and gives the finished process."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on the PATH")

    def open_page(html, *flags):
        folder = tmp_path_factory.mktemp("chromium")
        (folder / "page.html").write_text(html, "utf-8")
        as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
        command = [program, *OFFLINE, *as_root, f"--user-data-dir={folder / 'profile'}", *flags]
        page = (folder / "page.html").as_uri()
        return subprocess.run([*command, page], capture_output=True, encoding="utf-8", timeout=300, check=True)

    return open_page


@pytest.fixture(scope="session")
def in_browser(chromium):
    """What makes a report illegible as Chromium lays it out. The measuring script needs the policy out of its way."""

    def faults(html, width=1200):
        html = html.replace("Content-Security-Policy", "none", 1).replace("</body>", f"<script>{MEASURE}</script>")
        dom = chromium(html, "--dump-dom", f"--window-size={width},900").stdout
        return json.loads(unescape(re.search("<title>(.*?)</title>", dom)[1]))

    return faults
