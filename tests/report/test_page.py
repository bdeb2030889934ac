import json
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import online_bci
from online_bci.recordings.simulator import simulate_session
from online_bci.report.page import write_report
from tests.support import run

SECTIONS = {
    "Kappa over time",
    "Confusion matrix",
    "Reliability",
    "CSP patterns",
    "ERD/ERS maps",
    "EOG before and after",
}
MARKUP = '"><script>alert(1)</script>$\\x$左'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(text for _, text in self.texts)
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]
        self.maps = [image for image in self.images if image["alt"].startswith("Strongest")]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append((self.tags[-1][0] if self.tags else "", text))

    def inside(self, tag):
        return [text for parent, text in self.texts if parent == tag]

    def check(self):
        """It has every section, and needs nothing from elsewhere."""
        assert set(self.inside("h2")) >= SECTIONS
        assert not any(tag in ("script", "link", "a") for tag, _ in self.tags)
        for image in self.images:
            kind, data = image["src"].split(";base64,")
            if kind != "data:image/png":
                tags = [node.tag for node in ElementTree.fromstring(b64decode(data)).iter()]
                assert tags[0].endswith("svg") and not any("script" in tag for tag in tags)
        return self


def test_evaluate_writes_a_page_with_its_own_scores(tmp_path, model_file, session_files):
    path = tmp_path / "report.html"
    result = run("evaluate", model_file, session_files[1], "--json", "--report", path)
    assert result.returncode == 0, result.stderr
    scores, page = json.loads(result.stdout), Page(path).check()
    assert page.inside("h1") == ["Evaluation report"]
    assert page.inside("b")[0] == f"{scores['kappa']:.2f}"
    assert page.inside("td")[:16] == [str(count) for row in scores["confusion"] for count in row]
    assert "Bands chosen" in page.inside("h2") and "Simulated" in page.text
    assert len(page.maps) >= 16 and len(page.images) == len(page.maps) + 5
    assert "display only" not in page.text


def test_odd_names_stay_text_with_no_positions_and_no_eog(tmp_path):
    session = simulate_session(classes=("left_hand", MARKUP), trials_per_class=6, n_eeg=3)
    names = (MARKUP, "two\x1b", "three")
    session = replace(session, name=MARKUP, signal=session.signal[:, :3], channels=names, eog=())
    model = online_bci.calibrate(session)
    write_report(tmp_path / "a.html", model, [session], model.scores)
    page = Page(tmp_path / "a.html").check()
    assert MARKUP in page.inside("th") and "\x1b" not in page.text
    assert not page.maps and "strongest channels are listed" in page.text
    assert "EOG regression is off" in page.text and model.scores["verdict"] in page.text


def test_another_decoders_patterns_are_called_display_only(tmp_path):
    session = simulate_session(classes=("feet", "rest"), trials_per_class=6, n_eeg=3)
    model = online_bci.calibrate(session, decoder="riemann", eog="window")
    write_report(tmp_path / "a.html", model, [session], model.scores)
    page = Page(tmp_path / "a.html").check()
    assert page.maps and "For display only" in page.text and "refitted on each window" in page.text
    assert all(line in page.text for line in model.describe().values())


@pytest.mark.parametrize("spoil", ["no good signal", "one class"])
def test_a_poor_recording_still_gets_a_page(tmp_path, model, sessions, spoil):
    session = sessions[1]
    if spoil == "one class":
        session = replace(session, cues=session.cues[:1])
    else:
        session = replace(session, signal=np.zeros_like(session.signal))
    write_report(tmp_path / "a.html", model, [session], online_bci.evaluate(model, session))
    page = Page(tmp_path / "a.html").check()
    assert "not above chance" in page.text
    assert ("No trial has good signal" in page.text) == (spoil == "no good signal")
