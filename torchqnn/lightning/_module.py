"""The LightningModule."""

from collections.abc import Sequence
from dataclasses import asdict, astuple
from typing import Any, Literal, get_args

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchqnn._arrays import as_number
from torchqnn._errors import InputError
from torchqnn._modules import evaluating
from torchqnn.convex import ConvexLayer, ConvexTrainer, FitResult
from torchqnn.hybrid import HybridModel, _steps
from torchqnn.hybrid._batches import inputs_of, read_batch
from torchqnn.hybrid._model import trainable_head
from torchqnn.lightning._loop import active_loaders, one_cycle, shorten_epoch_to_one_step, training_batches
from torchqnn.lightning._scores import Scores
from torchqnn.nn import Activation, QuadraticLayer

Task = Literal["regression", "classification"]
Mode = Literal["frozen", "alternating", "end-to-end"]

_DEFAULT_COEFFICIENTS = astuple(Activation())


class QuadraticModule(LightningModule):
    """A quadratic network, alone or on top of an extractor, that `Trainer.fit` solves exactly.

    Batches are (x, y) or (x, y, sample_weight). Each epoch logs `objective`, `gap` and `num_neurons`.
    Validation and testing log `rmse`, with `accuracy` or `mae`, after `val_` or `test_`.

    Args:
        in_features: The number of features, or without an extractor of inputs, which are flattened.
        out_features: The number of outputs or classes.
        task: For classification y holds the labels 0 to out_features - 1, and `predict` returns labels.
        extractor: Any module that returns one tensor. Pass it to `load_from_checkpoint` too.
        mode: "frozen" makes one exact fit and stops. "alternating" takes gradient steps on the extractor
            under a fixed head. "end-to-end" takes them through `ConvexLayer`. Both refit the head to all
            the training data after each epoch and before each validation.
        beta: The regularisation weight.
        loss: The name of the loss, as for `ConvexTrainer`.
        solver: The name of the solver.
        tol: The gap that each exact fit aims for.
        time_limit: Seconds for each exact fit.
        bias: Whether the head has an offset.
        activation: An `Activation`, or its coefficients (a, b, c).
        support: For "end-to-end", the share of each batch that is fitted. The rest is scored.
        lr: The peak of AdamW's one-cycle learning rate. Override `configure_optimizers` for another.
        weight_decay: AdamW's.
        progress: Show the exact fits' progress on standard error.

    Attributes:
        model: The `HybridModel`. Its head is float64.
        result: The `FitResult` of the present weights, or None if steps were taken since the last fit.
    """

    __jit_unused_properties__ = [*LightningModule.__jit_unused_properties__, "_exported_module"]  # noqa: RUF012

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        task: Task = "regression",
        extractor: nn.Module | None = None,
        mode: Mode = "frozen",
        beta: float = 0.5,
        loss: str = "squared",
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        bias: bool = True,
        activation: Sequence[float] | Activation = _DEFAULT_COEFFICIENTS,
        support: float = 0.5,
        lr: float = 1e-3,
        weight_decay: float = 0.01,
        progress: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(activation, tuple | list) and len(activation) == 3:
            activation = Activation(*activation)
        head = QuadraticLayer(in_features, out_features, bias, activation, dtype=torch.float64)  # type: ignore[arg-type]
        self.model = HybridModel(nn.Identity() if extractor is None else extractor, head)
        _check_choices(task, mode, self.model)
        self.result: FitResult | None = None
        self._convex_trainer = ConvexTrainer(
            beta=beta, loss=loss, solver=solver, tol=tol, time_limit=time_limit, progress=progress
        )
        if mode == "end-to-end":
            self._convex = ConvexLayer(
                beta=beta, loss=loss, bias=bias, solver=solver, activation=head.activation
            )
        # Plain Python values only, so that checkpoints load with weights_only=True.
        numbers = {"beta": beta, "tol": tol, "lr": lr, "weight_decay": weight_decay}
        self.save_hyperparameters(
            {
                "in_features": head.in_features,
                "out_features": head.out_features,
                "task": str(task),
                "mode": str(mode),
                "loss": str(loss),
                "solver": str(solver),
                "time_limit": None if time_limit is None else float(time_limit),
                "bias": head.bias,
                "activation": list(astuple(head.activation)),
                "support": _steps.as_support(support),
                **{name: as_number(value, name) for name, value in numbers.items()},
            }
        )
        self._mode = mode
        self._progress = progress
        self._classes = head.out_features if task == "classification" else None
        self._scores: list[Scores] = []
        self._hidden_from_ddp: list[nn.Parameter] = []
        self._stepped = False

    @property
    def _exported_module(self) -> nn.Module:
        return self.model

    def forward(self, x: Tensor) -> Tensor:
        """Map inputs (N, ...) to outputs or class scores (N, out_features)."""
        return self.model(x)

    def setup(self, stage: str) -> None:
        """Hide from DDP, while it wraps the module, the parameters that will get no gradient."""
        if stage == "fit":
            unused = self.model.extractor if self._mode == "frozen" else self.model.head
            self._hidden_from_ddp += [
                parameter for parameter in unused.parameters() if parameter.requires_grad
            ]
            unused.requires_grad_(False)

    def configure_optimizers(self) -> Any:
        """Return AdamW on the extractor with a one-cycle schedule, or for "frozen" an idle optimiser."""
        if self._mode == "frozen":
            return torch.optim.SGD(self.model.head.parameters(), lr=0.0)
        parameters = [parameter for parameter in self.model.extractor.parameters() if parameter.requires_grad]
        optimizer = torch.optim.AdamW(
            parameters, self.hparams["lr"], weight_decay=self.hparams["weight_decay"]
        )
        # Unlike OneCycleLR, this keeps the length out of the checkpoint, so a run can resume for more epochs.
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: one_cycle(step, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_fit_start(self) -> None:
        """Undo `setup`, and for "frozen" make an epoch one step long."""
        while self._hidden_from_ddp:
            self._hidden_from_ddp.pop().requires_grad_(True)
        self._stepped = False
        if self._mode == "frozen":
            shorten_epoch_to_one_step(self.trainer)

    def on_train_start(self) -> None:
        """Make the one fit of "frozen", or the first of "alternating"."""
        starting = self._mode == "alternating" and self.global_step == 0
        if self._mode == "frozen" or (starting and not _steps.has_blank_statistics(self.model.extractor)):
            self._refit()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Return the loss of one batch, for each row."""
        self._stepped = True
        if self._mode == "frozen":
            return 0 * self.model.head.weight.sum()
        self.result = None
        if self._mode == "alternating":
            loss = _steps.fixed_head_loss(self.model, batch, self.hparams["loss"])
        else:
            loss, _ = _steps.query_loss(self.model, batch, self._convex, self.hparams["support"])
        self.log("train_loss", loss, prog_bar=True, batch_size=len(batch[0]))
        return loss

    def on_train_epoch_end(self) -> None:
        """Refit and log, before Lightning saves its checkpoint."""
        result = self.result or self._refit()
        neurons = trainable_head(self.model).to_neurons().num_neurons
        figures = {"objective": result.objective, "gap": result.gap, "num_neurons": float(neurons)}
        self.log_dict(figures, prog_bar=True, sync_dist=True)
        # Lightning saves with validation, so a frozen run idles until that is due.
        validated = (self.current_epoch + 1) % (self.trainer.check_val_every_n_epoch or 1) == 0
        if self._mode == "frozen" and self._stepped and validated:
            self.trainer.should_stop = True

    def _refit(self) -> FitResult:
        with evaluating(self):
            batches = training_batches(self, self._progress)
            self.result = _steps.solve_head(
                self.model, batches, self._convex_trainer, self.trainer.world_size > 1
            )
        if self._mode == "alternating":
            _steps.warn_if_zero(self.result)
        return self.result

    def on_validation_start(self) -> None:
        """During training, bring the head up to date first."""
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking and self.result is None:
            self._refit()
        self._start_scores()

    def on_test_start(self) -> None:
        """Start the metrics afresh."""
        self._start_scores()

    def _start_scores(self) -> None:
        loaders = active_loaders(self.trainer)
        self._scores = [Scores(loader, self._classes, self.device) for loader in loaders]

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Add one batch to the metrics, which ignore sample weights."""
        x, y, _ = read_batch(batch, trainable_head(self.model))
        self._scores[dataloader_idx].update(self(x).to(y), y)

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        """Log the validation metrics."""
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        """Log the test metrics."""
        self._log_scores("test")

    def _log_scores(self, stage: str) -> None:
        for index, scores in enumerate(self._scores):
            suffix = f"/dataloader_idx_{index}" if len(self._scores) > 1 else ""
            named = {f"{stage}_{name}{suffix}": value for name, value in scores.compute().items()}
            self.log_dict(named, prog_bar=True, sync_dist=True, add_dataloader_idx=False)
        self._scores = []

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Return outputs (N, out_features), or for classification labels (N,). A batch may be x alone."""
        outputs = self(inputs_of(batch))
        return outputs if self._classes is None else outputs.argmax(1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Keep the proof with the weights."""
        checkpoint["torchqnn"] = {
            "version": 1,
            "has_extractor": not isinstance(self.model.extractor, nn.Identity),
            "result": None if self.result is None else asdict(self.result),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore `result`, and refuse a module under which the weights would mean something else."""
        saved = checkpoint.get("torchqnn", {})
        if saved.get("version") != 1:
            raise InputError(
                "This checkpoint is not a QuadraticModule's, or is from a newer release. Check the path, "
                "or upgrade torchqnn."
            )
        if saved["has_extractor"] and isinstance(self.model.extractor, nn.Identity):
            raise InputError(
                "This checkpoint holds an extractor's weights but not its code. Pass a new one: "
                "QuadraticModule.load_from_checkpoint(path, extractor=...)."
            )
        for name in ("in_features", "out_features", "bias", "activation"):
            own = self.hparams[name]
            if (stored := checkpoint.get("hyper_parameters", {}).get(name, own)) != own:
                raise InputError(
                    f"This checkpoint was made with {name}={stored}, but the module has {own}. Use the same."
                )
        self.result = None if saved["result"] is None else FitResult(**saved["result"])


def _check_choices(task: str, mode: str, model: HybridModel) -> None:
    for name, value, choices in (("task", task, get_args(Task)), ("mode", mode, get_args(Mode))):
        if value not in choices:
            raise InputError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")
    if task == "classification" and model.head.out_features < 2:
        raise InputError(
            "Classification takes one output for each class. For two classes, out_features is 2."
        )
    if mode != "frozen" and not any(parameter.requires_grad for parameter in model.extractor.parameters()):
        raise InputError(
            f"mode={mode!r} trains the extractor, but there is none with trainable parameters. "
            "Pass one, or use mode='frozen'."
        )
