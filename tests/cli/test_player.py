"""The page, in one browser that all these tests share."""

import time

import numpy as np
import pytest
import soundfile
from browsers import chromium, needs_chromium, until
from helpers import PROGRESSION, cli, play, timed

from chordnet.io.labels import format_lab, read_labels
from chordnet.io.output.player import Candidates, as_html
from chordnet.io.output.results import Result
from chordnet.theory import chords
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_harte, to_symbol

pytestmark = [needs_chromium, pytest.mark.slow]

# The codes by which WebDriver presses keys.
ENTER = "\ue007"
RIGHT = "\ue014"
CONTROL = "\ue009"


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module")
def one_browser(downloads):
    with chromium("--window-size=500,900", downloads=downloads) as driver:
        yield driver


@pytest.fixture
def browser(one_browser):
    yield one_browser
    one_browser.execute_script("localStorage.clear()")
    assert one_browser.get_log("browser") == []


@pytest.fixture
def page(browser, tmp_path):
    """C Am F G twice, as two sections A at 120 beats a minute. The first F is doubtful, with Dm for a runner-up."""
    soundfile.write(tmp_path / "take.wav", play(PROGRESSION * 2), 22050)
    segments = [x._replace(confidence=0.2 if number == 2 else 0.9) for number, x in enumerate(timed(PROGRESSION * 2))]
    beats = Beats(np.arange(32) / 2, np.arange(32) % 4 == 0)
    sections = [Segment(0, 8, "A"), Segment(8, 16, "A")]
    found = Candidates(["F:maj", "D:min", "A:min"], 0, 16, [[0, 1, 2]], [[50, 30, 10]], 16)
    result = Result("take.wav", segments, Key(0), [], beats, sections=sections)
    (tmp_path / "take.html").write_text(as_html(result, tmp_path / "take.wav", found), "utf-8")
    browser.get((tmp_path / "take.html").as_uri())
    until(browser, "audio.duration > 15")
    return browser


def press(browser, keys):
    browser.switch_to.active_element.send_keys(keys)


def shown(browser):
    return [(round(x["start"], 2), x["label"]) for x in browser.execute_script("return labels.segments")]


def text(browser, name):
    return browser.find_element("id", name).text


def test_the_page_plays_seeks_and_keeps_names_as_text(song, tmp_path, browser):
    song = song.rename(tmp_path / "<img src=x onerror=alert(1)> $key & Björk.wav")
    assert cli("predict", song, "--format", "html", "--out", tmp_path) == 0
    song.unlink()
    browser.get(song.with_suffix(".html").as_uri())
    until(browser, "Math.abs(audio.duration - 8) < 0.2")
    browser.find_elements("tag name", "button")[2].click()
    until(browser, "audio.currentTime > 4 && audio.currentTime < 6")
    assert text(browser, "chord") == "F" and "% confident" in text(browser, "detail")
    browser.find_element("id", "typed").send_keys("<img src=x>", ENTER)
    assert "<img src=x>” is not a chord" in text(browser, "status")
    assert browser.find_element("tag name", "h1").text == song.name and not browser.find_elements("tag name", "img")
    browser.execute_script("audio.play()")
    until(browser, "byId('chord').textContent === 'G' && byId('window').scrollLeft > 0")
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")


def test_a_correction_by_keyboard_survives_a_reload_and_is_saved(page, downloads):
    press(page, "n1r")
    assert shown(page)[2::4] == [(4, "D:min"), (12, "D:min")] and "(0)" in text(page, "doubt")
    press(page, RIGHT + "[" + "....." + "s" + ENTER)
    press(page, "G7/B" + ENTER)
    assert shown(page)[3:6] == [(5.75, "G:maj"), (7, "G:7/3"), (8, "C:maj")]
    press(page, RIGHT + "m")
    assert shown(page)[5:7] == [(8, "C:maj"), (12, "D:min")]
    press(page, CONTROL + "z")
    edited = shown(page)
    page.refresh()
    assert shown(page) == edited and edited[6] == (10, "A:min") and "earlier edits" in text(page, "status")
    press(page, "++" + ENTER)
    press(page, "D7" + ENTER)
    press(page, CONTROL + "s")
    for _ in range(200):
        if (downloads / "take.lab").exists() and (downloads / "take.lab").stat().st_size:
            break
        time.sleep(0.05)
    assert text(page, "chord") == "D7" and "Key: D major" in text(page, "about")
    assert [(x.start, x.label) for x in read_labels(downloads / "take.lab")] == [(0, "C:7"), *edited[1:]]


def test_a_dragged_boundary_snaps_to_a_beat(page):
    from selenium.webdriver import ActionChains

    for snaps, pixels, start in ((True, 40, 2.5), (False, 7, 2.6)):
        page.execute_script("byId('snap').checked = arguments[0]", snaps)
        ActionChains(page).drag_and_drop_by_offset(page.find_element("class name", "handle"), pixels, 0).perform()
        assert shown(page)[1][0] == pytest.approx(start, abs=0 if snaps else 0.03)


def test_a_slowed_loop_goes_round_with_its_chord_sounding(page):
    press(page, RIGHT + "lvh ")
    until(page, "audio.currentTime > 3.5 && audio.playbackRate === 0.85 && audio.preservesPitch")
    until(page, "audio.currentTime < 3")
    hertz = page.execute_script("return sound.voices.oscillators.map((x) => x.frequency.value)")
    assert {round(12 * np.log2(x / 440)) % 12 for x in hertz} == {0, 3, 7}
    assert page.find_element("css selector", ".bar.now.looped").text == "Am"


def test_it_reads_and_writes_chords_as_python_does(page):
    typed = "C Am F#m7b5 Bbmaj7 C/E G7sus4 CM7 C-7 Cdim7 C+ C5 Cadd9 C6/9 Cm(maj7) Bb7#9 Dm7/C Asus A:min7/b3 N.C."
    typed += " D5+ D7/9 A7/4 F7M Dh7 Dadd(9) (Em) C7b5 E7(5+) Db13 Cm11 Aaug7 C7alt F/G Gb/Bb"
    for name in typed.split():
        label = page.execute_script("return toLabel(arguments[0])", name)
        assert chords.parse(label) == chords.parse(to_harte(name)), name
        assert chords.parse(to_harte(page.execute_script("return toSymbol(arguments[0])", label))) == chords.parse(
            label
        )
    assert page.execute_script("return toSymbol('Db:min7/b7')") == to_symbol("Db:min7/b7")
    assert page.execute_script("return ['H', 'Cx', 'C:foo', 'constructor', ''].map(toLabel)") == [None] * 5


def test_it_opens_on_existing_labels_and_marks_the_wrong_one(song, tmp_path, browser):
    song.with_suffix(".lab").write_text("0 2 C\n2 4 Eb\n5 6 F\n")
    assert cli("edit", song, "--out", tmp_path) == 0
    browser.get(song.with_suffix(".html").as_uri())
    press(browser, "n")
    assert [label for _, label in shown(browser)] == ["C:maj", "Eb:maj", "X", "F:maj", "X"]
    assert text(browser, "chord") == "Eb" and browser.find_element("css selector", "#choices button").text == "1 Am"


def open_page(browser, folder, rows, beats, audio=None):
    """The page of a song whose chords are (start, end, label)."""
    result = Result("song.wav", [Segment(*row) for row in rows], Key(0), [], beats)
    (folder / "song.html").write_text(as_html(result, audio), "utf-8")
    browser.get((folder / "song.html").as_uri())


def cells(browser):
    return browser.find_elements("class name", "bar")


def written(browser):
    return [cell.text.split() for cell in cells(browser)]


@pytest.mark.parametrize("beats_before", [1, 2, 3])
@pytest.mark.parametrize("is_tracked", [True, False])
def test_a_pick_up_is_as_wide_as_its_beats(browser, tmp_path, beats_before, is_tracked):
    """The beats of the pick-up may be known, or its chord may come before the first beat that is."""
    numbers = np.arange(-beats_before if is_tracked else 0, 16)
    start = beats_before / 2
    beats = Beats(start + numbers / 2, numbers % 4 == 0)
    open_page(browser, tmp_path, [(0, start, "G:maj"), (start, start + 8, "C:maj")], beats)

    pick_up, *bars = (cell.rect for cell in cells(browser))
    assert written(browser) == [["G"], ["C"], ["C"], ["C"], ["C"]]
    assert pick_up["width"] / bars[0]["width"] == pytest.approx(beats_before / 4, abs=0.02)
    assert len({bar["y"] for bar in bars}) == 1  # the four whole bars share one line
    assert bars[0]["y"] > pick_up["y"]


SLIVERS = [
    (0.0, 0.1, "X"),
    (0.1, 1.9, "C:maj"),
    (1.9, 2.2, "X"),  # across a bar line
    (2.2, 2.9, "A:min"),
    (3.1, 4.0, "A:min"),  # after a gap
    (4.0, 4.9, "F:maj"),
    (4.9, 5.1, "X"),
    (5.1, 6.0, "G:maj"),
    (6.0, 7.5, "C:maj"),
    (7.5, 8.0, "X"),  # a whole beat
]


def test_slivers_of_x_stay_out_of_the_bars_and_in_the_labels(browser, tmp_path):
    open_page(browser, tmp_path, SLIVERS, Beats(np.arange(16) / 2, np.arange(16) % 4 == 0))
    assert written(browser) == [["C"], ["Am"], ["F", "G"], ["C", "?"]]

    # A click goes to the chord, although its bar begins in a sliver.
    cells(browser)[1].find_element("tag name", "button").click()
    assert text(browser, "chord") == "Am"
    cells(browser)[2].find_element("tag name", "button").click()
    assert text(browser, "detail").endswith("next: G")

    saved = browser.execute_script("return asLab(labels.segments)")
    assert saved == format_lab([Segment(*row) for row in sorted([*SLIVERS, (2.9, 3.1, "X")])])


def test_slivers_of_x_get_no_cell_in_free_time(browser, tmp_path):
    open_page(browser, tmp_path, SLIVERS, None)
    assert written(browser) == [["C"], ["Am"], ["F"], ["G"], ["C"], ["?"]]


# The middles of the screen's columns in which the waveform is drawn at over half its height.
LOUD_COLUMNS = """
const canvas = byId("waveform");
const { left, width } = canvas.getBoundingClientRect();
const row = canvas.getContext("2d").getImageData(0, canvas.height / 4, canvas.width, 1).data;
const columns = [...Array(canvas.width).keys()].filter((column) => row[4 * column + 3] > 0);
return columns.map((column) => left + ((column + 0.5) * width) / canvas.width);
"""


@pytest.mark.parametrize("name", ["song.wav", "song.ogg"])
def test_the_waveform_shows_a_sound_where_its_boundaries_are(browser, tmp_path, name):
    samples = np.zeros(31 * 8000)
    samples[24 * 8000 : 25 * 8000] = 0.5 * np.sin(2 * np.pi * 400 * np.arange(8000) / 8000)
    soundfile.write(tmp_path / name, samples, 8000)
    open_page(browser, tmp_path, [(0, 24, "N"), (24, 25, "G:maj"), (25, 31, "N")], None, tmp_path / name)

    press(browser, RIGHT)  # which scrolls far from the start
    until(browser, "byId('waveform').offsetLeft > 0")
    loud = browser.execute_script(LOUD_COLUMNS)
    boxes = [handle.rect for handle in browser.find_elements("class name", "handle")]
    assert [loud[0], loud[-1]] == pytest.approx([box["x"] + box["width"] / 2 for box in boxes], abs=1.5)


def test_a_page_without_sound_has_no_waveform(browser, tmp_path):
    open_page(browser, tmp_path, [(0, 2, "C:maj")], None)
    assert not browser.find_element("id", "waveform").is_displayed()
