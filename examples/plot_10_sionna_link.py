"""
10. Bits through a Sionna link
==============================

Send LDPC-coded OFDM over 3GPP channels, and count the bits that arrive with Sionna's regularised
zero-forcing (RZF) and with our model. The script needs the ``sionna`` extra, and the page on
:doc:`Sionna </sionna>` explains the block that it uses.
"""

# %%
# The link
# --------
# A site with 8 antennas serves 4 UEs with 2 antennas each, in an urban microcell (UMi) at 3.5 GHz.
# The band has 4 subbands of 24 subcarriers, and each subband has one precoding matrix. Both ends
# know the channel, which stays the same for the 12 OFDM symbols of a slot. Each UE's channel has a
# mean gain of 1, and the site sends a power of 1 per subcarrier, so the SNR is ``1 / no``.

import functools
import itertools

import matplotlib.pyplot as plt
import numpy as np
import torch
from einops import rearrange, reduce, repeat
from sionna.phy import config
from sionna.phy.channel import (
    ApplyOFDMChannel,
    GenerateOFDMChannel,
    gen_single_sector_topology,
)
from sionna.phy.channel.tr38901 import PanelArray, UMi
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr.utils import decode_mcs_index
from sionna.phy.ofdm import LMMSEEqualizer, ResourceGrid, RZFPrecodedChannel
from sionna.sys import InnerLoopLinkAdaptation
from torch import Tensor

from unfolded_ncjt.sionna import NCJTPrecodedChannel

DROPS, UES, STREAMS, SUBBANDS, SUBBAND, SYMBOLS = 32, 4, 8, 4, 24, 12
SNRS_DB = [0, 8, 16, 24, 32]
config.seed, config.device = 0, "cpu"

streams = StreamManagement(np.ones((UES, 1)), STREAMS)
symbol, slot = (ResourceGrid(n, SUBBANDS * SUBBAND, 30e3, 1, STREAMS) for n in (1, SYMBOLS))
umi = UMi(
    3.5e9,
    "low",
    ut_array=PanelArray(1, 1, "dual", "cross", "omni", 3.5e9),
    bs_array=PanelArray(1, 4, "dual", "cross", "38.901", 3.5e9),
    direction="downlink",
)
umi.set_topology(*gen_single_sector_topology(DROPS, UES, "umi"))
h = GenerateOFDMChannel(umi, symbol, normalize_channel=True)(DROPS)


def sinr_of(h_eff: Tensor, no: float) -> Tensor:
    """[drop, stream, subband, subcarrier], from the noise that Sionna's equaliser leaves."""
    _, no_eff = LMMSEEqualizer(symbol, streams)(torch.zeros_like(h[:, :, :, 0, 0]), h_eff, 0.0, no)
    sinr = (1 / no_eff[:, 0]).nan_to_num()  # RZF gives NaN for a stream without power
    return sinr.unflatten(2, (SUBBANDS, SUBBAND))


# %%
# Our model
# ---------
# The block takes the noise power where RZF takes its regularisation. It chooses the streams of each
# subband, and shares the power out among them.

block = NCJTPrecodedChannel(symbol, streams, method="unfolded", subband=SUBBAND)


def model(no: float) -> Tensor:
    return block(h, tx_power=1 / STREAMS, no=no)


# %%
# Sionna's RZF
# ------------
# RZF needs one channel for each subband. We give it each UE's two *eigenmodes*, which are the
# directions that carry the most power over the subband. It would do badly with all 8 streams on, so
# we tune it in each subband of each drop. It tries the 1 to 8 strongest modes with equal powers,
# and 1, 3 or 10 times the regularisation of the MMSE rule. It keeps what has the highest sum rate.

rows = rearrange(h, "b k n 1 m 1 (s f) -> b k s (f n) m", f=SUBBAND) / SUBBAND**0.5
_, values, directions = torch.linalg.svd(rows, full_matrices=False)
modes = (values[..., None] * directions)[..., :2, :]
modes = repeat(modes, "b k s n m -> b k n 1 m 1 (s f)", f=SUBBAND)
strengths = repeat(values[..., :2], "b k s n -> b 1 (k n) 1 (s f)", f=SUBBAND)
places = strengths.argsort(2, descending=True).argsort(2)
rzf_block = RZFPrecodedChannel(symbol, streams)


def rzf(no: float, count: int, loading: float) -> Tensor:
    on = places < count
    h_hat = modes * rearrange(on, "b 1 (k n) 1 f -> b k n 1 1 1 f", k=UES)
    return rzf_block(h, on / count, h_hat, alpha=loading * count * no)


def tuned_rzf(no: float) -> Tensor:
    settings = itertools.product(range(1, STREAMS + 1), (1.0, 3.0, 10.0))
    tried = torch.stack([rzf(no, count, loading) for count, loading in settings])
    rates = torch.stack([sinr_of(h_eff, no).log1p().sum((1, 3)) for h_eff in tried])
    best = repeat(rates.argmax(0), "b s -> 1 b 1 1 1 1 1 (s f)", f=SUBBAND)
    return tried.take_along_dim(best, 0)[0]


# %%
# Rate adaptation, coding and decoding
# ------------------------------------
# The rest of the link is the same for all. Each stream carries one code block in each subband.
# Sionna's link adaptation gives it the highest modulation and coding scheme (MCS) of 5G, up to
# 256-QAM, that should fail at most 10% of the time. Where even the lowest MCS would fail more
# often, the stream carries no block. A block counts only if all its bits are right.

adaptation = InnerLoopLinkAdaptation(bler_target=0.1)
LENGTH = SYMBOLS * SUBBAND  # the QAM symbols of a block


@functools.cache
def scheme(mcs: int) -> tuple[LDPC5GEncoder, Mapper, Demapper, LDPC5GDecoder]:
    order, rate = (x.item() for x in decode_mcs_index(mcs, table_index=2, is_pusch=False))
    encoder = LDPC5GEncoder(round(rate * order * LENGTH), order * LENGTH, order)
    return encoder, Mapper("qam", order), Demapper("app", "qam", order), LDPC5GDecoder(encoder)


def choose_mcs(sinr: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's MCS, and whether it fits. Sionna returns the lowest MCS if none does."""
    sinr = repeat(sinr, "b d s f -> o f (b d s) 1", o=SYMBOLS)
    table = {"sinr": sinr, "mcs_table_index": 2, "mcs_category": 1}
    mcs = adaptation(**table)
    *_, error_rate, _ = adaptation.phy_abstraction(mcs, **table)
    return mcs, (sinr > 0).all(1)[0, :, 0] & (error_rate <= adaptation.bler_target)


def deliver(h_eff: Tensor, no: float) -> tuple[Tensor, float]:
    """Send one slot. Return each drop's throughput in bit/s/Hz, and the share of lost blocks."""
    mcs, on = choose_mcs(sinr_of(h_eff, no))
    blocks = {index: on & (mcs == index) for index in mcs[on].unique().tolist()}

    # A stream without a block still sends symbols, so that it interferes as the SINRs assume.
    x, bits = Mapper("qam", 2)(BinarySource()([len(on), 2 * LENGTH])), {}
    for index, chosen in blocks.items():
        encoder, mapper, _, _ = scheme(index)
        bits[index] = BinarySource()([int(chosen.sum()), encoder.k])
        x[chosen] = mapper(encoder(bits[index]))
    sizes = {"d": STREAMS, "s": SUBBANDS, "f": SUBBAND}
    x = rearrange(x, "(b d s) (o f) -> b 1 d o (s f)", **sizes)

    h_eff = h_eff.expand(-1, -1, -1, -1, -1, SYMBOLS, -1)
    y = ApplyOFDMChannel()(x, h_eff, no)
    x_hat, no_eff = (
        rearrange(part, "b 1 d (o s f) -> (b d s) (o f)", **sizes)
        for part in LMMSEEqualizer(slot, streams)(y, h_eff, 0.0, no)
    )
    arrived = torch.zeros(len(on))
    for index, chosen in blocks.items():
        encoder, _, demapper, decoder = scheme(index)
        decoded = decoder(demapper(x_hat[chosen], no_eff[chosen]))
        arrived[chosen] = (decoded == bits[index]).all(1).float() * encoder.k
    throughput = reduce(arrived, "(b n) -> b", "sum", b=DROPS) / (SUBBANDS * LENGTH)
    return throughput, (arrived[on] == 0).float().mean().item()


# %%
# Delivered throughput
# --------------------
# The model gains nothing at 0 dB, and pulls ahead as the SNR rises. The bars are two standard
# errors of the mean over the drops. Both meet the same drops, so the gain is known more exactly
# than the bars suggest.

precoders = {"Unfolded model": model, "Sionna's RZF, tuned": tuned_rzf}
throughputs, lost = {}, {}
figure, axes = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
print(f"{'SNR (dB)':<20}" + "".join(f"{snr_db:7}" for snr_db in SNRS_DB) + "   lost blocks")
for (name, precode), marker in zip(precoders.items(), "os", strict=True):
    slots = [deliver(precode(no), no) for no in (10 ** (-snr_db / 10) for snr_db in SNRS_DB)]
    throughputs[name] = torch.stack([throughput for throughput, _ in slots])
    lost[name] = np.mean([share for _, share in slots])
    means, errors = throughputs[name].mean(1), 2 * throughputs[name].std(1) / DROPS**0.5
    print(f"{name:<20}" + "".join(f"{mean:7.1f}" for mean in means) + f"{lost[name]:14.1%}")
    axes.errorbar(SNRS_DB, means, errors, marker=marker, capsize=3, label=name)
gain = torch.sub(*throughputs.values())
for name, row in {"Gain": gain.mean(1), "  ±": 2 * gain.std(1) / DROPS**0.5}.items():
    print(f"{name:<20}" + "".join(f"{value:7.1f}" for value in row))
axes.set(xlabel="SNR (dB)", ylabel="Delivered throughput (bit/s/Hz)", xticks=SNRS_DB, ylim=0)
axes.grid(alpha=0.3)
axes.legend()
plt.show()
