"""The scripts write their tables into the pages of results."""

import re

import pytest
from helpers import ROOT

from chordnet.evaluation.metrics import TrackScore
from scripts.measure import joint_control, steenbergen_steps
from scripts.shared import tables


@pytest.fixture
def docs(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "DOCS", tmp_path)
    (tmp_path / "results").mkdir()
    return tmp_path


def scores(*shares, seconds=60.0):
    """Tracks of equal length that have one share in every metric."""
    metrics = ("majmin", "sevenths", "seg")
    return {str(n): TrackScore(dict.fromkeys(metrics, share), seconds, {}, {}) for n, share in enumerate(shares)}


def test_a_table_goes_to_the_page_with_its_mark(docs):
    (docs / "other.md").write_text("<!-- two-more -->\nkept\n<!-- end -->\n")
    page = docs / "results/page.md"
    page.write_text("<!-- one -->\nkept\n<!-- end -->\n<!-- two -->\nold\n<!-- end -->\nafter\n")

    tables.publish("two", "new\n")
    assert page.read_text() == "<!-- one -->\nkept\n<!-- end -->\n<!-- two -->\nnew\n<!-- end -->\nafter\n"
    assert "kept" in (docs / "other.md").read_text()


def test_single_rows_replace_their_namesakes_or_end_the_table(docs):
    old = tables.markdown(["System", "Score"], [["a", 1], ["b", 2]])
    (docs / "page.md").write_text(f"<!-- mine -->\n{old}\nA remark.\n<!-- end -->\n")

    tables.publish_rows("mine", tables.markdown(["System", "Score"], [["c", 3], ["a", 4]]))
    new = tables.markdown(["System", "Score"], [["a", 4], ["b", 2], ["c", 3]])
    assert (docs / "page.md").read_text() == f"<!-- mine -->\n{new}\nA remark.\n<!-- end -->\n"


@pytest.mark.parametrize(
    ("page", "reason"),
    [
        ("no mark\n", "stands 0 times"),
        (2 * "<!-- mine -->\n<!-- end -->\n", "stands 2 times"),
        ("<!-- mine -->\n<!-- other -->\n<!-- end -->\n", "of its own"),
    ],
)
def test_a_bad_mark_changes_no_page_and_loses_no_table(docs, capsys, page, reason):
    (docs / "page.md").write_text(page)
    with pytest.raises(SystemExit, match=reason):
        tables.publish("mine", "| table |\n")

    assert (docs / "page.md").read_text() == page
    assert "| table |" in capsys.readouterr().out


def test_every_mark_of_the_results_has_a_script_and_the_reverse():
    pages = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs/results").glob("*.md"))
    marks = [mark for mark in re.findall(r"^<!-- (.+) -->$", pages, re.MULTILINE) if mark != "end"]

    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "scripts").rglob("*.py"))
    published = set(re.findall(r'publish\("([\w-]+)"', source)) | set(re.findall(r'"(hmm-\w+)": ', source))
    assert sorted(marks) == sorted(published)


def test_a_score_weighs_tracks_by_their_length():
    tracks = {"long": scores(1.0, seconds=300)["0"], "short": scores(0.5, seconds=100)["0"]}
    assert tables.percent(tracks) == "87.5"


def test_a_gain_is_shown_only_if_its_interval_leaves_out_zero():
    baseline = scores(0.5, 0.6, 0.7, 0.8)
    better = scores(0.6, 0.7, 0.8, 0.9)
    mixed = scores(0.7, 0.5, 0.9, 0.7)

    assert tables.interval(better, baseline) == "+10.0 [+10.0, +10.0]"
    assert tables.verdict(better, baseline) == "Yes"
    assert tables.verdict(baseline, better) == "No"
    assert tables.verdict(mixed, baseline) == "Not shown"


def test_two_arms_are_compared_on_the_seeds_that_both_have():
    results = {"mmi": {0: scores(0.8), 1: scores(0.6)}, "smbr": {0: scores(0.9)}}
    text = joint_control.tables(results)

    assert "| MMI | 2 | 70.0 |" in text
    assert "| Expected accuracy | MMI | +10.0 [+10.0, +10.0] |" in text


def test_the_steps_end_at_the_tuned_experiment(monkeypatch):
    steenbergen_steps.check_steps()

    monkeypatch.delitem(steenbergen_steps.STEPS, "Crops are transposed")
    with pytest.raises(SystemExit, match="augment.transpose"):
        steenbergen_steps.check_steps()
