"""A plan as `preset`, and what `torch.load` opens with its defaults."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import correlated, counts, noisy, photo, run_python, scene

import torchgsr
from torchgsr import NoiseModel, Settings, denoise, explain
from torchgsr._denoise import traits
from torchgsr._inverse.convergence import Drift
from torchgsr._measure import analysis
from torchgsr.operators import Blur, Blur3d, Downsample, Mask, RandomProjection

X = scene("chelsea", 96)
SHOTS = {"white": noisy(X), "camera": X + correlated(X.shape, 0.05, 1.0), "photons": counts(9 * X)}


@pytest.mark.parametrize("name", SHOTS)
def test_the_noise_and_the_plan_repeat_a_call_with_no_measuring(name, monkeypatch):
    report = explain(denoise, SHOTS[name], preset="fast")
    monkeypatch.delattr(analysis, "measure_noise")
    monkeypatch.delattr(traits, "noise_over_contrast")
    assert denoise(SHOTS[name], report.noise, preset=report.plan).equal(report.result)


def test_another_image_gets_the_same_passes():
    plan, flat = explain(denoise, noisy(X, 0.02), 0.02, preset="fast").plan, noisy(0.05 * X)
    assert explain(denoise, flat, 0.1, preset="fast").plan.schedule != plan.schedule
    assert explain(denoise, flat, 0.1, preset=plan).plan == plan
    assert denoise(flat, 0.1, preset=replace(plan, strength=0)).equal(flat)


def test_a_model_in_other_units_gets_a_warning():
    with pytest.warns(UserWarning, match="same depth and scale"):
        denoise(255 * SHOTS["white"], torchgsr.estimate_noise(SHOTS["white"]), preset="fast")


def test_a_plan_that_filtered_nothing_does_not_stop_a_later_call():
    plan = explain(denoise, X, 0, preset="fast").plan
    assert denoise(noisy(X), 0.1, preset=plan).equal(denoise(noisy(X), 0.1, preset="fast"))


def test_a_solver_runs_as_many_passes_without_asking(monkeypatch):
    blur = Blur(torch.ones(3, 3) / 9)
    y = noisy(blur.A(photo(32)), 0.01)
    plan = explain(torchgsr.restore, y, blur, 0.01, preset="fast").plan
    longer = replace(plan, decisions={"solver_passes": len(plan.schedule) + 3})
    monkeypatch.delattr(Drift, "power")
    again = explain(torchgsr.restore, y, blur, 0.01, preset=longer)
    assert len(again.plan.schedule) == len(plan.schedule) + 3


def test_a_plan_is_exported_with_its_decisions():
    plan, y = explain(denoise, noisy(X, 0.02), 0.02, preset="fast").plan, noisy(0.05 * photo(32, 3))
    exported = torch.export.export(torchgsr.Denoiser(plan), (y, 0.1)).module()
    assert exported(y, 0.1).equal(denoise(y, 0.1, preset=plan))


def saved_objects():
    plan, kernel = explain(denoise, noisy(photo(24)), 0.1, preset="fast").plan, torch.ones(3, 3)
    return [
        plan,
        Settings("fast", strength=np.float64(1.2), grain=np.float32(0.25), passes=np.int64(2)),
        NoiseModel.poisson_gaussian(2),
        torchgsr.estimate_noise(SHOTS["camera"]),
        Mask(kernel) @ Blur(torch.nn.Parameter(kernel)) @ Downsample(2),
        Blur3d(kernel[None]),
        RandomProjection(0.5, 4),
        torchgsr.Denoiser(plan, content="video"),
        torchgsr.Inpainter("fast"),
        torchgsr.Restorer("fast"),
        torchgsr.GroupSparsityLoss(np.float64(0.02)),
        torchgsr.transforms.Denoise(np.array([0.1]), preset=plan),
    ]


def test_everything_loads_with_the_defaults():
    torch.save(saved := saved_objects(), file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()))
    assert loaded[:4] == saved[:4] and loaded[7].preset == saved[0]
    assert [type(one) for one in loaded] == [type(one) for one in saved]
    assert loaded[4].A(torch.ones(6, 6)).equal(saved[4].A(torch.ones(6, 6)))


@pytest.mark.parametrize("release", ["0.1.0", "1136093", "6bc49bf"])
def test_so_does_what_earlier_releases_saved(release):
    saved = torch.load(Path(__file__).parents[1] / f"saved-{release}.pt")
    assert release == "6bc49bf" or saved["settings"].grain == 0
    assert (saved.get("denoiser") or saved["loss"]).content is None


@pytest.mark.parametrize("imports", ["torch, torchgsr", "torchgsr, torch"])
def test_a_new_process_needs_only_the_import(imports, tmp_path):
    torch.save({"hyper_parameters": saved_objects()[:3]}, path := tmp_path / "last.ckpt")
    code = f"import {imports}; print(torch.load({str(path)!r})['hyper_parameters'][1].grain)"
    assert run_python("-c", code).stdout.strip() == "0.25"


def test_the_user_may_register_a_class_too():
    torch.save([Settings("fast")] * 2, file := io.BytesIO())
    with torch.serialization.safe_globals([Settings]):
        assert torch.load(io.BytesIO(file.getvalue()))[1] == Settings("fast")


def test_a_plan_fixes_the_passes_whatever_the_kind_of_noise():
    photons = counts(8 * scene("camera", 128, 1))
    own, white = explain(denoise, photons).plan, explain(denoise, noisy(photo(128)), 0.1).plan
    assert "photon" in own.steps
    assert explain(denoise, photons, preset=white).plan.schedule == white.schedule
    assert explain(denoise, noisy(photo(128)), 0.1, preset=own).plan.schedule == own.schedule
