"""The one pipeline: features, front end, emissions, transitions."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet import registry
from chordnet.errors import UsageError
from chordnet.features.extractor import Extractor
from chordnet.features.onsets import ONSETS
from chordnet.features.samples import SAMPLES, SampleExtractor
from chordnet.language.second_pass import SecondPass
from chordnet.model.cache_prior import CachePrior
from chordnet.model.decoder import Decoder
from chordnet.model.emissions import Emissions
from chordnet.model.frontends import LOG_ENTRY, FrontEnd, Outputs, smooth
from chordnet.model.transitions import Transitions
from chordnet.theory.vocabulary import Vocabulary

REGISTERED_PARTS = ("features", "frontend", "emissions", "transitions")
PARTS = (*REGISTERED_PARTS, "vocabulary", "decoder")
PartSettings = Mapping[str, Any] | str


def _require_spectrum(features: Extractor) -> None:
    if not hasattr(features, "spectrum") or not hasattr(features, "size"):
        raise UsageError(
            f"{type(features).__name__} must set spectrum and size, or derive from chordnet.SampleExtractor; "
            "see docs/guides/own-parts.md"
        )


def _require_suitable_features(features: Extractor, frontend: FrontEnd) -> None:
    groups = features.groups()
    if frontend.takes_samples and SAMPLES not in groups:
        raise UsageError("this front end takes the samples themselves; set features=waveform")
    if frontend.reads_onsets and ONSETS not in groups:
        raise UsageError("this front end reads onsets, and these features have none; set features=nnls_onsets")
    if frontend.reads_cqt and isinstance(features, SampleExtractor) and "chroma" not in groups:
        raise UsageError("this front end reads pitch classes, and these features have none; set frontend=gru")


class Hybrid(nn.Module):
    """A recogniser of any kind, as a plain torch module: features (B, T, D) in, log emissions (B, T, C) out.

    Each part is a registered name, or a dict of its ``kind`` and settings. ``Hybrid(**model.spec)`` builds an
    untrained one like ``model``.

    Args:
        features: From audio to frames. It is applied beforehand, as ``model.features(samples)``.
        frontend: From features to named outputs.
        emissions: From those to a score for each chord.
        transitions: How chords follow each other.
        vocabulary: A name such as ``majmin``, or a list of chords.
        decoder: Settings of the step from scores to segments.

    Attributes:
        calibration: For each vocabulary's name, the slope and offset that correct the logit of a confidence.
        about: Free-form information on how the model was trained.

    Examples:
        >>> import chordnet, torch
        >>> model = chordnet.Hybrid(frontend={"kind": "conv", "channels": 8}, emissions="linear")
        >>> features = model.features(torch.randn(2, 11025))
        >>> model(features).shape
        torch.Size([2, 11, 25])
    """

    features: Extractor
    frontend: FrontEnd
    emissions: Emissions
    transitions: Transitions
    is_rare: Tensor

    def __init__(
        self,
        *,
        features: PartSettings = "nnls",
        frontend: PartSettings = "conv",
        emissions: PartSettings = "linear",
        transitions: PartSettings = "counted",
        vocabulary: str | Sequence[str] = "majmin",
        decoder: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.vocabulary = Vocabulary(vocabulary)
        self._spec: dict[str, Any] = {"vocabulary": vocabulary}

        self.features = self._build("features", features)
        _require_spectrum(self.features)
        self.frontend = self._build("frontend", frontend, self.features.size)
        _require_suitable_features(self.features, self.frontend)
        if not hasattr(self.frontend, "inputs"):
            self.frontend.inputs = self.features.size
        self.emissions = self._build("emissions", emissions, self.vocabulary, self.frontend)
        self.transitions = self._build("transitions", transitions, self.vocabulary)

        self.decoder: Decoder = registry.construct("decoder", Decoder, decoder or {})
        self.log_scale = nn.Parameter(torch.tensor(math.log(self.decoder.scale)))
        self.register_buffer("is_rare", torch.from_numpy(self.vocabulary.is_rare).float(), persistent=False)
        self.cache_prior = CachePrior(self.vocabulary, self.features.hop_seconds)

        self.second_pass: SecondPass | None = None
        self.calibration: dict[str, tuple[float, float]] = {}
        self.about: dict[str, Any] = {}

    def _build(self, group: str, settings: PartSettings, *inputs: Any) -> Any:
        part, full_settings = registry.build(group, settings, *inputs)
        self._spec[group] = full_settings
        return part

    @property
    def spec(self) -> dict[str, Any]:
        """The constructor's arguments, with every default filled in, as JSON would hold them."""
        return json.loads(json.dumps(self._spec | {"decoder": dataclasses.asdict(self.decoder)}))

    @property
    def device(self) -> torch.device:
        """The device that the weights are on."""
        return self.log_scale.device

    @property
    def emission_scale(self) -> float:
        """The weight of the emissions against the transitions. ``decoder.scale`` is only where it began."""
        return float(self.log_scale.detach().exp())

    @property
    def score_radius(self) -> int:
        """How many frames of outputs to each side a frame's ``decoding_scores`` depend on."""
        smoothing_radius = self.decoder.width // 2
        cache_radius = self.cache_prior.radius if self.decoder.cache_weight else 0
        return smoothing_radius + cache_radius

    @property
    def needs_training(self) -> bool:
        """Whether there is anything to learn beyond the emission scale."""
        return self.transitions.estimated or len(list(self.parameters())) > 1

    def outputs(self, features: Tensor, lengths: Tensor | None = None, *, recognition: bool = False) -> Outputs:
        """The front end's named outputs, each (B, T, width), in full precision.

        Args:
            features: (B, T, D), zero past each sequence's end.
            lengths: (B,) in frames. By default, every sequence has T.
            recognition: Use the front end's ``infer``, which may take more care than a training step does.
        """
        frontend = self.frontend
        groups = self.features.groups()
        if ONSETS in groups and not frontend.reads_onsets:
            features = features[..., : sum(groups.values()) - groups[ONSETS]]
        if not frontend.reads_cqt:
            # One that asks for more columns than precomputed chroma has gets zeros for them.
            features = functional.pad(features, (0, frontend.inputs - features.shape[-1]))

        run = frontend.infer if recognition else frontend
        outputs = frontend.named(run(features, lengths))

        if frontend.predicts_entry and (LOG_ENTRY not in outputs or outputs[LOG_ENTRY].shape[-1] != 1):
            name = type(frontend).__name__
            raise UsageError(f"{name} sets predicts_entry, so forward must return a dict with {LOG_ENTRY!r} (B, T, 1)")

        for name, values in outputs.items():
            if values.shape[:-1] != features.shape[:-1]:
                raise UsageError(
                    f"{type(frontend).__name__} must give one output for each frame: for features of shape "
                    f"{tuple(features.shape)}, its {name!r} has shape {tuple(values.shape)}"
                )
        return {name: values.to(self.log_scale.dtype) for name, values in outputs.items()}

    def observations(self, outputs: Outputs | Tensor) -> Tensor:
        """What the emissions score, (..., T, frontend.size), from the front end's outputs."""
        return self.frontend.observe(self.frontend.packed(outputs))

    def log_entry(self, outputs: Outputs) -> Tensor | None:
        """The scores (..., T, 1) in nats of a chord's beginning in each frame, if the front end predicts them."""
        return outputs.get(LOG_ENTRY) if self.frontend.predicts_entry else None

    def _scaled_emissions(self, outputs: Outputs | Tensor) -> Tensor:
        return self.emissions(self.observations(outputs)) * self.log_scale.exp()

    def _smoothed(self, scores: Tensor) -> Tensor:
        return smooth(scores, self.decoder.smoothing, self.decoder.width)

    def scores(self, outputs: Outputs | Tensor) -> Tensor:
        """The log emissions (..., T, C) of the front end's outputs, in nats. They are the same in either mode."""
        return self._smoothed(self._scaled_emissions(outputs))

    def with_priors(self, scores: Tensor, *, charge_rare: bool = True, real: Tensor | None = None) -> Tensor:
        """Add the decoder's priors to log emissions (..., T, C): the rare cost and the cache prior.

        This is a step of decoding. Training leaves it out, since it would only learn to undo it.

        Args:
            scores: In nats.
            charge_rare: False leaves out the rare cost, for a user who asks for rare chords or has written them down.
            real: (..., T, 1) false for the padding of a batch, which then does not affect the other frames.
        """
        decoder = self.decoder
        charged = scores - decoder.rare_cost * self.is_rare if decoder.rare_cost else scores
        if charge_rare:
            scores = charged

        if decoder.cache_weight:
            scores = scores + decoder.cache_weight * self.cache_prior(charged, real)
        return scores

    def decoding_scores(
        self, outputs: Outputs | Tensor, *, factor: float = 1.0, charge_rare: bool = True, real: Tensor | None = None
    ) -> Tensor:
        """What the decoder reads, (..., T, C) in nats: the log emissions of ``outputs`` with the priors.

        Args:
            outputs: The front end's, each (..., T, width).
            factor: Decode as if the emission scale were this many times larger.
            charge_rare: As for ``with_priors``.
            real: As for ``with_priors``.
        """
        scores = self._scaled_emissions(outputs)
        if factor != 1:
            scores = factor * scores

        scores = self.with_priors(scores, charge_rare=charge_rare, real=real)
        return self._smoothed(scores if real is None else scores.masked_fill(~real, 0))

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """From features (B, T, D) to ``scores`` (B, T, C) in training mode, and ``decoding_scores`` otherwise."""
        outputs = self.outputs(features, lengths)
        return self.scores(outputs) if self.emissions.training else self.decoding_scores(outputs)


def change_decoder(model: Hybrid, changes: Mapping[str, Any]) -> None:
    """Put other decoder settings on top of a trained model's own, in place."""
    stored_sharpness = model.decoder.sharpness
    model.decoder = registry.construct("decoder", Decoder, {**model.spec["decoder"], **changes})

    if model.decoder.sharpness != stored_sharpness:
        # The stored calibration corrects confidences that were computed at the stored sharpness.
        model.calibration = {}
    if "scale" in changes:
        # A given scale takes the place of the learned one, and training leaves it alone.
        model.log_scale.requires_grad_(False)
        model.log_scale.fill_(math.log(model.decoder.scale))
