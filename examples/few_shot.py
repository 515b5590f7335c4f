"""Five examples of each of five new digits: an extractor trained through ConvexLayer, and the same untrained.

Training sees the digits 0 to 4 only. Each test episode fits a head to five images of each of the digits
5 to 9, and scores it on fifteen others of each.
"""

import argparse
import copy
import sys

import torch

from torchqnn import ConvexLayer, InputError, QuadraticLayer, hybrid
from torchqnn.functional import quadratic
from torchqnn.lightning import MNISTDataModule

WAYS, SHOTS, QUERIES = 5, 5, 15
SUPPORT = WAYS * SHOTS
WIDTH = 16
BETA = 0.5
# The classes take turns, so the first rows of an episode are its support set.
LABELS = torch.arange(WAYS).repeat(SHOTS + QUERIES)


def by_digit(loader, digits):
    images, labels = loader.dataset.tensors
    return [images[labels == digit] for digit in digits]


def draw(images, count):
    return images[torch.randperm(len(images))[:count]]


def training_episodes(digits, count):
    """Five digits are too few classes to learn from, so each turn and mirror image counts as another."""
    for _ in range(count):
        classes = []
        for choice in torch.randperm(8 * len(digits))[:WAYS].tolist():
            images = draw(digits[choice // 8], SHOTS + QUERIES).rot90(choice % 4, (2, 3))
            classes.append(images.mT if choice % 8 >= 4 else images)
        yield torch.stack(classes, 1).flatten(0, 1), LABELS


def scoring_episodes(digits, count):
    """Return images (count, WAYS * (SHOTS + QUERIES), 1, 28, 28)."""
    episodes = [torch.stack([draw(images, SHOTS + QUERIES) for images in digits], 1) for _ in range(count)]
    return torch.stack(episodes).flatten(1, 2)


def accuracies(extractor, episodes, beta=BETA):
    """Solve all the episodes as one batch of tasks, and return the accuracy of each."""
    features = torch.stack([batch[0] for batch in hybrid.extract_features(extractor, episodes)]).double()
    targets = torch.eye(WAYS, dtype=torch.float64)[LABELS[:SUPPORT]].expand(len(episodes), -1, -1)
    z_bar = ConvexLayer(beta=beta)(features[:, :SUPPORT], targets)
    return (quadratic(features[:, SUPPORT:], z_bar).argmax(2) == LABELS[SUPPORT:]).double().mean(1)


def nearest_mean_accuracies(episodes):
    pixels = episodes.flatten(2)
    means = pixels[:, :SUPPORT].unflatten(1, (SHOTS, WAYS)).mean(1)
    return (torch.cdist(pixels[:, SUPPORT:], means).argmin(2) == LABELS[SUPPORT:]).double().mean(1)


def train(digits, steps):
    """Return an extractor before and after training."""
    cnn = hybrid.DigitCNN(WIDTH)
    untrained = copy.deepcopy(cnn)
    # The untrained one gets BatchNorm statistics, without which its features would be too small to fit.
    torch.optim.swa_utils.update_bn(training_episodes(digits, 20), untrained)
    model = hybrid.HybridModel(cnn, QuadraticLayer(WIDTH, WAYS, dtype=torch.float64))
    optimizer = torch.optim.AdamW(cnn.parameters())
    hybrid.fit_end_to_end(
        model,
        training_episodes(digits, steps),
        optimizer,
        convex=ConvexLayer(beta=BETA),
        support=SUPPORT / len(LABELS),
        scheduler=torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=0.01, total_steps=steps),
    )
    return untrained, cnn


def compare(quick=False, seed=0):
    """Yield one row of the table for each method, with a 95% interval over the episodes."""
    data = MNISTDataModule()
    data.setup()
    torch.manual_seed(seed)
    untrained, trained = train(by_digit(data.train_dataloader(), range(5)), 5 if quick else 400)
    # The untrained extractor has no beta of its own, so it gets its best on other images of the new digits.
    held_out = scoring_episodes(by_digit(data.train_dataloader(), range(5, 10)), 1 if quick else 25)
    beta = max([BETA, 1.0, 2.0, 4.0], key=lambda beta: accuracies(untrained, held_out, beta).mean())
    episodes = scoring_episodes(by_digit(data.test_dataloader(), range(5, 10)), 4 if quick else 200)
    for name, scores in [
        ("trained through ConvexLayer", accuracies(trained, episodes)),
        (f"the same extractor untrained, beta {beta:g}", accuracies(untrained, episodes, beta)),
        ("nearest class mean of the pixels", nearest_mean_accuracies(episodes)),
    ]:
        margin = 1.96 * scores.std() / len(scores) ** 0.5
        yield {"method": name, "accuracy on digits 5 to 9": f"{scores.mean():.1%} ± {margin:.1%}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="5 episodes to train and 4 to test")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    try:
        for row in compare(arguments.quick, arguments.seed):
            print("; ".join(f"{name}: {value}" for name, value in row.items()), flush=True)
    except InputError as error:
        sys.exit(str(error))
