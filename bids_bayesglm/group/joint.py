"""The joint model: a linear combination of the subjects' posteriors under shared hyperparameters.

It has no variance between subjects, so it describes these subjects and not a population.

Subjects are independent, so a group draw is a weighted sum of one draw from each. Each subject
makes few draws, and every group draw picks one of them at random, with a random sign. Every group
draw is then an exact posterior draw, and the cost does not grow with subjects times draws.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.group.regression import blocks
from bids_bayesglm.inference.excursions import ExcursionCounter, Marginals
from bids_bayesglm.inference.sampling import Sampler, Target, allocate, average
from bids_bayesglm.linalg.kernels import compiled
from bids_bayesglm.models.spde.integration import Mixture
from bids_bayesglm.models.spde.likelihood import Likelihood
from bids_bayesglm.settings import InferenceSettings
from bids_bayesglm.spatial.domain import expand

MIN_DRAWS = 32


@dataclass(frozen=True, eq=False)
class SubjectPosterior:
    """One contrast on the whole domain, zero outside ``mask``.

    ``means`` and ``variances`` are (L, n). The columns of ``deviations`` (n, W) are draws less their
    mean, ``counts[l]`` of them for each component in turn.
    """

    mask: Array
    means: Array
    variances: Array
    deviations: Array
    counts: Array


def draws_for_each(n_draws: int, n_subjects: int) -> int:
    """With twice as many draws in all as the group needs, reusing them adds little Monte Carlo error."""
    return int(np.clip(2 * n_draws // n_subjects, min(MIN_DRAWS, n_draws), n_draws))


def subject_posteriors(
    runs: Sequence[Likelihood],
    mixture: Mixture,
    weights: Array,
    targets: Sequence[Target],
    count: int,
    rng: np.random.Generator,
) -> list[SubjectPosterior]:
    """A subject's posterior for each target of the contrasts ``weights`` (C, K)."""
    mask, counts = runs[0].mask, np.maximum(allocate(mixture.weights, count), 1)
    sampler, done = Sampler(runs, mixture, weights), 0
    deviations = np.zeros((len(targets), mask.size, counts.sum()), np.float32)
    for _, batch in sampler.stream(counts, rng):
        width = batch[0].shape[2]
        for target, out in zip(targets, deviations, strict=True):
            out[mask, done : done + width] = average(batch, target)
        done += width
    marginals = map(sampler.marginals, targets)
    return [
        SubjectPosterior(mask, expand(each.means, mask, 0.0), expand(each.variances, mask, 0.0), draws, counts)
        for each, draws in zip(marginals, deviations, strict=True)
    ]


def combine_sessions(parts: Sequence[SubjectPosterior], weights: Sequence[float]) -> SubjectPosterior:
    """A weighted sum of one subject's independent sessions, where all of them have data."""
    pairs = list(zip(weights, parts, strict=True))
    return SubjectPosterior(
        np.all([part.mask for part in parts], axis=0),
        np.sum([weight * part.means for weight, part in pairs], axis=0),
        np.sum([weight**2 * part.variances for weight, part in pairs], axis=0),
        np.sum([np.float32(weight) * part.deviations for weight, part in pairs], axis=0),
        parts[0].counts,
    )


def subject_weights(observed: Array, design: Array, weights: Array, mask: Array) -> Array:
    """Each subject's weight (M, n) in a term: least squares on the subjects that a location has."""
    result = np.zeros(observed.shape)
    columns = np.flatnonzero(mask)
    for block in blocks(observed[:, mask], design):
        result[np.ix_(block.rows, columns[block.columns])] = (weights @ np.linalg.pinv(block.design))[:, None]
    return result


def joint_maps(
    subjects: Iterable[SubjectPosterior],
    shares: Array,
    mask: Array,
    mixture: Mixture,
    settings: InferenceSettings,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The posterior maps at ``mask`` of the sum of subjects weighted by ``shares`` (M, n), one subject at a time."""
    counts = allocate(mixture.weights, settings.n_draws)
    means, variances = (np.zeros((counts.size, mask.size)) for _ in range(2))
    deviations = np.zeros((int(mask.sum()), settings.n_draws), np.float32)
    for subject, share in zip(subjects, shares, strict=True):
        means += share * subject.means
        variances += share**2 * subject.variances
        picks, signs = _picks(subject.counts, counts, rng)
        _add_picks(deviations, np.asarray(subject.deviations), np.flatnonzero(mask), share, picks, signs)
    marginals = Marginals(mixture.weights, means[:, mask], variances[:, mask])
    counter = ExcursionCounter(marginals, settings)
    for mean, draws in zip(marginals.means, np.split(deviations, np.cumsum(counts)[:-1], axis=1), strict=True):
        counter.add(mean, draws)
    return counter.maps(marginals)


def _picks(have: Array, need: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """For each group draw, a subject's draw of the same component and a sign, all used equally often."""
    picks, signs = [], []
    for start, own, count in zip(np.cumsum(have) - have, have, need, strict=True):
        turns = rng.permutation(count)
        picks.append(start + turns % own)
        signs.append(1 - 2 * (turns // own % 2))
    return np.concatenate(picks), np.concatenate(signs).astype(np.float32)


@compiled
def _add_picks(total: Array, draws: Array, sites: Array, shares: Array, picks: Array, signs: Array) -> None:
    for row in range(sites.size):
        target, source, share = total[row], draws[sites[row]], np.float32(shares[sites[row]])
        for draw in range(picks.size):
            target[draw] += share * signs[draw] * source[picks[draw]]
