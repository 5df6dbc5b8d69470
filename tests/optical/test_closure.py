import pickle
from dataclasses import replace
from threading import Event

import numpy as np
import pytest
from reference import MAS, blobs, choice, direct_sum, kinds
from scipy.ndimage import gaussian_filter

import unfringe
from unfringe.methods.optical.data.from_radio import closure_quantities
from unfringe.methods.optical.search.objective import Problem
from unfringe.methods.optical.search.starts import likelihood_of
from unfringe.methods.optical.sky.model import SkyModel
from unfringe.methods.optical.sky.parametric import BACKGROUND, PIXELS, STAR, ParametricModel
from unfringe.model.job import Job
from unfringe.model.optical import merge_optical
from unfringe.operators.components import Source
from unfringe.priors.smooth import SMOOTH_PRIORS
from unfringe.simulation import coverages

SKY = unfringe.Sky(blobs() / blobs().sum(), 0.3 * MAS)
WAVES = np.array([1.5e-6, 1.65e-6, 1.8e-6])
TELESCOPES = np.array(
    [[0, 0, 0], [-6, 23, 0], [85, 190, 0], [50, 120, 0], [-120, 140, 0], [-45, 70, 0.0]]
)
GRID = {"size": 32, "pixel": "0.3mas"}
GREY = {**GRID, "star": False, "cube": False, "starts": 4}


COMPANION = Source("disc", 0.1, 0, 9 * MAS, -5 * MAS, MAS).freeing("flux", "east", "north", "size")


def parametric(*sources):
    return ParametricModel((PIXELS, *sources), 1.6e-6, 1.5 * MAS)


def observe(sky=SKY, isnr=35):
    plan = coverages.optical_tracks(TELESCOPES, WAVES, 8, 8, coverages.DEFAULT_CENTRE)
    return unfringe.simulate(sky, plan, isnr=isnr)


def radio(rng, gains):
    plan = coverages.tracks(TELESCOPES, np.array([2e14]), 8, 16, coverages.DEFAULT_CENTRE)
    data = unfringe.simulate(replace(SKY, image=2 * SKY.image), plan, isnr=45)
    gain = np.exp(gains * (rng.normal(0, 0.05, (16, 6)) + 1j * rng.uniform(-np.pi, np.pi, (16, 6))))
    moment = np.unique(data.time, return_inverse=True)[1]
    return replace(
        data,
        values=data.values
        * gain[moment, data.stations[:, 0]]
        * gain[moment, data.stations[:, 1]].conj(),
    )


def every_observable(rng):
    optical = observe()
    optical = replace(
        optical, observables=optical.observables | {"t3amp": optical.observables["t3phi"]}
    )
    referenced = coverages.referenced_baselines(10, 200, WAVES, rng)
    referenced.observables["visamp"] = referenced.observables.pop("corrflux")
    data = unfringe.simulate(SKY, merge_optical([optical, referenced]), isnr=30)
    closure = closure_quantities(radio(rng, 1), Job()).only(["corrflux", "logcamp"])
    return merge_optical([data, closure])


def test_predictions_are_those_of_a_direct_sum(rng):
    data, image = every_observable(rng), SKY.image[::-1]
    likelihood, scene = (
        likelihood_of(data, False),
        SkyModel(unfringe.Grid((32, 32), SKY.pixel), MAS),
    )
    values = scene.fourier(likelihood.points).forward(image)
    model = likelihood.predict(values)
    assert len(likelihood.rows) == 7
    for kind, one in data.observables.items():
        legs, ours = (
            direct_sum(image, SKY.pixel, one.u, one.v).reshape(one.u.shape),
            model[likelihood.rows[kind]],
        )
        size = np.abs(legs)
        if kind.endswith("phi"):
            assert np.abs(np.angle(legs.prod(axis=1) * np.exp(-1j * ours))).max() < 0.01
        elif kind == "logcamp":
            np.testing.assert_allclose(
                ours, np.log(size[:, 0] * size[:, 1] / size[:, 2] / size[:, 3]), atol=0.01
            )
        else:
            flux = 1
            if kind == "corrflux":
                flux = np.interp(one.wavelength, likelihood.channels, likelihood.totals(values))
            np.testing.assert_allclose(
                ours, flux * size.prod(axis=1) ** (1 + (kind == "vis2")), atol=1e-4
            )


@pytest.mark.parametrize(
    "extra",
    [
        *({"prior": name} for name in SMOOTH_PRIORS),
        {"channels": WAVES},
        {"parametric": parametric(STAR._replace(flux=0.4, index=1))},
        {
            "parametric": parametric(
                BACKGROUND._replace(flux=0.2, index=2).freeing("index"), COMPANION
            )
        },
        {"parametric": parametric(BACKGROUND._replace(flux=-0.1))},
        {"parametric": parametric(COMPANION._replace(free=())), "nodes": 3},
        {"prior_image": SKY.image},
        {"support": Source("limb", size=7 * MAS, limb=0.3)},
    ],
)
@pytest.mark.parametrize("weight", [0, 1e9])
def test_gradient_agrees_with_finite_differences(rng, monkeypatch, extra, weight):
    from unfringe.operators.fourier import ChannelFourier, SeparableDft

    monkeypatch.setattr(
        "unfringe.methods.optical.sky.model.cheapest_transform", SeparableDft
    )  # float64
    monkeypatch.setattr(ChannelFourier.__init__, "__defaults__", (SeparableDft,))
    extra = dict(extra)
    name, image = extra.pop("prior", "smooth"), extra.pop("prior_image", None)
    scene = SkyModel(unfringe.Grid((32, 32), SKY.pixel), 1.5 * MAS, **extra)
    data = every_observable(rng)
    parts = {k: replace(o, band=np.array([0.05])) for k, o in data.observables.items()}
    parts["visdphi"] = parts["visphi"]
    parts["t3phi"] = replace(parts["t3phi"], label=np.arange(len(parts["t3phi"])))
    data = replace(data, observables=parts, correlations=np.array([[1, 2, 0.7], [2, 5, 0.3]]))
    job = Job(images={} if image is None else {"prior_image": SKY})
    objective = Problem(scene, name, likelihood_of(data), job).objective(weight)
    point = scene.pack(SKY.image[::-1] * rng.uniform(0.5, 1, scene.shape))
    step = 1e-8 * rng.normal(size=point.shape)
    change = (objective(point + step)[0] - objective(point - step)[0]) / 2
    assert change == pytest.approx(objective(point)[1] @ step, rel=1e-4)
    step[: scene.size] = 0  # the components alone
    change = (objective(point + 100 * step)[0] - objective(point - 100 * step)[0]) / 200
    assert change == pytest.approx(objective(point)[1] @ step, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *({**GRID, "starts": 4, "prior": name} for name in ("sa", "tv", "l1", "compact")),
        {**GRID, "start": SKY},
        {**GRID, "starts": 4, "prior_image": SKY},
    ],
)
def test_closure_finds_the_sky_the_right_way_round(options):
    data = observe()
    result = unfringe.image(data, **options)
    assert result.method == "closure" and not result.warnings
    assert not result.components and "background" not in result.parameters
    assert result.image.sum() == pytest.approx(1) and result.image.min() >= 0
    # ℓ1 breaks a smooth sky into specks, so it is judged at the array's resolution.
    blur = 1.5 * SKY.pixel * (options.get("prior") == "l1")
    seen, true = (
        unfringe.Sky(gaussian_filter(image, blur / pixel), pixel)
        for image, pixel in ((result.image, result.grid.pixel), (SKY.image, SKY.pixel))
    )
    assert unfringe.compare(seen, true, align=True)["correlation"] > 0.97
    squares = data.observables["vis2"]
    model = np.abs(direct_sum(result.image, result.grid.pixel, squares.u, squares.v)) ** 2
    assert result.chi2["vis2"] == pytest.approx(
        np.mean(((model - squares.value) / squares.sigma) ** 2), rel=1e-2
    )
    assert max(result.chi2.values()) < 1.4


def test_a_star_with_its_own_colour_is_fitted():
    star = 0.4 * (WAVES / np.sqrt(WAVES[0] * WAVES[-1])) ** -4
    cube = 0.6 * SKY.image * (WAVES / np.sqrt(WAVES[0] * WAVES[-1]))[:, None, None]
    cube[:, 16, 16] += star
    data = observe(unfringe.Sky(cube, SKY.pixel, wavelengths=WAVES), 45)
    result = unfringe.image(data, starts=4, **GRID)
    assert result.image.ndim == 2 and choice(result, "colours") == "star"
    assert result.components[0].flux == pytest.approx(0.4, abs=0.012)
    assert result.maps["extended"].sum() == pytest.approx(0.6, abs=0.012)
    assert result.parameters["left_out_chi2_star"] < result.parameters["left_out_chi2_grey"] / 2
    assert float(choice(result, "star's share").split()[0]) == pytest.approx(0.4, abs=0.012)
    assert float(choice(result, "spectral index").split()[-1]) == pytest.approx(1, abs=0.3)
    assert max(result.chi2.values()) < 1.4 < max(unfringe.image(data, **GREY).chi2.values())


def test_a_cube_follows_a_spot_that_brightens():
    cube = np.repeat(SKY.image[None], 3, axis=0)
    cube[:, 8:11, 8:11] += np.array([0, 0.015, 0.03])[:, None, None]
    cube /= cube.sum(axis=(1, 2), keepdims=True)
    sky = unfringe.Sky(cube, SKY.pixel, wavelengths=WAVES)
    data = observe(sky, 45)
    result = unfringe.image(data, cube=True, starts=4, **GRID)
    assert result.image.shape == cube.shape and max(result.chi2.values()) < 1.5
    assert unfringe.image(data, starts=4, **GRID).image.shape == cube.shape
    grey = unfringe.image(data, **GREY)
    assert "poor_fit" in kinds(grey)
    # The problem is not convex, and a change in the last digit of the data alters where the search
    # for the prior's weight ends. Over such changes and ten seeds this is 0.954 ± 0.005.
    assert unfringe.compare(result, sky, align=True)["correlation"] > 0.93


def test_closure_quantities_ignore_station_gains(rng):
    clean, spoiled = (closure_quantities(radio(rng, gains), Job()).observables for gains in (0, 1))
    assert len(clean["t3phi"]) == 16 * 10  # (n − 1)(n − 2) / 2 at each time
    assert 0 < len(clean["logcamp"]) <= 16 * 9  # n(n − 3) / 2
    for kind, parts in (("t3phi", clean), ("t3phi", spoiled), ("logcamp", spoiled)):
        one = parts[kind]
        legs = direct_sum(SKY.image, SKY.pixel, one.u, one.v).reshape(one.u.shape)
        wrapped = np.angle(legs.prod(axis=1) * np.exp(-1j * one.value))
        error = wrapped if kind == "t3phi" else np.log(np.abs(legs)) @ [1, 1, -1, -1] - one.value
        assert np.mean((error / one.sigma) ** 2) < 1.5


def test_closure_images_radio_data_with_random_station_phases(rng):
    data = radio(rng, 1)
    result = unfringe.image(data, method="closure", **GRID)
    assert unfringe.compare(result, SKY, align=True)["correlation"] > 0.95
    assert result.image.sum() == pytest.approx(2, rel=0.15)
    raw, mended = (unfringe.image(data, self_cal=mode, **GRID) for mode in ("off", "auto"))
    assert "uncalibrated" in kinds(raw)
    assert unfringe.compare(mended, SKY, align=True)["correlation"] > 0.95


@pytest.mark.parametrize("reports", [2, 12, 30])
def test_a_stopped_run_resumes_to_the_same_image(tmp_path, reports):
    data, stop, seen = observe(), Event(), []
    options = {**GREY, "starts": 3, "companions": False, "checkpoint": tmp_path / "a.npz"}

    def progress(report):
        seen.append(report)
        if len(seen) == reports:
            stop.set()

    assert not unfringe.image(data, progress=progress, stop=stop, **options).converged
    resumed, whole = [], []
    ours = unfringe.image(
        pickle.loads(pickle.dumps(data)), resume=True, progress=resumed.append, **options
    )
    plain = unfringe.image(data, progress=whole.append, **options)
    np.testing.assert_allclose(ours.image, plain.image, atol=1e-12)
    np.testing.assert_allclose(ours.history, plain.history)
    assert reports < 5 or len(resumed) <= len(whole) - reports + 1


def test_the_2004_contest(public):
    data, truth = (
        unfringe.read(public / "oifits/2004-data1.oifits"),
        public / "images/2004true.fits",
    )
    results = [unfringe.image(data, seed=seed) for seed in (0, 1)]
    assert max(results[0].chi2.values()) < 1.3
    assert unfringe.compare(results[0], truth, align=True, pixel="0.101mas")["correlation"] > 0.985
    assert unfringe.compare(*results, align=True)["correlation"] > 0.99


def test_the_2004_truth_fits_only_east_left_and_north_up(public):
    from astropy.io import fits

    phases = unfringe.read(public / "oifits/2004-data1.oifits").observables["t3phi"]
    truth = fits.getdata(public / "images/2004true.fits").reshape(128, 2, 128, 2).sum(axis=(1, 3))

    def misfit(image):
        triple = direct_sum(image, 0.202 * MAS, phases.u, phases.v).reshape(-1, 3).prod(axis=1)
        return np.mean((np.angle(triple * np.exp(-1j * phases.value)) / phases.sigma) ** 2)

    assert misfit(truth) < 1.2
    assert (
        min(misfit(other) for other in (truth[::-1], truth[:, ::-1], truth[::-1, ::-1], truth.T))
        > 20
    )


def test_the_2008_binary_is_5_mas_apart_at_30_degrees(public):
    result = unfringe.image(unfringe.read(public / "oifits/2008-Contest_Binary.oifits"))
    place, image = (result.grid.north[:, None] + 1j * result.grid.east) / MAS, result.image
    near = np.abs(place - place.flat[image.argmax()]) < 1.5
    faint = np.abs(place - place.flat[(image * ~near).argmax()]) < 1
    first, second = (np.average(place[mask], weights=image[mask]) for mask in (near, faint))
    assert abs(second - first) == pytest.approx(5, abs=0.05)
    assert np.degrees(np.angle(second - first)) == pytest.approx(30, abs=1)
