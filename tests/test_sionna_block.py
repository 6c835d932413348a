"""The precoding block against Sionna itself. Needs the `sionna` extra."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

ofdm = pytest.importorskip("sionna.phy.ofdm")

from sionna.phy.channel import ApplyOFDMChannel  # noqa: E402
from sionna.phy.mapping import Demapper, Mapper  # noqa: E402
from sionna.phy.mimo import StreamManagement  # noqa: E402

from unfolded_ncjt.sionna import NCJTPrecodedChannel  # noqa: E402

ONE_CELL = [[1], [1], [1]]
TWO_CELLS = [[0, 1], [1, 0], [1, 0], [0, 1]]
OVERLAPPING = [[1, 1, 0], [0, 1, 1], [1, 0, 1]]
CROWDED = [[1]] * 5
USED = [1, 2, 3, 5, 6]  # of 8 subcarriers, less the guards and DC
NO = 0.125


class Link:
    """Sionna's objects and random channels, with `slots` streams on each serving link."""

    def __init__(self, association, slots=2, antennas=(2, 4), symbols=1, precision="double"):
        self.association = torch.tensor(association)
        ues, transmitters = self.association.shape
        per_tx = slots * int(self.association[:, 0].sum())
        self.settings = {"precision": precision, "device": "cpu"}
        self.streams = StreamManagement(np.array(association), per_tx)
        self.grid = ofdm.ResourceGrid(
            symbols, 8, 30e3, transmitters, per_tx, 0, (1, 1), True, **self.settings
        )
        self.generator = torch.Generator().manual_seed(0)
        shape = (2, ues, antennas[0], transmitters, antennas[1], symbols)
        self.h = self.random(*shape, 1) + 0.3 * self.random(*shape, 8)
        self.power = torch.full((2, transmitters, per_tx), 1 / per_tx, dtype=torch.float64)

    def random(self, *shape):
        return torch.randn(shape, dtype=torch.complex128, generator=self.generator)

    def make(self, kind, **options):
        return kind(self.grid, self.streams, **self.settings, **options)

    def block(self, **options):
        return self.make(NCJTPrecodedChannel, **options)

    def send(self, power=None, call=None, **options):
        block = self.block(return_precoding_matrix=True, **options)
        return block(self.h, self.power if power is None else power, **{"no": NO} | (call or {}))

    def sinr(self, h_eff, no=NO, **options):
        return self.make(ofdm.LMMSEPostEqualizationSINR)(h_eff, no, **options)

    def rates(self, h_eff, no=NO):
        """[batch, rx], from the noise that is left after Sionna's equaliser."""
        y = h_eff.new_zeros(*h_eff.shape[:3], h_eff.shape[5], 8)
        _, no_eff = self.make(ofdm.LMMSEEqualizer)(y, h_eff, 0.0, no)
        mask = torch.tensor(self.streams.stream_association, dtype=no_eff.dtype)
        return torch.einsum("bts,kts->bk", (1 + 1 / no_eff).log2().mean(3), mask)

    def problem(self, aps=1, **arguments):
        """The first OFDM symbol."""
        h = self.h[..., 0, USED].unflatten(4, (aps, -1)).flatten(3, 4)
        return ncjt.Problem(
            h.permute(0, 5, 3, 1, 2, 4),
            NO,
            1 / aps,
            serving=self.association.T.repeat_interleave(aps, 0).bool(),
            coherent=np.arange(h.shape[3]) // aps,
            **arguments,
        )

    def precoders(self, g, aps=1):
        """[B, F, I, K, M, D] of the first OFDM symbol, by Sionna's `stream_association`."""
        mask = torch.tensor(self.streams.stream_association)
        full = torch.einsum("btfms,kts->bftkms", g[:, :, 0, USED], mask.to(g.dtype))
        return full.unflatten(4, (aps, -1)).transpose(3, 4).flatten(2, 3)


def spent(g):
    """Each transmitter's power [batch, tx, symbols]."""
    return g[:, :, :, USED].abs().square().sum((4, 5)).mean(3)


@pytest.mark.parametrize(
    ("association", "slots", "antennas", "aps", "method"),
    [
        (TWO_CELLS, 2, (2, 4), 1, "unfolded"),
        (TWO_CELLS, 1, (3, 4), 1, "unfolded"),
        (TWO_CELLS, 2, (3, 4), 2, "rwmmse-lsa"),
        (TWO_CELLS, 3, (2, 4), 1, "wmmse"),
        (OVERLAPPING, 2, (2, 4), 1, "rwmmse-lsa"),
        (OVERLAPPING, 2, (3, 4), 2, "unfolded"),
        (OVERLAPPING, 1, (3, 4), 1, "rwmmse"),
        (OVERLAPPING, 2, (3, 4), 1, "ezf"),
        (ONE_CELL, 2, (2, 6), 3, "cjt"),
        (ONE_CELL, 2, (2, 4), 4, "unfolded"),
        (ONE_CELL, 2, (2, 6), 1, "rwmmse-lus"),
        *[(ONE_CELL, 1, (2, 6), 2, method) for method in ("mrt", "rzf", "l-mmse", "mmse")],
    ],
)
def test_sionnas_sinrs_give_our_linear_rates(association, slots, antennas, aps, method):
    link = Link(association, slots, antennas)
    h_eff, g = link.send(method=method, subband=2, num_aps_per_tx=aps)
    precoders = link.precoders(g, aps)
    ours = ncjt.rates(link.problem(aps), precoders, receiver="linear")
    torch.testing.assert_close(link.rates(h_eff), ours, rtol=1e-9, atol=1e-9)
    assert ((1 + link.sinr(h_eff)).log2().sum(4).mean((1, 2)) <= ours + 1e-9).all()
    assert ours.sum(1).min() > 3
    assert precoders.abs().square().sum((3, 4, 5)).mean(1).max() <= 1 / aps + 1e-9
    assert (g[:, :, :, [0, 4, 7]] == 0).all()
    assert torch.equal(g[:, :, :, [1, 3]], g[:, :, :, [2, 5]])


@pytest.mark.parametrize(
    ("association", "slots", "antennas", "whitening"),
    [(TWO_CELLS, 1, (1, 4), False), (OVERLAPPING, 1, (1, 4), False), ([[1, 1]], 2, (4, 3), True)],
)
def test_so_does_sionnas_sinr_block_where_it_need_not_whiten(
    association, slots, antennas, whitening
):
    # When it whitens, the block of Sionna 2.2 counts the interference twice.
    link = Link(association, slots, antennas)
    h_eff, g = link.send(subband=2)
    sinr = link.sinr(h_eff, interference_whitening=whitening)
    ours = ncjt.rates(link.problem(), link.precoders(g), receiver="linear")
    torch.testing.assert_close((1 + sinr).log2().sum(4).mean((1, 2)), ours, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"objective": "proportional"}, {"checkpoint": "fast"}])
def test_linear_receivers_get_all_that_solve_promises_where_a_ue_has_one_transmitter(options):
    link, weights = Link(TWO_CELLS), torch.tensor([1.0, 2, 3, 0.5])
    h_eff, _ = link.send(call={"weights": weights}, **options)
    promised = ncjt.solve(link.problem(weights=weights), "unfolded", **options).rates
    torch.testing.assert_close(link.rates(h_eff), promised, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_it_stands_in_for_rzf_and_beats_it(precision):
    link = Link(TWO_CELLS, symbols=3, precision=precision)
    power = torch.rand(2, 2, 4, 3, 8, generator=link.generator)
    theirs = link.make(ofdm.RZFPrecodedChannel)(link.h, power, alpha=NO * 2)
    block = link.block()
    ours = block(link.h, power, no=NO)
    assert isinstance(block, ofdm.PrecodedChannel)
    assert (ours.shape, ours.dtype, ours.device) == (theirs.shape, theirs.dtype, theirs.device)
    assert (link.rates(ours).sum(1) > 1.2 * link.rates(theirs).sum(1)).all()
    budgets = power[..., USED].sum(2).mean(3)
    assert (spent(link.send(power)[1]) / budgets).amax(1) == pytest.approx(1, abs=1e-4)


def test_zero_forcing_is_sionnas_own():
    link = Link(ONE_CELL, 1, (1, 4))
    h_eff, g = link.send(method="ezf")
    power = torch.zeros(2, 1, 3, 1, 8, dtype=torch.float64)
    power[:] = g.abs().square().sum(4).permute(0, 1, 4, 2, 3)
    theirs = link.make(ofdm.RZFPrecodedChannel)(link.h, power)
    torch.testing.assert_close(h_eff.abs(), theirs.abs())


@pytest.mark.parametrize("method", ["unfolded", "rwmmse-lsa"])
def test_few_slots_are_designed_for_and_not_cut_from_a_freer_answer(method):
    link = Link(ONE_CELL, 1, (3, 8))
    problem, rates = link.problem(), link.rates(link.send(method=method)[0]).sum(1)
    converged = ncjt.solve(problem, "rwmmse", streams=1, accelerate=True).wsr
    assert (rates > 0.98 * converged).all()
    assert ncjt.solve(problem, method).streams.max() > 1


def test_it_designs_on_the_estimate_and_sends_through_the_truth():
    link = Link(TWO_CELLS, symbols=2)
    truth, estimate = link.h, (link.h + 0.3 * link.random(*link.h.shape))[..., :1, :]
    h_eff, g = link.send(call={"h_hat": estimate, "err_var": 0.0625})
    torch.testing.assert_close(h_eff, link.block().compute_effective_channel(truth, g))
    link.h = estimate
    expected = ncjt.solve(link.problem(error_power=0.0625), "unfolded").rates
    torch.testing.assert_close(
        ncjt.rates(link.problem(error_power=0.0625), link.precoders(g)), expected
    )


def test_each_symbol_and_each_example_is_designed_by_itself():
    link = Link(TWO_CELLS, symbols=2)
    link.power[0, 0, 0] = 0  # so that only the first example is short of slots
    block = link.block()
    whole = block(link.h, link.power, no=NO)
    for example in ([0], [1]):
        alone = block(link.h[example][..., 1:, :], link.power[example], no=NO)
        torch.testing.assert_close(whole[example][..., 1:, :], alone)


def test_noise_may_differ_between_antennas_and_subcarriers():
    link = Link(TWO_CELLS)
    no = 0.01 + torch.rand(2, 4, 2, 1, 5, generator=link.generator, dtype=torch.float64)
    rates = link.rates(link.send(call={"no": no})[0] * (NO / no).sqrt()[:, :, :, None, None])
    link.h[..., USED] *= (NO / no).sqrt()[:, :, :, None, None]
    torch.testing.assert_close(rates, ncjt.solve(link.problem(), "unfolded").rates)


@pytest.mark.parametrize("method", ["unfolded", "rwmmse-lsa", "rzf"])
def test_nothing_is_sent_where_tx_power_is_zero(method):
    link = Link(OVERLAPPING)
    power = torch.full((2, 3, 4, 1, 8), 0.25, dtype=torch.float64)
    power[:, 0, 0] = 0  # the first of two slots
    power[:, 1, 2:] = 0  # a link
    power[:, 0, 2:, :, 1:3] = power[:, 2, 2:, :, 1:3] = 0  # receiver 2 on the first subband
    power[1, 2] = 0  # a transmitter, and with it receiver 1
    _, g = link.send(power, method=method, subband=2)
    sent = g.abs().square().sum(4).permute(0, 1, 4, 2, 3)
    assert (sent[power == 0] == 0).all()
    assert sent[:, 0, 1].sum() > 0
    assert (spent(g) <= power[..., USED].sum(2).mean(3) + 1e-9).all()


def test_an_ap_sends_only_to_those_that_it_serves():
    link, serving = Link(ONE_CELL), torch.tensor([[True, True, False], [False, True, True]])
    h_eff, g = link.send(call={"serving": serving}, num_aps_per_tx=2)
    assert torch.equal(link.precoders(g, 2).abs().sum((0, 1, 4, 5)) > 0, serving)
    expected = ncjt.solve(link.problem(2).replace(serving=serving), "unfolded").rates
    torch.testing.assert_close(link.rates(h_eff), expected)


def test_a_new_association_is_followed():
    link = Link(TWO_CELLS)
    block = link.block()
    link.streams.rx_tx_association = 1 - np.array(TWO_CELLS)
    assert torch.equal(block(link.h, link.power, no=NO), link.block()(link.h, link.power, no=NO))


@pytest.mark.parametrize("precision", ["single", pytest.param("double", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("scale", "no"), [(1, 100.0), (1, 1e-4), (1e-6, 1e-13)])
@pytest.mark.parametrize("gradient", [False, True])
def test_streams_that_are_off_leave_sionnas_receivers_finite(precision, scale, no, gradient):
    link = Link(CROWDED, precision=precision)
    link.h = (scale * link.h).requires_grad_(gradient)
    h_eff, g = link.send(call={"no": no, "weights": torch.tensor([0.0, 1, 1, 1, 1])})
    off = (g[:, 0, :, USED] == 0).all(3)
    sinr = link.sinr(h_eff, no).flatten(3)
    assert off[..., :2].all()
    assert sinr[off].max() <= (1e-9 if gradient else 0)
    x = link.random(2, 1, 10, 1, 8).to(g.dtype)
    y = ApplyOFDMChannel(**link.settings)(torch.einsum("btofms,btsof->btmof", g, x), link.h, no)
    x_hat, no_eff = link.make(ofdm.LMMSEEqualizer)(y, h_eff, 0.0, no)
    llrs = Demapper("app", "qam", 4, **link.settings)(x_hat, no_eff)
    assert all(values.isfinite().all() for values in (sinr, x_hat, no_eff, llrs))
    if gradient:
        loss = sinr.log1p().sum() + llrs.sigmoid().sum()
        (slope,) = torch.autograd.grad(loss, link.h)
        assert slope.isfinite().all() and slope.any()


@torch.compiler.set_stance("force_eager")  # KBestDetector would compile a part of itself
def detect(name, link, y, h_eff, no):
    """The LLRs of QPSK from one of Sionna's detectors."""
    shared = (link.grid, link.streams)
    qpsk = {"constellation_type": "qam", "num_bits_per_symbol": 2} | link.settings
    inputs = [y, h_eff, torch.tensor(0.0), torch.tensor(no)]
    if name in ("lmmse", "mf"):
        return ofdm.LinearDetector(name, "bit", "app", *shared, **qpsk)(*inputs)
    if name == "EPDetector":
        return ofdm.EPDetector("bit", *shared, 2, **link.settings)(*inputs)
    if name == "KBestDetector":
        streams = int(link.streams.num_streams_per_rx)
        return ofdm.KBestDetector("bit", streams, 16, *shared, **qpsk)(*inputs)
    if name != "MaximumLikelihoodDetector":
        inputs.insert(2, torch.zeros(len(y), *h_eff.shape[3:5], 2 * h_eff[0, 0, 0, 0, 0].numel()))
    return getattr(ofdm, name)("bit", "app", *shared, **qpsk)(*inputs)


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    ("name", "association"),
    [
        *[(name, CROWDED) for name in ("lmmse", "mf", "KBestDetector", "EPDetector")],
        *[(name, OVERLAPPING) for name in ("lmmse", "MaximumLikelihoodDetector", "EPDetector")],
        *[(name, [[1]]) for name in ("MMSEPICDetector", "MaximumLikelihoodDetectorWithPrior")],
    ],
)
def test_sionnas_detectors_find_the_bits_of_the_streams_that_are_on(name, association, precision):
    link, no = Link(association, symbols=4, precision=precision), 1e-3
    link.power[:, 0, 0] = 0
    h_eff, g = link.send(call={"no": no}, method="rwmmse-lsa", for_ep_detector=name == "EPDetector")
    bits = torch.randint(2, (*link.power.shape, 4, 8, 2), generator=link.generator)
    x = Mapper("qam", 2, **link.settings)(bits.to(g.real.dtype))[..., 0].to(link.h.dtype)
    y = torch.einsum("bkntmof,btofms,btsof->bknof", link.h, g.to(x.dtype), x)
    llrs = detect(name, link, y + no**0.5 * link.random(*y.shape), h_eff, no)
    assert llrs.isfinite().all()
    # A matched filter leaves interference that the other detectors remove.
    equalizer = ofdm.MFEqualizer if name == "mf" else ofdm.LMMSEEqualizer
    _, no_eff = link.make(equalizer)(y, h_eff, 0.0, no)
    clear = (no_eff < 0.03).repeat_interleave(2, 3)
    assert 0.2 < clear.double().mean() < 1
    assert torch.equal((llrs > 0)[clear], bits[..., USED, :].flatten(3).bool()[clear])


def test_the_ep_detector_needs_its_option_which_leaves_the_precoders_and_the_rates():
    link = Link(CROWDED)
    (usual, g), (for_ep, same) = (link.send(for_ep_detector=flag) for flag in (False, True))
    assert torch.equal(g, same)
    torch.testing.assert_close(link.rates(for_ep), link.rates(usual), rtol=1e-9, atol=1e-9)
    assert not detect("EPDetector", link, link.random(2, 5, 2, 1, 8), usual, NO).isfinite().all()


def assert_true_slope(loss, value, direction, step=1e-6):
    (slope,) = torch.autograd.grad(loss(value.requires_grad_()), value)
    with torch.no_grad():
        change = (loss(value + step * direction) - loss(value - step * direction)) / (2 * step)
    assert abs(change) > 1e-4
    assert (slope.conj() * direction).real.sum() == pytest.approx(float(change), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "slots"),
    [("h", 2), ("h", 1), ("h_hat", 2), ("tx_power", 2), ("no", 2), ("err_var", 2), ("weights", 1)],
)
def test_gradients_agree_with_finite_differences(name, slots):
    link = Link(CROWDED, slots, symbols=2)
    link.h = link.h[:1, ..., :1, :].repeat(1, 1, 1, 1, 1, 2, 1)  # equal, but not in a derivative
    block = link.block(checkpoint="fast", subband=2, backend="torch")
    ramp = torch.linspace(1, 2, 5, dtype=torch.float64)[None]
    inputs = {"h": link.h, "tx_power": link.power[:1], "no": NO * ramp, "weights": ramp}
    inputs |= {"h_hat": link.h.clone()} if name == "h_hat" else {}
    inputs |= {"err_var": 0.01 * ramp[0, 0]} if name == "err_var" else {}
    assert (link.sinr(block(**inputs)) == 0).any() or slots == 1
    direction = link.random(*inputs[name].shape)
    assert_true_slope(
        lambda value: link.rates(block(**inputs | {name: value})).sum(),
        inputs[name],
        direction if inputs[name].is_complex() else direction.real,
    )


@pytest.mark.parametrize(("slots", "argument"), [(2, "method"), (1, "checkpoint")])
def test_a_models_weights_are_the_blocks_and_have_true_gradients(slots, argument):
    link, model = Link(CROWDED, slots), ncjt.load_model("fast").double()
    block = link.block(**{argument: model})
    assert set(block.parameters()) == set(model.parameters())
    assert not list(link.block().parameters())
    names, weights = zip(*block.named_parameters(), strict=True)

    def loss(flat):
        parts = flat.split([weight.numel() for weight in weights])
        state = {n: part.view_as(w) for n, part, w in zip(names, parts, weights, strict=True)}
        h_eff = torch.func.functional_call(block, state, (link.h, link.power), {"no": NO})
        return link.rates(h_eff).sum()

    flat = torch.nn.utils.parameters_to_vector(weights).detach()
    assert_true_slope(loss, flat, link.random(len(flat)).real, step=1e-7)


class Matched(torch.nn.Module):
    """Matched beams whose powers follow a learned exponent, and ignore the budget."""

    def __init__(self):
        super().__init__()
        self.exponent = torch.nn.Parameter(torch.zeros(()))

    def forward(self, problem):
        beams = problem.channels.mH
        return beams * beams.norm(dim=-2, keepdim=True) ** self.exponent


def test_a_module_of_ones_own_is_made_feasible_and_learns():
    link = Link(TWO_CELLS)
    block = link.block(method=Matched(), return_precoding_matrix=True)
    optimiser, history = torch.optim.Adam(block.parameters(), 0.1), []
    for _ in range(3):
        h_eff, g = block(link.h, link.power, no=NO)
        history.append(link.rates(h_eff).sum())
        optimiser.zero_grad()
        (-history[-1]).backward()
        optimiser.step()
    assert history[2] > history[0]
    assert spent(g).max() <= 1 + 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "unfoldd"}, "did you mean 'unfolded'"),
        ({"method": None}, "unknown method"),
        ({"subbands": 2}, "unknown unfolded option 'subbands'"),
        ({"subband": 0}, "subband must be an integer"),
        ({"for_ep_detector": "yes"}, "for_ep_detector must be True or False"),
        ({"checkpoint": "missing.pt"}, "missing.pt"),
        ({"method": "cjt"}, "num_aps_per_tx"),
        ({"method": Matched(), "layers": 2}, "takes no options"),
        ({"method": ncjt.UnfoldedModel(1), "refine": 2}, "unknown option for a model"),
        ({"method": "fp"}, "for one sample"),
        ({"method": "rwmmse-lus"}, "use rwmmse-lsa"),
        ({"num_aps_per_tx": 3}, "does not divide the 4 transmit antennas"),
        ({"method": "rzf", "streams": 2}, "sends 2 streams from transmitter 0 to receiver 1"),
        ({"method": Matched()}, "sends 2 streams .* allow 1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ncjt.InputError, match=message):
        Link(TWO_CELLS, slots=1).send(**options)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("alpha", lambda _: 0.1, "alpha regularises RZF.*no="),
        ("no", lambda _: None, "needs the noise power"),
        ("no", lambda _: 0.0, "no.* must be positive"),
        ("no", lambda _: torch.ones(4), r"no has shape .* \[batch_size, num_rx,"),
        ("no", lambda _: torch.ones([1] * 6), "no has shape"),
        ("h", lambda h: h[0], r"h has shape .* must be \[batch_size"),
        ("h", lambda h: h[:, :3], "h has 3 receivers, but stream_management has 4"),
        ("h", lambda h: h[..., USED], "h has 5 subcarriers, but the FFT of resource_grid has 8"),
        ("h", lambda h: h * torch.nan, r"h\[0, 0, 0, 0, 0, 0, 0\] is .*finite"),
        ("h_hat", lambda h: h[:, :, :, :, :3], "h_hat has shape"),
        ("tx_power", lambda power: -power, "tx_power.* must not be negative"),
        ("tx_power", lambda power: power[..., :3], "tx_power has shape"),
        ("tx_power", lambda _: torch.arange(8.0).view(1, 1, 1, 1, 8) % 2, "whole subbands of 2"),
        ("weights", lambda _: torch.ones(3), "weights has shape"),
        ("serving", lambda _: torch.ones(3, 3), "serving has shape"),
        ("err_var", lambda _: -1.0, "err_var is -1.0"),
    ],
)
def test_bad_inputs_are_refused(name, change, message):
    link = Link(TWO_CELLS)
    inputs = {"h": link.h, "tx_power": link.power, "h_hat": link.h, "no": NO}
    with pytest.raises(ncjt.InputError, match=message):
        link.block(subband=2)(**inputs | {name: change(inputs.get(name))})


def test_swapped_arguments_are_refused():
    link = Link(TWO_CELLS)
    with pytest.raises(ncjt.InputError, match="resource_grid"):
        NCJTPrecodedChannel(link.streams, link.grid)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    monkeypatch.delitem(sys.modules, "unfolded_ncjt.sionna")
    with pytest.raises(ncjt.InputError, match=r"pip install .*\[sionna\]"):
        import unfolded_ncjt.sionna  # noqa: F401


@pytest.mark.slow
def test_the_library_does_not_import_sionna():
    code = "import sys, unfolded_ncjt; assert 'sionna' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


SEARCHES = [{"layers": "auto"}, {"starts": 3}, {"method": "rwmmse-lsa", "restarts": 1}]


@pytest.mark.parametrize("options", SEARCHES, ids=str)
def test_fewer_streams_than_antennas_are_a_limit_of_the_search(options):
    link = Link(TWO_CELLS, slots=1, antennas=(3, 4))
    h_eff, _ = link.send(**options)
    given = {"method": "unfolded", "max_streams": 1} | options
    torch.testing.assert_close(link.rates(h_eff), ncjt.solve(link.problem(), **given).rates)


@pytest.mark.parametrize("options", SEARCHES, ids=str)
def test_a_search_is_refused_where_a_link_has_fewer_streams_than_its_receiver(options):
    with pytest.raises(ncjt.InputError, match="may switch on more streams"):
        Link(OVERLAPPING, slots=1).send(**options)
