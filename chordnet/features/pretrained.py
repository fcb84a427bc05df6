"""Pretrained audio encoders from the transformers library, and features that are their hidden states."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from chordnet.errors import InputError, UsageError, import_extra, within
from chordnet.features.samples import SampleExtractor, at_frame_rate, usual_hop
from chordnet.registry import register

TRUST_VARIABLE = "CHORDNET_TRUST_REMOTE_CODE"
_SHORTEST_SAMPLES = 1024  # an encoder's convolutions cannot take less than their own width
_loading = threading.Lock()  # transformers changes torch's defaults while it builds a model


def _is_trusted(name: str) -> bool:
    """The user names each such encoder in the environment, so that no config or model file can ask for this itself."""
    return name in os.environ.get(TRUST_VARIABLE, "").split(",")


def _commit_of(name: str, revision: str) -> str:
    """The commit from which an encoder's settings were just read. The Hub's cache names a folder after it."""
    if Path(name).is_dir():
        return revision

    hub = import_extra("huggingface_hub", "pretrained")
    cached = hub.try_to_load_from_cache(name, "config.json", revision=revision or None)
    return Path(cached).parent.name if isinstance(cached, str) else revision


@contextlib.contextmanager
def _explaining(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        if "trust_remote_code" in str(error):
            raise UsageError(
                f"the encoder {name} needs Python code from its own repository. If you trust that code, "
                f"set {TRUST_VARIABLE}={name}"
            ) from None
        raise InputError(f"the encoder {name} cannot be loaded: {' '.join(str(error).split())[:300]}") from None


class Encoder:
    """A pretrained encoder. Its weights are read when they are first needed.

    This is no torch module, so that the weights stay out of every state dict.

    Args:
        name: A repository of the Hugging Face Hub, or a folder.
        revision: A branch, tag or commit. An empty one is the latest.

    Attributes:
        revision: The commit that this came to, where there is one.
        sample_rate: The rate in Hz of the audio that it takes.
        width: The number of values in a hidden state.
        depth: The number of its layers. Hidden state 0 is their input.
    """

    def __init__(self, name: str, revision: str) -> None:
        if not name:
            raise UsageError("model must name an encoder, such as facebook/wav2vec2-base-960h, or its folder")
        transformers = import_extra("transformers", "pretrained")
        self.name = name

        options = {"revision": revision or None, "trust_remote_code": _is_trusted(name)}
        with _explaining(name):
            self._config = transformers.AutoConfig.from_pretrained(name, **options)
            self._preprocessor = transformers.AutoFeatureExtractor.from_pretrained(name, **options)

        self.revision = _commit_of(name, revision)
        self.sample_rate: int = self._preprocessor.sampling_rate
        self.width: int = self._config.hidden_size
        self.depth: int = self._config.num_hidden_layers

    @cached_property
    def network(self) -> nn.Module:
        """The network, frozen and in evaluation mode. Of a model with a decoder, such as Whisper, it is the encoder."""
        transformers = import_extra("transformers", "pretrained")

        options = {"revision": self.revision or None, "trust_remote_code": _is_trusted(self.name)}
        with _loading, _explaining(self.name), torch.random.fork_rng(devices=[]):
            verbosity = transformers.logging.get_verbosity()
            transformers.logging.set_verbosity_error()  # it would list the weights of the head that is left out
            transformers.logging.disable_progress_bar()
            try:
                model = transformers.AutoModel.from_pretrained(self.name, **options)
            finally:
                transformers.logging.set_verbosity(verbosity)

        network = model.get_encoder() if self._config.is_encoder_decoder else model
        return network.float().eval().requires_grad_(False)

    @property
    def longest_samples(self) -> int | None:
        """Whisper pads every input to 30 s, and takes no more. Other encoders have no such length."""
        return getattr(self._preprocessor, "n_samples", None)

    def layer_numbers(self, layers: Sequence[int]) -> list[int]:
        """Check the numbers of some hidden states. With none, take the middle one, which usually transfers best."""
        for layer in layers:
            within("each of layers", layer, -self.depth - 1, self.depth, whole=True)
        return list(layers) or [self.depth // 2]

    def hidden_states(self, samples: Tensor, layers: Sequence[int], frames: int) -> Tensor:
        """Map audio (B, N) to the hidden states of ``layers``, side by side and averaged to (B, frames, D)."""
        length = max(samples.shape[1], _SHORTEST_SAMPLES)
        padded = nn.functional.pad(samples, (0, length - samples.shape[1]))
        waveforms = list(padded.detach().float().cpu().numpy())
        inputs: Any = self._preprocessor(waveforms, sampling_rate=self.sample_rate, return_tensors="pt")

        network = self.network.to(samples.device)
        states = network(**inputs.to(samples.device), output_hidden_states=True).hidden_states
        values = torch.cat([states[layer] for layer in layers], 2)

        steps_of_audio = round(values.shape[1] * samples.shape[1] / (self.longest_samples or length))
        return at_frame_rate(values[:, : max(1, steps_of_audio)], frames)


def in_windows(frames: int, window: int, overlap: int) -> Iterator[tuple[slice, slice]]:
    """Cover ``frames`` with windows of at most ``window``. Yield each one, and the part of it that is kept.

    That part lies ``overlap`` frames from each end of the window that is not an end of the whole.
    """
    first = 0
    while first < frames:
        start = max(0, min(first - overlap, frames - window))
        stop = min(frames, start + window)
        last = stop if stop == frames else stop - overlap
        yield slice(start, stop), slice(first - start, last - start)
        first = last


@register("features", "pretrained")
class Pretrained(SampleExtractor):
    """The hidden states of a frozen encoder, which hears a recording in overlapping windows.

    Args:
        model: A repository of the Hugging Face Hub, or a folder.
        revision: A branch, tag or commit. The model file records the commit that this came to.
        layers: The hidden states to put side by side. 0 is the input of the first layer, and -1 the last one's output.
            With none, it is the middle one.
        window_seconds: The length of a window.
        overlap_seconds: So much at each end of a window is only heard, and its states are taken from the next window.
    """

    exportable = False

    def __init__(
        self,
        *,
        model: str = "",
        revision: str = "",
        layers: Sequence[int] = (),
        window_seconds: float = 20.0,
        overlap_seconds: float = 2.0,
    ) -> None:
        encoder = Encoder(model, revision)
        chosen_layers = encoder.layer_numbers(layers)
        super().__init__(encoder.sample_rate, usual_hop(encoder.sample_rate), encoder.width * len(chosen_layers))

        longest_seconds = encoder.longest_samples / encoder.sample_rate if encoder.longest_samples else 600
        within("window_seconds", window_seconds, 1, longest_seconds)
        within("overlap_seconds", overlap_seconds, 0, window_seconds / 3)

        self.encoder = encoder
        self.layers = chosen_layers
        self.window = int(window_seconds / self.hop_seconds)
        self.overlap = int(overlap_seconds / self.hop_seconds)
        self.resolved_settings = {"revision": encoder.revision}

    def of_samples(self, samples: Tensor) -> Tensor:
        """Map samples (T * hop,) to hidden states (T, size), each normalised within its frame."""
        cut = samples.view(-1, self.spectrum.hop)

        pieces = []
        for heard, kept in in_windows(len(cut), self.window, self.overlap):
            window = cut[heard]
            pieces.append(self.encoder.hidden_states(window.reshape(1, -1), self.layers, len(window))[0, kept])

        by_layer = torch.cat(pieces).unflatten(1, (len(self.layers), -1))
        return nn.functional.layer_norm(by_layer, by_layer.shape[2:]).flatten(1)
