import json
import warnings

import pytest

from chordnet.errors import ChordnetWarning, InputError
from chordnet.io.annotations import read_keys
from chordnet.io.pairing.files import is_sheet
from chordnet.io.pairing.kinds import Kind, kind_of
from chordnet.io.songs import find_songs, find_songs_with_beats, find_unlabelled, pair_songs

CHORDS = "0 2 N\n2 4.5 E\n4.5 6 A:min7\n6 9 B:7/3\n"
KEYS = "0.000\t1.010\tSilence\n1.010\t70.673\tKey\tE\n70.673\t140.2\tKey\tD:aeolian\n"
BEATS = "0.5\t1\n1.0\t2\n1.5\t3\n2.0\t1\n2.5\tNew Point\n"
SECTIONS = "0.000\t1.0\t\tsilence\n1.0\t9.1\t\tintro\n9.1\t30\t\tverse_(solo)\n"
AUDIO = "never decoded"


def jams(namespace, value):
    rows = [{"time": time, "duration": 1, "value": value} for time in range(3)]
    return json.dumps({"annotations": [{"namespace": namespace, "data": rows}]})


def tree(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content, encoding="utf-8")
    return root


def paired(songs, label_root):
    return {song.name: song.labels.relative_to(label_root).as_posix() for song in songs}


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.lab", CHORDS, Kind.CHORDS),
        ("a.lab", "# a long preface\n" * 60 + CHORDS, Kind.CHORDS),
        ("a.csv", "start;end;root;quality\n0;1,5;D;major\n1,5;4;B;minor\n", Kind.CHORDS),
        ("a.csv", "start,end,key,chord\n0,40,C major,C\n40,80,C major,G7\n", Kind.CHORDS),
        ("a.txt", "0 Sol\n2 Lam\n4 Re7\n", Kind.CHORDS),
        ("a.txt", "0\tC\n2000\tG\n4000\tAm\n", Kind.CHORDS),
        ("a.lab", "0 2 Db\n2 4 B\n", Kind.CHORDS),
        ("a.jams", jams("chord", "C:maj"), Kind.CHORDS),
        ("a.lab", KEYS, Kind.KEYS),
        ("a.lab", "0 120 Key A:minor\n", Kind.KEYS),
        ("keys/a.txt", "2.6\t191.9\tGb:maj\n", Kind.KEYS),
        ("a.txt", "2.6\t191.9\tGb:maj\n", Kind.LONG_LABELS),
        ("a.txt", BEATS, Kind.BEATS),
        ("a.txt", "0.5\n1.0\n1.5\n", Kind.BEATS),
        ("a.txt", "0.5\t0.5\tdb\n1.0\t1.0\tb\n1.5\t1.5\tb\n", Kind.BEATS),
        ("a.jams", jams("beat", 1), Kind.BEATS),
        ("a.lab", SECTIONS, Kind.SECTIONS),
        ("structure/a.txt", "0 A\n20 B\n45 A'\n70 C\n", Kind.SECTIONS),
        ("a.txt", "Row the boat\nover the sea\n", Kind.NO_LABELS),
        ("a.txt", "2003 A Person\nAll rights are kept\nAsk first\nAnd say thanks\n", Kind.NO_LABELS),
        ("a.txt", "Copyright 2003 by one of our many authors\n" * 3, Kind.NO_LABELS),
        ("a.lab", "", Kind.BROKEN_LABELS),
        ("a.json", '{"title": ', Kind.UNREADABLE),
    ],
)
def test_a_file_is_told_by_its_content(tmp_path, name, content, kind):
    assert kind_of(tree(tmp_path, {name: content}) / name, name) is kind


@pytest.mark.parametrize("folders", [("chordlab", "keylab", "seglab", "beat"), ("d", "c", "b", "a")])
@pytest.mark.parametrize("label_folder", ["music", "elsewhere"])
def test_the_layout_of_isophonics(tmp_path, folders, label_folder):
    titles = {
        "Low Tide/01 Paper Boats": "01_-_Low_Tide/01_-_Paper_Boats",
        "Low Tide/02 Home": "01_-_Low_Tide/02_-_Home",
    }
    root = tree(tmp_path / "music", {f"Herons/{title}.flac": AUDIO for title in titles})
    labels = tmp_path / label_folder
    for folder, content in zip(folders, (CHORDS, KEYS, SECTIONS, BEATS), strict=True):
        suffix = "txt" if content == BEATS else "lab"
        tree(labels, {f"{folder}/The Herons/{title}.{suffix}": content for title in titles.values()})

    with warnings.catch_warnings(action="error"):
        songs = find_songs(root, labels=None if labels == root else labels)
        with_beats = find_songs_with_beats(root, labels=labels)
    for found, folder, suffix in ((songs, folders[0], "lab"), (with_beats, folders[3], "txt")):
        expected = {f"Herons/{name}": f"{folder}/The Herons/{title}.{suffix}" for name, title in titles.items()}
        assert paired(found, labels) == expected


def test_every_file_is_accounted_for_in_silence(tmp_path):
    audio = ["Good", "Mr Baker", "Twice", "Broken", "Wrong Kind"]
    tree(tmp_path, {f"{name}.wav": AUDIO for name in audio} | {"Empty.wav": "", "Good.npz": AUDIO, "lost.bin": "fLaC"})
    tree(tmp_path, dict.fromkeys(["good.lab", "mister_baker.lab", "a/twice.lab", "b/twice.lab", "empty.lab"], CHORDS))
    tree(tmp_path, {"broken.lab": "", "Wrong Kind.lab": SECTIONS, "keys/good.lab": KEYS})

    with warnings.catch_warnings(action="error"):
        pairing = pair_songs(tmp_path)

    baker, baker_labels = tmp_path / "Mr Baker.wav", tmp_path / "mister_baker.lab"
    assert pairing.songs == [("Good", tmp_path / "Good.wav", tmp_path / "good.lab")]
    assert pairing.unpaired_audio == [("Mr Baker", baker, [baker_labels])]
    assert pairing.unpaired_labels == [("mister_baker", baker_labels, [baker])]
    assert pairing.ambiguous == [
        ("Twice", tmp_path / "Twice.wav", [tmp_path / "a/twice.lab", tmp_path / "b/twice.lab"])
    ]
    assert pairing.other_files == {tmp_path / "keys/good.lab": Kind.KEYS}
    assert (pairing.shadowed, pairing.misnamed) == ([tmp_path / "Good.npz"], [tmp_path / "lost.bin"])

    reasons = {song.name: reason for song, reason in pairing.unreadable}
    assert list(reasons) == ["Broken", "Empty", "Wrong Kind"]
    assert "no chord labels" in reasons["Broken"] and "empty" in reasons["Empty"]
    assert "hold sections" in reasons["Wrong Kind"]


def test_a_missing_folder_has_no_songs(tmp_path):
    assert not any(pair_songs(tmp_path / "none", tmp_path / "neither"))
    with pytest.raises(InputError, match="neither: no such folder"):
        find_songs(tmp_path, labels=tmp_path / "neither")


def test_equal_names_pair_before_any_that_are_only_alike(tmp_path):
    tree(tmp_path, {"drone.wav": AUDIO, "drone.lab": "0 200 D\n", "more/Drone.lab": CHORDS})
    tree(tmp_path, {"x/one.wav": AUDIO, "y/one.lab": CHORDS, "x/One.lab": CHORDS, "z/two.wav": AUDIO})
    tree(tmp_path, {"z/two.txt": "Some words\n", "z/two.json": jams("chord", "C")})
    expected = {"drone": "drone.lab", "x/one": "y/one.lab", "z/two": "z/two.json"}
    assert paired(pair_songs(tmp_path).songs, tmp_path) == expected


def test_chords_win_over_files_that_may_be_keys_or_that_cannot_be_read(tmp_path):
    tree(tmp_path, {"Home.wav": AUDIO, "a/home.lab": "0 200 D:maj\n", "b/home.lab": CHORDS, "c/home.json": '{"a"'})
    assert paired(pair_songs(tmp_path).songs, tmp_path) == {"Home": "b/home.lab"}


def test_loading_stops_when_most_songs_are_unpaired(tmp_path):
    tree(tmp_path, {f"{name}.wav": AUDIO for name in ("Home", "Mr Baker", "Dr Jones")})
    tree(tmp_path, {f"{name}.lab": CHORDS for name in ("home", "mister_baker", "doctor_jones")})
    with pytest.raises(InputError, match=r"(?s)only 1 of its 3 songs.*Mr Baker.wav \(nearest: .*mister_baker.lab\)"):
        find_songs(tmp_path)
    with pytest.raises(InputError, match="only 1 of its 3"):
        find_songs(tmp_path, labels=tmp_path)

    with pytest.warns(ChordnetWarning, match="having no (labels|audio)"):
        assert len(find_songs(tmp_path, most_must_pair=False)) == 1


def test_a_folder_of_labels_may_pick_a_few_songs_from_a_library(tmp_path):
    tree(tmp_path, {"Home.wav": AUDIO, "Away.wav": AUDIO, "Back.wav": AUDIO, "home.lab": CHORDS})
    with pytest.raises(InputError, match="To use only the songs that have labels"):
        find_songs(tmp_path)
    with pytest.warns(ChordnetWarning, match="having no labels.*Away.wav.*Back.wav"):
        assert [song.name for song in find_songs(tmp_path, labels=tmp_path)] == ["Home"]


def test_the_error_says_what_the_labels_are_instead(tmp_path):
    tree(tmp_path, {"music/Home.wav": AUDIO, "labels/home.lab": KEYS})
    with pytest.raises(InputError, match=r"(?s)none of its 1 songs.*hold keys"):
        find_songs(tmp_path / "music", labels=tmp_path / "labels")


def test_a_sheet_stands_in_for_labels_only_when_that_is_asked(tmp_path):
    tree(tmp_path, {f"{name}.wav": AUDIO for name in ("One", "Two", "Three", "Four")})
    tree(tmp_path, {"one.lab": CHORDS, "One.cho": "[C]la", "Two.sheet.txt": "C G", "three.cho": "[C]la"})
    assert [song.name for song in pair_songs(tmp_path).songs] == ["One"]

    songs = pair_songs(tmp_path, or_sheets=True).songs
    assert paired(songs, tmp_path) == {"One": "one.lab", "Three": "three.cho", "Two": "Two.sheet.txt"}
    assert [is_sheet(song.labels) for song in songs] == [False, True, True]
    assert list(find_unlabelled(tmp_path)) == ["Four", "One", "Three", "Two"]


def test_a_mode_is_read_as_the_key_with_its_third(tmp_path):
    tree(tmp_path, {"a.lab": KEYS + "140.2\t150\tKey\tG:mixolydian\n"})
    assert [key.label for key in read_keys(tmp_path / "a.lab")] == ["E major", "D minor", "G major"]
