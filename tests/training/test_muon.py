import pytest
import torch

from chordnet.training.muon import FullPrecisionMuon


@pytest.mark.parametrize("shape", [(8, 40), (40, 8), (1, 5)])
def test_full_precision_muon_takes_torchs_steps(shape):
    generator = torch.Generator().manual_seed(0)
    start, *gradients = torch.randn(6, *shape, generator=generator)
    moves, states = [], []
    for kind in (FullPrecisionMuon, torch.optim.Muon):
        weight = start.clone()
        optimiser = kind([weight], lr=0.1, weight_decay=0.3, adjust_lr_fn="match_rms_adamw")
        for gradient in gradients:
            weight.grad = gradient.clone()
            optimiser.step()
        moves.append(weight - start)
        states.append(optimiser.state_dict()["state"])
    assert (moves[0] - moves[1]).norm() < 0.02 * moves[1].norm()  # bfloat16's rounding
    torch.testing.assert_close(*states)
