"""Gaussian-mixture emissions, fitted by EM or by gradient."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from chordnet.errors import one_of, within
from chordnet.hmm.numerics import full_precision, widest


class Tying(NamedTuple):
    """State ``s`` scores ``x[permutation[s]]`` with mixture ``family[s]``. Shapes: (S,) and (S, D)."""

    family: Tensor
    permutation: Tensor


def _block_frames(components: int, device: torch.device) -> int:
    """A CPU wants blocks that stay in its cache; a GPU wants few launches."""
    return max(32, (1 << 18 if device.type == "cpu" else 1 << 24) // components)


def _outer(values: Tensor, full: bool) -> Tensor:
    return (values[..., :, None] * values[..., None, :]).flatten(-2) if full else values * values


def _mixed(scores: Tensor) -> Tensor:
    """Log-sum-exp over the components of (K, S, N), in place. The clamp avoids exp's slow underflow."""
    top = scores.detach().amax(0)
    return scores.sub_(top).clamp_min_(-40).exp_().sum(0).log() + top


class GaussianMixture(nn.Module):
    """Maps observations (..., D) to log densities (..., S).

    ``variance_floor`` is added to every variance, so that no setting of the parameters gives an infinite
    density. For EM, add up ``statistics`` over the data and pass the sum to ``update``.
    """

    family: Tensor
    permutation: Tensor

    def __init__(
        self,
        states: int,
        dimensions: int,
        *,
        components: int = 1,
        covariance: str = "diagonal",
        variance_floor: float = 1e-4,
        tying: Tying | None = None,
    ) -> None:
        super().__init__()
        within("components", components, 1, 4096, whole=True)
        within("variance_floor", variance_floor, 1e-12)
        self.full = one_of("covariance", covariance, ("diagonal", "full")) == "full"
        self.variance_floor = variance_floor
        family, permutation = tying or (torch.arange(states), torch.arange(dimensions).repeat(states, 1))
        if family.shape != (states,) or permutation.shape != (states, dimensions):
            raise ValueError(f"tying must have shapes {(states,)} and {(states, dimensions)}")
        self.register_buffer("family", family, persistent=False)
        self.register_buffer("permutation", permutation, persistent=False)
        shape = (int(family.max()) + 1, components, dimensions)
        self.logit = nn.Parameter(torch.zeros(shape[:2]))
        self.mean = nn.Parameter(0.1 * torch.randn(shape))
        # The covariance is L L' + floor, where L has exp(log_scale) on its diagonal and shear below it.
        self.log_scale = nn.Parameter(torch.zeros(shape))
        self.shear = nn.Parameter(torch.zeros(*shape, dimensions)) if self.full else None

    def covariance(self) -> Tensor:
        """(families, K, D) variances, or (families, K, D, D)."""
        if self.shear is None:
            return (2 * self.log_scale).exp() + self.variance_floor
        factor = self.shear.tril(-1) + self.log_scale.exp().diag_embed()
        return factor @ factor.mT + torch.full_like(self.log_scale, self.variance_floor).diag_embed()

    def _affine(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each component's log density as ``constant + linear . x + quadratic . outer(x)``."""
        if self.full:
            factor = torch.linalg.cholesky_ex(self.covariance()).L
            identity = torch.ones_like(self.mean).diag_embed()
            inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
            precision, log_det = inverse.mT @ inverse, 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            linear = (precision @ self.mean[..., None])[..., 0]
        else:
            precision = self.covariance().reciprocal()
            linear, log_det = precision * self.mean, -precision.log().sum(-1)
        spread = self.mean.shape[-1] * math.log(2 * math.pi) + log_det + (linear * self.mean).sum(-1)
        return self.logit.log_softmax(-1) - spread / 2, linear, -precision.flatten(2) / 2

    def _expanded(self, observations: Tensor) -> Tensor:
        return torch.cat([observations, _outer(observations, self.full)], -1)

    def forward(self, observations: Tensor) -> Tensor:
        states, dimensions = self.permutation.shape
        if observations.shape[-1:] != (dimensions,):
            raise ValueError(f"observations must have shape (..., {dimensions}), not {tuple(observations.shape)}")
        with full_precision(observations.device):
            constant, linear, quadratic = (part[self.family] for part in self._affine())
            # Permuting the parameters, not the data, makes all states one matrix product.
            place = self.permutation.argsort(1)
            pairs = (place[:, :, None] * dimensions + place[:, None]).flatten(1) if self.full else place
            parts = [part.gather(2, i[:, None].expand_as(part)) for part, i in ((linear, place), (quadratic, pairs))]
            weight, bias = torch.cat(parts, 2).transpose(0, 1).flatten(0, 1), constant.T.flatten()
            flat = observations.reshape(-1, dimensions).to(weight.dtype)
            if len(bias) == states:
                scores = torch.addmm(bias, self._expanded(flat), weight.T)
            else:
                blocks = flat.split(_block_frames(len(bias), flat.device))
                products = (torch.addmm(bias[:, None], weight, self._expanded(block).T) for block in blocks)
                scores = torch.cat([_mixed(p.unflatten(0, (-1, states))).T for p in products])
        return scores.view(*observations.shape[:-1], states)

    @torch.no_grad()
    def statistics(self, observations: Tensor, states: Tensor) -> Tensor:
        """The E step: (families, K, moments) weighted sums of 1, x and outer(x).

        ``states`` is (N,) labels with -1 for frames to leave out, or (N, S) posteriors.
        """
        families, components, _ = self.mean.shape
        own = self.family[:, None] == torch.arange(families, device=states.device)
        if not states.is_floating_point():
            return self._moments(observations.gather(1, self.permutation[states]), own[states] & (states >= 0)[:, None])
        # MPS has no unique along an axis.
        orders, group = (x.to(states.device) for x in self.permutation.cpu().unique(dim=0, return_inverse=True))
        parts = [
            self._moments(observations[:, order], states @ (own & (group == index)[:, None]).to(states.dtype))
            for index, order in enumerate(orders)
        ]
        return torch.stack(parts).sum(0)

    def _moments(self, observations: Tensor, shares: Tensor) -> Tensor:
        with full_precision(observations.device):
            constant, linear, quadratic = self._affine()
            weight = torch.cat([constant[..., None], linear, quadratic], 2)
            total = torch.zeros_like(weight, dtype=widest(weight.device))
            size = _block_frames(constant.numel(), weight.device)
            for block, share in zip(observations.to(weight.dtype).split(size), shares.split(size), strict=True):
                powers = torch.cat([torch.ones_like(block[:, :1]), self._expanded(block)], 1)
                scores = (powers @ weight.flatten(0, 1).T).unflatten(1, constant.shape)
                # The clamp keeps responsibilities clear of denormals, which are slow.
                scores = scores.sub_(scores.amax(2, keepdim=True)).clamp_min_(-40).exp_()
                scores *= (share / scores.sum(2))[..., None]
                total += (scores.flatten(1).T @ powers).view_as(total)
        return total

    @torch.no_grad()
    def update(self, statistics: Tensor, *, prior: float = 0.0) -> None:
        """The M step. Each family also gets ``prior`` frames like the data as a whole.

        A component without data takes its family's moments, and a family without data those of all data.
        """
        components, dimensions = self.mean.shape[1:]
        overall = statistics.sum((0, 1))
        family = statistics.sum(1, keepdim=True) + (prior + 1e-9) * overall / overall[0].clamp_min(1e-9)
        statistics = statistics + (prior / components + 1e-9) * family / family[..., :1].clamp_min(1e-30)
        count = statistics[..., :1].clamp_min(1e-30)
        mean, second = (statistics[..., 1:] / count).split([dimensions, statistics.shape[2] - 1 - dimensions], 2)
        central = second - _outer(mean, self.full)
        self.logit.copy_((count / count.sum(1, keepdim=True))[..., 0].log())
        self.mean.copy_(mean)
        if self.shear is None:
            self.log_scale.copy_(central.clamp_min(1e-12).log() / 2)
            return
        # Rounding in the sums can leave the matrix a little short of positive definite.
        second, central = (x.unflatten(2, (dimensions, dimensions)) for x in (second, central))
        jitter = 100 * torch.finfo(self.mean.dtype).eps * second.diagonal(dim1=-2, dim2=-1) + 1e-12
        factor, failed = torch.linalg.cholesky_ex(central + jitter.diag_embed())
        fallback = central.diagonal(dim1=-2, dim2=-1).clamp_min(1e-12).sqrt().diag_embed()
        factor = torch.where(failed[..., None, None] > 0, fallback, factor)
        self.log_scale.copy_(factor.diagonal(dim1=-2, dim2=-1).log())
        self.shear.copy_(factor.tril(-1))

    @torch.no_grad()
    def initialise(self, statistics: Tensor, generator: torch.Generator | None = None, *, prior: float = 0.0) -> None:
        """Start EM: fit one Gaussian to each family, and scatter the components around it."""
        components = self.mean.shape[1]
        self.update(statistics.sum(1, keepdim=True).expand_as(statistics) / components, prior=prior)
        if components == 1:
            return
        noise = torch.randn(self.mean.shape, generator=generator).to(self.mean)
        self.mean.add_(0.5 * noise * self.log_scale.exp())
        if self.shear is not None:
            # One full Gaussian already explains much, and EM hardly leaves it. Narrow round ones divide the data.
            spread = self.covariance().diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True).sqrt()
            self.mean.add_(0.5 * (self.shear @ noise[..., None])[..., 0])
            self.log_scale.copy_((0.2 * spread).log().expand_as(self.log_scale))
            self.shear.zero_()
