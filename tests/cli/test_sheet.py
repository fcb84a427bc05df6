import json

from helpers import cli

SHEET = "Capo 2\n[Verse]\nC   G\nRain on the roof (x2)\nSome play G7 here\n"


def test_each_line_is_shown_with_its_role_and_its_chords(tmp_path, capsys):
    (tmp_path / "rain.txt").write_text(SHEET)
    assert cli("sheet", tmp_path / "rain.txt") == 0

    printed = capsys.readouterr()
    rows = [" ".join(row.split()) for row in printed.out.splitlines()]
    assert rows[0].endswith("rain.txt: chords over lyrics, English notation, capo on fret 2")
    assert rows[3:9] == [
        "1 capo Capo 2",
        "2 heading [Verse]",
        "3 chords C G",
        "-> C G",
        "4 lyrics Rain on the roof (x2)",
        "5 ! lyrics Some play G7 here",
    ]
    assert rows[-2:] == ["D A", "D A"]
    assert "rain.txt, line 5: not played, being among words: 'G7'" in printed.err


def test_json_and_a_named_notation(tmp_path, capsys):
    (tmp_path / "rain.txt").write_text("F   B\nRegen, oder G7")
    assert cli("sheet", tmp_path / "rain.txt", "--json", "--notation", "german") == 0

    content = json.loads(capsys.readouterr().out)
    assert content["chords"] == ["F:maj", "Bb:maj"]
    assert [line["role"] for line in content["lines"]] == ["chords", "lyrics"]
    assert [(warning["line"], warning["topic"]) for warning in content["warnings"]] == [(2, "unused")]


def test_a_refusal_is_status_1(tmp_path, capsys):
    (tmp_path / "tune.txt").write_text("X:1\nK:D\nd2 f2|")
    assert cli("sheet", tmp_path / "tune.txt") == 1
    assert "ABC" in capsys.readouterr().err
