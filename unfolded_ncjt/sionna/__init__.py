"""Our methods as a precoding block of Sionna. It needs the `sionna` extra."""

from ..support.checks import import_extra

import_extra("sionna.phy", "sionna", __name__)

from .block import NCJTPrecodedChannel  # noqa: E402

__all__ = ["NCJTPrecodedChannel"]
