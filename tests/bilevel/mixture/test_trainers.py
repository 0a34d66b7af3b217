"""A mixture under `transformers.Trainer` and Lightning, and on two ranks."""

import json
import os
import sys

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader

import bilevel
from tests.bilevel.mixture.regression import examples, loss, make, network, sources, train


class WithLoss(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = network(nn.Dropout(0.1))

    def forward(self, x, labels):
        return {"loss": loss(self.network, (x, labels))}


def mixture_of(model, own_loss, convert=lambda data: data):
    own = {name: convert(data) for name, data in sources().items()}
    target = convert(examples(200, 1, 3))
    return bilevel.Mixture(
        model, own_loss, own, target, batch_size=16, steps=60, interval=5, seed=0
    )


def under_transformers(folder, resume=None, **changes):
    transformers, model = pytest.importorskip("transformers"), WithLoss()
    mixture = mixture_of(
        model,
        lambda model, batch: model(**batch)["loss"],
        lambda data: [{"x": x, "labels": y} for x, y in data],
    )
    settings = {"max_steps": 30, "gradient_accumulation_steps": 2, "learning_rate": 0.02}
    settings |= {"per_device_train_batch_size": 16, "save_steps": 12, "use_cpu": True}
    arguments = transformers.TrainingArguments(folder, disable_tqdm=True, **settings | changes)
    callbacks = [mixture.transformers_callback()]
    trainer = transformers.Trainer(
        model, arguments, train_dataset=mixture.dataset(), callbacks=callbacks
    )
    trainer.train(resume)
    return model, mixture


def test_transformers_learns_the_weights_and_resumes_exactly(tmp_path):
    model, mixture = under_transformers(tmp_path)
    assert mixture.weights["good"] > 0.65
    again, resumed = under_transformers(tmp_path / "again", str(tmp_path / "checkpoint-12"))
    assert resumed.history == mixture.history
    torch.testing.assert_close(again.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_transformers_settings_must_agree(tmp_path):
    with pytest.raises(bilevel.ConfigError, match="Give Mixture steps=20"):
        under_transformers(tmp_path, max_steps=10)


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_lightning_learns_the_weights_and_resumes_exactly(tmp_path):
    lightning = pytest.importorskip("lightning.pytorch")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network, self.seen = network(), set()

        def training_step(self, batch):
            self.seen.add(batch[0].sum().item())
            return loss(self.network, batch)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.01)

    def fit(folder, resume=None, **changes):
        module = Module()
        mixture = mixture_of(module, lambda module, batch: loss(module.network, batch))
        saving = lightning.callbacks.ModelCheckpoint(
            folder, "{step}", every_n_train_steps=25, save_top_k=-1
        )
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        callbacks = [mixture.lightning_callback(), saving]
        trainer = lightning.Trainer(
            accelerator="cpu", max_epochs=-1, callbacks=callbacks, **quiet | changes
        )
        trainer.fit(module, DataLoader(mixture.dataset(), batch_size=16), ckpt_path=resume)
        assert trainer.global_step == 60
        return module, mixture

    module, mixture = fit(tmp_path)
    assert mixture.weights["good"] > 0.65
    again, resumed = fit(tmp_path / "again", tmp_path / "step=25.ckpt")
    assert resumed.history == mixture.history
    torch.testing.assert_close(again.state_dict(), module.state_dict(), rtol=0, atol=0)
    in_epochs, _ = fit(tmp_path / "epochs", limit_train_batches=13)
    assert len(in_epochs.seen) == 60
    assert fit(tmp_path / "double", precision="64-true")[1].weights["good"] > 0.65
    with pytest.raises(bilevel.ConfigError, match="Give Mixture steps=90"):
        fit(tmp_path / "longer", max_steps=90)


def test_the_dataset_needs_a_callback_and_no_workers():
    with pytest.raises(bilevel.ProblemError, match="Nothing updates the weights"):
        list(make()[2].dataset())
    with pytest.raises(bilevel.ProblemError, match="num_workers=0"):
        next(iter(DataLoader(make()[2].dataset(), num_workers=1)))


def _train_on_rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    model = nn.parallel.DistributedDataParallel(network())
    model, optimizer, mixture = make(model, steps=30, seed=rank)
    rows = torch.cat(
        [batch[0][batch[1].flatten() != 0] for batch in train(model, optimizer, mixture)]
    )
    found = {"history": mixture.history, "weights": mixture.weights, "rows": rows[:, 0].tolist()}
    try:
        list(make(loss=lambda model, batch: loss(model, batch) / (1 - rank))[2])
    except bilevel.NonFiniteError as error:
        found["error"] = str(error)
    (folder / f"{rank}.json").write_text(json.dumps(found))
    dist.destroy_process_group()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the ranks are forked")
def test_two_ranks_hold_the_same_weights_and_train_on_different_rows(tmp_path):
    torch.multiprocessing.start_processes(_train_on_rank, (tmp_path,), 2, start_method="fork")
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert set(first.pop("rows")).isdisjoint(second.pop("rows"))
    assert first == second
    assert first["weights"]["good"] > 0.6
    assert "not finite" in first["error"]  # which only the second rank met
