"""The keys of stored weights, and the controller that tied layers share."""

import copy

import pytest
import torch

import unfolded_ncjt as ncjt

from common import FIXTURES, random_model, small

RELEASE = FIXTURES / "release-0.2"


def stored(path):
    return torch.load(path, weights_only=True)


def test_version_3_checkpoints_give_the_answers_they_gave():
    model = ncjt.load_model(FIXTURES / "checkpoint-v3.pt")
    problem = ncjt.load_problem(FIXTURES / "problem-v2.npz")
    solved = ncjt.solve(problem, "unfolded", checkpoint=model, layers=20, starts=3)
    expected = ncjt.load_solution(FIXTURES / "checkpoint-v3-answer.npz")
    for precoders in (solved.precoders, model(problem, layers=20, starts=3)):
        torch.testing.assert_close(precoders, expected.precoders)


def test_only_graph_models_are_written_as_version_3(tmp_path):
    ncjt.save_model(random_model(3, "graph", width=4, tied=True), tmp_path / "graph.pt")
    ncjt.save_model(random_model(), tmp_path / "plain.pt")
    graph = stored(tmp_path / "graph.pt")
    assert (graph["format_version"], stored(tmp_path / "plain.pt")["format_version"]) == (3, 1)
    assert list(graph["weights"]) == list(stored(FIXTURES / "checkpoint-v3.pt")["weights"])
    assert not any(key.startswith("layers.1.controller") for key in graph["weights"])


@pytest.mark.parametrize("name", ["default", "fair"])
def test_the_parameters_keep_the_order_that_stored_optimiser_states_have(name):
    old = stored(RELEASE / f"{name}.pt")["weights"]
    distinct = {weight.data_ptr(): weight for weight in old.values()}
    found = list(ncjt.load_model(RELEASE / f"{name}.pt").parameters())
    torch.testing.assert_close(found, list(distinct.values()), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["default", "fair"])
def test_torch_func_leaves_a_tied_model_as_it_was(name):
    problem, model = small(1), ncjt.load_model(name)
    before, answer = list(model.parameters()), model(problem)

    def total(weights):
        return ncjt.rates(problem, torch.func.functional_call(model, weights, problem)).sum()

    total({key: weight.detach() / 2 for key, weight in model.named_parameters()})
    found = torch.func.grad(total)({key: w.detach() for key, w in model.named_parameters()})
    assert all(now is then for now, then in zip(model.parameters(), before, strict=True))
    assert torch.equal(model(problem), answer)
    ncjt.rates(problem, model(problem)).sum().backward()
    torch.testing.assert_close(found, {key: w.grad for key, w in model.named_parameters()})


def test_tied_weights_fit_an_untied_model_but_not_the_reverse():
    tied, untied = (random_model(3, "graph", width=4, tied=flag) for flag in (True, False))
    with pytest.raises(RuntimeError, match=r"Unexpected key.*layers\.1\.controller"):
        copy.deepcopy(tied).load_state_dict(untied.state_dict())
    untied.load_state_dict(tied.state_dict())
    assert torch.equal(untied(small()), tied(small()))


def test_a_copy_is_tied_to_its_own_controller_and_an_untied_layer_is_noticed():
    model = random_model(3, "graph", width=4, tied=True)
    twin = copy.deepcopy(model)
    assert twin.layers[2].controller is twin.layers[0].controller is not model.layers[0].controller
    twin.layers[0].controller = copy.deepcopy(twin.layers[0].controller)
    assert ncjt.solve(small(), "unfolded", checkpoint=twin).backend == "torch"
