"""The `sionna` preset and example against Sionna itself. Needs the `sionna` extra."""

import pytest
import torch

import unfolded_ncjt as ncjt

channel = pytest.importorskip("sionna.phy.channel")


def test_the_preset_agrees_with_sionnas_own_channel_application():
    generator = torch.Generator().manual_seed(0)
    response = torch.randn(2, 3, 2, 4, 5, 1, 6, dtype=torch.complex64, generator=generator)
    sent = torch.randn(2, 4, 5, 1, 6, dtype=torch.complex64, generator=generator)
    received = channel.ApplyOFDMChannel(device="cpu")(sent, response)
    channels = ncjt.import_channels(response, "sionna", noise_power=1).channels
    ours = torch.einsum("biknm,bim->bkn", channels, sent.permute(0, 3, 4, 1, 2).flatten(0, 2))
    torch.testing.assert_close(ours, received.permute(0, 3, 4, 1, 2).flatten(0, 2))


@pytest.mark.slow
def test_the_umi_example_runs(tmp_path):
    from examples import sionna_umi

    wsr = sionna_umi.main(tmp_path, drops=5, tests=3, steps=2)
    assert 0 < wsr["Sionna RZF, own UEs"] < wsr["rwmmse-lsa"]
