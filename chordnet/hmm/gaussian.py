"""Gaussian-mixture emissions, fitted by EM or by gradient.

In shapes, S counts the states, F the families of states that share a mixture, K a mixture's components, and D the
dimensions of an observation. Q counts an observation's second-order terms: D for a diagonal covariance, else D * D.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from chordnet.errors import one_of, within
from chordnet.hmm.numerics import full_precision, widest

# A component so many nats below the best adds nothing to a sum, and its exponential could be a slow denormal.
_NEGLIGIBLE = -40


class Tying(NamedTuple):
    """How states share mixtures: state ``s`` scores ``x[permutation[s]]`` with the mixture ``family[s]``.

    Attributes:
        family: (S,) integers from 0.
        permutation: (S, D) an order of the dimensions for each state.
    """

    family: Tensor
    permutation: Tensor


class _Polynomial(NamedTuple):
    """A component's weighted log density is ``constant + linear . x + quadratic . second_order(x)``."""

    constant: Tensor  # (F, K)
    linear: Tensor  # (F, K, D)
    quadratic: Tensor  # (F, K, Q)


def _block_frames(components: int, device: torch.device) -> int:
    """How many frames to score at once. A CPU wants blocks that stay in its cache, and a GPU wants few launches."""
    elements = 1 << 18 if device.type == "cpu" else 1 << 24
    return max(32, elements // components)


def _second_order(values: Tensor, full: bool) -> Tensor:
    """From (..., D) to (..., Q): the products of all pairs if ``full``, else the squares."""
    if full:
        return (values[..., :, None] * values[..., None, :]).flatten(-2)
    return values * values


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def _permuted(coefficients: Tensor, order: Tensor) -> Tensor:
    """Put each state's ``coefficients`` (S, K, N) into that state's ``order`` (S, N)."""
    return coefficients.gather(2, order[:, None].expand_as(coefficients))


def _sum_components_in_place(scores: Tensor) -> Tensor:
    """Log-sum-exp from (K, S, N) to (S, N). It overwrites ``scores``."""
    top = scores.detach().amax(0)
    return scores.sub_(top).clamp_min_(_NEGLIGIBLE).exp_().sum(0).log() + top


class GaussianMixture(nn.Module):
    """A mixture of Gaussians for each state, or for each family of tied states.

    For EM, add up ``statistics`` over the data and pass the sum to ``update``.

    Args:
        states: S.
        dimensions: D.
        components: K.
        covariance: ``diagonal`` or ``full``.
        variance_floor: Added to every variance, so that no setting of the parameters gives an infinite density.
        tying: Which states share a mixture. By default, each has its own.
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

        if tying is None:
            tying = Tying(torch.arange(states), torch.arange(dimensions).repeat(states, 1))
        family, permutation = tying
        if family.shape != (states,) or permutation.shape != (states, dimensions):
            raise ValueError(f"tying must have shapes {(states,)} and {(states, dimensions)}")
        self.register_buffer("family", family, persistent=False)
        self.register_buffer("permutation", permutation, persistent=False)

        families = int(family.max()) + 1
        shape = (families, components, dimensions)
        self.logit = nn.Parameter(torch.zeros(families, components))
        self.mean = nn.Parameter(0.1 * torch.randn(shape))

        # The covariance is L L' + floor, where L has exp(log_scale) on its diagonal and shear below it.
        self.log_scale = nn.Parameter(torch.zeros(shape))
        self.shear = nn.Parameter(torch.zeros(*shape, dimensions)) if self.full else None

    def covariance(self) -> Tensor:
        """The variances (F, K, D), or the full covariance matrices (F, K, D, D)."""
        if self.shear is None:
            return (2 * self.log_scale).exp() + self.variance_floor

        factor = self.shear.tril(-1) + self.log_scale.exp().diag_embed()
        floor = torch.full_like(self.log_scale, self.variance_floor).diag_embed()
        return factor @ factor.mT + floor

    def _polynomial(self) -> _Polynomial:
        if self.full:
            factor = torch.linalg.cholesky_ex(self.covariance()).L
            identity = torch.ones_like(self.mean).diag_embed()
            inverse_factor = torch.linalg.solve_triangular(factor, identity, upper=False)
            precision = inverse_factor.mT @ inverse_factor
            log_determinant = 2 * _diagonal(factor).log().sum(-1)
            linear = (precision @ self.mean[..., None])[..., 0]
        else:
            precision = self.covariance().reciprocal()
            linear = precision * self.mean
            log_determinant = -precision.log().sum(-1)

        # -2 log N(x) = D log(2 pi) + log |covariance| + mean' P mean - 2 (P mean)' x + x' P x, for the precision P.
        dimensions = self.mean.shape[-1]
        terms_without_x = dimensions * math.log(2 * math.pi) + log_determinant + (linear * self.mean).sum(-1)
        constant = self.logit.log_softmax(-1) - terms_without_x / 2
        return _Polynomial(constant, linear, -precision.flatten(2) / 2)

    def _terms(self, observations: Tensor) -> Tensor:
        """From (N, D) to the first- and second-order terms (N, D + Q)."""
        return torch.cat([observations, _second_order(observations, self.full)], -1)

    def _layer(self) -> tuple[Tensor, Tensor]:
        """The weight (K * S, D + Q) and bias (K * S,) that map ``_terms`` to every state's components' scores."""
        constant, linear, quadratic = (coefficients[self.family] for coefficients in self._polynomial())

        # Permuting the parameters, not the data, makes all states one matrix product.
        dimensions = self.permutation.shape[1]
        order = self.permutation.argsort(1)
        order_of_pairs = (order[:, :, None] * dimensions + order[:, None]).flatten(1) if self.full else order
        weight = torch.cat([_permuted(linear, order), _permuted(quadratic, order_of_pairs)], 2)
        return weight.transpose(0, 1).flatten(0, 1), constant.T.flatten()

    def _log_densities(self, observations: Tensor) -> Tensor:
        """From (N, D) to (N, S)."""
        weight, bias = self._layer()
        observations = observations.to(weight.dtype)
        components = self.mean.shape[1]
        if components == 1:
            return torch.addmm(bias, self._terms(observations), weight.T)

        if torch.compiler.is_exporting():  # a traced graph cannot loop over blocks
            scores = torch.addmm(bias, self._terms(observations), weight.T)
            return scores.unflatten(1, (components, -1)).logsumexp(1)

        densities = []
        for block in observations.split(_block_frames(len(bias), observations.device)):
            scores = torch.addmm(bias[:, None], weight, self._terms(block).T)
            by_component = scores.unflatten(0, (components, -1))
            densities.append(_sum_components_in_place(by_component).T)
        return torch.cat(densities)

    def forward(self, observations: Tensor) -> Tensor:
        """Map observations (..., D) to their log densities (..., S) in each state."""
        states, dimensions = self.permutation.shape
        if observations.shape[-1:] != (dimensions,):
            raise ValueError(f"observations must have shape (..., {dimensions}), not {tuple(observations.shape)}")

        with full_precision(observations.device):
            densities = self._log_densities(observations.reshape(-1, dimensions))
        return densities.view(*observations.shape[:-1], states)

    @torch.no_grad()
    def statistics(self, observations: Tensor, states: Tensor) -> Tensor:
        """The E step: each component's weighted sums of 1, of x and of x's second-order terms, as (F, K, 1 + D + Q).

        Args:
            observations: (N, D).
            states: (N,) labels with -1 for frames to leave out, or (N, S) posteriors.
        """
        families = len(self.mean)
        in_family = self.family[:, None] == torch.arange(families, device=states.device)

        if not states.is_floating_point():
            permuted = observations.gather(1, self.permutation[states])
            is_labelled = states >= 0
            return self._moments(permuted, in_family[states] & is_labelled[:, None])

        # States with the same permutation take one pass together. MPS has no unique along an axis.
        orders, order_of_state = self.permutation.cpu().unique(dim=0, return_inverse=True)
        order_of_state = order_of_state.to(states.device)

        moments = []
        for number, order in enumerate(orders.to(states.device)):
            members = in_family & (order_of_state == number)[:, None]
            moments.append(self._moments(observations[:, order], states @ members.to(states.dtype)))
        return torch.stack(moments).sum(0)

    def _moments(self, observations: Tensor, shares: Tensor) -> Tensor:
        """``statistics`` of observations (N, D) that belong to each family by ``shares`` (N, F)."""
        with full_precision(observations.device):
            constant, linear, quadratic = self._polynomial()
            weight = torch.cat([constant[..., None], linear, quadratic], 2)
            total = torch.zeros_like(weight, dtype=widest(weight.device))

            size = _block_frames(constant.numel(), weight.device)
            blocks = observations.to(weight.dtype).split(size)
            for block, share in zip(blocks, shares.split(size), strict=True):
                powers = torch.cat([torch.ones_like(block[:, :1]), self._terms(block)], 1)
                scores = (powers @ weight.flatten(0, 1).T).unflatten(1, constant.shape)

                responsibilities = scores.sub_(scores.amax(2, keepdim=True)).clamp_min_(_NEGLIGIBLE).exp_()
                responsibilities *= (share / responsibilities.sum(2))[..., None]
                total += (responsibilities.flatten(1).T @ powers).view_as(total)
        return total

    @torch.no_grad()
    def update(self, statistics: Tensor, *, prior: float = 0.0) -> None:
        """The M step, from summed ``statistics``. Each family also gets ``prior`` frames like the data as a whole.

        A component without data takes its family's moments, and a family without data those of all data.
        """
        components, dimensions = self.mean.shape[1:]
        overall = statistics.sum((0, 1))
        family = statistics.sum(1, keepdim=True) + (prior + 1e-9) * overall / overall[0].clamp_min(1e-9)
        smoothed = statistics + (prior / components + 1e-9) * family / family[..., :1].clamp_min(1e-30)

        count = smoothed[..., :1].clamp_min(1e-30)
        self.logit.copy_((count / count.sum(1, keepdim=True))[..., 0].log())

        moments = smoothed[..., 1:] / count
        mean = moments[..., :dimensions]
        self.mean.copy_(mean)

        second_moment = moments[..., dimensions:]
        covariance = second_moment - _second_order(mean, self.full)
        if self.shear is None:
            self.log_scale.copy_(covariance.clamp_min(1e-12).log() / 2)
        else:
            factor = self._cholesky_factor(covariance, second_moment)
            self.log_scale.copy_(_diagonal(factor).log())
            self.shear.copy_(factor.tril(-1))

    def _cholesky_factor(self, covariance: Tensor, second_moment: Tensor) -> Tensor:
        """(F, K, D, D), from flat matrices (F, K, Q). A matrix that has no factor gets that of its diagonal."""
        dimensions = self.mean.shape[-1]
        covariance = covariance.unflatten(2, (dimensions, dimensions))
        second_moment = second_moment.unflatten(2, (dimensions, dimensions))

        # Rounding in the sums can leave the matrix a little short of positive definite.
        jitter = 100 * torch.finfo(self.mean.dtype).eps * _diagonal(second_moment) + 1e-12
        factor, failed = torch.linalg.cholesky_ex(covariance + jitter.diag_embed())
        fallback = _diagonal(covariance).clamp_min(1e-12).sqrt().diag_embed()
        return torch.where(failed[..., None, None] > 0, fallback, factor)

    @torch.no_grad()
    def initialise(self, statistics: Tensor, generator: torch.Generator | None = None, *, prior: float = 0.0) -> None:
        """Start EM: fit one Gaussian to each family's ``statistics``, and scatter the components around it."""
        components = self.mean.shape[1]
        shared_equally = statistics.sum(1, keepdim=True).expand_as(statistics) / components
        self.update(shared_equally, prior=prior)
        if components == 1:
            return

        noise = torch.randn(self.mean.shape, generator=generator).to(self.mean)
        self.mean.add_(0.5 * noise * self.log_scale.exp())
        if self.shear is None:
            return
        self.mean.add_(0.5 * (self.shear @ noise[..., None])[..., 0])

        # One full Gaussian already explains much, and EM hardly leaves it. Narrow round ones divide the data.
        spread = _diagonal(self.covariance()).mean(-1, keepdim=True).sqrt()
        self.log_scale.copy_((0.2 * spread).log().expand_as(self.log_scale))
        self.shear.zero_()
