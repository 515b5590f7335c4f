import json

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchqnn
from torchqnn import control, plot, sysid
from torchqnn.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, quadrotor):
    monkeypatch.chdir(tmp_path)
    torchqnn.save(quadrotor, "plant.safetensors")

    def call(command):
        status = main(command.split())
        return status, "".join(capsys.readouterr())

    return call


def test_control_writes_three_files_that_belong_together(run, tmp_path):
    status, text = run("control plant.safetensors --setpoint -2e0 --input-bounds -.5 inf --json")
    report, certificate = json.loads(text), control.Certificate.load("plant.certificate.json")
    assert status == 0 and report["holds"] and report["setpoint"] == [-2, 0]
    assert report["input_bounds"] == [[-0.5], [None]] and "not the plant" in report["notes"][0]
    states = certificate.sample(10)
    assert torch.equal(torchqnn.load("plant.controller.safetensors")(states), certificate.controller(states))
    assert (tmp_path / "plant.region.png").read_bytes().startswith(b"\x89PNG")


def test_an_identified_model_goes_to_a_proof_inside_its_data(run):
    u, y = np.random.default_rng(0).uniform(0, 2, 200), [1.0]
    for value in u[:-1]:
        y.append(0.8 * y[-1] - 0.1 * y[-1] ** 2 + 0.4 * value + 0.05 * value**2)
    torchqnn.save(sysid.identify(u, y, 1, 1, beta=0, output_names=["level"]), "tank")
    options = "--input-bounds 0.1 1.9 --model-error 0.01 --out law --certificate proof --plot picture.svg"
    status, text = run(f"control tank --setpoint 1.3 --region training {options}")
    assert status == 0 and "Final set" in text and "level(t) - 1.3" in text and "leaves the range" not in text
    assert run("verify proof --exact")[0] == 0
    assert "--region training keeps" in run(f"control tank --setpoint 1.3 {options}")[1]


def test_verify_exits_zero_only_if_the_proof_holds(run, tmp_path, quadrotor):
    control.synthesize(quadrotor).certificate.save("proof.json")
    status, text = run("verify proof.json --exact")
    assert status == 0 and "rational arithmetic" in text and "every state" in text

    document = json.loads((tmp_path / "proof.json").read_text())
    document["controller"]["coefficients"][0][1] *= -1
    (tmp_path / "proof.json").write_text(json.dumps(document))
    status, text = run("verify proof.json")
    assert status == 1 and "does NOT hold" in text and "every state" not in text
    assert json.loads(run("verify proof.json --json")[1])["holds"] is False
    assert run("verify plant.safetensors")[0] == run("verify absent.json")[0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plant.safetensors --setpoint high", "not a number or 'free'"),
        ("plant.safetensors --setpoint 0 --input-bounds 1", "takes LOW HIGH"),
        ("plant.safetensors --setpoint 0 --region training", "records no training data"),
        ("plant.safetensors --setpoint free 1", "No real input"),
        ("plant.safetensors --setpoint 0 --region global --input-bounds -1 1", "largest"),
        ("plant.safetensors --setpoint 0 --out plant.safetensors", "also uses that file"),
        ("layer --setpoint 0", "holds a QuadraticLayer"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(run, tmp_path, arguments, message):
    torchqnn.save(torchqnn.QuadraticLayer(2, 1), "layer")
    status, text = run(f"control {arguments}")
    assert status != 0 and message in text and text.count("\n") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["layer", "plant.safetensors"]


def test_the_drawn_region_is_the_certified_one(regional):
    certificate = regional.certificate
    ax = plot.region(certificate, states=["x2", "x1"], runs=3, ax=Figure().subplots())
    np.testing.assert_allclose(certificate.lyapunov(ax.patches[0].get_xy()[:, ::-1]), certificate.level)
    np.testing.assert_allclose(ax.lines[0].get_xydata()[-1, ::-1], certificate.setpoint, atol=0.05)
    assert (ax.get_xlabel(), len(ax.lines)) == ("x2", 4)
    with pytest.raises(ValueError, match="two different states"):
        plot.region(certificate, states=[0, 0], ax=ax)


def test_an_input_is_drawn_with_its_bounds(regional):
    ax = plot.response(regional.certificate, input=0, runs=2, steps=7, ax=Figure().subplots())
    assert [len(line.get_ydata()) for line in ax.lines[:2]] == [7, 7]
    assert [line.get_ydata()[0] for line in ax.lines[-2:]] == [-1, 1]
