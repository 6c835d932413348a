"""torch.vmap, torch.export and torch.compile give the eager answer, on networks they never saw."""

import io
import shutil

import numpy as np
import pytest
import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_ncjt as ncjt

from common import KINDS, SAMPLINGS, gaussian, quick_only, random_model, sampled, shared, small

# These come from inside torch.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(torch.jit|LeafSpec|get_attr|Guards may run slower|does not reference an nn).*"
)


def clustered(problem, seed):
    """Two APs for each UE, at random. With seed 1 all have the same two, but for one with one."""
    networks, aps, ues = problem.shape[:3]
    order = np.random.default_rng(seed).random((networks, aps, ues)) * (seed != 1)
    serving = order.argsort(1, stable=True).argsort(1) < 2
    serving[0, 0, 0] &= seed != 1
    return problem.replace(serving=serving)


def uneven(seed):
    generator = np.random.default_rng(seed)
    links = [[gaussian(generator, 2, n, m) for n in (1, 3, 2)] for m in (7, 10, 4)]
    return ncjt.Problem.from_links(links, noise_power=0.3)


def partly_limited(seed):
    problem = shared("antennas", seed=seed)
    loose = torch.tensor([1.0, 1e3]).roll(seed)[:, None, None]
    return problem.replace(max_antenna_power=problem.max_antenna_power * loose)


PROBLEMS = {
    "plain": lambda seed: small(seed=seed),
    "estimates": lambda seed: small(seed=seed, nmse=0.1),
    "one antenna": lambda seed: small(seed=seed, ap_antennas=1, ue_antennas=1),
    "uneven": uneven,
    "partly limited": partly_limited,
    **{kind: lambda seed, kind=kind: shared(kind, seed=seed) for kind in KINDS},
    **{name: lambda seed, name=name: sampled(name, seed=seed) for name in SAMPLINGS},
    "coherent subbands": lambda seed: sampled("subbands", "sites", seed=seed, error_power=0.02),
}
OPTIONS = {
    "single": {"precision": "single"},
    "proportional": {"objective": "proportional"},
    "max-min": {"objective": "max-min"},
    "deeper": {"layers": 3},
    "starts": {"starts": 3},
}


def drawn(kind, seed):
    return clustered(PROBLEMS[kind](seed), seed)


class Scored(torch.nn.Module):
    def __init__(self, model=None, **options):
        super().__init__()
        self.model, self.options = model or random_model(1, "graph", general=True), options

    def forward(self, problem):
        precoders = self.model(problem, **self.options)
        return precoders, ncjt.rates(problem, precoders)


def whole_graph(function, **options):
    if torch.__version__ < "2.13":
        pytest.skip("torch.compile is known to take the model from torch 2.13 on")
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, **options)


def exported(module, problem):
    return torch.export.export(module, (problem,), strict=False).module()


def compiled(module, problem):
    traced = whole_graph(module, backend="aot_eager")
    traced(problem)

    def without_compiling_again(other):
        with torch.compiler.set_stance("fail_on_recompile"):
            return traced(other)

    return without_compiling_again


TRACERS = {"vmap": lambda module, _: torch.vmap(module), "export": exported, "compile": compiled}


def assert_eager(tracer, module, kind, tolerance=1e-8, problems=drawn):
    traced = TRACERS[tracer](module, problems(kind, 0))
    for seed in (1, 2):
        problem = problems(kind, seed)
        inputs = [
            *module.parameters(),
            *[x for x in pytree.tree_leaves(problem) if x.requires_grad],
        ]
        found, expected = (
            (*outputs, *torch.autograd.grad(outputs[1].square().sum(), inputs))
            for outputs in (traced(problem), module(problem))
        )
        if kind == "coherent subbands":  # there, room for larger transmitters may turn a stream
            found, expected = ((x[0] @ x[0].mH, *x[1:]) for x in (found, expected))
        torch.testing.assert_close(found[:2], expected[:2], rtol=tolerance, atol=tolerance)
        found, expected = (torch.cat([x.flatten() for x in xs[2:]]) for xs in (found, expected))
        assert (found - expected).norm() < max(tolerance, 1e-6) * expected.norm()


def each_tracer(names, *quick):
    cases = [(tracer, name) for tracer in TRACERS for name in names]
    return quick_only(cases, *quick, *[("vmap", name) for name in names])


@pytest.mark.parametrize("tracer, kind", each_tracer(PROBLEMS, ("export", "plain")))
def test_every_kind_of_problem(tracer, kind):
    assert_eager(tracer, Scored(), kind)


@pytest.mark.parametrize("tracer, name", each_tracer(OPTIONS))
def test_every_option(tracer, name):
    assert_eager(tracer, Scored(**OPTIONS[name]), "plain", 2e-3 if name == "single" else 1e-8)


MODELS = {
    **{name: lambda name=name: ncjt.load_model(name) for name in ("default", "fast", "fair")},
    "features": lambda: random_model(1),
    "scalars": lambda: random_model(1, "scalars"),
    "exact": lambda: random_model(1, multiplier="exact"),
}


@pytest.mark.parametrize("tracer, name", each_tracer(MODELS, ("compile", "scalars")))
def test_every_model(tracer, name):
    assert_eager(tracer, Scored(MODELS[name]()), "plain")


@pytest.mark.parametrize("tracer, name", each_tracer(["plain"]))
def test_gradients_reach_the_channels(tracer, name):
    def followed(kind, seed):
        problem = drawn(kind, seed)
        return problem.replace(channels=problem.channels.to(torch.complex128).requires_grad_())

    assert_eager(tracer, Scored(), name, problems=followed)


@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize("mode, receiver", [("ncjt", "sic"), ("cjt", "linear")])
def test_rates_score_links_that_do_not_serve(tracer, mode, receiver):
    problem = drawn("plain", 0)
    precoders = torch.tensor(gaussian(np.random.default_rng(0), 3, 3, 4, 10, 1))

    class Rates(torch.nn.Module):
        def forward(self, problem, precoders):
            return ncjt.rates(problem, precoders, mode, receiver=receiver)

    traced = {
        "vmap": lambda: torch.vmap(Rates()),
        "export": lambda: torch.export.export(
            Rates(), (problem, 0 * precoders), strict=False
        ).module(),
        "compile": lambda: whole_graph(Rates(), backend="eager"),
    }[tracer]()
    torch.testing.assert_close(traced(problem, precoders), Rates()(problem, precoders))


def test_vmap_over_precoders_and_over_whole_batches():
    first, second = drawn("sites", 0), drawn("sites", 1)
    model = random_model(1)
    stacked = pytree.tree_map(lambda *fields: torch.stack(fields), first, second)
    precoders = torch.vmap(model)(stacked)
    torch.testing.assert_close(precoders, torch.stack([model(first), model(second)]))
    found = torch.vmap(ncjt.rates, in_dims=(None, 0))(first, precoders)
    torch.testing.assert_close(found, torch.stack([ncjt.rates(first, x) for x in precoders]))


@pytest.mark.parametrize("kind", ["estimates", "partly limited", "coherent subbands"])
def test_vmap_over_one_field_alone(kind):
    module, problem, other = Scored(), drawn(kind, 0), drawn(kind, 2)
    for name in ("channels", "noise_power", "max_power", "weights", "serving", "error_power"):
        both = torch.stack([getattr(x, name) for x in (problem, other)])
        found = torch.vmap(lambda x: module(problem.replace(**{name: x}))[1])(both)  # noqa: B023
        torch.testing.assert_close(found[1], module(problem.replace(**{name: both[1]}))[1])


def test_vmap_over_models():
    problem, models = drawn("sites", 0), [random_model(1, "graph", seed) for seed in (0, 1)]
    weights, _ = torch.func.stack_module_state(models)
    found = torch.vmap(lambda x: torch.func.functional_call(models[0], x, (problem,)))(weights)
    torch.testing.assert_close(found[1], models[1](problem))


def test_vmap_gives_each_networks_own_gradient():
    problem, model = drawn("plain", 0), random_model(1)
    weights = {name: weight.detach() for name, weight in model.named_parameters()}

    def total(weights, network):
        return ncjt.rates(network, torch.func.functional_call(model, weights, (network,))).sum()

    found = torch.vmap(torch.func.grad(total), in_dims=(None, 0))(weights, problem)
    total(dict(model.named_parameters()), problem[1]).backward()
    for name, weight in model.named_parameters():
        torch.testing.assert_close(found[name][1], weight.grad)


@pytest.mark.parametrize(
    "tracer, how",
    quick_only(
        [(t, h) for t in TRACERS for h in ("new", "replace")], ("vmap", "new"), ("vmap", "replace")
    ),
)
def test_a_problem_can_be_made_inside(tracer, how):
    example, other = drawn("sites", 0), drawn("sites", 2)

    class Made(Scored):
        def forward(self, given):
            if how == "replace":
                return super().forward(given.replace(channels=2 * given.channels))
            fields = {"serving": given.serving, "coherent": [0, 1, 0, 1], "ue_antennas": 2}
            return super().forward(ncjt.Problem(given.channels, 0.2, [1, 2, 1, 1], **fields))

    module = Made(random_model(1, "scalars"))
    torch.testing.assert_close(TRACERS[tracer](module, example)(other), module(other))


@pytest.mark.slow
def test_an_exported_program_is_saved_and_refuses_another_structure():
    module, problem, file = Scored(), drawn("sites", 0), io.BytesIO()
    program = torch.export.export(module, (problem,), strict=False)
    program.example_inputs = None  # or torch would pickle the problem
    torch.export.save(program, file)
    file.seek(0)
    loaded, other = torch.export.load(file).module(), drawn("sites", 1)
    torch.testing.assert_close(loaded(other), module(other))
    for changed in (problem.replace(serving=None), problem.replace(coherent=[0, 0, 1, 1])):
        with pytest.raises(ValueError, match="tree spec"):
            loaded(changed)


def test_what_cannot_be_traced_is_refused():
    problem = drawn("plain", 0)
    with pytest.raises(ncjt.InputError, match="cannot be traced, as it reads the rates"):
        torch.vmap(Scored(layers="auto"))(problem)
    with pytest.raises(ncjt.InputError, match="coherent must be given as Python integers"):
        labels = torch.zeros(3, 3, dtype=torch.int64)
        torch.vmap(lambda h, x: ncjt.Problem(h, coherent=x).channels)(problem.channels, labels)


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_problem_comes_back_whole_from_its_leaves(kind):
    problem = drawn(kind, 0)
    leaves, structure = pytree.tree_flatten(problem)
    copy = pytree.tree_unflatten(leaves, pytree.treespec_loads(pytree.treespec_dumps(structure)))
    assert vars(copy).keys() >= vars(problem).keys() and repr(copy) == repr(problem)
    assert torch.equal(ncjt.solve(copy, "rzf").precoders, ncjt.solve(problem, "rzf").precoders)
    assert pytree.tree_leaves(pytree.tree_map(len, problem)) == [len(problem)] * len(leaves)


def test_leaves_that_were_changed_are_counted_again():
    problem = drawn("plain", 0)
    changed = pytree.tree_map(
        lambda x: (
            x + 1e-9 * (x == 0)
            if x.is_floating_point()
            else x | True
            if x.dtype == torch.bool
            else x
        ),
        problem,
    )
    expected = problem.replace(serving=None, error_power=1e-9)
    torch.testing.assert_close(*(ncjt.solve(x, "rzf").rates for x in (changed, expected)))


@pytest.mark.slow
# Inductor says that it is slow on complex numbers, and uses a function that torch has deprecated.
@pytest.mark.filterwarnings("ignore::UserWarning:torch", "ignore::FutureWarning")
@pytest.mark.skipif(shutil.which("g++") is None, reason="Inductor needs a C++ compiler")
def test_inductor_gives_the_eager_gradient():
    module, problem = Scored(random_model(1, "graph")), drawn("plain", 0)
    found, expected = (
        torch.cat(
            [
                x.flatten()
                for x in torch.autograd.grad(run(problem)[1].sum(), [*module.parameters()])
            ]
        )
        for run in (whole_graph(module), module)
    )
    assert (found - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["estimates", "hardening in subbands", "sites and antennas"])
def test_no_complex_diagonal_is_written_to(kind):
    """Inductor puts such a write in the wrong place, but only now and then."""
    module, problem = Scored(), drawn(kind, 0)
    problem = problem.replace(channels=problem.channels.clone().requires_grad_())
    program, written = exported(module, problem), []

    class Writes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            name = function.__name__
            is_write = "backward" in name or "scatter" in name or torch._C._current_autograd_node()
            if name.startswith("diagonal") and is_write:
                written.append(arguments[0].dtype)
            return function(*arguments, **(keywords or {}))

    with Writes():
        program(problem)[1].sum().backward()
    assert written and not any(dtype.is_complex for dtype in written)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROBLEMS)
def test_compiled_code_adds_no_real_numbers_by_index(kind):
    """On several threads, Inductor writes out of bounds for that, but only at some sizes."""
    module = Scored(starts=3, objective="proportional")
    problem = pytree.tree_map_only(
        torch.Tensor,
        lambda x: x.clone().requires_grad_(x.is_floating_point() or x.is_complex()),
        drawn(kind, 0),
    )
    program, calls = exported(module, problem), set()

    class Calls(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            if arguments and torch.is_tensor(arguments[0]) and not arguments[0].is_complex():
                calls.add(function.__name__.split(".")[0].strip("_"))
            return function(*arguments, **(keywords or {}))

    with Calls():
        program(problem)[1].sum().backward()
    assert "scatter_add" in calls
    assert not calls & {"index_add", "index_put", "index_put_impl", "index_select_backward"}


@pytest.mark.slow
def test_compiled_code_keeps_out_of_autocast():
    problem = drawn("plain", 0).to(torch.complex64)
    module = Scored(random_model(1), precision="single")
    with torch.autocast("cpu"):
        found = whole_graph(module, backend="eager")(problem)
    torch.testing.assert_close(found[1], module(problem)[1], rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_compiled_code_takes_other_sizes_and_notices_a_mask_that_has_grown():
    model = random_model(1)
    traced = whole_graph(model, backend="eager")
    for problem in (small(3), small(5), small(2, cluster_size=1)):
        torch.testing.assert_close(traced(problem), model(problem))
    problem.serving.fill_(True)
    with pytest.raises(RuntimeError, match="larger clusters than when its Problem was made"):
        traced(problem)


@pytest.mark.slow
def test_vmap_can_be_compiled():
    module, problem = Scored(random_model(1)), drawn("plain", 2)
    traced = whole_graph(torch.vmap(lambda x: module(x)), backend="eager")
    torch.testing.assert_close(traced(problem), module(problem))
