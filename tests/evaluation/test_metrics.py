import mir_eval
import numpy as np
import pytest
import scipy.stats
from helpers import timed
from hypothesis import given
from hypothesis import strategies as st

from chordnet.evaluation import calibration
from chordnet.evaluation.comparison import compare_systems, friedman
from chordnet.evaluation.metrics import TrackScore, by_quality, key_score, overall, quality_confusion, score_track
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment

LABELS = ["N", "C:maj", "C:7/3", "Db:min7", "C#:min", "G:sus4", "A:dim7", "E:5", "F:maj9"]


def annotations(offset):
    def build(rows):
        edges = np.cumsum([0] + [length + offset for length, _ in rows])
        return [Segment(edges[i], edges[i + 1], label) for i, (_, label) in enumerate(rows)]

    return st.lists(st.tuples(st.integers(1, 5), st.sampled_from(LABELS)), min_size=1, max_size=8).map(build)


@pytest.mark.filterwarnings("ignore:No reference chords")
@given(annotations(0.0), annotations(0.013))
def test_scores_equal_mir_eval(reference, estimate):
    columns = [x for s in (reference, estimate) for x in (np.array([row[:2] for row in s]), [row.label for row in s])]
    scores = score_track(reference, estimate).scores
    for name, value in mir_eval.chord.evaluate(*columns).items():
        assert scores.get(name, 0) == pytest.approx(value, abs=1e-9), name


def test_gaps_and_x():
    reference = [Segment(0, 1, "C:maj"), Segment(3, 4, "G:maj")]
    result = score_track(reference, [Segment(0, 3, "C:maj"), Segment(3, 4, "X"), Segment(4, 5, "N")])
    assert result.scores["majmin"] == result.scores["mirex"] == 0.5 and result.scored["majmin"] == 2
    unlabelled = score_track([Segment(0, 100, "X")], [Segment(0, 100, "C:maj")])
    assert overall([result, unlabelled, score_track(timed(), timed())])["majmin"] == pytest.approx((2 + 8) / 12)


def test_precision_recall_and_qualities():
    result = score_track(timed(["C:maj", "C:7", "N", "A:min"]), timed(["C:maj", "C:maj", "G:maj", "C:maj"]))
    expected = {
        "frame_precision": 2 / 4,
        "frame_recall": 2 / 3,
        "frame_f": 4 / 7,
        "chroma_precision": 8 / 12,
        "chroma_recall": 8 / 10,
    }
    assert {name: result.scores[name] for name in expected} == pytest.approx(expected)
    recalls = {quality: row["recall"] for quality, row in by_quality(quality_confusion([result])).items()}
    assert recalls == {"maj": 1, "7": 0, "N": 0, "min": 0}


def test_key_score():
    assert [key_score(Key(0), key) for key in (Key(0), Key(7), Key(9, True), Key(0, True), Key(1), None)] == [
        1,
        0.5,
        0.3,
        0.2,
        0,
        0,
    ]


def test_friedman_equals_scipy():
    scores = np.random.default_rng(0).integers(4, size=(12, 3)).astype(float)
    assert friedman(scores) == pytest.approx(tuple(scipy.stats.friedmanchisquare(*scores.T)))


def test_the_bootstrap_is_paired():
    rng = np.random.default_rng(0)
    base, gain = rng.random(200), rng.normal(0.02, 0.01, 200)
    systems = {
        n: {str(i): TrackScore({"majmin": x}, 1, {}, {}) for i, x in enumerate(s)}
        for n, s in (("a", base + gain), ("b", base))
    }
    [difference] = compare_systems(systems).differences
    margin = 1.96 * gain.std() / 200**0.5
    assert difference[2:] == pytest.approx((gain.mean(), gain.mean() - margin, gain.mean() + margin), abs=2e-4)


def test_calibration_recovers_a_known_distortion():
    rng = np.random.default_rng(0)
    odds = rng.normal(0, 3, 20_000)
    rows = np.stack(
        [1 / (1 + np.exp(-odds)), rng.random(len(odds)) < 1 / (1 + np.exp(0.4 - 0.5 * odds)), 1 + 0 * odds], 1
    )
    line = calibration.fit_correction(rows)
    assert line == pytest.approx((0.5, -0.4), abs=0.05)
    assert (
        calibration.calibration_error(calibration.corrected(rows, *line))
        < 0.015
        < 0.08
        < calibration.calibration_error(rows)
    )
