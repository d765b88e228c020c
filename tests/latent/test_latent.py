import warnings

import pytest
import torch

from experiments.harness import draw
from glopss_torch import ConvergenceWarning, LatentLaplacian
from glopss_torch._latent.likelihood import Likelihood
from glopss_torch.metrics import f_score, relative_error
from glopss_torch.synthetic import FAMILIES, sample
from tests.support import signals, squared


def test_the_deviance_and_its_derivatives_match_the_gaussian_density():
    x = signals(5)
    model = Likelihood(squared(x) / 40, 40, hidden=1)
    basis = torch.linalg.svd(torch.ones(5, 1).double()).U[:, 1:]

    def covariance(theta):
        weights = model.weights(theta)
        green = torch.linalg.inv(weights.sum(1).diag() - weights + 1)[:5, :5]
        return basis.T @ (green + theta[-1] * torch.eye(5)) @ basis

    def deviance(theta):
        law = torch.distributions.MultivariateNormal(torch.zeros(4).double(), covariance(theta))
        return -2 * law.log_prob(x.T @ basis).sum() + theta[:-1].sum()

    first, second = torch.rand(2, 16).double() + 0.1
    change = model.evaluate(first).deviance - model.evaluate(second).deviance
    assert change == pytest.approx(float(deviance(first) - deviance(second)))
    quadratic = model.quadratic(model.evaluate(first))
    torch.testing.assert_close(40 * quadratic.slope, torch.func.grad(deviance)(first))
    moves = covariance(first).inverse() @ torch.func.jacrev(covariance)(first).permute(2, 0, 1)
    unit = quadratic.diagonal.sqrt()
    everything = torch.arange(16)
    fisher = quadratic.curvature(everything, everything) * unit.outer(unit)
    torch.testing.assert_close(fisher, torch.einsum("aij,bji->ab", moves, moves))


def test_many_signals_give_the_weights_the_hubs_and_the_noise():
    x, truth, ties = sample(
        "barabasi_albert", 16, num_hidden=0, num_hubs=1, num_signals=100_000, noise=0.2, seed=1
    )
    graph = LatentLaplacian()(x)
    assert f_score(graph, truth) == 1
    assert relative_error(graph, truth) < 0.05
    torch.testing.assert_close(graph.hidden_weights, ties, rtol=0.2, atol=0)
    assert float(graph.noise) == pytest.approx(0.2, rel=0.1)


def test_a_batch_with_different_numbers_of_hubs():
    drawn = [
        sample(
            "preferential_attachment",
            num_hidden=0,
            num_hubs=hubs,
            num_signals=4000,
            noise=0.1,
            seed=2,
        )
        for hubs in (2, 0, 1)
    ]
    graph = LatentLaplacian()(torch.stack([each.x for each in drawn]))
    assert graph.num_hidden.tolist() == [2, 0, 1]
    assert graph.hidden_weights.shape == (3, 24, 2)
    for part, each in zip(graph.unbind(), drawn, strict=True):
        assert torch.equal(part.hidden_weights.any(1), each.hidden_weights.any(1))


@pytest.mark.parametrize("family", FAMILIES[:4])
@pytest.mark.parametrize(("count", "noise"), [(10, 0.5), (40, 0.5), (2000, 0.1)])
def test_no_hidden_node_is_invented(family, count, noise):
    x = draw("none", 2, family, 20, num_hidden=0, num_signals=count, noise=noise).x
    assert not LatentLaplacian()(x).num_hidden.any()


def test_a_given_number_of_hidden_nodes():
    x = sample("erdos_renyi", 16, num_hidden=0, num_hubs=2, num_signals=3000, noise=0.1, seed=0).x
    for count in (0, 1):
        graph = LatentLaplacian(count)(x)
        assert graph.hidden_weights.shape == (16, count)
        assert graph.num_hidden == count


def test_running_out_warns():
    with pytest.warns(ConvergenceWarning):
        assert not LatentLaplacian(max_iter=1, tol=1e-14)(signals()).converged


def test_signals_that_the_model_does_not_fit_are_warned_of():
    noise = torch.randn(13, 5000, dtype=torch.float64)
    with pytest.warns(UserWarning, match="does not fit"):
        LatentLaplacian()(noise[1:] - noise[:-1])  # whose links are negative
    with warnings.catch_warnings(action="error"):
        LatentLaplacian()(sample("erdos_renyi", 14, num_signals=5000, noise=0.1, seed=0).x)
