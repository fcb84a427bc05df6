import numpy as np
import pytest
import torch
from hmmlearn.hmm import GMMHMM, CategoricalHMM, GaussianHMM
from sklearn.mixture import GaussianMixture as PeerMixture

from chordnet import hmm

KINDS = [("diagonal", "diag"), ("full", "full")]


def mixture(states, dimensions, **options):
    model = hmm.GaussianMixture(states, dimensions, **options).double()
    for parameter in model.parameters():
        parameter.data.normal_(0, 0.5)
    return model.requires_grad_(False)


def chain(states):
    return torch.randn(states, states).double().log_softmax(1), torch.randn(states).double().log_softmax(0)


@pytest.mark.parametrize(("covariance", "theirs"), KINDS)
def test_scores_match_hmmlearn(covariance, theirs):
    model, (transition, initial) = mixture(4, 3, components=2, covariance=covariance), chain(4)
    peer = GMMHMM(4, 2, covariance_type=theirs)
    peer.startprob_, peer.transmat_ = initial.exp().numpy(), transition.exp().numpy()
    peer.weights_, peer.means_ = model.logit.softmax(1).numpy(), model.mean.numpy()
    peer.covars_ = model.covariance().numpy()
    data = torch.randn(1, 60, 3).double()
    inputs = (model(data), transition, initial)
    assert hmm.log_likelihood(*inputs).item() == pytest.approx(peer.score(data[0]))
    np.testing.assert_allclose(hmm.posteriors(*inputs)[0], peer.predict_proba(data[0]), atol=1e-9)
    assert hmm.viterbi(*inputs).path[0].tolist() == peer.predict(data[0]).tolist()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("covariance", "theirs"), KINDS)
def test_labelled_em_matches_scikit_learn(covariance, theirs):
    model, data = mixture(2, 3, components=3, covariance=covariance), torch.randn(600, 3).double()
    labels, spread = torch.randint(-1, 2, (600,)), model.covariance()[1].numpy()
    peer = PeerMixture(3, covariance_type=theirs, reg_covar=1e-4, max_iter=3, tol=0, random_state=0)
    peer.weights_init, peer.means_init = model.logit[1].softmax(0).numpy(), model.mean[1].numpy().copy()
    peer.precisions_init = np.linalg.inv(spread) if theirs == "full" else 1 / spread
    peer.fit(data[labels == 1].numpy())
    for _ in range(3):
        model.update(model.statistics(data, labels))
    np.testing.assert_allclose(model(data)[:, 1], peer.score_samples(data.numpy()), atol=1e-6)


def test_baum_welch_matches_hmmlearn_for_gaussians():
    model, (transition, initial) = mixture(3, 2, variance_floor=1e-12), chain(3)
    data = torch.randn(2, 80, 2).double()
    peer = GaussianHMM(3, n_iter=4, tol=-np.inf, init_params="", covars_prior=0)
    peer.startprob_, peer.transmat_ = initial.exp().numpy(), transition.exp().numpy()
    peer.means_, peer.covars_ = model.mean[:, 0].numpy().copy(), model.covariance()[:, 0].numpy()
    peer.fit(torch.cat([data[0], data[1, :50]]).numpy(), [80, 50])
    fit = hmm.baum_welch(model, data, transition, initial, [80, 50], iterations=4)
    np.testing.assert_allclose(fit.history, peer.monitor_.history)
    np.testing.assert_allclose(fit.log_transition.exp(), peer.transmat_, atol=1e-7)
    np.testing.assert_allclose(model.mean[:, 0], peer.means_, atol=1e-7)


def test_baum_welch_matches_hmmlearn_for_symbols():
    model, (transition, initial), data = hmm.Categorical(3, 5).double(), chain(3), torch.randint(5, (2, 70))
    peer = CategoricalHMM(3, n_iter=5, tol=-np.inf, init_params="")
    peer.startprob_, peer.transmat_ = initial.exp().numpy(), transition.exp().numpy()
    peer.emissionprob_ = model.logit.detach().softmax(1).numpy()
    peer.fit(data.reshape(-1, 1).numpy(), [70, 70])
    fit = hmm.baum_welch(model, data, transition, initial, iterations=5)
    np.testing.assert_allclose(fit.log_initial.exp(), peer.startprob_, atol=1e-9)
    np.testing.assert_allclose(fit.log_transition.exp(), peer.transmat_, atol=1e-9)
    np.testing.assert_allclose(model.logit.detach().exp(), peer.emissionprob_, atol=1e-9)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_tied_states_score_rotated_observations(covariance):
    tying = hmm.Tying(torch.zeros(5, dtype=torch.long), (torch.arange(5) + torch.arange(5)[:, None]) % 5)
    model, data = mixture(5, 5, components=2, covariance=covariance, tying=tying), torch.randn(9, 5).double()
    torch.testing.assert_close(model(data.roll(2, 1)), model(data).roll(2, 1))
    labels = torch.randint(5, (9,))
    torch.testing.assert_close(model.statistics(data, labels), model.statistics(data, torch.eye(5).double()[labels]))
    assert torch.autograd.gradcheck(model, data.requires_grad_())


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
@pytest.mark.parametrize("labels", [[0] * 8, [-1] * 8, [0] * 7 + [1]])
def test_unseen_states_and_constant_data_stay_finite(covariance, labels):
    model, data = hmm.GaussianMixture(3, 4, components=2, covariance=covariance), torch.ones(8, 4)
    model.initialise(model.statistics(data, torch.tensor(labels)))
    model.update(model.statistics(data, torch.tensor(labels)))
    model(torch.randn(5, 4)).sum().backward()
    assert all(p.isfinite().all() and p.grad.isfinite().all() for p in model.parameters())


def test_gradient_descent_finds_the_sample_moments():
    model, data = hmm.GaussianMixture(1, 2), torch.randn(500, 2) * torch.tensor([0.5, 2.0]) + 1
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(300):
        optimiser.zero_grad()
        (-model(data).mean()).backward()
        optimiser.step()
    torch.testing.assert_close(model.mean[0, 0], data.mean(0), atol=0.01, rtol=0)
    torch.testing.assert_close(model.covariance()[0, 0], data.var(0), atol=0, rtol=0.02)


def test_counting_skips_unlabelled_frames():
    assert hmm.count_transitions(torch.tensor([[0, 0, 1, -1, 0], [1, 1, 1, 0, -1]]), 2).tolist() == [[1, 1], [1, 2]]
