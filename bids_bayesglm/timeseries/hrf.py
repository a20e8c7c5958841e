"""Haemodynamic responses, and their convolution with events."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import cumulative_trapezoid

from bids_bayesglm.arrays import Array

STEP_SECONDS = 0.005
LENGTH_SECONDS = 32.0
# An impulse carries as much stimulation as an event of this length, as in SPM.
IMPULSE_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Events:
    """Onsets and durations in seconds, and amplitudes, each of shape (events,)."""

    onsets: Array
    durations: Array
    amplitudes: Array

    def __getitem__(self, which: Array | list[int]) -> "Events":
        return Events(self.onsets[which], self.durations[which], self.amplitudes[which])


def convolve(events: Events, frame_times: Array, hrf: str, derivative: int = 0) -> Array:
    """The response (T,) to events at the frame times, which need not be evenly spaced.

    ``derivative`` 1 is the derivative by time, and 2 by dispersion. A boxcar's response is a
    difference of the oversampled HRF's integral, so onsets are never rounded to a grid.
    """
    times, response, integral = _kernel(hrf, derivative)
    total = np.zeros(len(frame_times))
    for onset, duration, amplitude in zip(events.onsets, events.durations, events.amplitudes, strict=True):
        since = frame_times - onset
        if duration > 0:
            total += amplitude * (np.interp(since, times, integral) - np.interp(since - duration, times, integral))
        else:
            total += amplitude * IMPULSE_SECONDS * np.interp(since, times, response, left=0, right=0)
    return total


def unit_peak(events: Events, frame_times: Array, hrf: str) -> float:
    """The largest response at the frame times if every amplitude were 1.

    It is 0 if the frames catch only the fringe of the response, as of events outside the run.
    """
    plain = Events(events.onsets, events.durations, np.ones(events.onsets.size))
    peak = float(convolve(plain, frame_times, hrf).max())
    alone = max(
        (convolve(plain[[i]], plain.onsets[[i]] + 6.0, hrf)[0] for i in np.argsort(plain.durations)[:1]), default=0
    )
    return peak if peak > 0.4 * alone else 0.0


@cache
def _kernel(hrf: str, derivative: int) -> tuple[Array, Array, Array]:
    count = round(LENGTH_SECONDS / STEP_SECONDS)
    times = np.linspace(0, LENGTH_SECONDS, count)
    if hrf == "double-gamma":
        response = _double_gamma(times, 0.9)
        if derivative == 1:
            response = np.gradient(response, times)
        elif derivative == 2:
            response = (response - _double_gamma(times, 0.91)) / 0.01
    else:
        from nilearn.glm import first_level

        kind = ("hrf", "time_derivative", "dispersion_derivative")[derivative]
        response = getattr(first_level, f"{hrf}_{kind}")(1.0, round(1 / STEP_SECONDS), LENGTH_SECONDS) / STEP_SECONDS
    return times, response, cumulative_trapezoid(response, times, initial=0)


def _double_gamma(times: Array, dispersion: float) -> Array:
    """Equation 13 of Spencer, Bolin and Mejia (2022), with unit area."""

    def lobe(delay: float, width: float) -> Array:
        return (times / delay) ** (delay / width) * np.exp((delay - times) / width)

    response = lobe(5.4, dispersion) - 0.35 * lobe(10.8, 0.9)
    return response / np.trapezoid(response, times)
