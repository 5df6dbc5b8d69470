"""Spectral indices: one for each compact source, and a smooth map for the extended sky.

A change δα adds x₁ = x·δα to the sky's slope in t = ln(ν/ν₀). With Sₖ = Φ†WtᵏΦ and Rₖ = Φ†Wtᵏr,
and with the image free to follow, the misfit changes by x₁ᵀSx₁ − 2Rᵀx₁, where
S = S₂ − S₁²/S₀ and R = R₁ − R₀S₁/S₀. So the indices come from comparing frequencies that
measure the same (u, v), and errors in the image do not leak into them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from unfringe.methods.radio.calibration.update import Look, Proposal
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Request, Residuals
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.sky.nodes import splines, spread_nodes
from unfringe.methods.radio.state import RadioState
from unfringe.model.types import Array
from unfringe.operators.circulant import filtered
from unfringe.operators.points import FLUX, INDEX, Stamps

#: The part of S₁²/S₀ that is taken out. The rest keeps a source measurable on sparse tracks.
_FREEDOM = 0.9
#: Nodes of the map are this many fringes apart, and number at most this many on a side.
_NODE_FRINGES, _MOST_NODES = 3, 64
#: Prior deviations: of an index about zero, of the map about its mean, and between its nodes.
_SPREAD, _MAP_SPREAD, _STEP = 1.5, 0.7, 0.15
#: Chance gives up to this much χ² beyond twice the unknowns, and this part of the excess misfit.
_CHANCE, _LEAK = 25.0, 0.03
#: If the data fit without a map, it takes this rms, weighted by signal, to begin one.
_SLIGHT = 0.02
#: A pixel's index is known as well as this many nodes, on the skies that the benchmark of error
#: bars calls tuned_on_flawed.
_SHARED = 2.5
#: No index moves by more than this at once, as the fit is linear; or ends beyond this.
_MOST_CHANGE, _MOST_INDEX = 1.0, 5.0


class Indices(NamedTuple):
    """The outcome of one fit.

    Attributes:
        mean: The mean index of the extended sky.
        nodes: The map about that mean at its nodes, or None if the data do not ask for one.
        errors: The deviation of the index at each node.
        moved: Whether the change is well above the noise.
    """

    sky: SkyModel
    mean: float
    nodes: Array | None
    errors: Array
    moved: bool


def _map_prior(shape: tuple[int, ...]) -> sparse.sparray:
    """The precision matrix of the nodes."""
    steps = [sparse.csr_array(np.diff(np.eye(count), axis=0)) for count in shape]
    roughness = sparse.kronsum(steps[1].T @ steps[1], steps[0].T @ steps[0])
    return roughness / _STEP**2 + sparse.eye_array(shape[0] * shape[1]) / (10 * _MAP_SPREAD) ** 2


def fit_indices(term: DataSum, sky: SkyModel, found: Residuals, nodes: Array | None) -> Indices:
    """One Gauss-Newton step on all the indices."""
    plan, shape, threads = term.plan, term.plan.grid.shape, term.plan.workers.threads
    s0, s1, s2 = term.gridded.spectral_moments
    mean_t = _FREEDOM * s1 / (s0 + 1e-6 * s0.max())
    noise = term.pixel_noise(found.misfit)
    gain = np.maximum(s2 - mean_t * s1, 0).astype(np.float32)

    assert found.slope is not None
    slope = found.slope - filtered(found.image, mean_t, threads)
    slope = term.apparent((slope / (term.sums.weight * noise)).astype(np.float32))
    counts = tuple(
        int(np.clip(side * plan.uv_max / _NODE_FRINGES, 2, _MOST_NODES)) + 2 for side in shape
    )
    down, across = (splines(*pair).astype(np.float32) for pair in zip(shape, counts, strict=True))
    extended, flux = (sky.extended / noise).astype(np.float32), sky.sources[:, FLUX] / noise
    stamps, size = Stamps(sky.sources, shape, plan.uv_max), counts[0] * counts[1]

    def by_unknown(image: Array) -> Array:
        """Nodes, then the mean, then the sources."""
        on_nodes = down.T @ (extended * image.astype(np.float32)) @ across
        return np.concatenate([on_nodes.ravel(), [on_nodes.sum()], flux * stamps.read(image)[:, 0]])

    def curvature(change: Array) -> Array:
        local = (change[:size].reshape(counts) + change[size]).astype(np.float32)
        image = extended * (down @ local @ across.T)
        stamps.add(image, (flux * change[size + 1 :])[:, None])
        return by_unknown(term.apparent(filtered(term.apparent(image), gain, threads)))

    prior = sparse.block_diag(
        [_map_prior(counts), sparse.eye_array(1 + len(flux)) / _SPREAD**2], "csr"
    )
    mean = term.equation.index
    now = np.concatenate(
        [np.zeros(size) if nodes is None else nodes.ravel(), [mean], sky.sources[:, INDEX]]
    )
    descent = by_unknown(slope) - prior @ now
    # A chequerboard of nodes shows what each one, and not its neighbours, adds to the misfit.
    board = [2, 1] @ (np.indices(counts).reshape(2, -1) % 2)
    known = np.zeros(len(now))
    for square in range(4):
        chosen = np.append(board == square, np.zeros(1 + len(flux), bool))
        known[chosen] = np.abs(curvature(chosen * 1.0))[chosen]
    known[size] = abs(curvature(np.eye(1, len(now), size)[0])[size])
    known[size + 1 :] = flux**2 * gain.mean()

    scale = 1 / np.sqrt(known + prior.diagonal())
    system = LinearOperator(
        prior.shape, lambda z: scale * (curvature(scale * z) + prior @ (scale * z)), dtype=float
    )
    change = scale * cg(system, scale * descent, rtol=1e-3, atol=1.0, maxiter=40)[0]
    new = np.clip(now + np.clip(change, -_MOST_CHANGE, _MOST_CHANGE), -_MOST_INDEX, _MOST_INDEX)
    middle = float(np.average(new[:size], weights=known[:size] + 1e-30))
    new[:size], new[size] = new[:size] - middle, new[size] + middle
    freedom, on_map = known * scale**2, np.arange(len(now)) < size
    # What noise or a poor image could have made is left out, as it costs time in every pass.
    chance = _CHANCE + _LEAK * max(1 - term.bound / found.misfit, 0) * term.sums.expected
    slight = _SLIGHT**2 * known[size] * (nodes is None and found.misfit < term.bound)
    fitted = new[:size].copy()
    if (new * on_map) @ curvature(new * on_map) < max(chance + 2 * freedom[:size].sum(), slight):
        new[:size] = 0
    fitted -= new[:size]
    if new[size] ** 2 * known[size] < chance:
        new[:size], new[size] = new[:size] + new[size] * new[:size].any(), 0
    moved = (new - now) @ curvature(new - now) > chance + 2 * freedom.sum()
    sources, mean = sky.sources.copy(), float(new[size])
    sources[:, INDEX], nodes = (
        new[size + 1 :],
        new[:size].reshape(counts) if new[:size].any() else None,
    )
    indices = None if nodes is None else spread_nodes(nodes, shape, "f4")
    # Beside the noise: what is too slight or too fine for the map, and a map that was left out.
    variances = 1 / (_SHARED * known[:size] + 1 / _MAP_SPREAD**2) + _SLIGHT**2 + fitted**2
    errors = np.sqrt(variances).reshape(counts)
    return Indices(replace(sky, sources=sources, indices=indices), mean, nodes, errors, bool(moved))


class Spectra:
    """The update. `fit_indices` has already left out each part that chance could have made."""

    def request(self, state: RadioState, request: Request) -> Request:
        return request._replace(slope=True)

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        if look.stale:
            return None
        fit = fit_indices(state.term, state.sky, look.found, state.records.get("nodes"))
        new = state.with_sky(sources=fit.sky.sources, indices=fit.sky.indices)
        new = new.with_equation(index=fit.mean).with_records(nodes=fit.nodes, errors=fit.errors)
        kind = "one index" if fit.nodes is None else "a map"
        said = f"{kind} for the extended sky, mean {fit.mean:.2f}", "the band is wide"
        return Proposal(
            new,
            state,
            matters=fit.moved,
            slight=not fit.moved,
            name="spectra",
            described=lambda: said,
        )
