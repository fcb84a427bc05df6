import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chordnet.errors import ChordnetWarning, InputError
from chordnet.io.beats import read_beats
from chordnet.io.labels import read_labels

SONG = [(0, 1.5, "D:maj"), (1.5, 4, "B:min"), (4, 5.5, "G:7")]
LAYER = """<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE sonic-visualiser>
<sv><data><model id="1" sampleRate="44100" type="sparse"/><dataset id="0">{}</dataset></data></sv>"""
LABELS = {
    "points and a region": "0\t0\tD\n1.5\t1.5\tBm\n4\t5.5\tG7\n",
    "a region and points": "0\t1.5\tD\n1.5\t1.5\tBm\n4\t4\tG7\n",
    "root and quality": "start,end,root,quality\n0,1.5,D,major\n1.5,4,B,minor\n4,5.5,G,7\n",
    "the same with no header": "0;1.5;D;\n1.5;4;B;min\n4;5.5;G;7\n",
    "the quality first": "maj,D,0,1.5\nmin,B,1.5,4\n7,G,4,5.5\n",
    "beats before seconds": "start_beat,end_beat,start_time,end_time,chord\n0,3,0,1.5,D\n3,8,1.5,4,Bm\n8,11,4,5.5,G7\n",
    "the same with no header either": "0,3,0,1.5,D\n3,8,1.5,4,Bm\n8,11,4,5.5,G7\n",
    "durations": "0 1.5 D\n1.5 2.5 Bm\n4 1.5 G7\n",
    "an index": "1 0 D\n2 1.5 Bm\n3 4 G7\n",
    "a confidence": "0 1.5 D 0.9\n1.5 4 Bm 1\n4 5.5 G7 0.25\n",
    "roman numerals": "0\t1.5\tD:maj\tI\tD major\n1.5\t4\tB:min\tvi\tD major\n4\t5.5\tG:7\tIV7\tD major\n",
    "reaper": "#,Name,Start,End,Length\nR1,D,0:00.000,0:01.500,0:01.500\nM1,Bm,0:01.500,,\nR2,G7,0:04.000,0:05.500,\n",
    "a header in a comment": "# chord end start\nD 1.5 0\nBm 4 1.5\nG7 5.5 4\n",
    "sonic annotator": '"a b.wav",0.0,"D"\n,1.5,"Bm"\n,4.0,"G7"\n',
    "samples": "onset (samples 8000),chord\n0,D\n12000,Bm\n32000,G7\n",
    "json": json.dumps([{"chord": label, "start": start, "end": end} for start, end, label in SONG]),
    "json rows": json.dumps({"title": "x", "chords": SONG}),
    "json columns": json.dumps({"time": [0, 1.5, 4], "label": ["D", "Bm", "G7"]}),
    "json intervals": json.dumps({"intervals": [x[:2] for x in SONG], "labels": ["D", "Bm", "G7"]}),
    "json by time": json.dumps({"chords": {"0": "D", "1.5": "Bm", "4.0": "G7"}}),
    "json lines, as from listen": "".join(json.dumps({"start": start, "label": x}) + "\n" for start, _, x in SONG),
    "subtitles": "".join(f"1\n00:00:0{a:.3f} --> 00:00:0{b:.3f}\n{x}\n\n".replace(".", ",") for a, b, x in SONG),
    "textgrid": "xmin = 0\nxmax = 9\n"
    + "".join(f'[1]:\n xmin = {a}\n xmax = {b}\n text = "{x}"\n' for a, b, x in SONG),
    "lrc": "[ti:Song]\n[00:00.00]D\n[00:01.50]Bm\n[00:04.00]G7\n",
    "ranges": "0.0-1.5: D\n1.5-4.0: Bm\n4.0-5.5: G7\n",
    "onsets with colons": "0.0s: D\n1.5s: Bm\n4.0s: G7\n",
    "tuples": "".join(f"{row}\n" for row in SONG),
    "arff": "% x\n@ATTRIBUTE bar REAL\n@ATTRIBUTE 'Start time' REAL\n@ATTRIBUTE chord STRING\n1,0,D\n2,1.5,Bm\n7,4,G7",
    "a last row that says end": "0 D\n1.5 Bm\n4 G7\n5.5 END\n",
    "sonic visualiser": LAYER.format("".join(f'<point frame="{int(44100 * a)}" label="{x}"/>' for a, _, x in SONG)),
}
TIMES, BARS = [0.5 * n + 0.25 for n in range(11)], [n % 4 == 1 for n in range(11)]
PLACES = [((n + 3) // 4, (n + 3) % 4 + 1) for n in range(11)]
BEATS = {
    "beat and bar": lambda time, bar, place: f"{time}\t{place}\t{bar + 1}",
    "bar and beat": lambda time, bar, place: f"{bar} {place} {time}",
    "from zero": lambda time, bar, place: f"{time},{place - 1}",
    "bar.beat": lambda time, bar, place: f'{time},"{bar + 9}.{place}"',
    "flags": lambda time, bar, place: f"{time};{int(place == 1)}".replace(".", ","),
    "words": lambda time, bar, place: f"{time}\t{time}\t{'downbeat' if place == 1 else 'beat'}",
    "bars alone": lambda time, bar, place: f"{time} {bar}",
    "numbers on downbeats": lambda time, bar, place: f"{time} {bar if place == 1 else ''}",
    "half bars, then bars": lambda time, bar, place: f"{time} {place % 2}.0 {int(place == 1)}.0",
    "asap": lambda time, bar, place: f"{time}\t{time}\t{('db,4/4,-3', 'b', 'bR', 'b')[place - 1]}",
    "one of four": lambda time, bar, place: f"{time} {place}/4",
    "bars in fractions": lambda time, bar, place: f"{time},{bar + (place - 1) / 4:.3f}",
    "an index": lambda time, bar, place: f"{4 * bar + place},{time},{place}",
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"
    return lambda text: (path.write_text(text), path)[1]


@pytest.mark.parametrize("form", LABELS)
@pytest.mark.filterwarnings("error")
def test_labels(file, form):
    assert [segment[:3] for segment in read_labels(file(LABELS[form]), 5.5)] == SONG


@pytest.mark.parametrize("duration", [None, 7])
@pytest.mark.filterwarnings("error")
def test_a_last_point_called_end_closes_the_last_chord(file, duration):
    points = [(start, label) for start, _, label in SONG] + [(5.5, "end")]
    layer = LAYER.format("".join(f'<point frame="{int(44100 * time)}" label="{label}"/>' for time, label in points))
    assert [segment[:3] for segment in read_labels(file(layer), duration)] == SONG

    with pytest.raises(InputError, match="line 2"):
        read_labels(file("0 D\n1 end\n2 G\n3 N\n"))


@pytest.mark.parametrize("read", [read_labels, read_beats])
def test_jaah_s_json_is_refused_by_name(file, read):
    chorus = {"name": "A", "beats": [0.5, 1, 1.5, 2], "chords": ["|Eb:7 |"]}
    with pytest.raises(InputError, match="JAAH's own JSON"):
        read(file(json.dumps({"metre": "4/4", "parts": [{"name": "Head", "parts": [chorus]}]})))


@pytest.mark.filterwarnings("error")
def test_of_two_columns_of_times_the_one_called_beats_is_read(file):
    rows = [f"{time + 0.02};{time};{place}\n" for time, (_, place) in zip(TIMES, PLACES, strict=True)]
    beats = read_beats(file("drums;Beats;metre\n" + "".join(rows)))
    assert beats.times.tolist() == TIMES and beats.downbeat.tolist() == BARS


def test_a_bass_may_be_a_note_or_a_column(file):
    assert read_labels(file('start;end;shorthand\n0;2;"D:(b3,5,b7)/F"\n'))[0].label == "D:(b3,5,b7)/b3"
    assert read_labels(file("start,end,root,type,bass\n0,2,D,min7,F\n"))[0].label == "D:min7/b3"


@pytest.mark.parametrize(
    ("text", "duration", "message"),
    [
        ("0 1500 D\n1500 4000 Bm\n4000 5500 G7\n", 5.5, "taken for milliseconds"),
        ("0 1500 D\n1500 4000 Bm\n4000 5500 G7\n", None, "taken for milliseconds"),
        ("0 66150 D\n66150 176400 Bm\n176400 242550 G7\n", 5.5, "44100 Hz"),
        ("0\t1.5\tD\n1.5\t4\tBm\n2\t2\tE\n4\t5.5\tG7\n", 5.5, "line 3: this point"),
        ("0,1.5,D,E\n1.5,4,Bm,F\n4,5.5,G7,A\n", 5.5, "column 4"),
        ("start,end,label,other\n0,1.5,D,E\n1.5,4,Bm,F\n4,5.5,G7,A\n", 5.5, "not of column 'other'"),
    ],
)
def test_what_is_guessed_or_left_out_is_said(file, text, duration, message):
    with pytest.warns(ChordnetWarning, match=message):
        assert [segment[:3] for segment in read_labels(file(text), duration)] == SONG


def test_two_readings_are_both_named(file):
    path = file("0,8,0,4,D\n8,20,4,10,Bm\n20,40,10,20,G7\n")
    with pytest.raises(InputError, match="either column 1 as starts .* or column 3 as starts.*add a header"):
        read_labels(path)
    assert [read_labels(path, seconds)[-1].end for seconds in (20, 40)] == [20, 40]
    with pytest.raises(InputError, match="in beats, bars or ticks"):
        read_labels(file("start_beat,end_beat,chord\n0,4,D\n"))
    with pytest.raises(InputError, match="several files"):
        read_labels(file('"a.wav",0.0,"D"\n,1.5,"N"\n"b.wav",0.0,"D"\n'))


@pytest.mark.parametrize("form", BEATS)
@pytest.mark.filterwarnings("error")
def test_beats(file, form):
    beats = read_beats(
        file("".join(BEATS[form](time, *place) + "\n" for time, place in zip(TIMES, PLACES, strict=True)))
    )
    assert beats.times.tolist() == TIMES and beats.downbeat.tolist() == BARS


@pytest.mark.parametrize(
    "text",
    [
        ",time\n0,0.25\n1,0.75\n2,1.25\n",
        "0.25,1\n0.75,2\n1.25,3\n,\n",
        "Take 2\n0,25\n0,75\n1,25\n",
        "beat_time_ms\n250\n750\n1250\n",
        "[0.25, 0.75, 1.25]",
        LAYER.format("".join(f'<point frame="{frame}" label="New Point"/>' for frame in (11025, 33075, 55125))),
    ],
)
@pytest.mark.filterwarnings("error")
def test_beats_without_bars(file, text):
    beats = read_beats(file(text))
    assert beats.times.tolist() == TIMES[:3] and beats.downbeat is None


def test_beats_in_hundredths_with_rwc_s_codes(file):
    rows = (
        f"{100 * t:.0f}\t{100 * t + 50:.0f}\t{48 * (place - 1) or 384}\n"
        for t, (_, place) in zip(TIMES, PLACES, strict=True)
    )
    with pytest.warns(ChordnetWarning, match="hundredths"):
        beats = read_beats(file("".join(rows)))
    assert beats.times.tolist() == pytest.approx(TIMES) and beats.downbeat.tolist() == BARS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("O.5,1\n1.0,2\n1.5,3\n", "line 1: 'O.5'"),
        (",1\n1.0,2\n1.5,3\n", "line 1: ''"),
        (" 1\n0.5 2\n1.0 3\n1.5 4\n", "line 1"),
        ("time\nNaN\n1.0\n1.5\n", "line 2: 'NaN'"),
        ("about 0.5\t1\n1.0\t2\n1.5\t3\n", "line 1"),
        ("0.5\n1.0\nx\n", "line 3"),
        ("0\n22050\n44100\n", "either in samples at 44100 Hz, or in samples at 48000 Hz"),
        ("0.5 0.7\n1.0 1.3\n1.5 1.9\n", "either column 1, or column 2"),
    ],
)
def test_beats_that_cannot_be_read(file, text, message):
    with pytest.raises(InputError, match=message):
        read_beats(file(text))


def written(columns, order, has_header, separator):
    names = [name for name in order if name in columns]
    rows = [*([names] if has_header else []), *zip(*(columns[name] for name in names), strict=True)]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@given(st.data(), st.lists(st.integers(1100, 9000), min_size=4, max_size=9, unique=True), st.booleans(), st.booleans())
@pytest.mark.filterwarnings("ignore")
def test_labels_in_any_order_and_unit(file, data, lengths, has_header, in_ms):
    edges = np.cumsum([137, *lengths]) / 1000
    labels = [("D", "Bm7", "G/B", "N")[n % 4] for n in range(len(lengths))]
    unit, scale = (
        (data.draw(st.sampled_from(["_ms", " (ms)", "Ms"])), 1000)
        if in_ms
        else (data.draw(st.sampled_from(["", " [s]"])), 1)
    )
    times = {"start": edges[:-1], "end": edges[1:], "duration": np.diff(edges)}
    chosen = ("start", *data.draw(st.sampled_from([(), ("end",), ("duration",), ("end", "duration")])))
    columns = {name + unit: (scale * times[name]).round(3) for name in chosen} | {"chord": labels}
    if data.draw(st.booleans()):
        columns["id"] = range(1, len(labels) + 1)
    text = written(columns, data.draw(st.permutations(list(columns))), has_header, data.draw(st.sampled_from(",;\t")))
    segments = read_labels(file(text), edges[-1])
    np.testing.assert_allclose([*(x.start for x in segments), segments[-1].end], edges)
    assert segments[1].label == "B:min7"


@given(st.data(), st.integers(300, 900), st.sampled_from([3, 4]), st.integers(0, 2), st.booleans(), st.booleans())
@pytest.mark.filterwarnings("ignore")
def test_beats_in_any_order_and_unit(file, data, period, metre, phase, has_header, in_ms):
    count = np.arange(13) + phase
    columns = {"time (ms)": 70 + period * count} if in_ms else {"time": (70 + period * count) / 1000}
    more = {"beat": count % metre + data.draw(st.integers(0, 1)), "bar": count // metre + 1, "index": np.arange(13)}
    columns |= {name: more[name] for name in data.draw(st.sets(st.sampled_from(sorted(more))))}
    text = written(
        columns, data.draw(st.permutations(sorted(columns))), has_header, data.draw(st.sampled_from(",;\t "))
    )
    beats = read_beats(file(text))
    np.testing.assert_allclose(beats.times, (70 + period * count) / 1000)
    assert (beats.downbeat == (count % metre == 0)).all() if {"beat", "bar"} & set(columns) else beats.downbeat is None


@pytest.mark.parametrize("event", [float, lambda time: {"start": time, "confidence": 0.5}])
def test_beats_and_bars_in_two_lists(file, event):
    document = {"bpm": 120, "beats": list(map(event, TIMES)), "downbeats": list(map(event, TIMES[1::4]))}
    times, downbeat = read_beats(file(json.dumps(document)))
    assert (times.tolist(), downbeat.tolist()) == (TIMES, BARS)


@pytest.mark.parametrize("separator", [" ", ", ", "\t"])
def test_beats_in_one_row(file, separator):
    assert read_beats(file(separator.join(map(str, TIMES)) + "\n")).times.tolist() == TIMES


def test_fast_beats_are_no_fractions_of_bars(file):
    times, downbeat = read_beats(file("".join(f"{n + 1},{n / 3:.3f},{n / 3:.3f}\n" for n in range(12))))
    assert times == pytest.approx(np.arange(12) / 3, abs=1e-3) and downbeat is None
