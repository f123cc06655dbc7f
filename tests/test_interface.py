"""Whatever `interface.txt` lists has to keep working. Add to it, and never take away."""

import inspect
from pathlib import Path

import torch
from helpers import db, noisy, photo

import torchgsr
from torchgsr._cli.commands import commands

METHODS = "forward", "A", "A_adjoint", "prox", "poisson_gaussian", "from_spectrum", "level"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([one.replace(annotation=one.empty) for one in parameters])


def interface():
    submodules = (getattr(torchgsr, name) for name in dir(torchgsr))
    for module in (torchgsr, *filter(inspect.ismodule, submodules)):
        for name in module.__all__:
            member = getattr(module, name)
            yield f"{module.__name__}.{name}{signature(member)}"
            for method in METHODS:
                if getattr(getattr(member, method, 0), "__module__", "").startswith("torchgsr"):
                    yield f"{module.__name__}.{name}.{method}{signature(getattr(member, method))}"
    for name, command in commands.commands.items():
        yield " ".join(
            ["torchgsr", name, *(flag for option in command.params for flag in option.opts)]
        )


def test_public_names_and_signatures():
    assert (
        list(interface())
        == Path(__file__).with_name("interface.txt").read_text("utf-8").splitlines()
    )


def test_what_version_0_1_0_saved_still_works():
    saved = torch.load(Path(__file__).with_name("saved-0.1.0.pt"), weights_only=False)
    image, operators = saved["image"], saved["operators"]
    assert saved["settings"] == torchgsr.Settings("paper", strength=1.1, passes=2)
    assert db(saved["denoiser"](image, 0.1), saved["denoised"]) > 80
    assert db(saved["transform"](image), saved["denoised"]) > 80
    assert saved["inpainter"](image, operators["mask"].mask).shape == image.shape
    for name, operator in operators.items():
        torch.testing.assert_close(operator.A(image), saved["measured"][name])
        assert saved["restorer"](saved["measured"][name], operator, 0.01).shape == image.shape


def test_what_the_second_release_saved_still_works():
    saved = torch.load(Path(__file__).with_name("saved-1136093.pt"), weights_only=False)
    image, model = saved["image"], saved["model"]
    assert saved["settings"] == torchgsr.Settings("fast", strength=1.1)
    # `fast` has been retuned since. They do what their settings do today, and do it as well.
    today = torchgsr.denoise(image, 0.1, preset=saved["settings"])
    assert saved["denoiser"](image, 0.1).equal(today) and saved["transform"](image).equal(today)
    assert db(today, saved["clean"]) > db(saved["denoised"], saved["clean"]) - 0.1
    torch.testing.assert_close(torch.tensor(model.level(0.5)), saved["level"])
    torch.testing.assert_close(torch.tensor(model.spectrum), saved["spectrum"])
    assert db(torchgsr.denoise(image, model), saved["clean"]) > db(image, saved["clean"]) + 3
    torch.testing.assert_close(saved["blur"].A(image), saved["blurred"])


def test_what_the_third_release_saved_still_works():
    saved = torch.load(Path(__file__).with_name("saved-6bc49bf.pt"), weights_only=False)
    image, operators = saved["image"], saved["operators"]
    torch.testing.assert_close(saved["loss"](image), saved["energy"], atol=0, rtol=1e-3)
    assert [name for name, _ in operators["learnt"].named_parameters()] == ["kernel"]
    for name, operator in operators.items():
        torch.testing.assert_close(operator.A(image), saved["measured"][name])
        with torch.no_grad():
            restored = torchgsr.restore(saved["measured"][name], operator, 0.01, preset="fast")
        assert db(restored, saved["restored"][name]) > 45


def test_what_version_0_3_0_saved_still_works():
    saved = torch.load(Path(__file__).with_name("saved-0.3.0.pt"))
    clean, image, plan = saved["clean"], saved["image"], saved["plan"]
    assert saved["settings"] == torchgsr.Settings("fast", grain=0.25)
    assert (plan.preset, plan.schedule[0].reduction) == ("fast", 1) and plan.decisions
    again = torchgsr.denoise(image, saved["noise"], preset=plan)
    assert db(again, clean) > db(saved["denoised"], clean) - 0.1
    clips = image[:, None].expand(1, 3, 1, -1, -1)
    assert saved["denoiser"](clips, 0.1).equal(torchgsr.denoise_video(clips, 0.1, preset=plan))
    torch.testing.assert_close(saved["loss"](clips), saved["energy"], atol=0, rtol=1e-3)
    assert list(saved["loss"].state_dict()) == ["sigma", "first_sigma"]
    for name, operator in saved["operators"].items():
        torch.testing.assert_close(operator.A(image), saved["measured"][name])


def test_a_report_has_its_public_attributes():
    report = torchgsr.explain(torchgsr.denoise, noisy(photo(32)), preset="fast")
    pinned = {
        "result noise plan checks warnings findings times risk group_at": report,
        "check limit first last passed": report.checks[0],
        "patch_size patch_depth group_size search_radius stride components level_factor feedback "
        "reduction": report.plan.schedule[0],
        "corners patches shrunk_patches singular_values shrunk_values noise_level "
        "pass_number": report.group_at(9, 9, plane=0, image=0, which="first"),
    }
    for names, owner in pinned.items():
        assert [name for name in names.split() if not hasattr(owner, name)] == []
