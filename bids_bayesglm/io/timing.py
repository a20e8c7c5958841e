"""When each volume was acquired."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.errors import DataError
from bids_bayesglm.io.files import read_json

logger = logging.getLogger(__name__)

# No TR is this long in seconds or this short in milliseconds.
LONGEST_TR = 50.0

Metadata = dict[str, tuple[Any, Path]]


@dataclass(frozen=True, eq=False)
class Timing:
    """Frame times (T,) in seconds, on the clock of the events' onsets."""

    frame_times: Array
    repetition_time: float
    start_time: float


def read_sidecars(paths: Sequence[Path]) -> Metadata:
    """Each field's value and the file that gave it, by its name in lower case. Later files override earlier ones."""
    return {key.lower(): (value, path) for path in paths for key, value in read_json(path).items() if value is not None}


def resolve_timing(image: Path, volumes: int, header_step: float | None, own: Metadata, raw: Metadata) -> Timing:
    """The derivative's sidecar decides, then the raw run's, then the image's header."""
    start = _seconds(*own["starttime"], "StartTime") if "starttime" in own else 0.0
    if "starttime" not in own and own.get("slicetimingcorrected", (False,))[0] in (True, "true", "True"):
        logger.warning(
            "%s was slice-time corrected, but its sidecar has no StartTime, so 0 is assumed. Add StartTime: "
            "the reference slice's time, about half a TR by default.",
            image,
        )
    stated = [
        (_repetition_time(*each["repetitiontime"]), each["repetitiontime"][1])
        for each in (own, raw)
        if "repetitiontime" in each
    ]
    for each in (own, raw):
        if "volumetiming" in each:
            times = _volume_timing(*each["volumetiming"], image, volumes)
            return Timing(start + times, float(np.median(np.diff(times))), start)
        if "repetitiontime" in each:
            break
    if header_step is not None and 0 < header_step < math.inf:
        stated.append((header_step / 1000 if header_step > LONGEST_TR else header_step, image))
    if not stated:
        raise DataError(
            f"{image} has no repetition time, in its sidecars or its header. Add RepetitionTime to its JSON file."
        )
    step, origin = stated[0]
    if origin == image:
        logger.warning(
            "No sidecar gives RepetitionTime for %s, so its header's %g s is used. Headers are often wrong: check it.",
            image,
            step,
        )
    for other, path in stated[1:]:
        if not math.isclose(other, step, rel_tol=1e-3):
            logger.warning("The TR is %g s in %s but %g s in %s. The first is used.", step, origin, other, path)
    if abs(start) > LONGEST_TR:
        raise DataError(f"{own['starttime'][1]}: StartTime is {start:g}. Is it in milliseconds? Give it in seconds.")
    return Timing(start + step * np.arange(volumes), step, start)


def _seconds(value: object, path: Path, name: str) -> float:
    try:
        seconds = float(value) if isinstance(value, int | float | str) and not isinstance(value, bool) else math.nan
    except (ValueError, OverflowError):
        seconds = math.nan
    if not math.isfinite(seconds):
        raise DataError(f"{path}: {name} is {value!r}. Give a number of seconds.")
    return seconds


def _repetition_time(value: object, path: Path) -> float:
    seconds = _seconds(value, path, "RepetitionTime")
    if not 0 < seconds <= LONGEST_TR:
        raise DataError(f"{path}: RepetitionTime is {seconds:g}. Is it in milliseconds? Give it in seconds, above 0.")
    return seconds


def _volume_timing(value: object, path: Path, image: Path, volumes: int) -> Array:
    times = np.array([_seconds(each, path, "VolumeTiming") for each in (value if isinstance(value, list) else [value])])
    if times.size != volumes:
        raise DataError(
            f"{path}: VolumeTiming has {times.size} times, but {image} has {volumes} volumes. Give one for each."
        )
    if times.size < 2 or (np.diff(times) <= 0).any() or np.median(np.diff(times)) > LONGEST_TR:
        raise DataError(f"{path}: VolumeTiming must rise from volume to volume, in seconds. Correct it.")
    return times
