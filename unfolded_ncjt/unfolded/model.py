"""The unfolded model: a start and a fixed number of layers."""

import functools
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..iteration.layer_constants import MAX_STARTS, MAX_WIDTH
from ..iteration.nulls import keeping_nulls
from ..iteration.state import State
from ..iteration.streams import strongest_streams
from ..network.network import Network
from ..network.objectives import Objective
from ..numerics.linalg import counting_failures
from ..numerics.precision import dtype_of, warn_of_failures
from ..problem.problem import Problem, designed_for, require_problem, samples_of, serving_links
from ..problem.reduction import Reduction, reduce
from ..problem.rows import by_flatness, on_rows
from ..scoring.rates import for_linear_receivers
from ..solvers.fairness import without_unreachable
from ..solvers.method import ChunkSolution, NetworkOptions
from ..support.checks import InputError, few_values, require_choice, require_count, require_flag
from ..support.devices import lacks_double
from ..support.memory import keep_freed_memory
from ..support.settings import in_full_precision
from ..support.tracing import is_readable, is_traced
from .auto_depth import AUTO, Effort, at_auto_depth
from .combs import by_comb, comb_count
from .controller import Controller, GraphController, require_graph_forward
from .evidence import evidence_of
from .general_features import FLAGS, network_flags
from .layer import Layer, made_layer
from .migration import migrate_weights
from .own_loss import warn_of_ranking
from .schedule import Schedule, cached_schedule, schedule
from .starts import Shaping, initial_start_table, plain_start, untied
from .unrolling import Callback, initial_candidates, run_schedule

LEARNED = ("nothing", "scalars", "features", "graph")
MULTIPLIERS = ("estimated", "exact")
MAX_LAYERS = 1000


@dataclass(frozen=True)
class Architecture:
    """Everything about a model but its weights. See `UnfoldedModel`."""

    layers: int
    learn: str
    multiplier: str
    select_after: int
    width: int
    tied: bool = False
    general: bool = False
    guarded: bool = False

    def __post_init__(self) -> None:
        require_choice("value of learn", self.learn, LEARNED)
        require_choice("multiplier", self.multiplier, MULTIPLIERS)
        for name in ("tied", "general", "guarded"):
            require_flag(name, getattr(self, name))
            if getattr(self, name) and self.learn != "graph":
                raise InputError(f'{name} needs learn="graph", not {self.learn!r}')
        limits = {"layers": MAX_LAYERS, "select_after": self.layers, "width": MAX_WIDTH}
        for name, most in limits.items():
            value = getattr(self, name)
            require_count(name, value, 1)
            if value > most:
                raise InputError(f"{name} is {value}, but it can be at most {most}")


class UnfoldedModel(nn.Module):
    """RWMMSE-LSA unrolled into a fixed number of layers, whose step sizes are learned.

    The model starts from regularised zero-forcing with all candidate streams on. Each layer is one
    iteration, and one of them selects the streams. The beams always come from the closed-form
    update, so the output is feasible for any weights. The parameters are real, and one set of them
    serves any number of APs, UEs and antennas.

    `torch.func.grad`, `torch.func.functional_call`, `torch.vmap`, `torch.export` and
    `torch.compile` work on the model, and hooks fire on all its inner modules. Calling the model
    always runs in torch. `solve` runs it on the compiled path, unless it has hooks or parts of your
    own. That path has the graph layer alone, and runs a simpler model as a graph model with zeros
    for the weights that it lacks.

    Args:
        layers: The number of layers, at most 1000.
        learn: What is learned. With "features", a `Controller` in each layer computes the steps of
            each stream. "graph" is what the shipped models have: it adds a learned start, further
            features and steps, a memory from layer to layer, messages between each stream and the
            UEs that it interferes with, and a steady layer for runs beyond the model's depth.
            "scalars" learns seven numbers per layer, and "nothing" has no parameters.
        multiplier: With "estimated", a layer estimates each AP's multiplier and takes a long
            stride. With "exact", it makes the classic update, without a stride. With nothing
            learned, the exact model equals `rwmmse-lsa` with
            `start="rzf", accelerate=False, moves=False`, before that turns its streams.
        select_after: The layer, counted from 1, that selects the streams. By default it lies three
            quarters of the way through.
        width: The number of hidden units of a controller, at most 1024.
        tied: Whether the layers share one controller, which each tells how far along they are.
            It needs `learn="graph"`.
        general: Whether the controllers also see what coherent groups, antenna limits and samples
            add: the load and the price of a stream's budgets, and how its sample compares with the
            others. The start then learns a shift for each of them. It needs `learn="graph"`. Every
            model runs on such problems, with or without it.
        guarded: Whether it has the safeguards of the shipped models. It then returns the best
            feasible answer that it has passed, breaks exact ties between UEs in its start, and at a
            high SNR meets shared budgets in a way that keeps its nulls. It needs `learn="graph"`.
        controller: A class or function that makes a controller of your own. It is called once for
            each layer, without arguments. With `learn="features"` it takes the place of
            `Controller`, and with "graph" that of `GraphController`. They say what it takes and
            returns.
        layer: A subclass of `Layer`, or a function that makes one, for stages of your own. It is
            called once for each layer, without arguments.
    """

    def __init__(
        self,
        layers: int = 5,
        learn: str = "features",
        multiplier: str = "estimated",
        select_after: int | None = None,
        width: int = 32,
        *,
        tied: bool = False,
        general: bool = False,
        guarded: bool = False,
        controller: Callable[[], nn.Module] | None = None,
        layer: Callable[[], Layer] = Layer,
    ) -> None:
        super().__init__()
        require_count("layers", layers, 1)
        if select_after is None:
            select_after = (3 * layers + 1) // 4
        self.architecture = Architecture(
            layers, learn, multiplier, select_after, width, tied, general, guarded
        )
        graph, has_controllers = learn == "graph", learn in ("features", "graph")
        if controller is not None and not has_controllers:
            raise InputError(f'controller needs learn="features" or "graph", not {learn!r}')
        standard = functools.partial(GraphController, general=general) if graph else Controller
        make = functools.partial(standard, width) if controller is None else controller
        for name, maker in (("controller", make), ("layer", layer)):
            if isinstance(maker, nn.Module) or not callable(maker):
                raise InputError(
                    f"{name} must make a module: give its class or a function, not an instance of "
                    + type(maker).__name__
                )
        self.log_loading = None if learn == "nothing" else nn.Parameter(torch.zeros(()))
        shared = make() if tied else None

        def layer_at(depth: int) -> Layer:
            own = make() if has_controllers and not (tied and depth) else shared
            if graph and controller is not None:
                require_graph_forward(own)
            return made_layer(layer, self.architecture, own, depth)

        self.layers = nn.ModuleList(map(layer_at, range(1, layers + 1)))
        self.steady = layer_at(0) if graph else None
        self.shaping = nn.Parameter(torch.zeros(7)) if graph else None
        self.start_table = nn.Parameter(initial_start_table().to(self.shaping)) if graph else None
        self.shaping_shifts = nn.Parameter(torch.zeros(len(FLAGS), 7)) if general else None

    @in_full_precision
    def forward(
        self,
        problem: Problem,
        precision: str = "double",
        objective: str = "sum",
        *,
        layers: int | str | None = None,
        starts: int = 1,
        max_streams: Any = None,
    ) -> Tensor:
        """Compute feasible precoders, with gradients to the parameters and to the problem.

        Args:
            problem: One network, or a batch of them.
            precision: That of the arithmetic: "double", or "single" for SNRs up to about 40 dB.
            objective: "sum", "proportional" or "max-min". Other criteria need the iterations
                that `solve` adds to the layers.
            layers: The depth to run at, by default the model's own and at most 1000. A smaller
                one leaves layers out, but never the one that selects. A larger one adds steady
                layers, repeats the selection now and then, and keeps the best answer. A model
                without a steady layer repeats its last. With "auto", each network gets the depth
                and the starts that it needs, as from `solve`.
            starts: The number of starts, at most 256. After each 3/16 of the depth the worse half
                is dropped, and the best by the objective is returned.
            max_streams: The most streams of each UE, broadcast to [B, K]. By default it is N_k.

        Returns:
            The precoders [B, I, K, M, N], in the problem's precision and on its device. They have
            no B axis if the problem has none, and are [B, S, I, K, M, N] if it has S subbands.
        """
        require_problem(problem)
        require_depth(layers, starts)
        warn_of_ranking(self, layers, starts)
        if torch.is_grad_enabled() and not torch.compiler.is_compiling():
            keep_freed_memory()  # for a user's own training loop
        goal = Objective.named(objective)
        if isinstance(layers, str) and lacks_double(problem.channels.device):
            raise InputError('layers="auto" scores in double precision; use solve on this device')
        if isinstance(layers, str) and is_traced(problem.channels):
            raise InputError('layers="auto" cannot be traced, as it reads the rates; give a number')
        problem = designed_for(problem, "sic", max_streams)
        return on_rows(problem, functools.partial(_of_rows, self, precision, goal, layers, starts))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Every `load_state_dict` passes here, also that of a module which contains this one.
        migrate_weights(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _of_rows(
    model: UnfoldedModel,
    precision: str,
    goal: Objective,
    layers: int | str | None,
    starts: int,
    rows: Problem,
) -> Tensor:
    """`forward`, on a problem in rows."""
    if isinstance(layers, str):
        return by_flatness(rows, functools.partial(_at_auto_depth, model, precision, goal))
    plan = schedule_of(model, layers, starts)
    return by_flatness(rows, functools.partial(_by_plan, model, precision, goal, plan))


def _at_auto_depth(model: UnfoldedModel, precision: str, goal: Objective, rows: Problem) -> Tensor:
    def attempt(index: Tensor | None, effort: Effort) -> ChunkSolution:
        part = rows if index is None else rows[index]
        plan, none = schedule_of(model, *effort, searches=True), part.weights.new_zeros(len(part))
        found, evidence = run_layers(model, precision, goal, plan, part, measures=True)
        found, evidence = for_linear_receivers(part, found), samples_of(part).mean(evidence)
        return ChunkSolution(found, none[:, None], none, none, evidence=evidence)

    counted = rows if goal is Objective.SUM else without_unreachable(rows, rows.serving)
    return at_auto_depth(counted, goal, len(model.layers), attempt).precoders


def _by_plan(
    model: UnfoldedModel, precision: str, goal: Objective, plan: Schedule, rows: Problem
) -> Tensor:
    (precoders,) = run_layers(model, precision, goal, plan, rows)
    return for_linear_receivers(rows, precoders, serving_links)


def run_layers(
    model: UnfoldedModel,
    precision: str,
    goal: Objective,
    plan: Schedule,
    rows: Problem,
    start: Tensor | None = None,
    logs: bool = False,
    measures: bool = False,
) -> tuple[Tensor, ...]:
    """The precoders of a run in torch and, if it `logs`, its scores [B, T + 1] in nats.

    If it `measures`, the `evidence_of` its answer comes last.
    """

    def of_combs(combs: Problem) -> tuple[Tensor, ...]:
        network, reduction, beams = set_up_layers(combs, precision, goal, start)
        history: list[Tensor] = []
        callback = (lambda *seen: history.append(seen[2])) if logs else None
        with counting_failures() as failures:
            state = unroll(model, network, plan, callback, beams)
        if logs or is_readable(state.beams):  # elsewhere, the count would wait for the device
            warn_of_failures(sum(few_values(torch.as_tensor(failures.count, device="cpu")) or ()))
        beams = state.beams + zero_of_parameters(model)
        precoders = reduction.lift(beams, state.budget_prices).to(rows.channels.dtype)
        scores = [torch.stack(history, 1).double()] if logs else []
        return precoders, *scores, *([evidence_of(network, state)] if measures else [])

    return by_comb(rows, comb_count(rows, goal) if start is None else 1, of_combs)


def zero_of_parameters(model: UnfoldedModel) -> Tensor | float:
    """A zero that depends on every parameter, so that those which a run skips get a gradient.

    `torch.autograd.grad` and DDP both insist on one.
    """
    if model.steady is None or not torch.is_grad_enabled():
        return 0.0
    followed = [weight.flatten() for weight in model.parameters() if weight.requires_grad]
    return 0 * torch.cat(followed).sum() if followed else 0.0


def require_depth(layers: int | str | None, starts: int) -> None:
    """Refuse a number of layers or starts that is out of range."""
    if isinstance(layers, str):
        if layers != AUTO:
            raise InputError(f'layers must be an integer of at least 1 or "auto", not {layers!r}')
        if starts != 1:
            raise InputError('layers="auto" chooses the number of starts too, so leave out starts')
        layers = None
    for name, value, most in (("layers", layers, MAX_LAYERS), ("starts", starts, MAX_STARTS)):
        if value is not None or name == "starts":
            require_count(name, value, 1)
        if value is not None and value > most:
            raise InputError(f"{name} is {value}, but it can be at most {most}")


def schedule_of(
    model: UnfoldedModel,
    layers: int | None = None,
    starts: int = 1,
    continues: bool = False,
    searches: bool = False,
) -> Schedule:
    """The model's schedule. By default it runs the model's own layers, from one start."""
    own = len(model.layers)
    select_after = min(model.architecture.select_after, own)
    made = schedule if torch.compiler.is_compiling() else cached_schedule
    size = int(layers or own), int(starts)
    return made(own, select_after, *size, continues, model.architecture.guarded, searches)


def set_up_layers(
    problem: Problem, precision: str, objective: Objective, start: Tensor | None = None
) -> tuple[Network, Reduction, Tensor | None]:
    """The reduced networks, and any `start` as beams, with each UE's N_k strongest streams.

    The UEs that a fair objective cannot reach are left out.
    """
    if objective is not Objective.SUM:
        problem = without_unreachable(problem, problem.serving)
    network, reduction = reduce(problem, dtype_of(precision))
    network, beams = NetworkOptions(start=start).with_start(
        network._replace(objective=objective), reduction
    )
    return network, reduction, None if beams is None else strongest_streams(network, beams)


def unroll(
    model: UnfoldedModel,
    network: Network,
    plan: Schedule,
    callback: Callback | None = None,
    beams: Tensor | None = None,
    numbers: Tensor | None = None,
) -> State:
    """Run the model by a `plan` on reduced networks, and return its answer.

    It begins at `beams` if they are given, and otherwise at the model's starts, of which `numbers`
    [B, S] may pick some. `callback` is called at the start and after each layer.
    """
    if beams is None:
        beams = start_of(model, network)
    if numbers is None and (starts := plan.steps[0].starts) > 1:
        networks = len(beams) // network.samples.total
        numbers = torch.arange(starts, device=beams.device).expand(networks, -1)
    network = keeping_nulls(network) if plan.guarded else network
    network, state = initial_candidates(network, beams, model.start_table, numbers, plan)
    return run_schedule([*model.layers, steady_layer(model)], network, state, plan, callback)


def start_of(model: UnfoldedModel, network: Network) -> Tensor:
    """The model's plain start."""
    loading = 1.0 if model.log_loading is None else model.log_loading.to(network.weights).exp()
    flags = None if network.has_own_budgets else network_flags(network)
    beams = plain_start(network, loading, shaping_of(model, flags, network.weights))
    return untied(network, beams) if model.architecture.guarded else beams


def shaping_of(model: UnfoldedModel, flags: Tensor | None, like: Tensor) -> Shaping | None:
    """How the model shapes its start for a problem with these `flags`, if it does."""
    if model.shaping is None:
        return None
    learned = model.shaping.to(like)
    if model.shaping_shifts is not None and flags is not None:
        learned = learned + flags @ model.shaping_shifts.to(like)
    return Shaping.of(learned)


def generalised(model: UnfoldedModel, **changes: bool) -> UnfoldedModel:
    """A model with these weights that is general, or has the `changes` that are given instead."""
    settings = asdict(model.architecture)
    settings.update(changes or {"general": True})
    with torch.random.fork_rng(devices=[]):
        wider = UnfoldedModel(**settings)
    wider.load_state_dict(wider.state_dict() | model.state_dict())
    return wider


def steady_layer(model: UnfoldedModel) -> nn.Module:
    """What runs beyond the model's own depth. A model without such a layer repeats its last."""
    return model.layers[-1] if model.steady is None else model.steady


def untrained(model: UnfoldedModel) -> UnfoldedModel:
    """The same layers with nothing learned."""
    shape = model.architecture
    return UnfoldedModel(shape.layers, "nothing", shape.multiplier, shape.select_after)
