import time

import numpy as np
import pytest
import soundfile
from browsers import chromium, needs_chromium, until
from helpers import PROGRESSION, cli, play, timed

from chordnet.io.labels import read_labels
from chordnet.io.output.player import Candidates, as_html
from chordnet.io.output.results import Result
from chordnet.theory import chords
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_harte, to_symbol

pytestmark = [needs_chromium, pytest.mark.slow]
ENTER, LEFT, RIGHT, CONTROL = "\ue007", "\ue012", "\ue014", "\ue009"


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
    beats, sections = Beats(np.arange(32) / 2, np.arange(32) % 4 == 0), [Segment(0, 8, "A"), Segment(8, 16, "A")]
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
