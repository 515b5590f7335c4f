"""A frozen ImageNet ResNet-18 on MNIST, its 512 features narrowed to a width that a quadratic head can take.

The weights are timm/resnet18.a1_in1k (Wightman, Touvron and Jégou; Apache-2.0), which timm downloads from
Hugging Face. Linear heads are fitted beside it. Every beta is chosen on held-out training images.
"""

import argparse
import sys

import numpy as np
import torch
from sklearn.linear_model import RidgeClassifierCV
from torch import nn
from torchvision.models import resnet18

from torchqnn import ConvexTrainer, InputError, QuadraticLayer, hybrid
from torchqnn.functional import quadratic
from torchqnn.lightning import MNISTDataModule


class AsPhotograph(nn.Module):
    """Grey images as ImageNet's models take them: larger, in three channels, and standardised."""

    def __init__(self, size):
        super().__init__()
        self.size = size
        self.register_buffer("mean", torch.tensor([0.485, 0.456, 0.406])[:, None, None])
        self.register_buffer("deviation", torch.tensor([0.229, 0.224, 0.225])[:, None, None])

    def forward(self, x):
        return (nn.functional.interpolate(x, self.size, mode="bilinear") - self.mean) / self.deviation


def backbone(quick):
    if quick:
        network = resnet18()
        network.fc = nn.Identity()
        return nn.Sequential(AsPhotograph(32), network)
    try:
        import timm
    except ImportError:
        sys.exit("This example needs timm: pip install timm")
    return nn.Sequential(
        AsPhotograph(64), timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0)
    )


def features_of(extractor, batches):
    features, labels = zip(*hybrid.extract_features(extractor, batches), strict=True)
    return torch.cat(features), torch.cat(labels)


def choose_beta(head, x, labels):
    """Fit a path to four fifths of the rows, and take the beta that does best on the rest."""
    split = len(x) * 4 // 5
    path = ConvexTrainer(tol=1e-3).path(head, x[:split], torch.eye(10)[labels[:split]], [30, 10, 3, 1, 0.3])
    return max(path, key=lambda fit: (quadratic(x[split:], fit.z_bar).argmax(1) == labels[split:]).sum()).beta


def compare(quick=False):
    """Yield one row of the table for each head."""
    data = MNISTDataModule(train_size=400 if quick else 10_000, batch_size=100)
    data.setup()
    width = 8 if quick else 48
    torch.manual_seed(0)
    resnet = backbone(quick)
    # The backbone is the costly part, so it runs once and its features are kept.
    x, labels = features_of(resnet, data.train_dataloader())
    test_batches = list(data.test_dataloader())[: 2 if quick else None]
    test_x, test_labels = features_of(resnet, test_batches)

    narrow = hybrid.principal_components(nn.Identity(), [x], width).requires_grad_(False)
    head = QuadraticLayer(width, 10, dtype=torch.float64)
    trainer = ConvexTrainer(beta=choose_beta(head, narrow(x), labels), tol=1e-4)
    result = hybrid.fit_head(hybrid.HybridModel(narrow, head), [(x, labels)], trainer=trainer)
    # For images, the whole model is hybrid.HybridModel(nn.Sequential(resnet, narrow), head).
    hits = head(narrow(test_x).double()).argmax(1) == test_labels
    yield {
        "head": "quadratic",
        "features": width,
        "test accuracy": f"{hits.double().mean():.2%}",
        "beta": result.beta,
        "gap": f"{result.gap:.1e}",
    }
    for view in (narrow, nn.Identity()):
        ridge = RidgeClassifierCV(np.logspace(-2, 4, 13)).fit(view(x).double(), labels)
        score = ridge.score(view(test_x).double(), test_labels)
        yield {"head": "linear (ridge)", "features": ridge.n_features_in_, "test accuracy": f"{score:.2%}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="400 images and random weights: no download")
    try:
        for row in compare(parser.parse_args().quick):
            print("; ".join(f"{name}: {value}" for name, value in row.items()), flush=True)
    except InputError as error:
        sys.exit(str(error))
