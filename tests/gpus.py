"""A real GPU and its stand-in, behind one interface for the tests in gpu/."""

import contextlib
import warnings
from unittest import mock

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from unfolded_ncjt.cli import sources
from unfolded_ncjt.training import trainer

from stand_in import DEVICE, cuda_device


class RealGpu:
    is_real = True

    def __enter__(self):
        return torch.device("cuda", 0)

    def __exit__(self, *_):
        self.forbid_traffic(False)

    def forbid_traffic(self, forbids=True):
        """Make it an error to read from the device, or to copy to it and wait."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Synchronization debug mode is a prototype")
            torch.cuda.set_sync_debug_mode("error" if forbids else "default")


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class StandIn:
    """Within it, a training run and the flag `--device cuda` choose the stand-in."""

    is_real = False

    def __enter__(self):
        def devices(options):
            if options.get("accelerator") == "cpu":
                return {}
            return {"strategy": SingleDeviceStrategy(DEVICE, _Accelerator())}

        def named(arguments):
            return DEVICE if arguments.device == "cuda" else torch.device("cpu")

        self.stack = contextlib.ExitStack()
        self.cuda = self.stack.enter_context(cuda_device())
        for patch in (
            mock.patch.object(trainer, "default_devices", devices),
            mock.patch.object(sources, "device_from", named),
            mock.patch("torch.cuda.get_device_name", lambda _: "A stand-in"),
            mock.patch(
                "torch.optim.optimizer._get_fused_kernels_supported_devices", lambda: "lazy"
            ),
        ):
            self.stack.enter_context(patch)
        return DEVICE

    def __exit__(self, *_):
        self.stack.close()

    def forbid_traffic(self, forbids=True):
        self.cuda.forbids_waiting = forbids
