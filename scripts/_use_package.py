"""A fit, an identification, a controller and a Lightning run, for scripts/check-package to try on a wheel."""

import sys
from pathlib import Path

import lightning
import torch

import torchqnn
from torchqnn import control, sysid
from torchqnn.lightning import QuadraticModule, TensorDataModule

package = Path(torchqnn.__file__).parent
assert package.is_relative_to(sys.prefix), f"{package} is not the installed copy"
assert (package / "py.typed").exists()
torch.manual_seed(0)

x = torch.randn(100, 3, dtype=torch.float64)
y = x[:, 0] * x[:, 1] + x[:, 2]
layer = torchqnn.QuadraticLayer(3, 1, dtype=torch.float64)
result = torchqnn.ConvexTrainer(beta=0.01, solver="cvxpylayers").fit(layer, x, y)
torchqnn.save(layer, "layer.safetensors")
assert result.status == "optimal"
assert (torchqnn.load("layer.safetensors")(x)[:, 0] - y).abs().max() < 0.1
print(f"fit: gap {result.gap:.0e}")

u, response = torch.rand(300, dtype=torch.float64) - 0.5, torch.zeros(300, dtype=torch.float64)
for t in range(299):
    response[t + 1] = 0.7 * response[t] + 0.1 * response[t] ** 2 + 0.5 * u[t]
model = sysid.identify(u, response, output_lags=1, input_lags=1)
error = (model.simulate(u, response[:1])[:, 0] - response).abs().max()
assert error < 1e-3
print(f"identification: free run within {error:.0e}")

design = control.synthesize(model.state_space(), setpoint=[0.0], region="largest", input_bounds=(-0.4, 0.4))
assert design.certificate.verify()
print("control: certificate verified")

module = QuadraticModule(3, 1, beta=0.01)
trainer = lightning.Trainer(max_epochs=1, logger=False, enable_progress_bar=False, enable_model_summary=False)
trainer.fit(module, TensorDataModule(x, y))
restored = QuadraticModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
assert torch.allclose(restored(x), layer(x), atol=1e-2)
print("Lightning: the checkpoint holds the same fit")
