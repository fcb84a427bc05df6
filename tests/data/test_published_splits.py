import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chordnet.data.published_splits import place_songs
from chordnet.data.splits import artists, make_split, split_songs
from chordnet.errors import ChordnetWarning, InputError, UsageError
from chordnet.io.split_files import read_split

SONGS = ["Herons/01 Paper Boats", "Herons/02 Here, There", "Owls/Home", "Owls/Test"]
SETS = {"train": SONGS[:2], "valid": [SONGS[2]], "test": [SONGS[3]]}
LISTS = {"train": ["paper_boats", "here_there"], "val": ["home"], "test": ["test"]}
PAIRS = [(name, part) for part, names in LISTS.items() for name in names]

FORMS = {
    "ini": "[train]\npaper_boats\nhere_there\n\n[valid]\nhome\n[test]\ntest\n",
    "markdown": "# Our split\n## Training set (2 songs)\n- Paper Boats\n- Here, There\n## Dev\n- Home\n## Test\n- Test",
    "bare headings": "Train\npaper_boats\nhere_there\nValidation\nhome\nTest\nowls/test\n",
    "paths": "train:\nC:\\x\\Herons\\paper_boats.wav\n./here_there.lab\nval:\n/data/home.mp3\ntest:\ntest.flac\n",
    "table": "id,artist,split\n" + "".join(f"{name},x,{part}\n" for name, part in PAIRS),
    "spreadsheet": "Our split;;\n\n;Split;File Name\n" + "".join(f";{part.upper()};{name}\n" for name, part in PAIRS),
    "titles": 'artist,title,set\nHerons,Paper Boats,train\nHerons,"Here, There",train\nOwls,Home,val\nOwls,Test,test',
    "no header": "".join(f"{name}\t{part}\n" for name, part in PAIRS),
    "the set first": "".join(f"{part} {name}\n" for name, part in PAIRS),
    "a column for each set": "train,valid,test\npaper_boats,home,test\nhere_there,,\n",
    "json lists": json.dumps({"seed": 1, **LISTS}),
    "json by name": json.dumps(dict(PAIRS)),
    "json records": json.dumps([{"track_id": name, "split": part} for name, part in PAIRS]),
}


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def split_by(published, names=SONGS, **options):
    return split_songs(published.parent, names, {}, published=published, seed=0, valid=0.25, test=0.25, **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("error")
def test_each_form_of_file(tmp_path, form):
    assert split_by(write(tmp_path, {"split.txt": FORMS[form]}) / "split.txt") == SETS


@pytest.mark.filterwarnings("error")
def test_yaml_and_a_folder_of_lists(tmp_path):
    write(tmp_path, {"split.yaml": "".join(f"{part}: [{', '.join(names)}]\n" for part, names in LISTS.items())})
    assert split_by(tmp_path / "split.yaml") == SETS

    lists = {"train_2.txt": "paper_boats\nHere, There\n", "val_1.csv": "id,key\nhome,D\n", "test.txt": "test\trock"}
    assert split_by(write(tmp_path / "lists", lists | {"README.md": "Notes"})) == SETS


def fold_files(form, fold_of, folds):
    def listed(wanted):
        return "".join(f"{name}\n" for name, fold in fold_of.items() if wanted(fold))

    if form == "table":
        return {"s": "name,fold\n" + "".join(f"{name},{fold}.0\n" for name, fold in fold_of.items())}
    if form == "no header":
        return {"s": "".join(f"{name} {fold}\n" for name, fold in fold_of.items())}
    if form == "headings":
        return {"s": "".join(f"Fold {fold}\n{listed(fold.__eq__)}" for fold in folds)}
    if form == "a list for each fold":
        return {f"s/8-fold_cv_{fold}.fold": listed(fold.__eq__) for fold in folds}

    tests = {f"s/test{fold:02d}.csv": listed(fold.__eq__) for fold in folds}
    trains = {f"s/fold{fold}/train.txt": listed(fold.__ne__) for fold in folds}
    return tests if form == "test lists" else tests | trains


@given(
    st.sampled_from(["table", "no header", "headings", "a list for each fold", "test lists", "two lists each"]),
    st.integers(0, 1),
    st.integers(3, 11),
    st.data(),
)
def test_the_chosen_fold_tests_and_the_next_validates(tmp_path_factory, form, first, count, data):
    folds = list(range(first, first + count))
    fold_of = {f"take {number}": fold for number, fold in enumerate(data.draw(st.permutations(folds * 2)))}
    published = read_split(write(tmp_path_factory.mktemp("folds"), fold_files(form, fold_of, folds)) / "s")
    assert published.folds == folds and published.needs_fold

    fold = data.draw(st.sampled_from(folds))
    part_of_fold = {fold: "test", first + (fold - first + 1) % count: "valid"}
    expected = {"train": [], "valid": [], "test": []}
    for name in sorted(fold_of):
        expected[part_of_fold.get(fold_of[name], "train")].append(name.title())
    assert place_songs(published, [name.title() for name in fold_of], fold) == (expected, [], {}, {}, {})


def test_wrong_folds(tmp_path):
    write(tmp_path, {"folds": "name,fold\na,1\nb,1\nc,2\nd,2\n", "sets": FORMS["ini"]})
    for file, options, message in [
        ("folds", {}, "has the folds 1, 2; choose"),
        ("folds", {"fold": 0}, "are 1, 2"),
        ("folds", {"fold": 1, "folds": 5}, "has 2 folds"),
        ("sets", {"fold": 0}, "has no folds"),
    ]:
        with pytest.raises(UsageError, match=message):
            split_by(tmp_path / file, list("abcd"), **options)

    split = split_by(tmp_path / "folds", list("abcd"), fold=2)
    assert split["test"] == ["c", "d"] and sorted([split["train"], split["valid"]]) == [["a"], ["b"]]


def test_a_table_with_both_columns_is_split_by_folds_only_when_one_is_chosen(tmp_path):
    path = write(tmp_path, {"s": "id,split,fold\na,train,0\nb,train,1\nc,valid,2\nd,test,\n"}) / "s"
    with pytest.warns(ChordnetWarning, match="folds .* are not used"):
        assert split_by(path, list("abcd")) == {"train": ["a", "b"], "valid": ["c"], "test": ["d"]}
    with pytest.warns(ChordnetWarning, match="being in no set .*: d"):
        assert split_by(path, list("abcd"), fold=0) == {"train": ["c"], "valid": ["b"], "test": ["a"]}


def test_all_that_does_not_fit_is_reported(tmp_path):
    text = "[train]\na\nb\nc\nBoth Sets\nx/intro\nmister_baker\n[valid]\nd\n[test]\ne\nboth_sets\ny/intro\n"
    names = [*"abcde", "Both Sets", "Intro", "Mr Baker"]
    with pytest.warns(ChordnetWarning) as caught:
        split = split_by(write(tmp_path, {"s": text}) / "s", names)

    assert split == {"train": ["a", "b", "c"], "valid": ["d"], "test": ["e"]}
    ends = [str(warning.message).split(": ", 1)[1] for warning in caught]
    assert ends == [
        "Intro (perhaps x/intro or y/intro)",
        "Both Sets (train and test)",
        "no song matches 1 of its names: mister_baker (nearest: Mr Baker)",
        "Mr Baker",
    ]


def test_a_split_of_other_songs_stops_the_run(tmp_path):
    path = write(tmp_path, {"s": "[train]\nhome\npaper_boat\nelse\n[test]\nmore\n"}) / "s"
    with pytest.raises(InputError, match=r"only 1 of the 4 songs.*paper_boat \(nearest: Herons/01 Paper Boats\)"):
        split_by(path)


def test_a_test_list_alone_leaves_the_rest_to_train(tmp_path):
    with pytest.warns(ChordnetWarning, match="the 3 songs that it omits are used"):
        split = split_by(write(tmp_path, {"test.txt": "home\n"}) / "test.txt")
    assert split["test"] == ["Owls/Home"] and (len(split["train"]), len(split["valid"])) == (2, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,split\na,train\nb,trian\n", "line 3: 'trian'"),
        ("a\ttrain\nb\ttest\nc\ttrian\n", "line 3"),
        ("[train]\na\n[extra]\nb\n", "line 3: the heading"),
        ("take 1\ntake 2\ntake 3\n", "no split was found"),
        ("x,y,split\n1,a,train\n", "which column names the songs"),
        ('{"train": ["a"', "cannot be read"),
    ],
)
def test_files_that_cannot_be_read(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_split(write(tmp_path, {"s": text}) / "s")


def test_a_fold_column_in_the_index_is_not_ignored_in_silence(tmp_path):
    write(tmp_path, {"index.csv": "ID;Artist;Fold\n" + "".join(f"{name};by {name};0\n" for name in "abcd")})
    names = list("abcd")
    with pytest.warns(ChordnetWarning, match="'fold' of .* give data.split="):
        split = split_songs(tmp_path, names, {}, seed=0, valid=0.25, test=0.25)
    assert split == make_split(names, {}, seed=0, valid=0.25, test=0.25)
    assert artists(tmp_path, ["a"]) == {"a": "by a"}
