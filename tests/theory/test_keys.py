import numpy as np
import pytest
from helpers import timed

from chordnet.theory.beats import DURATIONS, Beats, beat_period, duration_class, in_beats
from chordnet.theory.chords import NOTE_NAMES
from chordnet.theory.keys import PROFILES, Key, key_of_chords, profile_scores, roman, roman_with_bass, spell
from chordnet.theory.segments import transposed


@pytest.mark.parametrize("profile", PROFILES)
def test_profile_scores_are_correlations(profile):
    chroma = np.random.default_rng(0).random(12)
    assert profile_scores(chroma, profile)[12 + 3] == pytest.approx(
        np.corrcoef(chroma, np.roll(PROFILES[profile][1], 3))[0, 1]
    )


@pytest.mark.parametrize("steps", range(12))
def test_key_of_a_cadence(steps):
    assert key_of_chords(transposed(timed(["C:maj", "F:maj", "G:7", "C:maj"]), steps)) == Key(steps)
    assert key_of_chords(transposed(timed(["C:min", "F:min", "G:7", "C:min"]), steps)) == Key(steps, True)


@pytest.mark.parametrize(
    ("label", "key", "spelt", "numeral"),
    [
        ("A#:maj", "F major", "Bb:maj", "IV"),
        ("Bb:min7/b3", "F# major", "A#:min7/b3", "iii7"),
        ("Ab:min", "E major", "G#:min", "iii"),
        ("D#:maj", "C minor", "Eb:maj", "III"),
        ("B:hdim7", "C major", "B:hdim7", "viiø7"),
        ("A#:7", "C major", "Bb:7", "bVII7"),
        ("N", "C major", "N", "N"),
    ],
)
def test_spelling_and_numerals(label, key, spelt, numeral):
    assert (spell(label, Key.parse(key)), roman(label, Key.parse(key))) == (spelt, numeral)


@pytest.mark.parametrize("key", [Key.from_number(number) for number in range(24)], ids=str)
def test_a_bass_is_numbered_as_music21_numbers_the_scale(key):
    import music21

    tonic = key.note[0] + key.note[1:].replace("b", "-")
    scale = music21.key.Key(tonic, "minor" if key.minor else "major")
    for degree in range(1, 8):
        root = NOTE_NAMES[(scale.pitchFromDegree(degree).pitchClass - 7) % 12]
        assert roman_with_bass(f"{root}:maj/5", key) == f"{roman(f'{root}:maj', key)}/{degree}"


def test_durations_in_beats():
    assert beat_period(0.6 * np.array([4, 4, 2, 2, 8, 4])) == pytest.approx(0.6, abs=0.01)
    assert [DURATIONS[i] for i in duration_class(np.array([0.2, 3.9, 7.4, 100]))] == [1, 4, 8, 32]
    assert in_beats(np.array([0.0, 1.25, 3.0]), Beats(np.array([1.0, 1.5, 2.0]))).tolist() == [-2, 0.5, 4]
