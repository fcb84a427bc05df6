"""The networks that find keys and sections from learned chroma."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import within
from chordnet.hmm.numerics import real_frames
from chordnet.model.bar_features import BAR_STEPS as BAR_STEPS
from chordnet.model.bar_features import PROFILES as PROFILES
from chordnet.model.file import load_network, network_file
from chordnet.model.pitch_layers import OUTPUT_GAIN, Block, PitchMix, Surroundings
from chordnet.model.provenance import ChordModelId
from chordnet.model.sections import SectionEnsemble
from chordnet.model.sections import SectionNetwork as SectionNetwork

BUNDLED_FORM = Path(__file__).with_name("form.safetensors")

_KEY_CONTEXT = 24  # steps to each side in the key network's long mean
_KEY_DROPOUT = 0.1


class KeyNetwork(nn.Module):
    """Predicts the key at each step of a song. All tonics are treated alike."""

    def __init__(self, channels: int = 12) -> None:
        super().__init__()
        self.stem = PitchMix(PROFILES, channels)
        self.head = PitchMix(channels, 2, OUTPUT_GAIN)  # major and minor

        layers: list[nn.Module] = [Block(channels, dilation) for dilation in (1, 2, 4, 8)]
        layers.insert(-1, Surroundings(channels, _KEY_CONTEXT))
        self.layers = nn.ModuleList(layers)

    def forward(self, profiles: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Map profiles (B, T, 12, PROFILES) to logits (B, T, 24) of the major and then the minor keys, from C.

        Steps past ``lengths`` (B,) do not change the others.
        """
        mask = None if lengths is None else real_frames(profiles, lengths)[..., None, None].to(profiles.dtype)
        values = self.stem(profiles)
        for layer in self.layers:
            residual = layer(values, mask) - values
            values = values + functional.dropout(residual, _KEY_DROPOUT, self.training)

        logits = self.head(functional.layer_norm(values, values.shape[2:]))
        return logits.mT.flatten(2)


class FormModel(nn.Module):
    """The key network and the section networks, which are stored in one file.

    Args:
        members: The number of section networks. 0 stands for the single one of release 0.2.

    Attributes:
        keys: The ``KeyNetwork``.
        sections: The ``SectionEnsemble``, or else that ``SectionNetwork``.
        spec: The constructor's keywords.
        about: Free-form information on how the networks were trained.
        learnt_from: The chord model whose chroma it was trained on, or None if that was not recorded.
    """

    def __init__(self, *, members: int = 0) -> None:
        super().__init__()
        within("members", members, 0, 32, whole=True)

        self.keys = KeyNetwork()
        self.sections = SectionEnsemble(members) if members else SectionNetwork()
        self.spec: dict[str, Any] = {"members": members}
        self.about: dict[str, Any] = {}
        self.learnt_from: ChordModelId | None = None

    @property
    def device(self) -> torch.device:
        """The device that holds the weights."""
        return self.sections.lengths.device


def find_form_model(path_or_name: str | os.PathLike[str] | None) -> FormModel:
    """Load a form model from its file or run folder, or by the name ``bundled`` (or None) or ``bundled-2``."""
    return load_network(FormModel, "form model", network_file(path_or_name, BUNDLED_FORM))


def load_form_model() -> FormModel:
    """Load the bundled key and section networks."""
    return find_form_model(None)
