"""Charts, on Altair as Polars' own are. They need the ``plot`` extra.

Every chart is reduced in Polars to a few hundred points and a few series, whatever the data's size.
"""

from polars_otb.plot._models import bounds, calibration, distribution
from polars_otb.plot._series import comparison, cumulative_loss, interval, weights

__all__ = ["bounds", "calibration", "comparison", "cumulative_loss", "distribution", "interval", "weights"]
