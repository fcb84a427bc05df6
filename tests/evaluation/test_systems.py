import pytest
import soundfile
from helpers import play, timed

import chordnet
from chordnet.errors import ChordnetWarning
from chordnet.io.labels import format_lab


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def test_estimates_are_matched_with_a_published_tree_of_references(tmp_path):
    for title in ("01_-_Paper_Boats", "02_-_Mister_Baker", "03_-_Home"):
        write(tmp_path / f"truth/chordlab/{title}.lab", "0 3 C\n3 4 G\n")
        write(tmp_path / f"truth/seglab/{title}.lab", "0 3 intro\n3 4 verse\n")
    for title in ("Paper Boats", "Mr Baker", "Home", "home!"):
        write(tmp_path / f"guess/{title}.lab", "0 4 C\n")

    with pytest.warns(ChordnetWarning, match="having no reference"):
        result = chordnet.evaluate(tmp_path / "truth", tmp_path / "guess")
    assert {name: scores["majmin"] for name, scores in result["tracks"].items()} == {"chordlab/01_-_Paper_Boats": 0.75}
    missing, doubtful = result["failures"]
    assert "(nearest: Mr Baker)" in missing and "may be Home or home!" in doubtful


def test_a_reference_that_holds_no_chords_fails_aloud_if_it_has_an_estimate(tmp_path):
    for name, text in (("a", "0 4 C\n"), ("b", "0 4 Cmayor\n")):
        write(tmp_path / f"truth/{name}.lab", text)
        write(tmp_path / f"guess/{name}.lab", "0 4 C\n")
    [failure] = chordnet.evaluate(tmp_path / "truth", tmp_path / "guess")["failures"]
    assert "b.lab, line 1" in failure


def test_a_model_is_scored_against_labels_in_another_folder(tmp_path, bundled):
    write(tmp_path / "labels/first_song.lab", format_lab(timed()))
    (tmp_path / "music").mkdir()
    soundfile.write(tmp_path / "music/01 First Song.wav", play(), 22050)

    result = chordnet.evaluate(tmp_path / "music", model=bundled, labels=tmp_path / "labels")
    assert result["tracks"]["01 First Song"]["majmin"] > 0.9
