"""The record of which chord model a rhythm or form model learnt from."""

import dataclasses
import json
import warnings

import pytest
import torch
from helpers import FIXTURES, cli

import chordnet
from chordnet.errors import ChordnetWarning, InputError
from chordnet.io.tensors import read_tensors, write_tensors
from chordnet.model.form import load_form_model
from chordnet.model.named import find_model
from chordnet.model.provenance import ChordModelId, frontend_fingerprint, identify, warn_of_other_chord_model
from chordnet.model.rhythm import BUNDLED_RHYTHM, RhythmModel, find_rhythm_model


def test_the_bundled_networks_learnt_from_the_bundled_chord_model(bundled):
    """After a new chord model is bundled, this fails until both are trained again."""
    expected = identify(bundled.model, "bundled")
    assert find_rhythm_model(None).learnt_from == expected
    assert load_form_model().learnt_from == expected


def test_the_fingerprint_follows_the_front_ends_weights_alone():
    model = find_model("bundled-live")
    fingerprint = frontend_fingerprint(model)

    model.decoder = dataclasses.replace(model.decoder, rare_cost=3.0)
    model.log_scale.data += 1
    assert frontend_fingerprint(model.double()) == fingerprint

    model.frontend.head.bias.data[-1] += 1e-4
    assert frontend_fingerprint(model) != fingerprint


@pytest.mark.parametrize("record", [None, ChordModelId("0123456789abcdef"), ChordModelId("0123456789abcdef", "mine")])
def test_the_record_is_kept_in_a_file_of_version_1(record, tmp_path):
    network = RhythmModel(channels=2, dilations=[1])
    network.learnt_from = record
    network.save(tmp_path / "rhythm.safetensors")

    header, _ = read_tensors(tmp_path / "rhythm.safetensors", "rhythm model", 1)
    assert header["format_version"] == 1
    loaded = find_rhythm_model(tmp_path / "rhythm.safetensors")
    assert loaded.learnt_from == record
    torch.testing.assert_close(loaded.state_dict(), network.state_dict())


@pytest.mark.parametrize("record", ["bundled", {}, {"fingerprint": 7, "name": None}, {"fingerprint": "a", "name": 1}])
def test_a_malformed_record_is_refused(record, tmp_path):
    header, tensors = read_tensors(BUNDLED_RHYTHM, "rhythm model", 1)
    write_tensors(tmp_path / "rhythm.safetensors", "rhythm model", 1, header | {"learnt_from": record}, tensors)
    with pytest.raises(InputError, match="not a usable rhythm model: its learnt_from must hold"):
        find_rhythm_model(tmp_path / "rhythm.safetensors")


def test_only_a_record_of_another_chord_model_is_warned_of(bundled):
    record = load_form_model().learnt_from
    other = find_model("bundled-1")
    with pytest.warns(ChordnetWarning, match=f"mine: .*'bundled'.*another .{frontend_fingerprint(other)}"):
        warn_of_other_chord_model("mine", record, other)

    from_release = find_rhythm_model(FIXTURES / "242fe8f/rhythm.safetensors")
    with warnings.catch_warnings(action="error"):
        warn_of_other_chord_model("mine", record, bundled.model)
        warn_of_other_chord_model("mine", from_release.learnt_from, other)


def test_loading_warns_where_ones_own_rhythm_model_is_given_other_chroma(tmp_path):
    own = tmp_path / "rhythm.safetensors"
    find_rhythm_model(None).save(own)
    with pytest.warns(ChordnetWarning, match="rhythm.safetensors: it learnt from the chroma of .*'bundled'"):
        chordnet.load("bundled-1", "cpu", rhythm=own)

    with warnings.catch_warnings(action="error"):
        chordnet.load("bundled", "cpu", rhythm=own)
        chordnet.load("fmp_hmm", "cpu", rhythm=own)  # it has no learned chroma, so the bundled model's is used
        chordnet.load("bundled-1", "cpu", rhythm="bundled")
        chordnet.load("bundled-1", "cpu", rhythm=FIXTURES / "242fe8f/rhythm.safetensors")


def test_info_shows_the_fingerprint_that_the_files_record(capsys):
    assert cli("info", "--json") == 0
    assert json.loads(capsys.readouterr().out)["frontend_fingerprint"] == load_form_model().learnt_from.fingerprint
