import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chordnet.io.pairing.matching import match_names, nearest_names

SAME_SONG = [
    ("Paper Boats", "paper_boats"),
    ("PaperBoats", "paper-boats"),
    ("03 - Paper Boats", "paper_boats"),
    ("1-03 Paper Boats", "CD1_-_07_-_Paper_Boats"),
    ("B2. Paper Boats", "Paper Boats"),
    ("Don_t Wait, Love!", "04_-_Don't_Wait_Love"),
    ("Salt & Iron", "salt_and_iron"),
    ("Café Müller", "cafe_mueller"),
    (unicodedata.normalize("NFD", "Café Müller"), "CAFE MULLER"),
    ("Straße", "strasse"),
    ("Тёплый Дождь", "02_тёплый_дождь"),
    ("song 7", "song007"),
    ("05 1984", "1984"),
    ("Paper Boats (2011 Digital Remaster)", "paper_boats"),
    ("Paper Boats - Remastered 2011", "paper_boats.chords"),
    ("The Herons - Paper Boats", "paper_boats"),
    ("The Herons - Low Tide - 03 - Paper Boats", "Herons/02_-_Low_Tide/03_-_Paper_Boats"),
    ("03-the_herons-paper_boats", "The Herons/Paper Boats"),
    ("herons_02_Low_Tide_03_Paper_Boats", "The Herons/Low Tide/03 Paper Boats"),
    ("train/0012", "12"),
]
OTHER_SONG = [
    ("Wild Paper Boats", "Paper Boats"),
    ("Paper Boats (Reprise)", "Paper Boats"),
    ("Paper Boats (Live)", "Paper Boats"),
    ("Paper Boats (Remix)", "Paper Boats"),
    ("Paper Boats (Ada)", "Paper Boats (Ben)"),
    ("Paper Boats - Live", "Low Tide - Live"),
    ("Experiment 1", "Experiment 9"),
    ("take 1-11", "take 11-1"),
    ("01_02", "03_02"),
    ("Quartet 5 - Adagio", "Quartet 7 - Adagio"),
    ("Prelude in C#", "Prelude in C"),
    ("jam_2019_mix", "jam_2020_mix"),
    ("2021-03-14 rehearsal", "2021-04-18 rehearsal"),
    ("かき", "がき"),
    ("!!!", "???"),
]


@pytest.mark.parametrize(("first", "second"), SAME_SONG)
def test_names_of_one_song_match_either_way_round(first, second):
    assert match_names([first, "Something Else"], ["another_one", second]).pairs == {first: second}
    assert match_names([second], [first]).pairs == {second: first}


@pytest.mark.parametrize(("first", "second"), OTHER_SONG)
def test_names_of_two_songs_do_not(first, second):
    assert match_names([first], [second]) == ({}, {})
    assert match_names([second], [first]) == ({}, {})


def test_folders_settle_a_title_that_occurs_twice_before_track_numbers_do():
    audio = ["Herons/Low Tide (Remastered)/01 Intro", "Herons/2004 - Night Ferry/02 Intro", "Owls/Intro"]
    labels = ["herons/night_ferry/01_intro", "herons/low_tide/02_intro", "the_owls/first/intro"]
    assert match_names(audio, labels).pairs == {audio[0]: labels[1], audio[1]: labels[0], audio[2]: labels[2]}


def test_track_numbers_settle_what_folders_cannot():
    assert match_names(["01 Theme", "09 Theme"], ["9_theme", "1_theme"]).pairs == {
        "01 Theme": "1_theme",
        "09 Theme": "9_theme",
    }


def test_two_spellings_of_one_name_are_both_in_doubt():
    match = match_names(["Paper Boats", "paper-boats"], ["paper_boats"])
    assert match == ({}, {"Paper Boats": ["paper_boats"], "paper-boats": ["paper_boats"]})


def test_nothing_is_paired_for_being_left_over():
    match = match_names(["01_take", "02_take"], ["02_take", "03_take"])
    assert match == ({"02_take": "02_take"}, {"01_take": ["03_take"]})


def test_another_artists_song_of_the_same_title_is_in_doubt():
    audio = ["Ada King/Home", "Herons/Low Tide"]
    labels = ["ben_king/home", "herons/low_tide"]
    assert match_names(audio, labels) == ({audio[1]: labels[1]}, {audio[0]: [labels[0]]})


def test_folders_with_several_titles_in_common_are_one_album_unless_the_titles_are_numbers():
    def matched(titles):
        audio = [f"Blue Album/{title}" for title in titles] + ["Other/Odd One"]
        labels = [f"herons/{title.lower()}" for title in titles] + ["owls/stray"]
        return match_names(audio, labels).pairs

    assert len(matched(["Dawn", "Noon", "Dusk"])) == 3
    assert matched(["Track 1", "Track 2", "Track 3"]) == {}


WORDS = st.sampled_from(["red", "sky", "won't", "café", "rain", "old", "moon"])
TITLES = st.lists(st.lists(WORDS, min_size=1, max_size=3).map(" ".join), min_size=1, max_size=12, unique=True)


@given(TITLES, st.randoms(use_true_random=False))
def test_mangled_names_find_their_own_labels_and_no_others(titles, random):
    """Titles from so few words often end with each other, and some songs lack audio or labels."""
    truth = {}
    for number, title in enumerate(titles, 1):
        style = random.choice(["{:02d} {}", "{:02d}. {} (Remastered)", "1-{:02d} {}", "Herons - {:02d} - {}"])
        spelt = random.choice([title.upper(), title.title(), title.replace("é", "e").replace("'", "_")])
        truth[style.format(number, spelt)] = f"{random.randint(1, 20):02d}_-_{title.replace(' ', '_')}"

    audio = [name for name in truth if random.random() < 0.8]
    labels = [label for label in truth.values() if random.random() < 0.8]
    random.shuffle(labels)
    assert match_names(audio, labels) == ({name: truth[name] for name in audio if truth[name] in labels}, {})


NAMES = st.lists(st.text("aAb1 0_-/é#(", max_size=8), max_size=8, unique=True)


@given(NAMES, NAMES)
def test_any_names_give_the_same_pairs_from_either_side(names, others):
    pairs, ambiguous = match_names(names, others)
    assert match_names(others[::-1], names[::-1]).pairs == {other: name for name, other in pairs.items()}
    assert len(set(pairs.values())) == len(pairs) and not pairs.keys() & ambiguous.keys()
    assert all(pairs[name] == name for name in set(names) & set(others))


def test_nearest_names():
    nearest = nearest_names(["a/Please Mr. Baker", "Zzz"], ["please_stay", "b/07_please_mister_baker", "low_tide"])
    assert nearest == {"a/Please Mr. Baker": ["b/07_please_mister_baker", "please_stay"], "Zzz": []}
